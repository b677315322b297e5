"""Light as other codes write it: a FITS cube, or intensity against radius and wavelength."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from pcygflow.constants import LIGHT, Array
from pcygflow.errors import InputError
from pcygflow.formats.air import to_vacuum
from pcygflow.formats.delimited import MAX_BYTES, TextTable
from pcygflow.formats.fits_file import open_fits
from pcygflow.formats.headings import unit_spelt
from pcygflow.formats.named_columns import column, factor_to, split_heading
from pcygflow.models.tabulated.images import Cube, Image, RoundImage
from pcygflow.text import read_bytes

NETCDF_MARKS = b"CDF", b"\x89HDF"
ANGSTROMS = 100.0, 1e8
_ANGLES = {"rad": 180 / math.pi * 3.6e6, "deg": 3.6e6, "arcmin": 6e4, "arcsec": 1e3, "mas": 1.0}
_LENGTHS = {"m": 1e10, "cm": 1e8, "mm": 1e7, "um": 1e4, "nm": 10.0, "angstrom": 1.0}
_HERTZ = {"hz": 1.0, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}


def is_intensity(names: list[str]) -> bool:
    """Tell whether some columns' names are an intensity table's."""
    return "intensity" in {split_heading(name)[0] for name in names}


def from_rows(name: str, table: TextTable) -> RoundImage:
    """Take an image from rows of ``p``, ``wavelength`` and ``intensity``, in any order."""
    p, along_p = np.unique(column(table, "p", "mas"), return_inverse=True)
    wavelength, plane = np.unique(column(table, "wavelength", "Angstrom"), return_inverse=True)
    pairs = np.unique(plane * p.size + along_p).size
    if not pairs == plane.size == p.size * wavelength.size:
        raise InputError(
            f"it needs one row for each of its {p.size} radii at each of its {wavelength.size} "
            f"wavelengths, but has {plane.size} rows for {pairs} pairs. Is it cut short?"
        )
    intensity = np.empty((wavelength.size, p.size))
    intensity[plane, along_p] = column(table, "intensity", None)
    return _round(name, wavelength, intensity, p)


def read_netcdf(path: Path) -> RoundImage:
    """Read ``intensity`` along ``p`` and ``wavelength``, which may each have ``units``."""
    import xarray as xr

    read_bytes(path, MAX_BYTES)  # only to refuse a file that is too large
    try:
        data = xr.load_dataset(path)
    except (OSError, ValueError, RuntimeError):
        raise InputError("it is cut short or damaged. Copy it again.") from None
    axes = {"wavelength": "Angstrom", "p": "mas"}
    has_axes = all(name in data.variables and data[name].ndim == 1 for name in axes)
    dims = [data[name].dims[0] for name in axes] if has_axes else []
    if not has_axes or "intensity" not in data or set(data["intensity"].dims) != set(dims):
        raise InputError("it needs a variable intensity, along the coordinates p and wavelength.")
    data = data.sortby(list(axes))
    wavelength, p = (
        data[name].to_numpy() * factor_to(unit, str(data[name].attrs.get("units", "")))
        for name, unit in axes.items()
    )
    return _round(str(path), wavelength, data["intensity"].transpose(*dims).to_numpy(), p)


def _round(name: str, wavelength: Array, intensity: Array, p: Array) -> RoundImage:
    if p.size < 2 or not p[0] >= 0 or not (np.diff(p) > 0).all():
        raise InputError("p needs two or more different radii, none of them negative.")
    image = RoundImage(name, wavelength, intensity.astype(float), p)
    _check(image)
    return image


def _check(image: Image) -> None:
    wavelength = image.wavelength
    if not ANGSTROMS[0] <= wavelength[0] <= wavelength[-1] <= ANGSTROMS[1]:
        raise InputError(f"its wavelengths start at {wavelength[0]:g} Å. Check their unit.")
    if not (np.diff(wavelength) > 0).all():
        raise InputError("two of its planes have the same wavelength.")
    if not np.isfinite(image.intensity).all():
        raise InputError("some of its intensities are not numbers. Write 0 where it is dark.")
    if not ((image.flux() >= 0) & (image.continuum > 0)).all():
        raise InputError("its continuum is dark, or a plane's light is negative.")


def _unit(header: Any, axis: int, known: dict[str, float], usual: str = "") -> float | None:
    """Look an axis's CUNIT up. Files spell units in any case, and in full."""
    stated = str(header.get(f"CUNIT{axis}", "")).strip().lower() or usual
    stated = unit_spelt(stated) or stated
    spelt = [
        unit for unit in known if stated == unit or (len(unit) > 2 and stated.startswith(unit))
    ]
    return known[spelt[0]] if spelt else None


