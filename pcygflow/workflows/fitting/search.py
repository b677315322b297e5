"""Searching a study's ranges for the deepest minimum, and for any that come near it.

A scan of the ranges gives starts. From each, the model's own parameters descend, and then the
departures are eased in. More starts follow until the best minimum has been found twice.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pcygflow.compute.progress import Ticker
from pcygflow.compute.workers import Workers
from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.inference.companion import search as companion
from pcygflow.inference.coordinates import Coordinates
from pcygflow.inference.least_squares import Solution, minimise, scatter
from pcygflow.inference.likelihood import Likelihood
from pcygflow.inference.outliers import clipped
from pcygflow.inference.roaming import Place, ease_in, roam
from pcygflow.models.base import Values
from pcygflow.models.radial.model import RadialModel
from pcygflow.studies.study import Study
from pcygflow.sweeps.tasks import Failure, attempt

# Models to scan for each range. A flow changes smoothly, but other fringes may turn many times.
FOR_A_FLOW, FOR_ANY_MODEL = 16, 256
GRID_POINTS = 50_000  # which are scanned too, for a model that is no flow
ROUNDS = 4  # of starts
SAME_PLACE = 0.02  # in `Coordinates`
RIVAL = 3  # standard errors
POLISHED = 4  # minima at most, besides the best


class Found(NamedTuple):
    """The minima that were polished, the deepest first, and words on how they were found."""

    minima: list[Solution]
    note: str


def _scanned_points(study: Study, like: Likelihood) -> Array:
    """Return the centre and a Sobol sample of the ranges, along (point, adjustable parameter)."""
    from scipy.stats import qmc

    low, high = np.transpose([axis.ends for axis in study.grid.axes.values()])
    centre, ranged = np.array([list(study.grid.centre.values())]), np.flatnonzero(low < high)
    if not ranged.size:
        return centre
    if companion.can_search(like):  # it has a search of its own
        return study.grid.some(FOR_A_FLOW * ranged.size)
    is_flow = isinstance(study.model, RadialModel)
    count = ranged.size * (FOR_A_FLOW if is_flow else FOR_ANY_MODEL)
    shares = qmc.Sobol(ranged.size, rng=0).random_base2(math.ceil(math.log2(count)))[:count]
    points = centre.repeat(count, axis=0)
    # Whatever an axis's own spacing, one above zero is scanned evenly in its logarithm.
    for row, share in zip(ranged, shares.T, strict=True):
        if low[row] > 0 and not like.free.described[like.names[row]].period:
            points[:, row] = low[row] * (high[row] / low[row]) ** share
        else:
            points[:, row] = low[row] + (high[row] - low[row]) * share
    return np.vstack([centre, points, *[study.grid.some(GRID_POINTS)] * (not is_flow)])


def _chi2(like: Likelihood, _: Study, values: Values) -> Array:
    return np.array(replace(like, reference=like.free.point_of(values)).rough_chi2())


def _scan(study: Study, like: Likelihood, point: Array) -> Place | Failure:
    chi2 = attempt(study, point, functools.partial(_chi2, like))
    if isinstance(chi2, Failure):
        return chi2
    return Place(like.free.point_of(study.values(point)), float(chi2))


def _roam(_: Study, like: Likelihood, start: Place) -> Place:
    return roam(like, start.point)


def _with_departures(like: Likelihood, point: Array) -> Array:
    return np.pad(point, (0, len(like.free.departures)))


def _depart(_: Study, like: Likelihood, way: tuple[Place, bool]) -> Place:
    start, gently = way
    point = _with_departures(like, start.point)
    return ease_in(like, Place(point, start.chi2)) if gently else roam(like, point)


def _apart(like: Likelihood, places: list[Place], distance: float) -> Iterator[Place]:
    """Yield the places, best first, that have no better one within a distance in `Coordinates`."""
    ranked = sorted(places, key=lambda place: place.chi2)
    ranked = [place for place in ranked if math.isfinite(place.chi2)]
    turned = [like.free.within_one_turn(place.point) for place in ranked]
    variables = Coordinates.of(like.free).variables(np.reshape(turned, (-1, len(like.names))))
    own = variables[:, : len(like.names) - len(like.free.departures)]
    for rank, place in enumerate(ranked):
        if np.abs(own[:rank] - own[rank]).max(axis=1).min(initial=np.inf) > distance:
            yield place


def _best_first(like: Likelihood, scanned: list[Place], count: int) -> list[Place]:
    """Choose starts: first the best of each valley, and then the best of the rest."""
    ranked = sorted(scanned, key=lambda place: place.chi2)[:1000]
    variables = Coordinates.of(like.free).variables(np.array([place.point for place in scanned]))
    spans = np.ptp(variables, axis=0)
    spans = spans[spans > 0]
    spacing = (4 * spans.prod() / len(scanned)) ** (1 / spans.size) / 2 if spans.size else 0
    ordered = [*_apart(like, ranked, spacing), *ranked]
    return list({place.point.tobytes(): place for place in ordered}.values())[:count]


def _about_as_deep(like: Likelihood, places: list[Place], margin: float) -> list[Place]:
    """Keep those within a `margin` of the least chi-square, and within a descent's roughness."""
    least = min(place.chi2 for place in places)
    measurements = sum(part.used.sum() for part in like.observations) + len(like.free.priors)
    limit = 1.01 * least + margin * scatter(least, measurements) ** 2
    return [place for place in places if place.chi2 <= limit < math.inf]


