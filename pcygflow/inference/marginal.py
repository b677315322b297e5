"""The posterior of a model's own parameters, with the departures integrated out.

Light is nearly linear in the departures, so they are nearly Gaussian about their best values d.
With H their Fisher matrix there, Laplace's method gives the integral exp(-chi2(d)/2) / sqrt(det H).
Calibration errors need no such step, since they are part of the data's covariance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.inference.coordinates import Coordinates
from pcygflow.inference.least_squares import Solution
from pcygflow.inference.likelihood import Likelihood

MOST_STEPS = 12  # towards the best departures
SETTLED = 0.5  # a gain in chi-square that is taken as foreseen, without a step
HOPELESS = 50.0  # a chi-square so far above the best is never accepted


class Peak(NamedTuple):
    """A minimum in `Coordinates`: its ellipse, and how its best departures follow the variables."""

    centre: Array
    covariance: Array
    departures: Array
    following: Array  # (departure, variable)


class Density(NamedTuple):
    """A logarithm of the posterior, and whether the departures' best values were found."""

    logarithm: float
    settled: bool = True


def _bounds(like: Likelihood, best: Solution) -> Array:
    """Return the parameters' bounds, with one turn for an angle that has none."""
    bounds = like.free.bounds.copy()
    for row, parameter in enumerate(like.free.described.values()):
        if parameter.period and np.isinf(bounds[:, row]).any():
            bounds[:, row] = best.point[row] + parameter.period * np.array([-0.5, 0.5])
    return bounds


def _peak(like: Likelihood, minimum: Solution, coordinates: Coordinates) -> Peak:
    count = coordinates.size.size
    own, departures = np.split(minimum.point, [count])
    slopes = minimum.jacobian * np.r_[coordinates.stretch(own), np.ones(departures.size)]
    fisher = slopes.T @ slopes
    following = -np.linalg.solve(fisher[count:, count:], fisher[count:, :count])
    precision = fisher[:count, :count] + fisher[:count, count:] @ following

    # A range holds a parameter about as a prior would.
    bounded = np.isfinite(coordinates.limits).all(axis=0)
    precisions, directions = np.linalg.eigh(precision + np.diag(np.where(bounded, 1.0, 1e-6)))
    if precisions[0] < 1e-2:  # the least comes first
        name = like.names[np.abs(directions[:, 0]).argmax()]
        raise InputError(
            f"the data do not bound {name}, so it has no posterior. Give it a range or a prior, or "
            "fix it."
        )
    covariance = directions / precisions @ directions.T
    return Peak(coordinates.variables(own), covariance, departures, following)


@dataclass(frozen=True, eq=False)
class Marginal:
    """A density in `coordinates`. The noise is held at the likelihood's reference point."""

    like: Likelihood
    coordinates: Coordinates
    peaks: list[Peak]
    least_chi2: float

    @classmethod
    def around(cls, like: Likelihood, minima: list[Solution]) -> Self:
        """Start from a fit's minima, of which the first is the best."""
        best, count = minima[0], len(like.names) - len(like.free.departures)
        every = Coordinates.of(like.free)._replace(limits=_bounds(like, best))
        coordinates = Coordinates(*(field[..., :count] for field in every))
        turned = [best.point + like.free.apart(other.point, best.point) for other in minima]
        peaks = [
            _peak(like, minimum._replace(point=point), coordinates)
            for minimum, point in zip(minima, turned, strict=True)
        ]
        return cls(like.at(best.point), coordinates, peaks, best.chi2)

    def __call__(self, variables: Array) -> Density:
        """Return the density, for priors that are flat in the parameters themselves."""
        low, high = self.coordinates.bounds
        if not ((low < variables) & (variables < high)).all():
            return Density(-math.inf)
        own = self.coordinates.point(variables)
        try:
            with np.errstate(all="ignore"):
                if self.like.free.departures:
                    logarithm, settled = self._integrated(own, self._likely_departures(variables))
                else:
                    logarithm, settled = self.like.log_posterior(own), True
        except Exception:  # a user's model may raise anything at a bad point
            return Density(-math.inf)
        logarithm += np.log(self.coordinates.stretch(own)).sum()
        return Density(float(logarithm) if math.isfinite(logarithm) else -math.inf, settled)

    def _likely_departures(self, variables: Array) -> Array:
        def distance(peak: Peak) -> float:
            away = variables - peak.centre
            return float(away @ np.linalg.solve(peak.covariance, away))

        nearest = min(self.peaks, key=distance)
        return np.asarray(nearest.departures + nearest.following @ (variables - nearest.centre))

    def _integrated(self, own: Array, departures: Array) -> Density:
        """Take Gauss-Newton steps in the departures, halving any that goes uphill."""
        meshed = self.like.with_mesh_for(np.r_[own, departures])
        kept = np.r_[0, 1 + own.size + np.arange(departures.size)]
        least, step, found = math.inf, 0 * departures, Density(-math.inf)
        for _ in range(MOST_STEPS):
            point = np.r_[own, departures + step]
            models = meshed.solve(point, slopes="departures")
            data = self.like.covariance.whiten(models) / self.like.inflation
            rows = np.hstack([data, self.like.free.whitened_priors(point)[kept]])
            chi2 = rows[0] @ rows[0]
            if not chi2 < least:
                step = step / 2
                continue
            fisher, gradient = rows[1:] @ rows[1:].T, rows[1:] @ rows[0]
            least, departures, step = chi2, departures + step, -np.linalg.solve(fisher, gradient)
            gain, volume = -gradient @ step, np.linalg.slogdet(fisher)[1]
            if gain < SETTLED or chi2 - 2 * gain > self.least_chi2 + HOPELESS:
                return Density(-(chi2 - gain + volume) / 2)
            found = Density(-(chi2 + volume) / 2, settled=False)
        return found
