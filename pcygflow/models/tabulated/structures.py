"""Another code's structures, with our rays through them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.models.base import Values
from pcygflow.models.hydrogen.base import read_lines
from pcygflow.models.layered.layers import HEIGHT, LEVELS
from pcygflow.models.layered.model import AS_SEEN, OPAQUE_BASE, LayeredStar
from pcygflow.models.stencil import Stencil
from pcygflow.models.tabulated.base import Library, Tabulated
from pcygflow.models.tabulated.index import Weights
from pcygflow.models.wind.base import PARAMETERS

OWN_PARAMETERS = {
    "distance": replace(PARAMETERS["distance"], default=None),
    "v_turb": PARAMETERS["v_turb"],
    **AS_SEEN,
}
REMEMBERED = 64  # structures: a point asks for its own and its neighbours' several times
LEAST_GAP = 0.5  # between two rows, as a share of the tables' geometric mean


class StructureTables(Tabulated[Array], LayeredStar):
    """Any hydrogen lines and the continuum, from tables of the gas and its populations.

    Parameters
    ----------
    library
        The structures.
    lines, electron_scattering, window
        As for the hydrogen wind.
    leave_out
        An axis of the grid that keeps only every second value.
    """

    revision = 2
    why_not_finite = "a line is a strong maser, or the tables cannot be interpolated there"

    def __init__(
        self,
        library: Library[Array],
        lines: str | Sequence[str] = ("H-alpha",),
        electron_scattering: bool = True,
        window: float = 1500.0,
        leave_out: str = "",
    ) -> None:
        self._shelve(library, leave_out)
        levels = library[0].shape[1] - LEVELS
        self._choose(read_lines(lines, window), levels, electron_scattering, window)
        for line in self._lines:
            if line.upper > levels:
                raise InputError(
                    f"{line.name} comes from level {line.upper}, but {self._index.name} has the "
                    f"populations of only {levels} levels."
                )
        self.parameters = self._index.parameters | {
            name: own for name, own in OWN_PARAMETERS.items() if name not in self._index.axes
        }
        self._recent: dict[tuple[float, ...], Array] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """Which tables these are, and what is traced through them."""
        return super().settings | {
            "lines": [line.name for line in self._lines],
            "electron_scattering": self.electron_scattering,
            "window": self.window,
        }

    def structures(self, stencil: Stencil) -> list[Array]:
        """Interpolate the tables' logarithms, row by row."""
        if len(self._recent) > REMEMBERED:
            self._recent = {}
        recent, found = self._recent, []
        for values in stencil.values():
            place = self._index.place(values)
            if place not in recent:
                recent[place] = self._blend(self._weights(values))
            found.append(recent[place])
        return found

    def _blend(self, weights: Weights) -> Array:
        """Add up the tables, and keep the rows apart.

        A negative share can bring two rows together, and a spline through those would ring. The
        same blend of the gaps' logarithms is always positive, so it sets a floor.
        """
        shares = np.array([share for _, share in weights])
        tables = [self._library[row] for row, _ in weights]
        structure = np.asarray(sum(map(np.multiply, shares, tables)))
        gaps = np.diff([table[:, HEIGHT] for table in tables])
        least = LEAST_GAP * np.exp(shares @ np.log(gaps))
        shortfall = np.maximum(least - np.diff(structure[:, HEIGHT]), 0)
        structure[1:, HEIGHT] += np.cumsum(shortfall)
        return structure

    def out_of_range(self, values: Values) -> list[str]:
        """Say so if the table does not reach down to where the star is opaque."""
        reasons = super().out_of_range(values)
        if self.photosphere(values).depth[0] < OPAQUE_BASE:
            reasons.append(
                "the table's innermost row is not opaque, so the star below it is taken for a "
                "blackbody at that row's temperature"
            )
        return reasons
