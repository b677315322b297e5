"""Whether the observations of two likelihoods hold the same data, which must not count twice."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pcygflow.constants import Array
from pcygflow.data.observation import Observation
from pcygflow.errors import InputError


def is_repeat(part: Observation, other: Observation) -> bool:
    """Tell whether two observations are the same data. Those of two planned nights never are."""
    both_exist = all(own.file or own.in_hand for own in (part, other))
    are_alike = both_exist and part.kind == other.kind
    return are_alike and np.array_equal(part.value, other.value, equal_nan=True)


def _points(part: Observation) -> tuple[Any, Array]:
    """Return bytes that say where and when each point was taken, and its value in the file."""
    rows = [part.by_row(column, 0.0) for column in (part.baseline, part.angle, part.mjd)]
    *place, value = np.broadcast_arrays(part.file_axis, *rows, part.value * part.level)
    table = np.nan_to_num(np.column_stack([column[part.used] for column in place]))
    return table.view(f"V{8 * len(place)}").ravel(), value[part.used]


def refuse_overlap(part: Observation, others: Iterable[Observation]) -> None:
    """Refuse points that another observation has too, as when one file is masked in two ways."""
    for other in others:
        if not (part.file and other.file and part.kind == other.kind):
            continue
        (places, values), (other_places, other_values) = _points(part), _points(other)
        shared, here, there = np.intersect1d(places, other_places, return_indices=True)
        if shared.size and np.allclose(values[here], other_values[there], rtol=1e-9, atol=0):
            raise InputError(
                f"the likelihoods of {other.file} and {part.file} share {shared.size:,} points, "
                "which would count twice. Mask those in one of the two."
            )
