"""Tables of numbers in text, with whatever separator, title, comments and decimal mark."""

import contextlib
import csv
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.schema import naming
from pcygflow.text import PathLike, decode_file

Recogniser = Callable[[list[str]], bool]

MAX_BYTES = 200_000_000
# A spreadsheet's error in the first column is no comment: its row would be lost in silence.
_COMMENT = re.compile(r"""(?!"?#(DIV/0!|VALUE!|REF!|NUM!|NAME\?))["']?(#|%|!|//|\\)+""")
_TRAILING_COMMENT = re.compile(r"\s+#(?!N/A).*")
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)[\d.,]+([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}((?P=mark)\d{3})*")
_SPACED = re.compile(r'(?<![^\t;|"])[+-]?[1-9]\d{0,2}( \d{3})+(?=([.,]\d+)?("|[\t;|]|$))')
_UNIT = re.compile(r"[(\[].*|.{0,3}|km/s|(?i:ang\w*|microns?|(1e|10[*^]|ergs?\b|w/).*)")
_PROSE = re.compile(r"(?i)[+-]?\d[\d.,:-]*|.*=.*|:|in|is|are|was|the|of|to|not|from|with|by")
_MISSING = {"", "nan", "-nan", "inf", "-inf", "na", "n/a", "#n/a", "null", "none", "--", "-"}


@dataclass(frozen=True)
class TextTable:
    """A table's cells as text.

    Attributes
    ----------
    header
        Each column's name and unit, in one string; empty if the file has none.
    rows, lines
        The data, and the line that each row came from.
    notes
        Comments and titles.
    guessed
        Whether the file was not Unicode, and so was read as Windows-1252.
    """

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    notes: list[str]
    decimal: str
    guessed: bool = False

    def find(self, pattern: str) -> list[int]:
        """Return the columns whose header matches."""
        return [i for i, name in enumerate(self.header) if re.search(pattern, name, re.IGNORECASE)]

    def where(self, kept: Sequence[bool]) -> "TextTable":
        """Keep some rows."""
        rows = list(itertools.compress(self.rows, kept))
        return replace(self, rows=rows, lines=list(itertools.compress(self.lines, kept)))

    def has_numbers(self, column: int) -> bool:
        """Tell whether any cell of a column is a number."""
        return any(_NUMBER.fullmatch(row[column]) for row in self.rows)

    def numbers(self, column: int) -> Array:
        """Read a column, with NaN where a value is missing."""
        with contextlib.suppress(ValueError):  # most columns are plain, and read ten times faster
            plain_values = np.array([float(row[column]) for row in self.rows])
            if self.decimal == "." and np.isfinite(plain_values).all():
                return plain_values
        values = []
        for line, row in zip(self.lines, self.rows, strict=True):
            cell = row[column].lower()
            whole, mark, rest = cell.partition(self.decimal)
            if _GROUPED.fullmatch(whole):
                whole = re.sub("[.,]", "", whole)
            try:
                plain = f"{whole}{'.' * len(mark)}{rest}".replace("d", "e")
                values.append(math.nan if cell in _MISSING else float(plain))
            except ValueError:
                raise InputError(f"line {line}: {row[column]!r} is not a number.") from None
        return np.array(values)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if separator != ",":
        line = _SPACED.sub(lambda number: number[0].replace(" ", ""), line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _numeric(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)


def _could_be_data(cells: list[str], width: int) -> bool:
    """Tell a row with gaps, which must not be lost among the titles, from a title."""
    present = [cell for cell in cells if cell.lower() not in _MISSING]
    numbers = _numeric(present)
    if len(cells) != width:
        return numbers == len(present) > 1
    has_label = width > 3  # as a station has
    return len(present) - numbers <= has_label and numbers > 0


def _separator(lines: list[str]) -> str:
    """Choose the separator that leaves the most text as numbers. A comma may be a decimal mark."""
    sample = lines[:: max(1, len(lines) // 200)]

    def merit(separator: str) -> int:
        rows = [_cells(line, separator) for line in sample]
        numbers = (cell for row in rows if _numeric(row) > 1 for cell in row)
        return sum(sum(map(str.isdigit, cell)) for cell in numbers if _NUMBER.fullmatch(cell))

    return max("\t;|, ", key=merit)


def _decimal_mark(rows: list[list[str]], lines: list[int]) -> str:
    """Tell a decimal mark from one that groups thousands, over the whole table."""
    if not any("," in "".join(row) for row in rows):
        return "."
    certain: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for line, row in zip(lines, rows, strict=True):
        for cell in row:
            if (marks := re.findall("[.,]", cell)) and _NUMBER.fullmatch(cell):
                found = doubtful if _GROUPED.fullmatch(cell) else certain
                found.setdefault(marks[-1], f"line {line}: {cell!r}")
    if len(certain) == 2:
        raise InputError(f"decimal points and commas are mixed ({' and '.join(certain.values())}).")
    mark = next(iter(certain), ".")
    if other := doubtful.get("," if mark == "." else "."):
        raise InputError(f"{other} could be a decimal or thousands. Save it with decimal points.")
    return mark


def _is_remark(cells: list[str]) -> bool:
    """Tell a sentence or a setting from names, though it has one word for each column."""
    return any(map(_PROSE.fullmatch, cells)) or bool(cells and cells[0].endswith(":"))


def _header(above: list[str], width: int, separator: str, known: Recogniser) -> list[str]:
    """Find the names, with the units if those have a line of their own.

    They are just above the data, unless that is a comment and names that are `known` lie higher.
    """

    def names(line: str) -> list[str]:
        line = _COMMENT.sub("", line, 1).strip(" ") if _COMMENT.match(line) else line
        if separator != " " and len(cells := _cells(line, separator)) >= width:
            return cells[:width]
        joined = re.sub(r"[(\[][^)\]]*[)\]]", lambda unit: unit[0].replace(" ", "_"), line)
        for cells in (
            re.sub(r"(?<=\w)\s+(?=[(\[])", "_", joined).split(),
            re.split(r",|\s\s+", line),
        ):
            if len(cells) == width:
                return [cell.strip(' "') for cell in cells]
        return []

    rows: list[list[str]] = [[]]
    for line in (line for line in above if re.search(r"[^\W_]", line)):
        cells = names(line)
        if rows[-1] and cells and all(map(_UNIT.fullmatch, cells)) and not known(cells):
            rows.append([f"{a} {unit}".strip() for a, unit in zip(rows[-1], cells, strict=True)])
        else:
            rows.append([] if _is_remark(cells) else cells)
        if rows[-1] and not _COMMENT.match(line):
            rows = rows[-1:]
    return next((cells for cells in reversed(rows) if cells and known(cells)), rows[-1])


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank, with its number."""
    return ((n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"'))


def _is_data(cells: list[str]) -> bool:
    numbers = _numeric(cells)
    return numbers > 1 and 2 * numbers >= sum(map(bool, cells)) - 1


def _check_widths(path: PathLike, rows: list[list[str]], lines: list[int], width: int) -> None:
    """Refuse a row with too few cells, or with anything beyond the last column."""
    for number, row in zip(lines, rows, strict=True):
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{path}, line {number}: expected {width} columns, found {len(row)}. Is the file "
                "cut short? Start any remark with #."
            )


def read_table(path: PathLike, known: Recogniser = lambda _: False, titles: int = 0) -> TextTable:
    """Read a table whose data rows each hold at least two numbers.

    `known` tells whether some words are surely the columns' names. The first `titles` lines are no
    data, whatever they hold.
    """
    text, guessed = decode_file(path, MAX_BYTES, "cp1252")
    notes, lines, body = [], [], []
    for number, line in _numbered_lines(text):
        if number <= titles or _COMMENT.match(line.strip()):
            notes.append(line)
        else:
            lines.append(number)
            body.append(_TRAILING_COMMENT.sub("", line))
    separator = _separator(body)
    # The cells take ten times the file's size, so each line is let go as soon as it is split.
    rows = [_cells(body.pop(), separator) for _ in lines]
    rows.reverse()

    widths = [len(cells) for cells in rows if _is_data(cells)]
    if not widths:
        raise InputError(f"{path} holds no table: no line has two numbers in columns.")
    width = int(np.bincount(widths).argmax())
    first = next(i for i, cells in enumerate(rows) if _is_data(cells) and len(cells) == width)
    while first and _could_be_data(rows[first - 1], width):
        first -= 1
    del lines[:first], rows[:first]
    _check_widths(path, rows, lines, width)
    while not any(row[width - 1] for row in rows):
        width -= 1
    for row in rows:
        del row[width:]
    top = "\n".join(text.split("\n", lines[0] - 1)[:-1])
    above = [line.strip(" ") for _, line in _numbered_lines(top)]
    with naming(path):
        decimal = _decimal_mark(rows, lines)
    header = _header(above, width, separator, known)
    return TextTable(header, rows, lines, [*notes, *above], decimal, guessed)


def read_listing(path: PathLike, key: str) -> TextTable:
    """Read a table whose rows may be mostly text. Its header is the line that names `key`."""
    text, guessed = decode_file(path, MAX_BYTES, "cp1252")
    numbered = list(_numbered_lines(text))
    for heading, separator in itertools.product(numbered, "\t;|, "):
        header = _cells(heading[1].lstrip("# "), separator)
        is_prose = separator == " " and any(map(_PROSE.fullmatch, header))
        if key in map(str.lower, header) and len(header) > 1 and not is_prose:
            break
    else:
        raise InputError(f"{path} needs a line of names, one for each parameter and then {key!r}.")
    body = [
        (n, line) for n, line in numbered if n > heading[0] and not _COMMENT.match(line.strip())
    ]
    lines, rows = [n for n, _ in body], [_cells(line, separator) for _, line in body]
    while not header[-1]:
        header.pop()
    _check_widths(path, rows, lines, len(header))
    place = [name.lower() for name in header].index(key)
    with naming(path):
        decimal = _decimal_mark([row[:place] + row[place + 1 :] for row in rows], lines)
    return TextTable(header, rows, lines, [], decimal, guessed)
