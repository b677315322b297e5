"""What the rest of the package knows of a model."""

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pcygflow.constants import LIGHT_KMS, MAS, Array
from pcygflow.errors import InputError, unknown
from pcygflow.models.departures import is_departure
from pcygflow.models.parameter import Parameter, own_spelling
from pcygflow.models.stencil import Stencil

Values: TypeAlias = Mapping[str, float]
Accuracy: TypeAlias = Literal["default", "fine"]
Derivatives: TypeAlias = Literal["linearized", "full"]

RELATIVE_STEP = 1e-4
ROOM = 1.1  # the factor by which a point may outgrow a mesh


@dataclass(frozen=True, eq=False)
class Channels:
    """Rising vacuum wavelengths in Å, and the km/s that each stands for in an integral."""

    wavelength: Array
    width: Array


class Field(NamedTuple):
    """Something that `profile` shows of a model, along named axes."""

    dims: tuple[str, ...]
    values: Any
    unit: str
    about: str


class Model:
    """A source, given by its flux and visibility.

    Subclass it, set `parameters` and `wavelengths`, and write `observe`; or `observe_uv`, if it is
    not circularly symmetric. The keys of a study's ``[model]`` table go to the constructor.

    Attributes
    ----------
    parameters
        Each parameter's name and its `Parameter`.
    wavelengths
        Vacuum wavelengths in Å that span the model's spectral features and resolve them.
    featureless
        True for a source with no line, which an instrument may observe at any wavelength.
    revision
        Change it whenever results change: stored sweeps are reused only while it is the same.
    """

    parameters: Mapping[str, Parameter]
    wavelengths: ArrayLike
    featureless: bool = False
    revision: int | str = 1
    longest_baseline: float = math.inf  # in B0
    _cost = 1  # how many quick models it counts as, in choosing a cluster and packing its tasks
    _variation: Mapping[str, Any] = {}  # the keys of [model] that are not the constructor's
    why_not_finite = "the model returned NaN, infinity, a negative flux or |V| far above 1"

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Remember the constructor's arguments, wherever the model goes on to keep them."""
        model = super().__new__(cls)
        vars(model)["_made_with"] = arguments, keywords
        return model

    def __init__(self) -> None:
        """Take no settings. With `__new__` overridden, object's own would accept any."""

    def observe(self, values: Values, wavelength: Array, baseline: Array) -> tuple[Array, Array]:
        """Return the flux (wavelength), in continuum units, and visibility (baseline, wavelength).

        Wavelengths are in Å, in vacuum, and baselines in metres. The visibility is signed.
        """
        raise NotImplementedError

    def observe_uv(
        self, values: Values, wavelength: Array, u: Array, v: Array
    ) -> tuple[Array, Array]:
        """Do as `observe` does, with a complex visibility, at baselines east and north in metres.

        V = ∫ I exp(-2 pi i (u alpha + v delta) / lambda) / ∫ I, with alpha to the east.
        """
        return self.observe(values, wavelength, np.hypot(u, v) if self.is_round else v + 1j * u)

    @property
    def is_round(self) -> bool:
        """Whether the source is circularly symmetric, so that only a baseline's length counts."""
        return type(self).observe_uv is Model.observe_uv

    def check(self, values: Values) -> None:
        """Raise `InputError` if values that are each within their limits do not go together.

        It is called at the corners of a grid before any work starts, and again at each point.
        """

    def check_adjustable(self, name: str, lowest: float) -> None:
        """Raise `InputError` if `name` has no useful derivative on an axis starting at `lowest`."""

    def spelt(self, name: str) -> str:
        """Return a parameter's name as this model has it."""
        return own_spelling(name, self.parameters)

    def explain_unknown(self, name: str) -> str:
        """Say why a study cannot set a parameter of this name."""
        return str(unknown("parameter", name, self.parameters))

    def alternatives(self) -> dict[str, dict[str, Any]]:
        """Return other settings, by label, that are as plausible as these: `check` tries each."""
        return {}

    def other_values(self, values: Values) -> dict[str, dict[str, float]]:
        """Return changes to a point, by label, that are as plausible as it: `check` tries each."""
        return {}

    def span(self, values: Values) -> tuple[float, float]:
        """Return the range of wavelengths, in Å, in which the model has features."""
        wavelength = listed_channels(self).wavelength
        return float(wavelength[0]), float(wavelength[-1])

    def line_spans(self, values: Values) -> dict[float, tuple[float, float]]:
        """Return each line's wavelength with its own `span`."""
        return {} if self.featureless else {self.reference_wavelength: self.span(values)}

    def omitted_lines(self) -> dict[str, float]:
        """Return the strong lines that it could have but leaves out, with their wavelengths."""
        return {}

    @property
    def informs_off_line(self) -> bool:
        """Whether its continuum is worth observing where there is no line."""
        return self.featureless

    @property
    def line_names(self) -> dict[float, str]:
        """The name of each line that has one, by its wavelength."""
        return {}

    def centred_on(self, line: str) -> tuple["Model", float]:
        """Return a model that has the line of that name, and the line's wavelength in Å."""
        raise InputError(
            f"line = {line!r}: this model does not know lines by name. Give a wavelength in Å, "
            'or use kind = "hydrogen_wind".'
        )

    def out_of_range(self, values: Values) -> list[str]:
        """Return the reasons, if any, why the model's assumptions fail at these values.

        A study counts each reason over its grid, so word it alike at every point.
        """
        return []

    def radial_fields(self, values: Values, r: Array | None) -> dict[str, Field]:
        """Return what the model can show of its structure, at radii `r` or at its own choice."""
        return {}

    def in_stellar_units(
        self, values: Values, wavelength: float, fields: dict[str, Field]
    ) -> dict[str, Field]:
        """Rescale a solver's `fields`, if the solver's units are not the star's own."""
        return fields

    def departure_priors(self, windows: Iterable[tuple[float, float]] = ()) -> dict[str, float]:
        """Return each departure's standard deviation, for the lines and for `windows` in Å."""
        return {}

    def step(self, name: str, values: Values) -> float:
        """Return the finite-difference step of a parameter, in its own unit."""
        return RELATIVE_STEP * (max(abs(values[name]), self.parameters[name].scale) or 1.0)

    def angular_radius(self, values: Values) -> float | None:
        """Return the radius in mas that defines the baseline B0, if the source has one."""
        return None

    @property
    def reference_wavelength(self) -> float:
        """The vacuum wavelength, in Å, from which velocities are counted."""
        wavelength = np.asarray(self.wavelengths, dtype=float)
        return float(wavelength.min() + wavelength.max()) / 2

    @property
    def _arguments(self) -> dict[str, Any]:
        """What the constructor was given, by name, with its defaults."""
        arguments, keywords = vars(self)["_made_with"]
        bound = inspect.signature(type(self).__init__).bind(self, *arguments, **keywords)
        bound.apply_defaults()
        named = list(bound.arguments.items())[1:]
        kinds = bound.signature.parameters
        return dict({k: v for k, v in named if kinds[k].kind != kinds[k].VAR_KEYWORD}, **keywords)

    @property
    def settings(self) -> dict[str, Any]:
        """What, besides the class and `revision`, tells this model's results from another's."""
        return self._arguments | {k: v for k, v in vars(self).items() if not k.startswith("_")}

    def solver(
        self,
        values: Values,
        accuracy: Accuracy = "default",
        derivatives: Derivatives = "linearized",
    ) -> "Solver":
        """Fix every numerical choice for models near `values`. Override it to be faster."""
        return Solver(self, listed_channels(self))

    def tuned_to(self, adjustable: tuple[str, ...]) -> Self:
        """Return itself, or a copy with the finer numerics that these parameters need together."""
        return self

    def stencil(self, values: Values, adjustable: tuple[str, ...], steps: Values) -> Stencil:
        """Place the neighbours of a point; `steps` overrides the model's own."""
        own = adjustable
        if is_departure("".join(adjustable)):
            own = tuple(name for name in adjustable if not is_departure(name))
        steps = {name: steps.get(name) or self.step(name, values) for name in own}
        bounds = [self.parameters[name].bounds for name in own]
        if departures := adjustable[len(own) :]:
            values = {**values, **{name: 0.0 for name in departures if name not in values}}
            steps |= dict.fromkeys(departures, RELATIVE_STEP)
            bounds += [(-math.inf, math.inf)] * len(departures)
        return Stencil.around(values, steps, bounds)


