"""Columns that are known by their names, each with an optional unit: ``r``, or ``R (cm)``."""

import re

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.formats.delimited import TextTable
from pcygflow.schema import naming, quantity


def split_heading(heading: str) -> tuple[str, str]:
    """Return a name in lower case, and its unit.

    >>> split_heading("Mdot [Msun/yr]"), split_heading("n_e")
    (('mdot', 'Msun/yr'), ('n_e', ''))
    """
    name, unit = re.findall(r"(?s)\s*([^\s(\[]*)(.*)", heading)[0]
    unit = unit.strip()
    return name.lower().rstrip("_"), unit[1:-1].replace("_", " ") if unit[:1] in "([" else unit


def factor_to(wanted: str, stated: str) -> float:
    """Return what a value in the `stated` unit, if there is one, is multiplied by."""
    if stated.lower() in ("", "-", wanted.lower()):
        return 1.0
    return quantity(f"1 {stated}", wanted)


def column(table: TextTable, name: str, unit: str | None) -> Array:
    """Return the one column of a name in some unit, or with None in whatever it has."""
    headings = list(map(split_heading, table.header))
    found = [place for place, (own, _) in enumerate(headings) if own == name]
    if len(found) != 1:
        raise InputError(f"it has {'more than one' if found else 'no'} column named {name!r}.")
    values = table.numbers(found[0])
    if not np.isfinite(values).all():
        line = table.lines[int(np.argmin(np.isfinite(values)))]
        raise InputError(f"line {line}: {name} has no value. Is the file cut short?")
    if unit is None:
        return values
    with naming(f"the column {table.header[found[0]]!r}"):
        return values * factor_to(unit, headings[found[0]][1])
