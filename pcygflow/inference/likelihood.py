"""A model, observations and free parameters. Every error bar and every fit comes from this."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr

from pcygflow.constants import Array
from pcygflow.data.covariance import Covariance
from pcygflow.data.noise import Systematics
from pcygflow.data.observation import Observation
from pcygflow.data.overlap import is_repeat, refuse_overlap
from pcygflow.data.planned import as_recorded
from pcygflow.data.points import along_points, labelled
from pcygflow.data.terms import Terms
from pcygflow.diagnostic import diagnostic, warn
from pcygflow.errors import InputError
from pcygflow.inference.parameters import FreeParameters
from pcygflow.inference.prediction import predict
from pcygflow.inference.unit_cube import from_unit_cube
from pcygflow.models.base import Accuracy, Derivatives, Solver, Values
from pcygflow.models.registry import kind_of, settings_of
from pcygflow.models.stencil import Stencil

LEAST_STEP = 0.01  # of the step at an axis's low end
NEAR_VELOCITY = 10.0  # km/s within which the wavelengths that are solved still suit a line


class Method(NamedTuple):
    """How finely a model is solved and differenced, as a study's ``[numerics]`` says."""

    accuracy: Accuracy
    derivatives: Derivatives
    steps: Values


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """How well each set of parameters' values explains some data. `pcygflow.likelihood` makes one.

    Wherever a method takes `values`, give an array in the order of `names`, or a mapping in which a
    missing name is at `start`.

    The model's mesh and the data's covariance are held still at a reference point, so that the
    likelihood is smooth. That point is `start`, unless you move it with `at`.

    Two likelihoods of one study add up, with ``+``, to that of all their data. A file that both
    hold counts once. If they share only some of its points, as under two masks, the sum is refused.
    """

    observations: Sequence[Observation]
    free: FreeParameters
    method: Method
    reference: Array
    kept_solver: Solver | None = None  # to keep one mesh wherever the reference moves
    inflation: float = 1.0  # of the data's errors

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters, with any departures last."""
        return self.free.names

    @property
    def start(self) -> dict[str, float]:
        """Their central values, by name."""
        return dict(zip(self.names, self.free.start.tolist(), strict=True))

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The least and the greatest value of each, in the form that SciPy's optimisers take."""
        return [(low, high) for low, high in self.free.bounds.T.tolist()]

    @property
    def data(self) -> xr.DataArray:
        """The measured values along ``datum``. Planned data are those of `start`, with no noise."""
        return labelled(self.observations, [part.value for part in self.observations])

    def log_likelihood(self, values: Any = None) -> float:
        """Return minus half of the data's chi-square; minus infinity where the model fails."""
        point, covariance = self.free.point(values), self.covariance
        try:
            with np.errstate(all="ignore"):
                models = self._solve_anywhere(point)
                residual = covariance.whiten(models)[0] / self.inflation
        except InputError:
            return -math.inf
        chi2 = float(residual @ residual)
        return -chi2 / 2 if math.isfinite(chi2) else -math.inf

    def log_prior(self, values: Any = None) -> float:
        """Return minus half of the priors' chi-square; minus infinity outside the `bounds`."""
        point = self.free.point(values)
        low, high = self.free.bounds
        if not ((low <= point) & (point <= high)).all():
            return -math.inf
        pulls = self.free.whitened_priors(point)[0]
        return -float(pulls @ pulls) / 2

    def log_posterior(self, values: Any = None) -> float:
        """Return the sum of `log_prior` and `log_likelihood`, as emcee takes it."""
        log_prior = self.log_prior(values)
        return log_prior + self.log_likelihood(values) if log_prior > -math.inf else log_prior

    def prior_transform(self, shares: Array) -> Array:
        """Turn numbers from 0 to 1 into values that follow `log_prior`, as dynesty takes it."""
        return from_unit_cube(self.free, self.free.point(shares))

    def fisher(self, values: Any = None) -> xr.DataArray:
        """Return the Fisher matrix of the data and the priors, along (``param_i``, ``param_j``)."""
        held = self.at(values)
        slopes = held.linearize(held.reference)[1:]
        names = list(self.names)
        return xr.DataArray(slopes @ slopes.T, {"param_i": names, "param_j": names}, name="fisher")

    def predict(self, values: Any = None) -> xr.DataArray:
        """Return the model of each of the `data`, with any continuum or piston fitted to them."""
        models = self._solve_or_refuse(self.free.point(values))
        pairs = zip(models, self.covariance.compare(models), strict=True)
        fitted = [model[:, 0] * found.continuum + found.offset for model, found in pairs]
        return labelled(self.observations, fitted)

    def simulate(self, values: Any = None, seed: int | np.random.Generator = 0) -> Self:
        """Return the likelihood of new `data`: the model at some values, with seeded noise."""
        models = self._solve_or_refuse(self.free.point(values))
        pairs = zip(models, self.covariance.compare(models), strict=True)
        truths = [model[:, 0] * found.continuum for model, found in pairs]
        noise = Covariance.of(self.observations, truths, rough=True)
        errors = noise.draw(np.random.default_rng(seed))
        noisy = [
            as_recorded(replace(part, value=truth + error))
            for part, truth, error in zip(self.observations, truths, errors, strict=True)
        ]
        return replace(self, observations=noisy)

    def at(self, values: Any) -> Self:
        """Return the same likelihood with its reference point at other values."""
        point = self.free.point(values)
        for (name, parameter), value in zip(self.free.described.items(), point, strict=True):
            parameter.check(name, value)
        return replace(self, reference=point)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Likelihood):
            return NotImplemented
        first, second = (
            (kind_of(like.free.model), repr(settings_of(like.free.model)), like.method)
            for like in (self, other)
        )
        if first != second:
            raise InputError(
                "likelihoods can be added only if [model] and [numerics] are the same."
            )
        free = self.free.joined(other.free)
        reference = dict(zip(other.names, other.reference, strict=True))
        reference |= zip(self.names, self.reference, strict=True)
        observations = list(self.observations)
        for part in other.observations:
            earlier = [own.file for own in self.observations if is_repeat(part, own)]
            if not earlier:
                refuse_overlap(part, self.observations)
                observations.append(part)
            elif part.file:  # a spectrum that the study describes comes unasked with each night
                warn(diagnostic("data_repeated", file=part.file, earlier=earlier[0], partly=False))
        return replace(self, observations=observations, free=free, reference=free.point(reference))

    def __repr__(self) -> str:
        points = sum(int(part.used.sum()) for part in self.observations)
        names = ", ".join(self.free.adjustable + self.free.velocities)
        more = f" and {len(self.free.departures)} departures" if self.free.departures else ""
        return f"<pcygflow likelihood of {points:,} points, for {names}{more}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the mesh, which may hold a user's local functions and is soon made again."""
        return {name: value for name, value in vars(self).items() if name != "solver"}

    # The rest works on points, and is for the package's own use.

    @functools.cached_property
    def solver(self) -> Solver:
        """The model's solver for the reference point."""
        return self.kept_solver or self.solver_for(self.reference)

    @functools.cached_property
    def reference_models(self) -> list[Array]:
        """The model of each observation at the reference point."""
        return self.solve(self.reference)

    @functools.cached_property
    def covariance(self) -> Covariance:
        """The noise at the reference point."""
        return Covariance.of(self.observations, [model[:, 0] for model in self.reference_models])

    def solver_for(self, point: Array, accuracy: Accuracy | None = None) -> Solver:
        """Choose the mesh for a point."""
        values, method = self.free.values(point), self.method
        return self.free.model.solver(values, accuracy or method.accuracy, method.derivatives)

    def _velocities(self, point: Array) -> Array:
        """Return the km/s at which the source recedes in each observation."""
        fitted = dict(zip(self.names, point.tolist(), strict=True))
        parts = self.observations
        return np.array([sum(map(fitted.__getitem__, p.moved_by), p.velocity) for p in parts])

    def _stencil(self, values: dict[str, float]) -> Stencil:
        """Keep a step from vanishing with a parameter that runs to zero, or its slope is noise."""
        free, steps = self.free, {}
        for name in free.adjustable:
            low = free.ranges[name][0]
            if free.described[name].positive and values[name] < low:
                least = LEAST_STEP * free.model.step(name, free.centre | {name: low})
                steps[name] = max(least, free.model.step(name, values))
        names = free.adjustable + free.departures
        return free.model.stencil(values, names, {**steps, **self.method.steps})

    def solve(self, point: Array, *, slopes: bool | Literal["departures"] = False) -> list[Array]:
        """Return the model of each observation, along (row, 1 + any parameter, channel)."""
        values, moving = self.free.values(point), slopes is True and bool(self.free.velocities)
        self.free.model.check(values)
        if slopes is True:
            stencil = self._stencil(values)
        else:
            stencil = self.free.model.stencil(values, self.free.departures if slopes else (), {})
        speeds = self._velocities(point), self._velocities(self.reference)
        models = predict(self.observations, self.solver, stencil, *speeds, by_velocity=moving)
        return list(map(self._by_each_velocity, self.observations, models)) if moving else models

    def _by_each_velocity(self, part: Observation, model: Array) -> Array:
        """Replace the last derivative, by the observation's own velocity, by each free one's."""
        own, departures = np.split(model[:, :-1], [1 + len(self.free.adjustable)], axis=1)
        moves = [(name in part.moved_by) * model[:, -1:] for name in self.free.velocities]
        return np.concatenate([own, *moves, departures], axis=1)

    def with_mesh_for(self, point: Array) -> Self:
        """Return itself if its mesh resolves a point; or else move its reference there."""
        for (name, parameter), value in zip(self.free.described.items(), point, strict=True):
            parameter.check(name, value)
        self.free.model.check(self.free.values(point))
        if self.kept_solver or np.array_equal(point, self.reference):
            return self
        moved = np.abs(self._velocities(point) - self._velocities(self.reference)).max()
        own = self.solver_for(point)
        if moved < NEAR_VELOCITY and self.solver.serves(own):
            return self
        return replace(self, reference=point, kept_solver=own)

    def _solve_anywhere(self, point: Array) -> list[Array]:
        meshed = self.with_mesh_for(point)
        is_reference = np.array_equal(point, meshed.reference)
        return meshed.reference_models if is_reference else meshed.solve(point)

    def _solve_or_refuse(self, point: Array) -> list[Array]:
        models = self._solve_anywhere(point)
        if not all(np.isfinite(model).all() for model in models):
            raise InputError(f"this model cannot be solved: {self.free.model.why_not_finite}.")
        return models

    def linearize(self, point: Array) -> Array:
        """Return the whitened residuals and their derivatives along (1 + parameter, datum).

        The priors come after the data, as more measurements.
        """
        return self.whitened(self.solve(point, slopes=True), point)

    def whitened(self, models: list[Array], point: Array) -> Array:
        """Do the same for a point's models, wherever they were solved."""
        data = self.covariance.whiten(models) / self.inflation
        return np.hstack([data, self.free.whitened_priors(point)])

    def rough_chi2(self) -> float:
        """Return the reference point's chi-square, priors included, with a rough covariance."""
        expected = [model[:, 0] for model in self.reference_models]
        covariance = Covariance.of(self.observations, expected, rough=True)
        residual = covariance.whiten(self.reference_models)[0] / self.inflation
        pulls = self.free.whitened_priors(self.reference)[0]
        return float(residual @ residual + pulls @ pulls)

    def fisher_terms(self) -> tuple[Terms, Terms]:
        """Return the data's Fisher terms at the reference point, with and without systematics."""
        return fisher_terms(self.observations, self.solve(self.reference, slopes=True))


