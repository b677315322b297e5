"""The unknowns of a likelihood: their names, bounds and priors."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError, unknown
from pcygflow.inference.partition import pick, without_departures
from pcygflow.inference.priors import Prior, read_prior
from pcygflow.models.base import Model, Values
from pcygflow.models.departures import is_departure
from pcygflow.models.parameter import Parameter
from pcygflow.models.stencil import Stencil
from pcygflow.schema import naming, quantity

ANGULAR_DIAMETER = "angular_diameter"
DERIVED = {ANGULAR_DIAMETER: Parameter("mas", "of the star", positive=True)}


def angular_diameter(model: Model, values: Values) -> float:
    """Return the star's diameter in mas."""
    return 2 * (model.angular_radius(values) or 0.0)


def diameter_with_slopes(model: Model, stencil: Stencil) -> Array:
    """Return that diameter, and then its derivative by each of a stencil's parameters."""
    own, _ = stencil.split()
    solved = np.array([[angular_diameter(model, at)] for at in own.values()])
    row = own.differentiate(solved).ravel()
    return np.pad(row, (0, len(stencil.adjustable) - len(own.adjustable)))


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """The parameters that are fitted. A **point** is an array of their values, in order.

    Attributes
    ----------
    model
        The model whose parameters they are, but for any velocities of the data.
    centre
        The central value of every parameter, free or fixed.
    described
        Each free one's unit and limits: the model's own first, and departures last.
    ranges
        The ends of each one's axis, if it has one.
    priors
        A `Prior` with its mean, for some of them and for quantities that are `DERIVED` from them.
    within_ranges
        Whether an axis with several values bounds its parameter.
    """

    model: Model
    centre: dict[str, float]
    described: dict[str, Parameter]
    ranges: dict[str, tuple[float, float]]
    priors: dict[str, Prior]
    within_ranges: bool = True

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """All of them, in order."""
        return tuple(self.described)

    @functools.cached_property
    def adjustable(self) -> tuple[str, ...]:
        """Those that are the model's own."""
        return tuple(name for name in self.names if name in self.model.parameters)

    @functools.cached_property
    def departures(self) -> tuple[str, ...]:
        """Those that are departures from the model."""
        return tuple(filter(is_departure, self.names))

    @functools.cached_property
    def velocities(self) -> tuple[str, ...]:
        """Those that move the data."""
        return tuple(name for name in self.names if name not in self.adjustable + self.departures)

    @property
    def diameter_prior(self) -> Prior | None:
        """That on the derived angular diameter. A model's own parameter of that name is not it."""
        return None if ANGULAR_DIAMETER in self.names else self.priors.get(ANGULAR_DIAMETER)

    def rows(self, names: tuple[str, ...]) -> list[int]:
        """Return where some of them lie in a point."""
        return [self.names.index(name) for name in names]

    @property
    def start(self) -> Array:
        """The central point."""
        return self.point_of({})

    @functools.cached_property
    def bounds(self) -> Array:
        """The least and the greatest values, along (2, parameter).

        An axis over more than half a turn stands for the whole turn.
        """
        found = []
        for name, parameter in self.described.items():
            low, high = self.ranges.get(name, (0, 0))
            round_the_sky = 0 < parameter.period < 2 * (high - low)
            bounded = self.within_ranges and low < high and not round_the_sky
            found.append((low, high) if bounded else parameter.bounds)
        return np.array(found).T

    def point(self, given: Any) -> Array:
        """Read an array, or a mapping in which a missing name has its central value."""
        if given is None:
            return self.start
        if not hasattr(given, "keys"):
            point = np.array(given, dtype=float, ndmin=1)
            if point.shape != (len(self.names),):
                raise InputError(
                    f"an array needs {len(self.names)} values, one for each of the likelihood's "
                    f"names, and not the shape {point.shape}."
                )
            return point
        point = self.start
        for name, value in dict(given).items():
            if name not in self.described:
                raise unknown("free parameter", str(name), without_departures(self.names))
            with naming(name):
                point[self.names.index(name)] = quantity(value, self.described[name].unit)
        return point

    def point_of(self, values: Values) -> Array:
        """Return the point of a model's `values`. What they lack has its central value."""
        every = {**self.centre, **values}
        return np.array([every.get(name, 0.0) for name in self.names])

    def values(self, point: Array) -> dict[str, float]:
        """Return what the model takes at a point."""
        values = self.centre | dict(zip(self.names, point.tolist(), strict=True))
        for name in self.velocities:
            del values[name]
        return values

    def apart(self, point: Array, other: Array) -> Array:
        """Return one point less another, the short way round any angle."""
        distance = point - other
        for row, parameter in enumerate(self.described.values()):
            if parameter.period:
                turns = np.round(distance[..., row] / parameter.period)
                distance[..., row] -= parameter.period * turns
        return distance

    def within_one_turn(self, point: Array) -> Array:
        """Give each angle in the turn that its axis starts, or that is centred on its one value."""
        point = point.copy()
        for row, (name, parameter) in enumerate(self.described.items()):
            if parameter.period:
                low, high = self.ranges[name]
                wide = high - low > parameter.period / 2
                first = low if wide else (low + high - parameter.period) / 2
                point[row] -= parameter.period * np.floor((point[row] - first) / parameter.period)
        return point

    @functools.cached_property
    def means(self) -> Array:
        """Each parameter's own prior's mean; 0 if it has none."""
        return np.array([self.priors.get(name, Prior(0)).mean or 0.0 for name in self.names])

    @functools.cached_property
    def weights(self) -> Array:
        """One over each parameter's own prior's standard deviation; 0 if it has none."""
        return np.array([1 / self.priors.get(name, Prior(np.inf)).sigma for name in self.names])

    def prior_rows(self, point: Array) -> dict[str, Array]:
        """Return each prior's pull, and then its derivatives. A pull is in standard deviations."""
        pulls = self.apart(point, self.means) * self.weights
        own = np.c_[pulls, np.diag(self.weights)]
        rows = {name: own[row] for row, name in enumerate(self.names) if name in self.priors}
        if self.diameter_prior:
            sigma, mean = self.diameter_prior
            stencil = self.model.stencil(self.values(point), self.adjustable, {})
            row = np.zeros(1 + point.size)
            row[: 1 + len(self.adjustable)] = diameter_with_slopes(self.model, stencil)
            row[0] -= mean or 0.0
            rows[ANGULAR_DIAMETER] = row / sigma
        return rows

    def whitened_priors(self, point: Array) -> Array:
        """Return the same along (1 + parameter, prior), as if each were one more measurement."""
        rows = list(self.prior_rows(point).values())
        return np.reshape(rows, (len(rows), 1 + point.size)).T

    def with_priors(self, given: Mapping[str, Any]) -> Self:
        """Replace the priors of some free parameters by those that a user gives."""
        priors = dict(self.priors)
        for spelt, numbers in given.items():
            name = pick([spelt], self.names, "prior")[0]
            sigma, mean = read_prior(name, numbers, self.described[name].unit)
            priors[name] = Prior(sigma, self.centre.get(name, 0.0) if mean is None else mean)
        return replace(self, priors=priors)

    def with_more(self, described: Mapping[str, Parameter], centre: Values) -> Self:
        """Add free parameters, with their central values. Departures stay last."""
        every = {**self.described, **described}
        order = sorted(every, key=is_departure)
        return replace(
            self, described={name: every[name] for name in order}, centre={**centre, **self.centre}
        )

    def undeparted(self) -> Self:
        """Hold the departures at zero."""
        described = {name: own for name, own in self.described.items() if not is_departure(name)}
        priors = {name: prior for name, prior in self.priors.items() if not is_departure(name)}
        return replace(self, described=described, priors=priors)

    def joined(self, other: Self) -> Self:
        """Return the parameters of two likelihoods of one study. Each prior counts only once."""
        if self.adjustable != other.adjustable or self.within_ranges != other.within_ranges:
            raise InputError(
                f"likelihoods can be added only if they fit the same parameters within the same "
                f"bounds: one fits {', '.join(self.adjustable)}, and the other "
                f"{', '.join(other.adjustable)}."
            )
        for name in [*self.centre, *self.priors, *other.priors]:
            first, second = (
                (own.centre.get(name), own.ranges.get(name), own.priors.get(name))
                for own in (self, other)
            )
            in_both = all(name in {*own.centre, *own.names, *DERIVED} for own in (self, other))
            if in_both and first != second:
                raise InputError(
                    f"the two likelihoods give {name} different values, ranges or priors. Make "
                    "both from one study."
                )
        both = self.with_more(other.described, other.centre)
        return replace(both, priors=self.priors | other.priors)
