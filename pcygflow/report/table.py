"""One table of results, as text, CSV or JSON."""

import csv
import io
import json
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pcygflow.errors import printable

FORMATS = ("table", "csv", "json")
TEXT_WIDTH = 100
_UNBROKEN_R = "R = ".replace(" ", "\N{NO-BREAK SPACE}")


class Column(NamedTuple):
    """A column's key in CSV and JSON, its heading in text, its values, and their unit.

    It may be `only` in the "table" that people read, or only in the "data" of CSV and JSON. A
    key that is one table's own has as its `alias` the key that other tables give the same thing.
    """

    key: str
    heading: str
    values: Any
    unit: str = ""
    style: str = ".4g"
    only: str = ""
    alias: str = ""


def _plain(value: Any) -> Any:
    """Make a value that strict JSON can hold: NaN becomes null, and infinity the text "inf"."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if not isinstance(value, str):
        return value
    return printable(f"'{value}" if value[:1] in tuple("=+-@\t\r") else value)


def _one_line(value: Any) -> str:
    return printable(value).replace("\n", r"\n").replace("\t", r"\t")


def _cell(value: Any, style: str) -> str:
    if not isinstance(value, float):
        return _one_line(value)
    return "-" if math.isnan(value) else format(value, style)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, with a title, remarks in plain words, and facts for programs."""

    title: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    facts: dict[str, Any] = field(default_factory=dict)

    def _shown(self, where: str) -> list[Column]:
        shown = [column for column in self.columns if column.only in ("", where)]
        # Aliases come last, so that the other columns of a CSV file keep their places.
        return shown + [c._replace(key=c.alias) for c in shown if c.alias and where == "data"]

    def _rows(self) -> list[tuple[Any, ...]]:
        columns = (np.ravel(column.values).tolist() for column in self._shown("data"))
        return list(zip(*columns, strict=True))

    def remarks(self) -> str:
        """Return the notes, wrapped. A ratio such as "R = 0.77" stays on one line."""
        wrap = textwrap.TextWrapper(TEXT_WIDTH, break_on_hyphens=False, break_long_words=False)
        notes = (printable(note).replace("R = ", _UNBROKEN_R) for note in self.notes)
        return "\n".join(map(wrap.fill, notes)).replace(_UNBROKEN_R, "R = ")

    def render(self, form: str) -> str:
        """Return the table in one of `FORMATS`. CSV has the columns alone."""
        keys = [column.key for column in self._shown("data")]
        if form == "json":
            units = {column.key: column.unit for column in self._shown("data") if column.unit}
            rows = [dict(zip(keys, row, strict=True)) for row in self._rows()]
            whole = {"title": self.title, **self.facts, "units": units, "rows": rows}
            return json.dumps(_plain(whole | {"notes": self.notes}), indent=2, allow_nan=False)
        if form == "csv":
            buffer = io.StringIO()
            writer = csv.writer(buffer, lineterminator="\n")
            writer.writerows([_as_text(cell) for cell in row] for row in (keys, *self._rows()))
            return buffer.getvalue().rstrip("\n")
        return "\n\n".join(filter(None, [printable(self.title), self._aligned(), self.remarks()]))

    def cells(self) -> list[list[str]]:
        """Return each column as people read it: its heading, and then its values."""
        return [
            [
                _one_line(column.heading + f" ({column.unit})" * bool(column.unit)),
                *(_cell(value, column.style) for value in np.ravel(column.values).tolist()),
            ]
            for column in self._shown("table")
        ]

    def _aligned(self) -> str:
        blocks = []
        for column, (heading, *cells) in zip(self._shown("table"), self.cells(), strict=True):
            width = max(map(len, [heading, *cells]))
            justify = str.ljust if isinstance(np.ravel(column.values)[0], str) else str.rjust
            blocks.append([justify(cell, width) for cell in (heading, "-" * width, *cells)])
        return "\n".join("  ".join(line).rstrip() for line in zip(*blocks, strict=True))
