"""The whole atmosphere as a model: its parameters, and the range in which it holds."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.models.atmosphere.flow import ABOVE, LEVELS, OUTER_RADIUS, Star
from pcygflow.models.base import Accuracy, Derivatives, Solver, Values
from pcygflow.models.hydrogen.base import read_lines
from pcygflow.models.hydrogen.model import CLUMPING, more_clumped
from pcygflow.models.layered.broadening import blur_of
from pcygflow.models.layered.layers import CORE, Layers, as_structure
from pcygflow.models.layered.model import AS_SEEN, LayeredStar, Photosphere
from pcygflow.models.memory import Solution, remembered
from pcygflow.models.parameter import Parameter
from pcygflow.models.stencil import Stencil
from pcygflow.models.wind.base import MAS_PER_RSUN_AT_1_PC, doppler_width, reasons_that_hold
from pcygflow.models.wind.base import PARAMETERS as WIND

PARAMETERS = {
    "teff": Parameter("K", "effective temperature", lower=6000.0, upper=35_000.0),
    "logg": Parameter("", "log10 of the gravity in cm/s^2", lower=-0.5, upper=5.0, scale=1.0),
    "radius": replace(WIND["radius"], default=None),
    "mdot": WIND["mdot"],
    "vinf": replace(WIND["vinf"], lower=30.0),
    "beta": replace(WIND["alpha"], upper=6.0),
    "helium": Parameter("", "n(He)/n(H)", 0.1, lower=1e-3, upper=2.0),
    "clumping": CLUMPING,
    "v_turb": replace(WIND["v_turb"], default=15.0),
    "blocking": Parameter(
        "", "the metals' opacity, over about the Sun's", 1.0, lower=0.0, upper=3.0, scale=1.0
    ),
    "distance": replace(WIND["distance"], default=None),
    **AS_SEEN,
}
SUITED_KELVIN = 8500.0, 25_000.0
OUTER_RADII = 30.0, 1000.0
SPACING = 0.23  # in ln r, of the radii that a larger `outer_radius` adds
NEAR_EDDINGTON = 0.7  # for electrons alone; the other opacities then bring the rest


def _star(values: Values) -> Star:
    given: dict[str, Any] = {name: values[name] for name in Star._fields if name in PARAMETERS}
    return Star(**given)


def _structure(star: Star, state: Array) -> Array:
    from pcygflow.models.atmosphere.iteration import matter_of

    matter = matter_of(star, state)
    r, speed, _, clumping = matter.flow
    gas = matter.temperature, clumping, matter.n_e, matter.n_p, matter.levels[:LEVELS].T
    return as_structure(Layers(r * star.radius, speed, *gas))


@functools.lru_cache(maxsize=64)
def _state(star: Star, tight: bool) -> Array:
    """Solve one star. If that fails, the state is a single zero."""
    from pcygflow.models.atmosphere.convergence import converged

    def solve() -> Solution:
        with np.errstate(all="ignore"):
            state = converged(star, tight=tight)
        return {"state": np.zeros((1, 1)) if state is None else state}

    return remembered("atmosphere", solve, *star, tight)["state"]


def _solved(star: Star, tight: bool = False) -> Array:
    state = _state(star, tight)
    if state.size == 1:
        raise InputError(
            "the atmosphere did not converge. Its wind may be opaque beyond `radius`, so lower "
            "mdot; or it may be too near the Eddington limit, so raise logg."
        )
    return state


@functools.lru_cache(maxsize=8)
def _structures(stars: tuple[Star, ...], tight: bool) -> list[Array]:
    """Solve the first star, and move its state to each of the others, which lie close by.

    They come in pairs along one parameter. The second of a pair follows from the first.
    """
    from pcygflow.models.atmosphere.convergence import Slopes

    centre, state = stars[0], _solved(stars[0], tight)

    def solve() -> Solution:
        slopes, changes = Slopes(centre, state), []
        for first, second in zip(stars[1::2], stars[2::2], strict=True):
            one, two = (np.subtract(star, centre).sum() for star in (first, second))
            change = slopes.to(first)
            changes += [change, change * two / one]
        return {"changes": np.array(changes)}

    if len(stars) == 1:
        return [_structure(centre, state)]
    changes = remembered("atmosphere-slopes", solve, np.array(stars))["changes"]
    return [_structure(star, state + x) for star, x in zip(stars, [0, *changes], strict=True)]


class Atmosphere(LayeredStar):
    """A star of hydrogen and helium with its wind, from a published row of parameters.

    Parameters
    ----------
    lines, window
        As for the hydrogen wind.
    outer_radius
        Where the wind ends, in stellar radii.
    """

    revision = 3
    _cost = 10
    _is_tight = False
    _is_fine = False
    why_not_finite = "its derivatives did not converge, or a line is a strong maser"

    def __init__(
        self,
        lines: str | Sequence[str] = ("H-alpha",),
        window: float = 1500.0,
        outer_radius: float = OUTER_RADIUS,
    ) -> None:
        nearest, furthest = OUTER_RADII
        if not nearest <= outer_radius <= furthest:
            raise InputError(
                f"outer_radius = {outer_radius:g} must be from {nearest:g} to {furthest:g} "
                "stellar radii."
            )
        self.parameters, self.outer_radius = PARAMETERS, float(outer_radius)
        self._choose(read_lines(lines, window), LEVELS, True, window)
        for line in self._lines:
            if line.upper > LEVELS - 4:
                raise InputError(
                    f"{line.name} lies too near the top of an atom of {LEVELS} levels."
                )

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        lines = [line.name for line in self._lines]
        return {"lines": lines, "window": self.window, "outer_radius": self.outer_radius}

    def check(self, values: Values) -> None:
        """Refuse a star whose electrons alone let the light lift it."""
        star = _star(values)
        lift = star.electron_lift
        if lift >= 1:
            raise InputError(
                f"teff = {star.teff:g} K with logg = {star.logg:g} is {lift:.2f} times the "
                f"Eddington limit. logg must be above {star.logg + np.log10(lift):.2f}."
            )

    def out_of_range(self, values: Values) -> list[str]:
        """Say where the star is unlike any that the model has been compared for."""
        coolest, hottest = SUITED_KELVIN
        star = _star(values)
        tests = {
            "the star is so near the Eddington limit that its photosphere may not be hydrostatic": (
                star.electron_lift > NEAR_EDDINGTON
            ),
            f"teff is below {coolest:,.0f} K, where metals and H- matter": values["teff"]
            < 0.97 * coolest,
            f"teff is above {hottest:,.0f} K, where He II is out of LTE": values["teff"] > hottest,
        }
        return super().out_of_range(values) + reasons_that_hold(tests)

    def alternatives(self) -> dict[str, dict[str, Any]]:
        """Let the wind reach three times as far. A dense one still shines at the usual edge."""
        radius = 3 * self.outer_radius
        if radius > OUTER_RADII[1]:
            return {}
        return {f"outer radius {radius:g}": {"outer_radius": radius}}

    def other_values(self, values: Values) -> dict[str, dict[str, float]]:
        """Try four times the clumping, at the mass-loss rate that gives a line as strong."""
        return more_clumped(values)

    def angular_radius(self, values: Values) -> float:
        """Return the star's radius in mas."""
        return values["radius"] / values["distance"] * MAS_PER_RSUN_AT_1_PC

    def photosphere(self, values: Values) -> Photosphere:
        """Return the layer at `radius`, as a blackbody at `teff`."""
        found, core = super().photosphere(values), np.exp(self._structure(values)[0, CORE])
        return found._replace(radius=values["radius"] / core, temperature=values["teff"])

    def _reach(self, values: Values) -> float:
        """Go by the parameters, so that a study is checked without being solved."""
        widest = doppler_width(values["teff"], values["v_turb"])
        return float(values["vinf"] + abs(values.get("v_rot", 0)) + blur_of(values) + 7 * widest)

    def step(self, name: str, values: Values) -> float:
        """Step finely: where an outer wind recombines, a few K or 0.1% of mdot move the lines.

        A dense wind's edge also makes the fringes swing quickly with the star's size on the sky.
        """
        finer = 20 if name == "teff" else 5 if name in PARAMETERS else 1
        return super().step(name, values) / finer

    def solver(
        self,
        values: Values,
        accuracy: Accuracy = "default",
        derivatives: Derivatives = "linearized",
    ) -> Solver:
        """Give the wind twice the radii for "fine" accuracy, and converge further for "full".

        With "full" derivatives, the usual tolerance would pass for a slope.
        """
        model = self._with(_is_fine=accuracy == "fine", _is_tight=derivatives == "full")
        return LayeredStar.solver(model, values, accuracy, derivatives)

    def structures(self, stencil: Stencil) -> list[Array]:
        """Solve the point. Its neighbours come from the linearised equations."""
        above = ABOVE + round(math.log(self.outer_radius / OUTER_RADIUS) / SPACING)
        radii: dict[str, Any] = {
            "outer_radius": self.outer_radius,
            "above": 2 * above if self._is_fine else above,
        }
        stars = [_star(values)._replace(**radii) for values in stencil.values()]
        moved = [star for star in stars[1:] if star != stars[0]]
        centre, *others = _structures((stars[0], *moved), self._is_tight)
        by_star = dict(zip(moved, others, strict=True))
        return [by_star.get(star, centre) for star in stars]
