"""What runs on a worker: one grid point, and consecutive points packed into a task."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from pcygflow.compute.settings import one_thread
from pcygflow.constants import Array
from pcygflow.data.terms import Terms
from pcygflow.errors import InputError, describe, is_interruption
from pcygflow.models.base import Values
from pcygflow.studies.study import Study
from pcygflow.sweeps.blocks import write_block
from pcygflow.sweeps.layout import Layout, Status

if TYPE_CHECKING:
    from pcygflow.sweeps.reuse import Known

Result = TypeVar("Result")

LABEL = "fisher-matrices"
ONE_TASK_A_POINT = 1000
USUAL_POINTS_PER_TASK = 1024
MAX_TASK_BYTES = 16_000_000


class Failure(NamedTuple):
    """Why a model could not be solved."""

    status: Status
    reason: str


def fisher_matrices(study: Study, values: Values) -> Terms:
    """Solve one point with its neighbours, and return its Fisher terms."""
    return study.observer.fisher(study.solver(values), study.stencil(values), study.vectors)


def _finite(result: Any) -> bool:
    """Look through an array, or through each in a dict or a tuple."""
    if isinstance(result, np.ndarray):
        return math.isfinite(np.add.reduce(result, None))
    return all(map(_finite, result.values() if isinstance(result, dict) else result))


def _guarded(
    study: Study, values: Values, solve: Callable[[Study, Values], Result]
) -> Result | Failure:
    try:
        study.model.check(values)
        return solve(study, values)
    except InputError as error:
        return Failure(Status.INVALID_PARAMETERS, str(error))
    except BaseException as error:
        if isinstance(error, MemoryError) or is_interruption(error):
            raise
        return Failure(Status.RAISED_ERROR, describe(error))


@np.errstate(all="ignore")
def attempt(
    study: Study, point: Array, solve: Callable[[Study, Values], Result]
) -> Result | Failure:
    """Apply `solve` at a point of the grid. Whatever goes wrong in the model is returned."""
    result = _guarded(study, study.values(point.tolist()), solve)
    if isinstance(result, Failure) or _finite(result):
        return result
    return Failure(Status.NOT_FINITE, study.model.why_not_finite)


class Outcome(NamedTuple):
    """How many of a task's points were reused, and why the first that failed did so."""

    reused: int
    reason: str


def solve_points(
    study: Study, points: Array, known: "Known | None" = None
) -> tuple[Array, Outcome]:
    """Return a record for each point, and how that went."""
    with one_thread(), np.errstate(all="ignore"):
        return _solve_points(study, points, known)


def _solve_points(study: Study, points: Array, known: "Known | None") -> tuple[Array, Outcome]:
    """Do as `attempt` does, but once for the whole task wherever that is possible."""
    layout, centre = Layout.of(study), study.centre
    terms, status = layout.blank_terms(len(points)), np.full(len(points), Status.GOOD)
    unsolved, reasons = np.arange(len(points)), {}
    if known:
        rows, found = known.read()
        unsolved = np.delete(unsolved, rows)
        for name, stack in terms.items():
            stack[rows] = found[name]
    for row, point in zip(unsolved.tolist(), points[unsolved].tolist(), strict=True):
        values = centre.copy()
        values.update(zip(layout.names, point, strict=True))
        result = _guarded(study, values, fisher_matrices)
        if isinstance(result, Failure):
            status[row], reasons[row] = result
        else:
            for name, stack in terms.items():
                stack[row] = result[name]
    records = layout.pack(points, status, terms)
    failed = np.flatnonzero(records[:, 0]).tolist()
    reason = reasons.get(failed[0], study.model.why_not_finite) if failed else ""
    return records, Outcome(len(points) - unsolved.size, reason)


def solve_records(study: Study, points: Array) -> Array:
    """Return a record for each point."""
    return solve_points(study, points)[0]


def solve_block(
    study: Study, folder: Path, models: range, points: Array | None, known: "Known | None"
) -> Outcome:
    """Solve consecutive models and store them. Only a sample's `points` are worth sending."""
    points = study.grid.points(models) if points is None else points
    records, outcome = solve_points(study, points, known)
    write_block(folder, models.start, records)
    return outcome


def task_size(study: Study, wanted: int | None) -> int:
    """Choose how many points go into a task. One point costs about what dask spends on a task."""
    if wanted is not None and wanted < 1:
        raise InputError(f"points_per_task = {wanted} must be at least 1.")
    if wanted is None and study.size <= ONE_TASK_A_POINT:
        return 1
    fits = max(1, MAX_TASK_BYTES // (8 * Layout.of(study).record_size))
    return wanted or min(USUAL_POINTS_PER_TASK // study.model._cost, study.size // 64, fits)
