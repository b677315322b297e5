"""A model given by the radial structure of a flow around a star."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from pcygflow.constants import H_ALPHA_ANGSTROM, LIGHT_KMS, Array
from pcygflow.errors import InputError, unknown
from pcygflow.models.base import Accuracy, Derivatives, Field, Model, Solver, Values
from pcygflow.models.departures import LARGEST, Owners
from pcygflow.models.radial import geometry
from pcygflow.models.radial.medium import ContinuumGas, LineGas, Medium
from pcygflow.models.radial.resolution import CONTINUUM_RESOLUTIONS, RESOLUTIONS, Flow, opaque_edge
from pcygflow.models.stencil import Stencil
from pcygflow.schema import naming, quantity

VARIATIONS = "departures", "geometry"  # keys of [model] that any flow takes
GEOMETRIES = "spherical", "axisymmetric"


class Structure(NamedTuple):
    """A flow at some radii. Each field is an array over them, or one number for all.

    Attributes
    ----------
    velocity
        Outward, in km/s.
    opacity
        The line's opacity integrated over velocity, in km/s per stellar radius. Divided by the
        velocity gradient, it is the Sobolev depth.
    source
        The source function, in units of the star's intensity.
    width
        The Doppler width w in km/s: the profile is exp(-(v/w)^2) / (w sqrt(pi)).
    """

    velocity: ArrayLike
    opacity: ArrayLike
    source: ArrayLike
    width: ArrayLike


class Continuum(NamedTuple):
    """A flow's continuum at one wavelength. Each field is an array over radii, or one number.

    Attributes
    ----------
    absorption
        The true absorption coefficient, per stellar radius.
    source
        The thermal source function, in units of the star's intensity at that wavelength.
    scattering
        The coefficient of coherent, isotropic scattering, per stellar radius.
    """

    absorption: ArrayLike = 0.0
    source: ArrayLike = 0.0
    scattering: ArrayLike = 0.0


class RadialModel(Model):
    """A spectral line formed in a spherical flow around a uniform stellar disc.

    Subclass it, set `parameters`, and write `structure` and `angular_radius`. The ray solver does
    the rest, derivatives included. For a flow with a continuum, write `continuum_structure` too.

    Attributes
    ----------
    line
        The rest wavelength, in Å, in vacuum.
    outer_radius
        Where the flow ends, in stellar radii.
    breaks
        Radii at which the structure has a kink or a jump. Elsewhere it must be smooth on the scale
        of a tenth of the radius; list more breaks around anything thinner.
    continuum_edges
        Vacuum wavelengths, in Å, at which the continuum jumps. Elsewhere it must be smooth.
    """

    line: float = H_ALPHA_ANGSTROM
    outer_radius: float = 1000.0
    breaks: tuple[float, ...] = ()
    continuum_edges: tuple[float, ...] = ()
    longest_baseline = 100.0  # past it, the Hankel weights swing too fast to interpolate
    _refinement = 1.0, 1.0  # how many times the usual channels and cells it has

    def structure(self, values: Values, r: Array) -> Structure:
        """Return the flow at radii `r`, in stellar radii."""
        raise NotImplementedError

    def continuum_structure(self, values: Values, r: Array, wavelength: float) -> Continuum:
        """Return the continuum at radii `r` and a vacuum wavelength in Å; by default none."""
        return Continuum()

    @property
    def informs_off_line(self) -> bool:
        """Whether the flow has a continuum of its own."""
        return type(self).continuum_structure is not RadialModel.continuum_structure

    def angular_radius(self, values: Values) -> float:
        """Return the star's radius in mas."""
        raise NotImplementedError

    @property
    def reference_wavelength(self) -> float:
        """The line's rest wavelength."""
        return self.line

    def span(self, values: Values) -> tuple[float, float]:
        """Return the wavelengths, in Å, beyond which the line has gone."""
        half = self.line * self._outline(values).reach() / LIGHT_KMS
        return self.line - half, self.line + half

    @property
    def _kinds_of_departure(self) -> int:
        """How many of the kinds in `SPREADS` it has: the line's, and any continuum's."""
        return 6 if self.informs_off_line else 4

    def departure_priors(self, windows: Iterable[tuple[float, float]] = ()) -> dict[str, float]:
        """Return each departure's standard deviation, for the lines and for `windows` in Å."""
        if not (size := self._variation.get("departures")):
            return {}
        spreads = Owners(self._windows()[0]).spreads(self._kinds_of_departure, windows)
        return {name: size * spread for name, spread in spreads.items()}

    @property
    def is_round(self) -> bool:
        """Whether the geometry is the sphere's."""
        return "geometry" not in self._variation

    def out_of_range(self, values: Values) -> list[str]:
        """Say where the contrast is too strong for the sphere's source functions to hold."""
        least, greatest = geometry.SUITED_CONTRAST
        if self.is_round or 0.99 * least <= values["contrast"] <= greatest:
            return []
        return ["the contrast is beyond 1/3 to 3, where the sphere's source functions stop holding"]

    def _with(self, **attributes: Any) -> Self:
        """Return a copy with other attributes."""
        model = copy.copy(self)
        vars(model).update(attributes)
        return model

    def _varied(self, **changes: Any) -> Self:
        """Return a copy with other `VARIATIONS`."""
        given, plain = {**self._variation, **changes}, vars(self).get("_plain", self)
        model: Self = copy.copy(plain)
        with naming("departures"):
            if not 0 <= (size := quantity(given.get("departures", 0), "")) <= LARGEST:
                raise InputError(f"{size:g} must be from 0 to {LARGEST:g}. For 30%, write 0.3.")
        variation: dict[str, Any] = {"departures": size} if size else {}
        if (shape := given.get("geometry", "spherical")) not in GEOMETRIES:
            raise unknown("geometry", str(shape), GEOMETRIES)
        if shape == "axisymmetric":
            for name in plain.parameters.keys() & geometry.PARAMETERS:
                raise InputError(f"this geometry needs the name {name!r}; give yours another.")
            variation["geometry"] = shape
            model.parameters = {**plain.parameters, **geometry.PARAMETERS}
        vars(model).update(_variation=variation, _plain=plain)
        return model

    def explain_unknown(self, name: str) -> str:
        """Point to the geometry, for one of its parameters."""
        if name in geometry.PARAMETERS:
            return f'{name} needs geometry = "axisymmetric" in [model].'
        return super().explain_unknown(name)

    def flow(self, values: Values) -> Flow:
        """Outline the flow for the mesh. Override it with rounded values to share meshes."""
        r = np.geomspace(1, self.outer_radius, 200)
        _, _, opacity, _, width = np.broadcast_arrays(r, *self.structure(values, r))
        if not width.min() > 0:
            raise InputError(f"the Doppler width must be above zero, but reaches {width.min():g}.")

        def speed(r: Array) -> Array:
            return np.broadcast_to(np.asarray(self.structure(values, r).velocity, float), r.shape)

        breaks = tuple(sorted({r for r in self.breaks if 1 < r < self.outer_radius}))
        absorption, _, scattering = self.continuum_structure(values, r[-1:], self.line)
        peak = opacity[-1] / (math.sqrt(math.pi) * width[-1])
        opaque = opaque_edge(
            peak * self._denser(values), np.max(np.add(absorption, scattering)), self.outer_radius
        )
        return Flow(speed, width.min(), width.max(), breaks, self.outer_radius, opaque)

    def _denser(self, values: Values) -> float:
        """Return the greatest f^2, with a margin: an edge that is not round shows sooner."""
        if self.is_round:
            return 1.0
        contrast, share = values["contrast"], geometry.Shape.of(values).share
        return 2 * (max(contrast, 1) / (1 + (contrast - 1) * share)) ** 2

    def tables(self, stencil: Stencil, r: Array) -> Array:
        """Solve the structure along (point, radius, column), in the columns of `transfer`."""
        tables = []
        for values in stencil.values():
            _, velocity, opacity, source, width = np.broadcast_arrays(r, *self.structure(values, r))
            tables.append(
                np.c_[source, opacity / (math.sqrt(math.pi) * width), velocity, 1 / width]
            )
        return np.array(tables, dtype=float)

    def angular_radii(self, stencil: Stencil) -> Array:
        """Return the star's radius in mas at each point of a stencil."""
        return np.array([self.angular_radius(values) for values in stencil.values()], dtype=float)

    def solver(
        self,
        values: Values,
        accuracy: Accuracy = "default",
        derivatives: Derivatives = "linearized",
    ) -> Solver:
        """Choose the mesh for models near `values`."""
        from pcygflow.models.radial.line import LineSolver
        from pcygflow.models.radial.mesh import build_mesh
        from pcygflow.models.radial.solver import mesh_channels

        flow = self._outline(values)
        fine = (CONTINUUM_RESOLUTIONS if self.informs_off_line else RESOLUTIONS)[accuracy]
        fine = fine.refined(*self._refinement).following(flow)
        mesh = build_mesh(flow, fine)
        shared = self.angular_radii, mesh, derivatives
        if not self.informs_off_line:
            return LineSolver(self, mesh_channels(mesh, self.line), *shared, self.line, self.tables)
        from pcygflow.models.radial.continuum import ContinuumSolver, window_channels
        from pcygflow.models.radial.scattering import build_splines

        lines, window = self._windows()
        channels, edges = window_channels(mesh, lines, window), tuple(sorted(self.continuum_edges))
        splines = build_splines(flow, fine)
        return ContinuumSolver(self, channels, *shared, lines, edges, self._medium, splines)

    def _outline(self, values: Values) -> Flow:
        """Return the `flow`, with its departures and its geometry."""
        flow = self.flow(values).departed(values)
        return flow if self.is_round else flow.turned(values)

    def _windows(self) -> tuple[tuple[float, ...], float | None]:
        """Return the lines in Å, and the km/s either side to record; None for the line's reach."""
        return (self.line,), None

    def _medium(self, stencil: Stencil, r: Array) -> Medium:
        """Solve the gas at a stencil's points."""
        return _GivenMedium(self, stencil, r)

    def radial_fields(self, values: Values, r: Array | None) -> dict[str, Field]:
        """Show the velocity and the source function."""
        r = 1 + np.geomspace(0.005, self.outer_radius - 1, 300) if r is None else r
        if not (r > 1).all():
            raise InputError("r must be above 1, the star's surface.")
        _, velocity, _, source, _ = np.broadcast_arrays(r, *self.structure(values, r))
        return {
            "r": Field(("r",), r, "stellar radii", "radius"),
            "v": Field(("r",), velocity, "km/s", "outward velocity"),
            "source": Field(("r",), source, "1", "source function / the star's intensity"),
        }

    def observe(self, values: Values, wavelength: Array, baseline: Array) -> tuple[Array, Array]:
        """Return the flux and the visibility, at the default accuracy."""
        rising, where = np.unique(wavelength, return_inverse=True)
        signal = self.solver(values).coherent_flux(values, rising, baseline)[:, where]
        return signal[0].real, signal[1:] / signal[0].real


@dataclass(frozen=True, eq=False)
class _GivenMedium:
    """A model's `structure` and `continuum_structure`, at each point of a stencil."""

    model: RadialModel
    stencil: Stencil
    r: Array

    def _stacked(self, method: Callable[..., Any], *arguments: float) -> Array:
        given = (method(values, self.r, *arguments) for values in self.stencil.values())
        return np.stack(
            [np.broadcast_arrays(self.r, *fields)[1:] for fields in given], 1, dtype=float
        )

    def line(self, index: int) -> LineGas:
        """Return the one line's coefficients."""
        velocity, opacity, source, width = self._stacked(self.model.structure)
        return LineGas(velocity, opacity, opacity * source, width)

    def continuum(self, wavelength: float) -> ContinuumGas:
        """Return the continuum's coefficients."""
        absorption, source, scattering = self._stacked(self.model.continuum_structure, wavelength)
        return ContinuumGas(absorption, absorption * source, scattering)
