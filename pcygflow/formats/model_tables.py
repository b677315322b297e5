"""Another code's model in any format that is known, and the index that lists a grid of them."""

import keyword
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.formats import images, structures
from pcygflow.formats.delimited import read_listing, read_table
from pcygflow.formats.fits_file import is_fits
from pcygflow.formats.named_columns import column, split_heading
from pcygflow.models.layered.layers import Layers
from pcygflow.models.tabulated.images import Image
from pcygflow.schema import naming
from pcygflow.text import read_bytes

HEAD = 4096  # bytes that tell a file's format


def files_of(path: Path) -> list[Path]:
    """Return the files that hold one model. A folder is FASTWIND's, or has CMFGEN's RVTJ."""
    if not path.is_dir():
        return structures.cmfgen_files(path) if "RVTJ" in path.name else [path]
    if (path / "RVTJ").exists():
        return structures.cmfgen_files(path / "RVTJ")
    return [path / name for name in structures.FASTWIND_FILES]


def _read(path: Path) -> Layers | Image:
    first = files_of(path)[0]
    if path.is_dir() and first.name != "RVTJ":
        return structures.read_fastwind(path)
    if path.name in structures.FASTWIND_FILES:
        raise InputError(f"name the model's folder, {path.parent}, instead.")
    head = read_bytes(first, HEAD, head=True)
    if is_fits(first):
        return images.read_cube(first)
    if head.startswith(images.NETCDF_MARKS):
        return images.read_netcdf(first)
    if structures.is_rvtj(head):
        return structures.read_cmfgen(first)
    table = read_table(first, lambda k: structures.is_structure(k) or images.is_intensity(k))
    if images.is_intensity(table.header):
        return images.from_rows(str(path), table)
    if not structures.is_structure(table.header):
        raise InputError(
            "it is neither a structure, with the columns r, v, T, clumping, n_e, n_p, n1, n2 and "
            "so on, nor an image, with p, wavelength and intensity."
        )
    return structures.from_columns(table)


def read_model_table(path: Path) -> Layers | Image:
    """Read one model. Any error names its file."""
    try:
        return _read(path)
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from None


class Listing(NamedTuple):
    """An index's rows: each parameter's values and unit, and each model's file."""

    columns: dict[str, Array]
    units: dict[str, str]
    files: list[str]


def read_index(path: Path, units: dict[str, str]) -> Listing:
    """Read an index. Columns that have known `units` are converted to them.

    A row with no file is a hole. A column with no number in it is a remark.
    """
    table = read_listing(path, "file")
    headings = list(map(split_heading, table.header))
    place = [name for name, _ in headings].index("file")
    table = table.where([bool(row[place]) for row in table.rows])
    if not table.rows:
        raise InputError(f"{path} lists no model.")
    files = [row[place].replace("\\", "/") for row in table.rows]
    stated = {
        name: units.get(name, unit)
        for k, (name, unit) in enumerate(headings)
        if k != place and name and table.has_numbers(k)
    }
    with naming(path):
        for name in stated:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(f"the column {name!r} needs a name of letters, digits and _.")
        columns = {name: column(table, name, units.get(name)) for name in stated}

    seen: dict[tuple[float, ...], int] = {}
    points = np.reshape(list(columns.values()), (len(columns), len(files))).T.tolist()
    for line, point in zip(table.lines, points, strict=True):
        if seen.setdefault(tuple(point), line) != line:
            raise InputError(
                f"{path}: lines {seen[tuple(point)]} and {line} have the same parameters. Remove "
                "one, or add the column in which the two models differ."
            )
    return Listing(columns, stated, files)