def rival_distance(like: Likelihood, minimum: Solution) -> Array:
    """Return how far each parameter must be from a minimum to make another answer.

    Departures alone make none, so theirs is infinite.
    """
    far = RIVAL * minimum.scatter * np.sqrt(np.diag(minimum.covariance))
    far[like.free.rows(like.free.departures)] = np.inf
    return np.asarray(far)


def _is_within(like: Likelihood, place: Place, minimum: Solution) -> bool:
    """Tell whether a place is so near a minimum that it would be no rival."""
    near = np.abs(like.free.apart(place.point, minimum.point)) < rival_distance(like, minimum)
    return bool(place.chi2 > minimum.chi2 and near.all())


@dataclass(frozen=True)
class Search:
    """How to search: from how many `starts` at a time, where, and whom to tell."""

    study: Study
    starts: int
    workers: Workers
    ticker: Ticker

    def _map(self, label: str, function: Any, like: Likelihood, items: Any) -> list[Any]:
        def heard(place: Place | Failure) -> None:
            self.ticker.advance()
            if isinstance(place, Place):
                self.ticker.saw(place.chi2)

        self.ticker.begin(label, len(items))
        return self.workers.map(label.replace(" ", "-"), function, (like,), items, heard)

    def _scan(self, like: Likelihood) -> list[Place]:
        results = self._map("scanning", _scan, like, _scanned_points(self.study, like))
        solved = [result for result in results if not isinstance(result, Failure)]
        if not solved:
            reason = results[0].reason
            raise InputError(f"no model of the grid can be compared with the data: {reason}")
        return solved

    def _descend(self, like: Likelihood, plain: Likelihood, starts: list[Place]) -> list[Place]:
        ends = self._map("descending", _roam, plain, starts)
        if not like.free.departures:
            return ends
        # Plain descents often end together. The spare ones then free the departures in other ways:
        # all at once, and from the very start.
        best, *others = [*_apart(plain, ends, 5 * SAME_PLACE), *starts]
        ways = [(best, True), (best, False), *((other, True) for other in others)]
        return self._map("freeing the departures", _depart, like, ways[: max(len(starts), 2)])

    def _roam(self, like: Likelihood, plain: Likelihood, scanned: list[Place]) -> list[Place]:
        starts = _best_first(plain, scanned, ROUNDS * self.starts)
        # All descents share the best start's noise, so that their chi-squares can be compared.
        plain = replace(plain, reference=starts[0].point)
        like = replace(like, reference=_with_departures(like, starts[0].point))
        ends: list[Place] = []
        for first in range(0, len(starts), self.starts):
            ends += self._descend(like, plain, starts[first : first + self.starts])
            if len(_about_as_deep(like, ends, 1)) > 1:
                break
        return ends

    def _polish(self, like: Likelihood, places: list[Place]) -> list[Solution]:
        """Descend to the very bottom of each valley that may rival the best."""
        self.ticker.begin("polishing")
        minima: list[Solution] = []
        for place in places:
            if not any(_is_within(like, place, minimum) for minimum in minima):
                minimum = minimise(like, place.point)
                if minimum.finite:
                    minima.append(minimum._replace(point=like.free.within_one_turn(minimum.point)))
        if not minima:
            reason = like.free.model.why_not_finite
            raise InputError(f"the best models have no derivatives: {reason}. Move the ranges.")
        return sorted(minima, key=lambda minimum: minimum.chi2)

    def run(self, like: Likelihood) -> Found:
        """Return the deepest minimum, with any that are nearly as deep."""
        free = like.free.undeparted()
        plain = replace(like, free=free, reference=free.start)
        scanned = sorted(self._scan(plain), key=lambda place: place.chi2)
        if companion.can_search(like):
            starts = [place.point for place in scanned[: self.starts]]
            points = companion.likeliest(like, starts, self.starts)
            minima = self._polish(like, [Place(point, math.nan) for point in points])
            return Found(minima, "The whole field was searched for the companion.")

        ends = self._roam(like, plain, scanned)
        deep = list(_apart(like, _about_as_deep(like, ends, 3 * RIVAL**2), SAME_PLACE))
        note = (
            f"The search scanned {len(scanned):,} models, and {len(_about_as_deep(like, ends, 1))} "
            f"of its {len(ends)} descents reached about this chi-square."
        )
        if len(scanned) == 1:
            note = "The fit had one start. To search for other minima, give the parameters ranges."
        return Found(self._polish(like, deep[: 1 + POLISHED]), note)

    def without_outliers(
        self, like: Likelihood, found: Found, clip: float
    ) -> tuple[Likelihood, Found]:
        """Clip the data, and search again if any were dropped: they may have chosen the minimum."""
        kept, best = clipped(like.observations, like, found.minima[0], clip)
        if kept is like:
            return like, found
        found = self.run(kept)
        best, *others = sorted([best, *found.minima], key=lambda minimum: minimum.chi2)
        again, best = clipped(like.observations, kept, best, clip)
        return again, found._replace(minima=[best, *others] if again is kept else [best])