@dataclass(frozen=True, eq=False)
class Solver:
    """Evaluates a model with its numerical choices held still, so that differences are smooth.

    For a round model, baselines are lengths in metres and F V is real. For any other both are
    complex: a baseline is north + i east, as `baseline_vectors` makes it.
    """

    model: Model
    channels: Channels

    @property
    def features(self) -> tuple[Channels, ...]:
        """Channels that resolve each of the model's lines, from blue to red."""
        return () if self.model.featureless else (self.channels,)

    @property
    def extent(self) -> float | None:
        """The mas between sharp features far apart, whose fringes vary within a channel.

        None if it has to be measured from the fringes themselves.
        """
        return 0.0 if self.model.is_round else None

    def serves(self, other: "Solver") -> bool:
        """Tell whether its mesh can stand in for the `other`, which another point chose."""
        own, wanted = self.channels.wavelength, other.channels.wavelength
        as_wide = np.ptp(wanted) <= ROOM * np.ptp(own)
        as_large = (other.extent or 0) <= ROOM * (self.extent or 0)
        return bool(as_wide and as_large and wanted.size <= ROOM * own.size)

    def shown_velocities(self, centre: float) -> Array:
        """Return the km/s, from a wavelength in Å, at which a plot shows what is there."""
        own = centre == self.model.reference_wavelength
        return (self.channels.wavelength / centre - 1) * LIGHT_KMS if own else np.zeros(1)

    def fields(
        self, values: Values, centre: float, wavelength: Array, baseline: Array
    ) -> dict[str, Field]:
        """Return what it can show besides flux and visibility, at wavelengths around `centre`."""
        return {}

    def magnitudes(self, stencil: Stencil, wavelength: Array) -> Array:
        """Return the continuum's AB magnitudes along (1 + parameter, wavelength), if it has any."""
        raise NotImplementedError

    def require_slopes(self, stencil: Stencil, signal: Array) -> Array:
        """Return a `signal`, unless a derivative in it vanished because its step was too small."""
        for k, name in stencil.minute.items() if len(signal) > 1 else ():
            if self.model.parameters[name].lacks_scale and not signal[:, k + 1].any():
                raise InputError(
                    f"{name} is so near zero that its step has no effect. Give its Parameter a "
                    "scale, or give the step in [numerics]."
                )
        return signal

    def coherent_flux(self, values: Values, wavelength: Array, baseline: Array) -> Array:
        """Return F V along (1 + baseline, wavelength). Row 0 is at zero baseline: the flux."""
        if is_round := self.model.is_round:
            flux, visibility = self.model.observe(values, wavelength, baseline)
        else:
            u, v = np.imag(baseline), np.real(baseline)
            flux, visibility = self.model.observe_uv(values, wavelength, u, v)
        if is_round and np.iscomplexobj(visibility) and np.abs(np.imag(visibility)).max() > 1e-9:
            raise InputError("`observe` returned complex visibilities. Write `observe_uv` instead.")
        signal = np.empty((1 + baseline.size, wavelength.size), float if is_round else complex)
        signal[0] = flux
        signal[1:] = signal[0] * visibility
        return signal

    def signal(self, stencil: Stencil, wavelength: Array, baseline: Array) -> Array:
        """Return F V and its derivatives along (1 + baseline, 1 + parameter, wavelength).

        Index 0 of the first axis is the flux; index 0 of the second is the value itself.
        """
        solved = np.array([self.coherent_flux(at, wavelength, baseline) for at in stencil.values()])
        return np.ascontiguousarray(stencil.differentiate(solved).swapaxes(0, 1))