def fisher_terms(
    observations: Sequence[Observation], models: Sequence[Array]
) -> tuple[Terms, Terms]:
    """Do the same for any models, along (row, 1 + parameter, channel)."""
    expected = [model[:, 0] for model in models]
    stated = list(map(_at_own_level, observations, expected))
    perfect = [replace(part, systematics=Systematics()) for part in stated]
    term_of = along_points(observations, lambda part: part.term)

    def terms(parts: list[Observation]) -> Terms:
        slopes = Covariance.of(parts, expected).whiten(models)[1:]
        by_term = {part.term: slopes[:, term_of == part.term] for part in parts}
        return {name: rows @ rows.T for name, rows in by_term.items()}

    return terms(stated), terms(perfect)


def _at_own_level(part: Observation, expected: Array) -> Observation:
    """Put the model, at the level of the data's two ends, in place of data with a free continuum.

    A continuum that was fitted would make up for each model's mismatch, which is beside the point.
    """
    if part.basis is None:
        return part
    levels = []
    for ratio, used in zip(part.value / np.maximum(expected, 1e-30), part.used, strict=True):
        channels = np.flatnonzero(used)
        ends = channels[:5], channels[-5:]
        wavelengths = [np.median(part.pixels.wavelength[end]) for end in ends]
        ratios = [np.median(ratio[end]) for end in ends]
        levels.append(np.interp(part.pixels.wavelength, wavelengths, ratios))
    return replace(part, value=expected * np.array(levels))
