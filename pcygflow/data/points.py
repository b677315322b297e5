"""Listing, naming and grouping the points of observations."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pcygflow.constants import Array
from pcygflow.data.observation import Observation

SAME_EXPOSURE = 120 / 86400  # days: some instruments give each baseline its own mean time


def along_points(observations: Sequence[Observation], field: Callable[[Observation], Any]) -> Array:
    """List something for each point of the data, in the order of a fit's residuals."""
    return listed(observations, [field(part) for part in observations])


def name_points(observations: Sequence[Observation], chosen: Array, most: int = 8) -> str:
    """Say where some points are, in each file's own unit. `chosen` indexes `along_points`."""
    places = zip(
        along_points(observations, lambda part: part.file)[chosen[:most]],
        along_points(observations, lambda part: part.file_axis)[chosen[:most]],
        along_points(observations, lambda part: part.by_row(part.stations, ""))[chosen[:most]],
        along_points(observations, lambda part: part.by_row(part.mjd, np.nan))[chosen[:most]],
        strict=True,
    )
    by_file: dict[str, list[str]] = {}
    for file, axis, stations, mjd in places:
        row = f" ({stations}, MJD {mjd:.4f})" if stations else ""
        by_file.setdefault(file, []).append(f"{axis:.7g}{row}")
    named = "; ".join(f"{file} at {', '.join(points)}" for file, points in by_file.items())
    return named + f"; and {len(chosen) - most:,} more" * (len(chosen) > most)


def numbered(*labels: Any) -> Any:
    """Give each distinct combination of some labels its rank among them. NaNs are alike.

    >>> numbered(["b", "a", "b", "b"], [1, 2, 1, 0]).tolist()
    [2, 0, 2, 1]
    """
    numbers: Any = 0
    for label in labels:
        distinct, each = np.unique(label, return_inverse=True)
        numbers = np.unique(numbers * distinct.size + each, return_inverse=True)[1]
    return numbers


def grouped(values: Array, span: float) -> Array:
    """Return each value's group, as a number. A group's values lie within `span` of its least."""
    distinct, each = np.unique(values, return_inverse=True)
    ends, starts = np.searchsorted(distinct, distinct + span, "right"), [0]
    while ends[starts[-1]] < distinct.size:
        starts.append(int(ends[starts[-1]]))
    return np.asarray(np.searchsorted(starts, each, "right") - 1)


def listed(observations: Sequence[Observation], arrays: Sequence[Any]) -> Array:
    """Do as `along_points` does, given an array for each observation."""
    pairs = zip(observations, arrays, strict=True)
    return np.concatenate(
        [np.broadcast_to(own, part.value.shape)[part.used] for part, own in pairs]
    )


def coordinates(observations: Sequence[Observation]) -> dict[str, Any]:
    """Say what each point is, as xarray takes coordinates along ``datum``."""

    def column(field: Callable[[Observation], Any], **about: str) -> tuple[Any, ...]:
        return "datum", along_points(observations, field), about

    return {
        "kind": column(lambda part: part.kind),
        "file": column(lambda part: part.file),
        "wavelength": column(lambda part: part.pixels.wavelength, units="Angstrom"),
        "file_axis": column(lambda part: part.file_axis),
        "baseline": column(lambda part: part.by_row(part.baseline, 0.0), units="m"),
        "angle": column(
            lambda part: part.by_row(part.angle, np.nan), units="deg", long_name="position angle"
        ),
        "stations": column(lambda part: part.by_row(part.stations, "")),
        "mjd": column(lambda part: part.by_row(part.mjd, np.nan)),
    }


def labelled(observations: Sequence[Observation], arrays: Sequence[Array]) -> xr.DataArray:
    """Label values that are like the observations' own, and put them in the files' units."""
    levels = along_points(observations, lambda part: part.level)
    return xr.DataArray(listed(observations, arrays) * levels, coordinates(observations), "datum")
