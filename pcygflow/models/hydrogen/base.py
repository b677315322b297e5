"""What every model with hydrogen's lines shares: which lines it has, and their windows."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pcygflow.constants import LIGHT_KMS, Array
from pcygflow.errors import InputError
from pcygflow.models.base import Accuracy, Derivatives, Field, Model, Solver, Values
from pcygflow.models.hydrogen.lines import LYMAN_LIMIT, Line, find_line, strong_lines
from pcygflow.models.radial.model import Continuum, RadialModel, Structure
from pcygflow.models.stencil import Stencil

if TYPE_CHECKING:
    from pcygflow.models.hydrogen.gas import Gas

USUAL_WINDOW = 1500.0  # km/s: the default, which alone widens to hold a faster wind
WIDEST_WINDOW = 3500.0  # km/s: the continuum is flat across it
WIDEST_REACH = 7500.0  # km/s: the most to which the default widens
APART = 2.02  # windows: the least distance between two lines


def _apart(blue: float, red: float) -> float:
    """Return the km/s between two wavelengths."""
    return (red / blue - 1) * LIGHT_KMS


def read_lines(names: str | Sequence[str], window: float) -> tuple[Line, ...]:
    """Find some lines, each of which must have `window` km/s on both sides to itself."""
    lines = tuple(map(find_line, names.split(",") if isinstance(names, str) else names))
    if not lines:
        raise InputError('lines is empty. Name at least one, as in lines = ["H-alpha"].')
    if not 10 <= window <= WIDEST_WINDOW:
        raise InputError(f"window = {window:g} must be from 10 to {WIDEST_WINDOW:g} km/s.")
    for blue, red in itertools.pairwise(sorted(lines, key=lambda line: line.wavelength)):
        if blue == red:
            raise InputError(f"the line {blue.name} is named twice.")
        apart = _apart(blue.wavelength, red.wavelength)
        if apart < APART * window:
            raise InputError(
                f"{blue.name} and {red.name} are {apart:.0f} km/s apart, so their windows of "
                f"{window:g} km/s overlap. Narrow the window, or leave one out."
            )
    return lines


class HydrogenModel(RadialModel):
    """A flow whose `_medium` is a `Gas`. Its constructor takes `lines`, and calls `_choose`."""

    def _choose(
        self, lines: tuple[Line, ...], levels: int, electron_scattering: bool, window: float
    ) -> None:
        self._lines, self.levels, self.window = lines, int(levels), float(window)
        self.electron_scattering = bool(electron_scattering)
        self._wavelengths = tuple(line.wavelength for line in lines)
        self.line = self._wavelengths[0]
        self.continuum_edges = tuple(LYMAN_LIMIT * n**2 for n in range(1, levels + 1))

    def window_at(self, values: Values) -> float:
        """Return the km/s that the perfect observer records on either side of each line.

        The usual window widens to the line's reach, as far as the next line leaves room.
        """
        if self.window != USUAL_WINDOW or (reach := self._reach(values)) <= self.window:
            return self.window
        gaps = itertools.starmap(_apart, itertools.pairwise(sorted(self._wavelengths)))
        room = min(gaps, default=math.inf) / APART
        return min(100.0 * math.ceil(reach / 100), room, WIDEST_REACH)  # rounded, to share channels

    def solver(
        self,
        values: Values,
        accuracy: Accuracy = "default",
        derivatives: Derivatives = "linearized",
    ) -> Solver:
        """Choose the window as well as the mesh."""
        window = self.window_at(values)
        model = self if window == self.window else self._with(window=window)
        return RadialModel.solver(model, values, accuracy, derivatives)

    def out_of_range(self, values: Values) -> list[str]:
        """Say so if the window ends inside the line."""
        reasons = super().out_of_range(values)
        if self._reach(values) > self.window_at(values):
            is_usual = self.window == USUAL_WINDOW
            remedy = (
                "Use fewer lines, or a slower wind" if is_usual else "Raise it, or leave it out"
            )
            reasons.append(
                "the line is wider than its window, so the perfect observer's spectrum is cut off "
                f"and fringes seem to add more than they do. {remedy}"
            )
        return reasons

    def line_spans(self, values: Values) -> dict[float, tuple[float, float]]:
        """Return each line's window, or its own reach if that is wider."""
        half = max(self.window, self._reach(values)) / LIGHT_KMS
        return {line: (line * (1 - half), line * (1 + half)) for line in self._wavelengths}

    def span(self, values: Values) -> tuple[float, float]:
        """Return the wavelengths, in Å, that hold every line."""
        spans = self.line_spans(values).values()
        return min(spans)[0], max(spans)[1]

    def omitted_lines(self) -> dict[str, float]:
        """Return the first five of each series, less those in `lines`."""
        return {line.name: line.wavelength for line in strong_lines() if line not in self._lines}

    @property
    def line_names(self) -> dict[float, str]:
        """The name of each line, by its wavelength."""
        return {line.wavelength: line.name for line in self._lines}

    def centred_on(self, line: str) -> tuple[Model, float]:
        """Return the same model with that line alone."""
        arguments: dict[str, Any] = {**self._arguments, "lines": [line]}
        model = type(self)(**arguments)._varied(**self._variation)
        return model, model.line

    def structure(self, values: Values, r: Array) -> Structure:
        """Return the first line's velocity, opacity, source function and width at radii `r`."""
        line = self._gas_of(values, r).line(0)
        source = line.emissivity / line.opacity
        return Structure(line.velocity[0], line.opacity[0], source[0], line.width[0])

    def continuum_structure(self, values: Values, r: Array, wavelength: float) -> Continuum:
        """Return free-free and bound-free absorption, and Thomson scattering."""
        absorption, emissivity, scattering = self._gas_of(values, r).continuum(wavelength)
        return Continuum(absorption[0], emissivity[0] / absorption[0], scattering[0])

    def radial_fields(self, values: Values, r: Array | None) -> dict[str, Field]:
        """Show the temperature, and the densities in the clumps."""
        fields = super().radial_fields(values, r)
        gas = self._gas_of(values, fields["r"].values)
        return fields | {
            "T": Field(("r",), gas.temperature[0], "K", "temperature"),
            "n_e": Field(("r",), gas.n_e[0], "cm-3", "electron density in the clumps"),
            "level": Field(("level",), np.arange(1, self.levels + 1), "1", "principal number"),
            "populations": Field(("level", "r"), gas.levels[0].T, "cm-3", "hydrogen in the clumps"),
        }

    def _windows(self) -> tuple[tuple[float, ...], float]:
        return self._wavelengths, self.window

    def _gas_of(self, values: Values, r: Array) -> "Gas":
        return self._medium(Stencil.around(values, {}, []), r)

    def _medium(self, stencil: Stencil, r: Array) -> "Gas":
        raise NotImplementedError

    def _reach(self, values: Values) -> float:
        """Return the km/s beyond which a line's core has gone."""
        raise NotImplementedError