def listed_channels(model: Model) -> Channels:
    """Weigh a model's `wavelengths` by the trapezoid rule. A lone one stands for 1 km/s."""
    wavelength = np.unique(np.asarray(model.wavelengths, dtype=float))
    if not (wavelength.size and np.isfinite(wavelength).all() and wavelength[0] > 0):
        raise InputError(f"{type(model).__name__}.wavelengths must be positive numbers, in Å.")
    if wavelength.size == 1:
        return Channels(wavelength, np.ones(1))
    edges = np.r_[wavelength[0], (wavelength[1:] + wavelength[:-1]) / 2, wavelength[-1]]
    return Channels(wavelength, np.diff(edges) * LIGHT_KMS / model.reference_wavelength)


def baseline_vectors(length: Any, angle: Any) -> Array:
    """Return north + i east, for lengths at position angles in degrees east of north.

    >>> baseline_vectors(10.0, np.array([0, 90])).round().tolist()
    [(10+0j), 10j]
    """
    return np.asarray(length * np.exp(1j * np.radians(angle)))


def resolving_baseline(angular_radius: float, wavelength: Any) -> Any:
    """Return B0 = lambda / (2 pi theta) in metres, for a radius in mas and wavelengths in Å.

    >>> round(resolving_baseline(0.2, 6564.61), 2)
    107.75
    """
    return wavelength * 1e-10 / (2 * math.pi * angular_radius * MAS)
