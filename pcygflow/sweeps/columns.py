"""A number for each model, such as a parameter or the status, that is read only when it is needed.

xarray cannot select or group by a dask array. So a long column is one of xarray's own lazy arrays,
which is read whole for whatever a user computes from it. The package goes through it run by run.
"""

import functools
import math
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.studies.limits import MAX_AXIS

RUN = 2**17  # models that are read at a time; a column of no more is simply held

Read = Callable[[int, int], Any]  # returns the values of the models from one number up to another


@dataclass(frozen=True, eq=False)
class _Source(BackendArray):
    """Gives xarray any part of a list of models, or of a grid of them."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Read

    def __getitem__(self, key: Any) -> Any:
        outer = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, outer, self._outer)

    def _outer(self, key: tuple[Any, ...]) -> Any:
        if len(key) == 1 and isinstance(key[0], slice) and key[0].step in (1, None):
            models = range(self.shape[0])[key[0]]
            return self.read(models.start, models.stop) if models else np.empty(0, self.dtype)
        along = [
            np.arange(*k.indices(size)) if isinstance(k, slice) else np.asarray(k) % size
            for k, size in zip(key, self.shape, strict=True)
        ]
        places = np.ravel(np.ravel_multi_index(np.ix_(*map(np.ravel, along)), self.shape))
        order, found = np.argsort(places, kind="stable"), np.empty(places.size, self.dtype)
        for part in np.split(order, np.flatnonzero(np.diff(places[order] // RUN)) + 1):
            if (wanted := places[part]).size:
                found[part] = self.read(int(wanted[0]), int(wanted[-1]) + 1)[wanted - wanted[0]]
        return found.reshape([size for k in along for size in k.shape])


class _Column(indexing.LazilyIndexedArray):
    """Values that never change, and so are never copied."""

    __slots__ = ()

    def __setitem__(self, key: Any, value: Any) -> None:
        raise InputError(
            "a large sweep's parameters and status stay on disk. Load the one to change first, as "
            'in ds["status"].load().'
        )

    def __deepcopy__(self, _: Any) -> Self:
        return self  # in arithmetic, xarray reads two coordinates that are not the same object


def is_column(variable: xr.Variable) -> bool:
    """Tell whether a variable's values are read when they are needed."""
    return isinstance(variable._data, _Column)  # `data` would read them


def column(sizes: Mapping[str, int], dtype: Any, read: Read, attrs: Any = None) -> xr.Variable:
    """Make a variable along ``model``, or along a grid's axes. `read` may be sent to workers."""
    shape = tuple(sizes.values())
    data: Any = _Column(_Source(shape, np.dtype(dtype), read))
    return xr.Variable(tuple(sizes), data if data.size > RUN else np.asarray(data), attrs)


def spans(models: int) -> Iterator[tuple[int, int]]:
    """Yield where each run starts and stops."""
    return ((start, min(start + RUN, models)) for start in range(0, models, RUN))


def between(variable: xr.Variable, start: int, stop: int) -> Any:
    """Return ``variable.values.ravel()[start:stop]``, and read little else."""
    inner = math.prod(variable.shape[1:])
    first, last = start // inner, -(-stop // inner)
    if inner <= RUN:
        return variable[first:last].to_numpy().ravel()[start - first * inner : stop - first * inner]
    rows = (
        between(variable[row], max(start - row * inner, 0), min(stop - row * inner, inner))
        for row in range(first, last)
    )
    return np.concatenate(list(rows))


def runs(variable: xr.Variable) -> Iterator[Any]:
    """Yield all of a variable's values, a run at a time."""
    return (between(variable, *span) for span in spans(variable.size))


def chunked(variable: xr.Variable, chunks: Sequence[int]) -> Any:
    """Return a variable along ``model`` as a dask array."""
    if not is_column(variable):
        return da.asarray(variable.data).rechunk((tuple(chunks),))
    return from_reader(variable, functools.partial(between, variable), tuple(chunks))


def from_reader(like: xr.Variable, read: Read, models: Any, name: str | None = None) -> Any:
    """Make a dask array with the shape of a variable, whose chunks have some number of `models`."""
    axis = like.get_axis_num("model")
    return da.from_array(
        # dask sends this to a worker once, and `getitem` with every task.
        SimpleNamespace(shape=like.shape, ndim=like.ndim, dtype=like.dtype, axis=axis, read=read),
        tuple(models if dim == "model" else -1 for dim in like.dims),
        name=name or f"column-{uuid.uuid4().hex}",
        getitem=_chunk,
        meta=np.empty((0,) * like.ndim, like.dtype),
    )


def _chunk(source: Any, index: tuple[slice, ...], *_: Any) -> Any:
    return source.read(*index[source.axis].indices(source.shape[source.axis])[:2])


def counts(variable: xr.Variable, kinds: int) -> Any:
    """Count the models that have each whole number below `kinds`."""
    whole = (np.nan_to_num(run, nan=kinds).astype(int) for run in runs(variable))  # `where` blanks
    each = (np.bincount(run, minlength=kinds)[:kinds] for run in whole)
    return sum(each, np.zeros(kinds, int))


def ends(variable: xr.Variable) -> tuple[float, float]:
    """Return the least and the greatest value."""
    each = np.array([(run.min(), run.max()) for run in runs(variable)])
    return float(each.min()), float(each.max())


def distinct(variable: xr.Variable) -> Array | None:
    """Return the values that occur, rising; None if they are more than an axis can have."""
    known = np.empty(0, variable.dtype)
    for run in runs(variable):
        if (known := np.union1d(known, run)).size > MAX_AXIS:
            return None
    return known


def grid_axes(parameters: Mapping[Hashable, xr.Variable]) -> dict[Hashable, Array] | None:
    """Return the axes whose product the models are, the last varying fastest; None if none are."""
    axes, stride = {}, next(iter(parameters.values())).size
    for name, variable in parameters.items():
        if (known := distinct(variable)) is None or not known.size or stride % known.size:
            return None
        stride //= known.size
        axes[name] = axis = variable[: stride * known.size : stride].to_numpy()
        for span in spans(variable.size):
            if (between(variable, *span) != axis[np.arange(*span) // stride % axis.size]).any():
                return None
    return axes if stride == 1 else None
