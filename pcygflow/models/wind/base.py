"""What both winds share: parameters, limits, and the outline that chooses their mesh."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pcygflow.constants import BOLTZMANN, HYDROGEN_MASS, MAS, PARSEC, SOLAR_RADIUS, Array
from pcygflow.errors import InputError
from pcygflow.models.base import RELATIVE_STEP, Values
from pcygflow.models.parameter import Parameter
from pcygflow.models.radial.model import RadialModel
from pcygflow.models.radial.resolution import MAX_SPEED_IN_WIDTHS, Flow
from pcygflow.models.stencil import Stencil
from pcygflow.models.wind.estimates import Estimate, estimate

SUITED_KELVIN = 8000.0, 25_000.0

PARAMETERS = {
    "alpha": Parameter("", "exponent of the velocity law", lower=0.5, upper=20.0),
    "mdot": Parameter("Msun/yr", "mass-loss rate", positive=True, upper=1.0),
    "vinf": Parameter("km/s", "terminal velocity", positive=True, upper=5000.0),
    "vc": Parameter("km/s", "base velocity", positive=True),
    "t1": Parameter("K", "temperature at the base", positive=True),
    "radius": Parameter("Rsun", "stellar radius", 76.0, positive=True),
    "distance": Parameter("pc", "distance", 1800.0, positive=True),
    "teff": Parameter("K", "effective temperature", 20000.0, positive=True),
    "helium": Parameter("", "n(He)/n(H)", 0.0, lower=0.0, scale=0.25),
    "v_turb": Parameter("km/s", "microturbulence", 0.0, lower=0.0, scale=1.0),
}
MAX_OUTER_RADIUS = 1e5
MAX_KNOTS = 100  # each adds cells to every ray, and rays to the mesh
LOST_LIGHT = 0.05  # the share of a line that may lie beyond the outer radius
MAS_PER_RSUN_AT_1_PC = SOLAR_RADIUS / PARSEC / MAS


@dataclass(frozen=True)
class VelocityLaw:
    """v = vc + (vinf - vc)(1 - 1/r)^alpha, in km/s, with r in stellar radii."""

    alpha: float
    vc: float
    vinf: float

    def __call__(self, r: Array) -> Array:
        """Return the velocity at each radius."""
        return np.asarray(self.vc + (self.vinf - self.vc) * (1 - 1 / r) ** self.alpha)


def doppler_width(temperature: Any, v_turb: Any) -> Any:
    """Return sqrt(2kT/m_H + v_turb^2) in km/s, for K and km/s. It takes arrays too.

    >>> round(doppler_width(13000, 0), 2)
    14.65
    """
    return (2e-10 * BOLTZMANN / HYDROGEN_MASS * temperature + v_turb**2) ** 0.5


def round_down(value: float, steps_per_octave: float) -> float:
    """Round to a power of two, or to so many steps between two."""
    return float(2 ** (math.floor(steps_per_octave * math.log2(value)) / steps_per_octave))


def reasons_that_hold(tests: dict[str, bool]) -> list[str]:
    """Keep the reasons whose test is true."""
    return [reason for reason, holds in tests.items() if holds]


def refuse_still_turbulence(name: str, lowest: float) -> None:
    """Refuse an axis of v_turb that starts at 0."""
    if name == "v_turb" and lowest == 0:
        raise InputError(
            "v_turb cannot be adjustable at 0: the line depends on its square, so its "
            "derivative vanishes there. Start it above zero, as in v_turb = [1], or fix it "
            "with v_turb = 0."
        )


class StellarWind(RadialModel):
    """A wind with the paper's laws of velocity and temperature. `extra` are further parameters."""

    doppler_width = "local"
    _recombines = False

    def __init__(
        self, temperature_radii: Sequence[float], outer_radius: float, **extra: Parameter
    ) -> None:
        if not 1.1 <= outer_radius <= MAX_OUTER_RADIUS:
            raise InputError(
                f"outer_radius = {outer_radius:g} must be from 1.1 to {MAX_OUTER_RADIUS:g} "
                "stellar radii."
            )
        if len(temperature_radii) > MAX_KNOTS:
            raise InputError(
                f"temperature_radii has {len(temperature_radii):,} knots; the limit is "
                f"{MAX_KNOTS}. A few follow any smooth fall in temperature: keep fewer."
            )
        if not all(a < b for a, b in itertools.pairwise([1, *temperature_radii, outer_radius])):
            raise InputError(
                f"temperature_radii = {list(temperature_radii)} must increase, from above 1 to "
                f"below outer_radius = {outer_radius:g}."
            )
        self.breaks = tuple(map(float, temperature_radii))
        self.outer_radius = float(outer_radius)
        self._falls = tuple(f"dt{knot}" for knot in range(2, 2 + len(self.breaks)))
        self.parameters = (
            PARAMETERS
            | {
                name: Parameter("K", f"fall in temperature to the knot at r = {radius:g}")
                for name, radius in zip(self._falls, self.breaks, strict=True)
            }
            | extra
        )
        self._names = tuple(self.parameters)
        self._knots = np.array(self.breaks)

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"temperature_radii": list(self.breaks), "outer_radius": self.outer_radius}

    def check(self, values: Values) -> None:
        """Refuse a wind that slows down, freezes, or outruns any mesh."""
        if values["vc"] >= values["vinf"]:
            raise InputError(
                f"vc = {values['vc']:g} km/s must be below vinf = {values['vinf']:g} km/s: the "
                "wind accelerates. Lower vc or raise vinf."
            )
        temperatures = self._temperatures(values)
        for knot, temperature in enumerate(temperatures):
            if temperature <= 0:
                terms = " - ".join(["t1", *self._falls[:knot]])
                raise InputError(
                    f"the temperature at r = {self.breaks[knot - 1]:g} is {terms} = "
                    f"{temperature:g} K, but must be above zero. Raise t1 or lower the dt's."
                )
        narrowest = self._widths(values, temperatures)[0]
        if values["vinf"] > 0.75 * MAX_SPEED_IN_WIDTHS * narrowest:
            raise InputError(
                f"vinf = {values['vinf']:g} km/s is over {0.75 * MAX_SPEED_IN_WIDTHS:g} times the "
                f"Doppler width, {narrowest:.3g} km/s: too fine a line to resolve. Raise t1 or "
                "v_turb."
            )

    def check_adjustable(self, name: str, lowest: float) -> None:
        """Refuse v_turb = 0, where a linear forecast has no meaning."""
        refuse_still_turbulence(name, lowest)

    def alternatives(self) -> dict[str, dict[str, Any]]:
        """Move the outer radius both ways."""
        return {
            f"outer radius {radius:g}": {"outer_radius": radius}
            for radius in (self.outer_radius / 10, self.outer_radius * 3)
            if max([1.1, *self.breaks]) < radius <= MAX_OUTER_RADIUS
        }

    def out_of_range(self, values: Values) -> list[str]:
        """Say where the star is too hot or cool, or the wind too thin, too slow or too short."""
        coolest, hottest = SUITED_KELVIN
        width = self._widths(values, self._temperatures(values))[1]
        leaks, slow = self._estimate(values, 2.0).leak > 1, values["vinf"] < 3 * width
        tests = {
            f"teff is below {coolest:,.0f} K, where metals give the electrons and the star is far "
            "from a blackbody": values["teff"] < coolest,
            f"teff is above {hottest:,.0f} K, where the Lyman continuum turns thin and helium's "
            "lines and electrons matter": values["teff"] > hottest,
            "the wind is so thin that Lyman alpha escapes, where the model traps it": leaks,
            "vinf is under three Doppler widths, too slow for escape probabilities to hold": slow,
            f"the wind still shines at outer_radius = {self.outer_radius:g}, which cuts off part "
            "of the line. Raise outer_radius": self._is_cut_short(values),
        }
        return super().out_of_range(values) + reasons_that_hold(tests)

    def _is_cut_short(self, values: Values) -> bool:
        """Tell whether a wind that went on for ever would add much to the line."""
        edge = self.outer_radius
        if self._estimate(values, edge).shine < LOST_LIGHT * self._estimate(values, 10.0).shine:
            return False  # as most winds are, which saves the sums
        within, beyond = (np.geomspace(*ends, 16) for ends in ((1.05, edge), (edge, 1000 * edge)))
        kept, lost = (
            np.trapezoid([self._uncut(values, r).shine for r in radii.tolist()], np.log(radii))
            for radii in (within, beyond)
        )
        return bool(lost > LOST_LIGHT * (kept + lost))

    def _estimate(self, values: Values, r: float) -> Estimate:
        return self._uncut(values, min(r, self.outer_radius))

    def _uncut(self, values: Values, r: float) -> Estimate:
        """Estimate the gas at any radius, as if the wind had no end."""
        law = VelocityLaw(values["alpha"], values["vc"], values["vinf"])
        knots = [math.log(knot) for knot in (1, *self.breaks)]
        temperature = np.interp(math.log(r), knots, self._temperatures(values))
        speed = float(law(np.array(r)))
        return estimate(values, r, speed, float(temperature), recombines=self._recombines)

    def explain_unknown(self, name: str) -> str:
        """Point to the knots when there is a dt too many."""
        if not re.fullmatch(r"dt\d+", name):
            return super().explain_unknown(name)
        return (
            f"{name} has no knot: temperature_radii = {list(self.breaks)} in [model] takes "
            f"{', '.join(self._falls) or 'no dt'}. Give one radius for each dt, from dt2 on."
        )

    def step(self, name: str, values: Values) -> float:
        """Step a fall in temperature by 1e-4 of ``t1``, since it may be zero itself."""
        return RELATIVE_STEP * values["t1"] if name in self._falls else super().step(name, values)

    def tuned_to(self, adjustable: tuple[str, ...]) -> Self:
        """Refine the mesh for parameters that differ only in fine detail."""
        refinement = self._refinement_for(adjustable)
        return self if refinement == self._refinement else self._with(_refinement=refinement)

    def _refinement_for(self, adjustable: tuple[str, ...]) -> tuple[float, float]:
        """Refine past four falls in temperature, which the usual mesh tells apart."""
        excess = max(len(set(adjustable) & set(self._falls)) / 4, 1.0)
        return min(excess, 3.0), min(excess**0.7, 2.0)

    def angular_radius(self, values: Values) -> float:
        """Return the star's radius in mas."""
        return values["radius"] / values["distance"] * MAS_PER_RSUN_AT_1_PC

    def angular_radii(self, stencil: Stencil) -> Array:
        """Return the star's radius in mas at each point of a stencil."""
        radius, distance = stencil.names.index("radius"), stencil.names.index("distance")
        return stencil.points[:, radius] / stencil.points[:, distance] * MAS_PER_RSUN_AT_1_PC

    def flow(self, values: Values) -> Flow:
        """Outline the wind with rounded values, so that a grid needs few meshes."""
        narrowest, widest = self._widths(values, self._temperatures(values))
        narrowest, widest = round_down(narrowest, 6), round_down(widest, 6) * 2 ** (1 / 6)
        vinf = math.ceil(values["vinf"] / narrowest) * narrowest
        alpha = 2 ** (round(2 * math.log2(values["alpha"])) / 2)
        vc = math.floor(values["vc"] / narrowest + 0.25) * narrowest or round_down(values["vc"], 1)
        law = VelocityLaw(alpha, vc, vinf)
        opaque = self._opaque(values)
        return Flow(law, narrowest, widest, self.breaks, self.outer_radius, opaque, smooth=True)

    def _opaque(self, values: Values) -> bool:
        """Tell whether the wind is still thick at its edge, as `Flow` defines that."""
        raise NotImplementedError

    def _point(self, values: Values) -> Array:
        return np.array([[values[name] for name in self._names]], dtype=float)

    def _points(self, stencil: Stencil) -> Array:
        """Return a stencil's points with their columns in the order of `parameters`."""
        if stencil.names == self._names:
            return stencil.points
        return stencil.points.take([stencil.names.index(name) for name in self._names], axis=1)

    def _temperatures(self, values: Values) -> list[float]:
        return list(itertools.accumulate([values["t1"], *(-values[dt] for dt in self._falls)]))

    def _widths(self, values: Values, temperatures: list[float]) -> tuple[float, float]:
        felt = temperatures if self.doppler_width == "local" else temperatures[:1]
        v_turb = values["v_turb"]
        return doppler_width(min(felt), v_turb), doppler_width(max(felt), v_turb)