def _sky(header: Any) -> Array:
    """Return the matrix from pixels (x, y) to mas (east, north)."""
    is_celestial = str(header.get("CTYPE1", "")).upper().startswith("RA--")
    units = [_unit(header, axis, _ANGLES, "deg" * is_celestial) for axis in (1, 2)]
    if None in units:
        raise InputError("CUNIT1 and CUNIT2 must each be rad, deg, arcmin, arcsec or mas.")
    if str(header.get("CTYPE1", "")).upper().startswith("DEC"):
        raise InputError("its first axis is declination. Swap the two axes.")

    def cards(stem: str, diagonal: float) -> Array:
        return np.array(
            [[header.get(f"{stem}{i}_{j}", diagonal * (i == j)) for j in (1, 2)] for i in (1, 2)]
        )

    steps = np.diag([float(header.get(f"CDELT{axis}", 0.0)) for axis in (1, 2)])
    turn = math.radians(header.get("CROTA2", 0.0))
    if cards("CD", 0.0).any():
        matrix = cards("CD", 0.0)
    elif cards("PC", 0.0).any():
        matrix = steps @ cards("PC", 1.0)
    else:
        matrix = [[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]] @ steps
    if not abs(np.linalg.det(matrix)) > 0:
        raise InputError("it needs the size of its pixels, in CDELT1 and CDELT2.")
    return np.asarray(np.array(units, float)[:, None] * matrix)


def _planes(header: Any, count: int) -> Array:
    """Return each plane's vacuum wavelength in Å."""
    length, hertz = _unit(header, 3, _LENGTHS), _unit(header, 3, _HERTZ)
    step = header.get("CDELT3", header.get("CD3_3", 0.0 if count == 1 else None))
    if "CRVAL3" not in header or step is None or not (length or hertz):
        raise InputError(
            "it needs its wavelengths: CRVAL3, CDELT3, and a CUNIT3 such as m, um or Angstrom."
        )
    kind = str(header.get("CTYPE3", "")).upper()
    offsets = step * (np.arange(count) + 1 - header.get("CRPIX3", 1.0))
    first = header["CRVAL3"]
    values = first * np.exp(offsets / first) if kind.endswith("-LOG") else first + offsets
    wavelength = values * length if length else LIGHT * 1e8 / (values * hertz)
    return np.asarray(to_vacuum(wavelength, "air" if kind.startswith("AWAV") else "vacuum"))


def read_cube(path: Path) -> Cube:
    """Read a file's first image. Phases are counted from the pixel CRPIX, or from the middle."""
    with open_fits(path) as hdus:
        found = [hdu for hdu in hdus if hdu.is_image and hdu.header.get("NAXIS", 0) >= 2]
        if not found or math.prod(found[0].shape[:-3]) > 1:
            raise InputError("it holds no image along x, y and wavelength.")
        header, (rows, columns) = found[0].header, found[0].shape[-2:]
        intensity = np.array(found[0].data, float).reshape(-1, rows, columns)
    try:
        wavelength, matrix = _planes(header, len(intensity)), _sky(header)
        x, y = (header.get(f"CRPIX{k}", (n + 1) / 2) - 1.0 for k, n in ((1, columns), (2, rows)))
    except TypeError:
        raise InputError("a card among CDELT, CRVAL and CRPIX is not a number.") from None
    order = np.argsort(wavelength)
    cube = Cube(str(path), wavelength[order], intensity[order], matrix, (x, y))
    _check(cube)
    return cube
