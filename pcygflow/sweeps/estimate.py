"""What a sweep will cost, before it starts."""

import math
import time
from typing import NamedTuple

import numpy as np

from pcygflow.studies.study import Study
from pcygflow.sweeps.layout import Layout
from pcygflow.sweeps.tasks import attempt, fisher_matrices, task_size


class Estimate(NamedTuple):
    """A sweep's number of tasks, its file's bytes, and its seconds of one core."""

    tasks: int
    file_bytes: int
    core_seconds: float


def estimate(study: Study, points_per_task: int | None) -> Estimate:
    """Time some of the grid's points on this machine, after a first pass that compiles.

    The timed point lies a little off the first. It shares its mesh, as a sweep's points do, but a
    model cannot answer from memory.
    """
    seconds: list[float] = []
    centre = np.array([study.centre[name] for name in study.adjustable])
    for point in study.grid.some(16):
        attempt(study, point, fisher_matrices)
        start = time.perf_counter()
        attempt(study, point + 1e-6 * (centre - point), fisher_matrices)
        seconds.append(time.perf_counter() - start)
        if sum(seconds) > 1:
            break
    return Estimate(
        math.ceil(study.size / task_size(study, points_per_task)),
        study.size * Layout.of(study).stored_bytes,
        study.size * sum(seconds) / len(seconds),
    )
