"""A star whose photosphere and wind are one table of gas."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pcygflow.constants import MAS, Array
from pcygflow.errors import InputError
from pcygflow.models.base import Accuracy, Derivatives, Field, Solver, Values
from pcygflow.models.hydrogen.base import HydrogenModel
from pcygflow.models.hydrogen.lines import HELIUM_LEVELS, Line
from pcygflow.models.layered import broadening
from pcygflow.models.layered.anchor import Anchor
from pcygflow.models.layered.broadening import Broadened, blur_of
from pcygflow.models.layered.layers import SPEED, TEMPERATURE, as_layers, from_outside, radii_of
from pcygflow.models.layered.outline import outline
from pcygflow.models.magnitudes import REDDENING, planck_jy, through_dust
from pcygflow.models.radial.resolution import Flow, opaque_edge
from pcygflow.models.stencil import Stencil
from pcygflow.models.wind.base import MAS_PER_RSUN_AT_1_PC, doppler_width, refuse_still_turbulence

if TYPE_CHECKING:
    from pcygflow.models.layered.gas import LayeredGas

VISUAL = 5500.0  # Å, at which a table's photosphere is found
OPAQUE_BASE = 3.0
AS_SEEN = {**broadening.PARAMETERS, "reddening": REDDENING}  # parameters that leave the gas alone


class Photosphere(NamedTuple):
    """Where a star's light leaves it: a `radius` in innermost radii, and its `temperature`.

    `depth` is each row's: R^2 ∫ extinction / r^2 dr from outside to its radius R.
    """

    radius: float
    temperature: float
    depth: Array


class LayeredStar(HydrogenModel):
    """Rays start at the innermost row, where the gas is opaque, so the star has no edge.

    A subclass gives the `structures`. Its parameters include ``distance``, ``v_turb`` and those
    `AS_SEEN`. The ray solver's "star" is that innermost row; `profile` and B0 use the photosphere.
    """

    _anchor: Anchor | None = None  # of the point that chose the mesh

    def _choose(
        self, lines: tuple[Line, ...], levels: int, electron_scattering: bool, window: float
    ) -> None:
        super()._choose(lines, levels, electron_scattering, window)
        self.continuum_edges += tuple(edge for edge, *_ in HELIUM_LEVELS)

    @property
    def _kinds_of_departure(self) -> int:
        """All: without those of the wings' shape, a fit would bend the wind to mend that."""
        return 7 if self.electron_scattering else 6

    def structures(self, stencil: Stencil) -> list[Array]:
        """Return the structure at each point. Points that have the same may share the array."""
        raise NotImplementedError

    def _structure(self, values: Values) -> Array:
        return self.structures(Stencil.around(values, {}, []))[0]

    def solver(
        self,
        values: Values,
        accuracy: Accuracy = "default",
        derivatives: Derivatives = "linearized",
    ) -> Solver:
        """Choose the mesh, and anchor the photosphere to it."""
        anchored = self._with(_anchor=Anchor.in_(self._structure(values)))
        sharp: Any = HydrogenModel.solver(anchored, values, accuracy, derivatives)
        sharp = replace(sharp, unit_jy=anchored.core_jy)
        return Broadened.around(sharp, self._wavelengths, values) if blur_of(values) else sharp

    def _cores(self, structures: list[Array]) -> Array:
        """Return the radii at which rays start, in solar radii."""
        anchor = self._anchor or Anchor.in_(structures[0])
        return np.array([anchor.core(structure) for structure in structures])

    def _medium(self, stencil: Stencil, r: Array) -> "LayeredGas":
        from pcygflow.models.layered.gas import LayeredGas

        v_turb = stencil.points[:, stencil.names.index("v_turb")]
        r = np.ascontiguousarray(r, dtype=float)
        structures = self.structures(stencil)
        cores = self._cores(structures)
        return LayeredGas.of(structures, cores, v_turb, r, self._lines, self.electron_scattering)

    def _own_gas(self, values: Values) -> "LayeredGas":
        """Return the gas at the table's own rows, with its electrons' scattering."""
        from pcygflow.models.layered.gas import LayeredGas

        structure, v_turb = self._structure(values), np.array([values["v_turb"]])
        r = radii_of(structure)
        return LayeredGas.of([structure], r[:1], v_turb, r / r[0], self._lines, scatters=True)

    def photosphere(self, values: Values) -> Photosphere:
        """Find where the depth in visual light is 2/3; for a thin table, its innermost row."""
        return self._photosphere_of(self._own_gas(values))

    def _photosphere_of(self, gas: "LayeredGas") -> Photosphere:
        r = gas.r
        depth = r**2 * from_outside(r, gas.continuum(VISUAL).extinction[0] / r**2)
        rising = -np.log(np.minimum.accumulate(depth))
        radius, temperature = (np.interp(math.log(1.5), rising, y) for y in (r, gas.temperature[0]))
        return Photosphere(float(radius), float(temperature), depth)

    def angular_radius(self, values: Values) -> float:
        """Return the photosphere's radius in mas."""
        core = self.angular_radii(Stencil.around(values, {}, []))[0]
        return float(core * self.photosphere(values).radius)

    def angular_radii(self, stencil: Stencil) -> Array:
        """Return the innermost radius in mas at each point of a stencil."""
        core = self._cores(self.structures(stencil))
        distance = stencil.points[:, stencil.names.index("distance")]
        return np.asarray(core / distance * MAS_PER_RSUN_AT_1_PC)

    def core_jy(self, stencil: Stencil, wavelength: float) -> Array:
        """Return the flux of a blackbody like the innermost row, in Jy at the Earth, by point."""
        deepest = np.exp([structure[0, TEMPERATURE] for structure in self.structures(stencil)])
        solid_angle = math.pi * (self.angular_radii(stencil) * MAS) ** 2
        passed = through_dust(stencil.points[:, stencil.names.index("reddening")], wavelength)
        return np.asarray(solid_angle * planck_jy(deepest, wavelength) * passed)

    def flow(self, values: Values) -> Flow:
        """Outline the table."""
        from pcygflow.models.hydrogen.gas import Gas

        gas = self._own_gas(values)
        lines = [Gas.line(gas, index) for index in range(len(self._lines))]
        peak = max(line.opacity[0, -1] for line in lines) / (math.sqrt(math.pi) * gas.width[0, -1])
        continuum = gas.continuum(max(self._wavelengths)).extinction[0, -1]
        opaque = opaque_edge(peak * self._denser(values), continuum, gas.r[-1])
        depth = self._photosphere_of(gas).depth
        seen = depth <= max(2 / 3, depth.min())
        return outline(as_layers(self._structure(values)), seen, values["v_turb"], opaque=opaque)

    def _reach(self, values: Values) -> float:
        fastest, hottest = np.exp(self._structure(values)[:, [SPEED, TEMPERATURE]].max(axis=0))
        widest = doppler_width(hottest, values["v_turb"])
        return float(fastest + abs(values.get("v_rot", 0)) + blur_of(values) + 7 * widest)

    def check_adjustable(self, name: str, lowest: float) -> None:
        """Refuse a broadening of 0, where a linear forecast has no meaning."""
        refuse_still_turbulence(name, lowest)
        if name in broadening.PARAMETERS and lowest == 0:
            raise InputError(
                f"{name} cannot be adjustable from 0, since lines widen only as its square. Start "
                "it at 1 km/s or more, or give it a plain number."
            )

    def out_of_range(self, values: Values) -> list[str]:
        """Say so if rotation is given twice."""
        twice = values["vsini"] and values.get("v_rot")
        reason = "vsini and v_rot both broaden the lines, so the star's rotation counts twice"
        return super().out_of_range(values) + [reason] * bool(twice)

    def radial_fields(self, values: Values, r: Array | None) -> dict[str, Field]:
        """Show the gas, at radii in units of the photosphere's. They may lie within it."""
        star, rows = self.photosphere(values), self._own_gas(values).r
        inner = rows[1:] if r is None else r * star.radius
        if not ((inner > 1) & (inner <= rows[-1])).all():
            first, last = rows[[0, -1]] / star.radius
            raise InputError(f"r must be from {first:.4g} to {last:.4g}, where the model has gas.")
        fields = super().radial_fields(values, inner)
        brighter = self._core_over_star(values, star, self.line)
        return _rescaled(fields, {"r": 1 / star.radius, "source": brighter})

    def in_stellar_units(
        self, values: Values, wavelength: float, fields: dict[str, Field]
    ) -> dict[str, Field]:
        """Make the "star" a blackbody like the photosphere, and give the continuum in Jy."""
        star, stencil = self.photosphere(values), Stencil.around(values, {}, [])
        flux = fields["continuum_flux"].values * self.core_jy(stencil, wavelength)[0]
        brighter = self._core_over_star(values, star, wavelength)
        factors = dict.fromkeys(("p", "origin"), 1 / star.radius)
        factors |= dict.fromkeys(("intensity", "image"), brighter)
        factors["continuum_flux"] = brighter / star.radius**2
        in_jy = Field((), flux, "Jy", "the continuum's flux at the Earth")
        return _rescaled(fields, factors) | {"continuum_jy": in_jy}

    def _core_over_star(self, values: Values, star: Photosphere, wavelength: float) -> float:
        deepest = math.exp(self._structure(values)[0, TEMPERATURE])
        return float(planck_jy(deepest, wavelength) / planck_jy(star.temperature, wavelength))


def _rescaled(fields: dict[str, Field], factors: dict[str, float]) -> dict[str, Field]:
    return {
        name: field._replace(values=field.values * factors[name]) if name in factors else field
        for name, field in fields.items()
    }
