"""The baselines that a plan's options share, and how often each option observes each of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from pcygflow.constants import Array
from pcygflow.data.planned import SHORTEST, Schedule
from pcygflow.errors import InputError

MAX_BASELINES = 200_000


def _distinct_tracks(every: Sequence[Array]) -> tuple[Any, Array]:
    """Take the baselines of some tracks. Return `SharedBaselines.tracks`, and their rows in it."""
    numbers: dict[tuple[int, ...], int] = {}
    track = [numbers.setdefault(tuple(own.tolist()), len(numbers)) for own in every]
    baselines = np.concatenate(list(numbers))
    owner = np.repeat(np.arange(len(numbers)), list(map(len, numbers)))
    return sparse.csc_array((np.ones(owner.size), (owner, baselines))), np.array(track)


@dataclass(frozen=True, eq=False)
class SharedBaselines:
    """One instrument's distinct baselines, and how often each option observes them.

    Attributes
    ----------
    timings, edges
        A schedule for each length of exposure and of night. The baselines of timing k lie from
        `edges`[k] to `edges`[k + 1].
    vectors
        The baselines, as north + i east.
    exposures
        The baselines' numbers in each exposure of each set, along (exposure, pair).
    tracks
        A sparse matrix along (track, baseline). A track is one pair's baselines through a night,
        which share a ripple.
    fringe_counts, track_counts, spectrum_counts, exposure_counts
        Sparse matrices along (option, baseline), (option, track), (option, timing) and (option,
        exposure).
    """

    timings: list[Schedule]
    edges: Any
    vectors: Array
    exposures: Any
    tracks: Any
    fringe_counts: Any
    track_counts: Any
    spectrum_counts: Any
    exposure_counts: Any

    @classmethod
    def of(cls, schedules: Sequence[Schedule], nights: Any) -> Self:
        """Take each option's `nights` with each schedule, as a sparse matrix."""
        used = np.flatnonzero(nights.sum(axis=0))
        schedules, nights = [schedules[place] for place in used.tolist()], nights[:, used]

        # Schedules of one timing have the same `Setups`.
        timings = {schedule.setups: schedule for schedule in schedules}
        numbers = {setups: number for number, setups in enumerate(timings)}
        timing = np.array([numbers[schedule.setups] for schedule in schedules])

        # A baseline is solved once for each timing. An owner is the number of a schedule.
        sizes = [schedule.u.size for schedule in schedules]
        owner = np.repeat(np.arange(used.size), sizes)
        uv = np.concatenate([np.c_[own.u.ravel(), own.v.ravel()] for own in schedules]).round(9)
        distinct, row = np.unique(np.c_[timing[owner], uv], axis=0, return_inverse=True)
        if len(distinct) > MAX_BASELINES:
            raise InputError(
                f"{len(distinct):,} projected baselines pass the limit of {MAX_BASELINES:,}. Use "
                "fewer stations, or a longer exposure."
            )
        timing_of, u, v = distinct.T

        # Lay each schedule's baselines out again, as their numbers among the distinct ones.
        rows = np.split(row.ravel(), np.cumsum(sizes)[:-1])
        exposures = [own.reshape(s.u.shape).T for own, s in zip(rows, schedules, strict=True)]
        exposure_owner = np.repeat(np.arange(used.size), list(map(len, exposures)))
        track_owner = np.repeat(np.arange(used.size), [len(own.u) for own in schedules])
        tracks, track = _distinct_tracks([own for of_set in exposures for own in of_set.T])

        def counted(schedule: Any, column: Any) -> Any:
            """Count for each option, given pairs of a schedule and something that it observes."""
            return (nights @ sparse.coo_array((np.ones(column.size), (schedule, column)))).tocsc()

        return cls(
            list(timings.values()),
            edges=np.searchsorted(timing_of, np.arange(len(timings) + 1)),
            vectors=np.where(np.hypot(u, v) < SHORTEST, SHORTEST, v + 1j * u),
            exposures=np.vstack(exposures),
            tracks=tracks,
            fringe_counts=counted(owner, row.ravel()),
            track_counts=counted(track_owner, track),
            spectrum_counts=counted(np.arange(used.size), timing),
            exposure_counts=counted(exposure_owner, np.arange(exposure_owner.size)),
        )
