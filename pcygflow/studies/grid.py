"""The points in parameter space that a study asks for."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.schema import WHOLE, Table, quantity
from pcygflow.studies.hypercube import Hypercube
from pcygflow.studies.limits import MAX_AXIS, MAX_MODELS, check_grid_size

SOBOL_BITS = 30


class Range(Table):
    """An axis given by its ends."""

    start: float
    stop: float
    num: Annotated[int, WHOLE, Field(ge=1, le=MAX_AXIS)] | None = None
    spacing: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.spacing == "log" and min(self.start, self.stop) <= 0:
            raise InputError('spacing = "log" needs start and stop above zero.')
        if self.num is not None and (self.num == 1) != (self.start == self.stop):
            raise InputError(
                f"num = {self.num} does not suit start = {self.start:g} and stop = {self.stop:g}. "
                f"For one value write [{self.start:g}]."
            )
        return self


class Sampling(Table):
    """How the axes become models: their product, or a sample of their ranges."""

    method: Literal["grid", "sobol", "lhs"] = "grid"
    n: Annotated[int, WHOLE, Field(ge=1, le=MAX_MODELS)] | None = None
    seed: Annotated[int, WHOLE, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method == "grid" and self.n is not None:
            raise InputError('n is for method = "sobol" or "lhs".')
        if self.method != "grid" and self.n is None:
            raise InputError(f'method = "{self.method}" needs n, the number of models.')
        return self


@dataclass(frozen=True, eq=False)
class Axis:
    """The values of an adjustable parameter, and the range that they came from, if any."""

    values: Array
    range: Range | None = None

    @classmethod
    def parse(cls, given: Any, unit: str, *, sampled: bool = False) -> Self:
        """Read a list, or a table of start, stop, num and spacing."""
        if not isinstance(given, Mapping):
            values = np.array([quantity(value, unit) for value in given])
            if not 0 < values.size <= MAX_AXIS:
                raise InputError(f"a list needs from 1 to {MAX_AXIS:,} values.")
            if np.unique(values).size < values.size:
                raise InputError("a value is listed twice.")
            return cls(values)
        if "step" in given:
            raise InputError("give num, the number of values, instead of step.")
        ends = {key: quantity(given[key], unit) for key in ("start", "stop") if key in given}
        span = Range(**{**given, **ends})
        if span.num is None and not sampled:
            raise InputError("num is missing.")
        space = np.geomspace if span.spacing == "log" else np.linspace
        values = space(span.start, span.stop, span.num or 2)
        # Round, so that a refined axis meets the coarse one's values exactly.
        values[np.abs(values) < 1e-14 * np.abs(values).max() * (span.spacing == "linear")] = 0
        values[1:-1] = [float(f"{value:.13g}") for value in values[1:-1]]
        return cls(values, span)

    def with_exact_zero(self) -> "Axis":
        """Take a lone value that is only the others' rounding, as linspace leaves, for 0."""
        size = np.abs(self.values)
        tiny = size < 1e-14 * size.max()
        return Axis(np.where(tiny, 0.0, self.values), self.range) if tiny.sum() == 1 else self

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return float(self.values.min()), float(self.values.max())

    @property
    def logarithmic(self) -> bool:
        """Whether it is even in the logarithm."""
        return self.range is not None and self.range.spacing == "log"

    def across(self, fraction: Any) -> Any:
        """Return the values at fractions of the way from the least to the greatest."""
        low, high = self.ends
        inside = (
            low * (high / low) ** fraction if self.logarithmic else low + (high - low) * fraction
        )
        return np.clip(inside, low, high)

    def written(self) -> Any:
        """Return the axis as a study file has it."""
        return self.range.model_dump(exclude_none=True) if self.range else self.values.tolist()


@dataclass(frozen=True, eq=False)
class Grid:
    """The adjustable parameters' axes, in the study's order. The last varies fastest."""

    axes: Mapping[str, Axis]
    sampling: Sampling

    def __post_init__(self) -> None:
        if not self.axes:
            raise InputError(
                "no parameter is adjustable. Write a list, as in mdot = [1.5e-5], or an axis, as "
                "in mdot = { start = 1e-5, stop = 2e-5, num = 5 }."
            )
        check_grid_size(len(self.axes), self.size)

    def __getstate__(self) -> dict[str, Any]:
        return {"axes": self.axes, "sampling": self.sampling}

    @property
    def size(self) -> int:
        """The number of models."""
        return self.sampling.n or math.prod(axis.values.size for axis in self.axes.values())

    @property
    def centre(self) -> dict[str, float]:
        """The middle of every axis's range."""
        return {name: float(f"{axis.across(0.5):.13g}") for name, axis in self.axes.items()}

    def points(self, index: Any) -> Array:
        """Return the values along (model, parameter) for an array or a run of model numbers."""
        axes = self.axes.values()
        index = np.arange(index.start, index.stop) if isinstance(index, range) else index
        if self.sampling.n:
            sample = self._sobol if self.sampling.method == "sobol" else self._hypercube.points
            fractions = sample(np.asarray(index)).T
            return np.column_stack([a.across(f) for a, f in zip(axes, fractions, strict=True)])
        places = np.unravel_index(index, [axis.values.size for axis in axes])
        return np.column_stack([a.values[p] for a, p in zip(axes, places, strict=True)])

    def some(self, count: int, seed: int = 0) -> Array:
        """Return a seeded choice of `count` of the points, or all of them if there are no more."""
        return self.points(choose(self.size, count, seed))

    def corners(self) -> Iterator[dict[str, float]]:
        """Yield every corner or, past 12 axes, the two extreme ones and those next to them."""
        ends = [axis.ends for axis in self.axes.values()]
        if sum(low < high for low, high in ends) <= 12:
            corners = set(itertools.product(*map(set, ends)))
        else:
            corners = {
                tuple(pair[side ^ (index == flipped)] for index, pair in enumerate(ends))
                for side in (0, 1)
                for flipped in range(-1, len(ends))
            }
        for corner in sorted(corners):
            yield dict(zip(self.axes, corner, strict=True))

    def _sobol(self, index: Any) -> Array:
        """Return points of the sequence. Each bit of a point's number flips some of its digits."""
        first, *others = self._sobol_basis
        digits = np.tile(first, (index.size, 1))
        for bit, other in enumerate(others):
            digits ^= (index[:, None] >> bit & 1) * (first ^ other)
        return np.asarray(digits / 2**SOBOL_BITS)

    @functools.cached_property
    def _sobol_basis(self) -> list[Any]:
        """The binary digits of the points 0, 1, 2, 4, 8 and so on."""
        from scipy.stats import qmc

        engine = qmc.Sobol(len(self.axes), bits=SOBOL_BITS, rng=self.sampling.seed)
        points = [engine.random()[0]]
        for bit in range((self.size - 1).bit_length()):
            points.append(engine.fast_forward(2**bit - engine.num_generated).random()[0])
        return [(point * 2**SOBOL_BITS).astype(np.int64) for point in points]

    @functools.cached_property
    def _hypercube(self) -> Hypercube:
        return Hypercube(self.size, len(self.axes), self.sampling.seed)


def choose(size: int, count: int, seed: int = 0) -> Any:
    """Return `count` rising numbers below `size`, drawn without repeats; all, if that is fewer."""
    if count >= size:
        return np.arange(size)
    return np.sort(np.random.default_rng(seed).choice(size, count, replace=False))
