"""Visibilities, phases and spectra from OIFITS 1 and 2."""

import collections
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from pcygflow.aliases import aliases
from pcygflow.constants import Array
from pcygflow.diagnostic import collecting, warn
from pcygflow.errors import InputError, unknown
from pcygflow.formats.fits_file import FLOOR_CARDS, open_fits
from pcygflow.formats.frames import (
    Frame,
    first_number,
    observed_frame,
    specsys,
    stated_frame,
)
from pcygflow.formats.oifits_geometry import checked_position
from pcygflow.formats.oifits_tables import (
    PHASE_TYPES,
    T3PHI,
    VIS2,
    VISAMP,
    VISPHI,
    Columns,
    Observable,
    by_channel,
    by_row,
    choose_target,
    correlations,
    of_setups,
    phase_points,
    points,
    spectral_axis,
    tables_of,
)
from pcygflow.schema import naming
from pcygflow.text import PathLike

UNITS = dict.fromkeys(("baseline", "u", "v", "u2", "v2", "wavelength", "bandwidth"), "m")
UNITS |= {"mjd": "d", "correction": "km/s"}
PHASES = ("stated", *PHASE_TYPES, "closure", "none")
FLIPS = ("differential", "closure", "all")


@aliases(object="target")
def read_oifits(
    path: PathLike,
    target: str | None = None,
    *,
    frame: str | None = None,
    visamp: bool = False,
    phases: str = "none",
    insname: str | None = None,
    flip_phases: str | None = None,
) -> xr.Dataset:
    """Read the usable V^2 of one target: unflagged and finite, with a positive error.

    Parameters
    ----------
    path
        OIFITS 1 or 2, perhaps gzipped.
    target
        Or `object`, like its flag. Needed if the file has several. Case, spaces and underscores do
        not matter.
    frame
        "barycentric" or "topocentric". By default the file's SPECSYS, or else topocentric.
    visamp
        Read OI_VIS's amplitudes instead, as ``visamp`` and ``visamp_err``. They count as relative
        to the continuum unless their AMPTYP is "absolute".
    phases
        Which phases to read too. "closure" is OI_T3's. "stated" adds OI_VIS's, of the kind that
        its PHITYP names, and "differential" or "absolute" adds them as that kind.
    insname
        Read only the spectral setups whose INSNAME begins so, such as "GRAVITY_SC". Several may
        have commas between them. Case does not matter. By default all are read.
    flip_phases
        Change the sign of OI_VIS's phases ("differential"), of OI_T3's ("closure"), or of "all".
        It is for a pipeline whose convention is not the standard's.

    Returns
    -------
    xarray.Dataset
        ``vis2`` and ``vis2_err`` along ``point``, with ``baseline``, ``u``, ``v``, ``wavelength``
        and ``bandwidth`` in metres, ``mjd``, ``stations``, the ``setup`` (INSNAME), and the ``row``
        that the channels of one baseline and exposure share. Wavelengths are as in the file, and
        ``correction`` has the km/s that bring them to the barycentre, or NaN. If the file has a
        spectrum, ``flux`` and ``flux_err`` along ``flux_wavelength``. The attribute ``report`` says
        what was dropped and why, and ``dropped_*`` count it.

        ``phase`` and ``phase_err`` are in degrees along ``phase_point``. They have the same
        coordinates, each with ``phase_`` before its name, and ``kind``, ``order`` (PHIORDER), and
        a triangle's second side ``u2`` and ``v2``. OI_CORR gives ``corr``, between the points whose
        ``corr_index`` is ``corr_i`` and ``corr_j``.
    """
    if phases not in PHASES:
        raise unknown("choice of phases", str(phases), PHASES)
    if flip_phases not in (None, *FLIPS):
        raise unknown("choice of phases to flip", str(flip_phases), FLIPS)
    system, observable = specsys(frame), VISAMP if visamp else VIS2
    with collecting() as found, open_fits(path) as hdus, naming(path):
        try:
            chosen = of_setups(hdus, insname) if insname else hdus
            read = _read(chosen, str(path), target, observable, system, phases)
        except KeyError as error:
            raise InputError(f"a table is not valid OIFITS: {error.args[0]}") from None
    warn(*found)  # only now: every warning is silenced while the file is open
    if not flip_phases:
        return read
    with naming(path):
        return _flipped(read, flip_phases)


def _flipped(data: xr.Dataset, which: str) -> xr.Dataset:
    """Change the sign of some phases, and of their correlations with the other points."""
    kinds = data["phase_kind"].to_numpy() if "phase" in data else np.array([], str)
    chosen = (which == "all") | ((kinds == "closure") == (which == "closure"))
    if not chosen.any():
        raise InputError(f"none of the phases that were read is among those to flip, {which!r}.")
    flipped = data.assign(phase=data["phase"].where(~chosen, -data["phase"]))
    if "corr" in data:
        rows = data["phase_corr_index"].to_numpy()[chosen]
        is_mixed = np.isin(data["corr_i"], rows) != np.isin(data["corr_j"], rows)
        flipped["corr"] = data["corr"].where(~is_mixed, -data["corr"])
    report = f"{data.attrs['report']} The sign of {chosen.sum():,} phases is changed."
    return flipped.assign_attrs(report=report)


def _position(hdus: Any, target: int) -> tuple[float, float]:
    """Return a target's right ascension and declination, as the file states them."""
    for table in tables_of(hdus, "OI_TARGET"):
        for row in np.flatnonzero(by_row(table, "TARGET_ID", int) == target):
            return float(by_row(table, "RAEP0")[row]), float(by_row(table, "DECEP0")[row])
    return np.nan, np.nan


def _frame(
    hdus: Any, position: tuple[float, float], sites: list[Array], mjd: Array, system: str
) -> Frame:
    """Find each point's correction. VELTYP is no guide: it is the frame of the star's SYSVEL."""
    stated = (str(hdu.header.get("SPECSYS") or "").strip().upper()[:8] for hdu in hdus)
    system = system or next(filter(None, stated), "TOPOCENT")
    if system not in ("TOPOCENT", "GEOCENTR"):
        return stated_frame(system, position)
    times, each = np.unique(mjd, return_inverse=True)
    has_one_site = system == "TOPOCENT" and len(set(map(tuple, sites))) == 1
    site = sites[0] if has_one_site else np.zeros(3)
    correction, about = observed_frame(times, position, site)
    return Frame(np.broadcast_to(correction, times.shape)[each], about)


def _usable(
    parts: list[Columns], numbers: list[int], words: str
) -> tuple[Columns, str, dict[str, int]]:
    """Join tables, and keep one target's usable points. Say and count what was dropped."""
    starts = np.cumsum([0] + [len(part["row"]) for part in parts])
    flat = []
    for part, start in zip(parts, starts, strict=False):
        spread = np.broadcast_arrays(*(part | {"row": part["row"] + start}).values())
        flat.append(dict(zip(part, map(np.ravel, spread), strict=True)))
    keys = set.intersection(*map(set, flat))
    columns = {key: np.concatenate([part[key] for part in flat]) for key in flat[0] if key in keys}
    numeric = [columns[key] for key in ("value", "error", "baseline", "wavelength")]
    faults = {
        "other_target": ~np.isin(columns.pop("target"), numbers),
        "flagged": columns.pop("flag"),
        "not_finite": ~np.isfinite(numeric).all(axis=0) | ~(columns["wavelength"] > 0),
        "error_not_positive": ~(columns["error"] > 0),
    }
    usable, dropped = np.ones(columns["value"].size, bool), {}
    for reason, faulty in faults.items():
        dropped[reason] = int((usable & faulty).sum())
        usable &= ~faulty
    reasons = ", ".join(
        f"{count:,} {why.replace('_', ' ')}" for why, count in dropped.items() if count
    )
    report = f"{usable.sum():,} of {usable.size:,} {words}"
    report += f"; dropped: {reasons}." if reasons else "."
    return {key: values[usable] for key, values in columns.items()}, report, dropped


def _labelled(columns: Columns, name: str) -> xr.Dataset:
    measured = {"value": name, "error": f"{name}_err"}
    variables = {
        measured.get(key, key): ("point", values, {"units": UNITS[key]} if key in UNITS else {})
        for key, values in columns.items()
    }
    ds = xr.Dataset(variables).set_coords(set(columns) - set(measured))
    return as_phases(ds) if name == "phase" else ds


def as_phases(points: xr.Dataset) -> xr.Dataset:
    """Rename the dimension and the coordinates of phases, so that they can lie beside V^2."""
    renamed = points.rename({name: f"phase_{name}" for name in ("point", *points.coords)})
    return renamed.map(lambda variable: variable.assign_attrs(units="deg"))


def observables(data: xr.Dataset) -> Iterator[xr.Dataset]:
    """Undo that: yield a file's V^2 and then its phases, each along ``point``."""
    if "point" in data.dims:
        yield data.drop_dims("phase_point", errors="ignore")
    if "phase_point" in data.dims:
        if data["phase"].ndim > 1:
            raise InputError("files with phases cannot be joined into one Dataset. Give a list.")
        phases = data.drop_dims(["point", "flux_wavelength"], errors="ignore")
        names = ("phase_point", *map(str, phases.coords))
        yield phases.rename({name: name.removeprefix("phase_") for name in names})


def _require_kind(phases: Columns) -> None:
    if not np.isin(phases["kind"], (*PHASE_TYPES, "closure")).all():
        raise InputError(
            "its OI_VIS has no PHITYP to say whether its phases are differential or absolute. Give "
            "--phases differential or --phases absolute; or --phases closure, to leave them out."
        )


def _refuse_empty(hdus: Any, observable: Observable) -> NoReturn:
    if not any(hdu.name.startswith("OI_") for hdu in hdus):
        raise InputError("it is FITS, but not OIFITS: it has no OI_ tables.")
    hint = " Give --visibilities amplitude to use its OI_VIS." * bool(tables_of(hdus, VISAMP.table))
    raise InputError(
        f"it has no {observable.table} table: no {observable.words} points, or it is cut "
        f"short.{hint}"
    )


def _read(
    hdus: Any, file: str, target: str | None, observable: Observable, system: str, phases: str
) -> xr.Dataset:
    tables, closures = tables_of(hdus, observable.table), tables_of(hdus, T3PHI.table)
    offered = closures + tables_of(hdus, VISPHI.table)
    wanted = {"none": [], "closure": closures}.get(phases, offered)
    if not (tables or wanted):
        _refuse_empty(hdus, observable)
    name, numbers = choose_target(hdus, tables + wanted, target)
    ranges, pairs = correlations(hdus)
    found, reports, dropped = {}, [], dict[str, int]()
    if tables:
        parts = [points(hdus, table, observable, ranges) for table in tables]
        words = f"{observable.words} points are usable for the object {name}"
        found[observable.name], report, dropped = _usable(parts, numbers, words)
        reports.append(report)
    if wanted:
        parts = [phase_points(hdus, table, phases, ranges) for table in wanted]
        found["phase"], report, _ = _usable(parts, numbers, "phases are usable")
        _require_kind(found["phase"])
        reports.append(report)
    if not (found := {key: columns for key, columns in found.items() if columns["row"].size}):
        raise InputError(" ".join(reports))

    times = [columns["mjd"] for columns in found.values()]
    position = _position(hdus, numbers[0])
    position, sites = checked_position(hdus, tables + wanted, numbers, position, file)
    correction, about = _frame(hdus, position, sites, np.concatenate(times), system)
    each = np.split(np.full(sum(map(len, times)), correction), [len(times[0])])
    ds = _spectrum(hdus, numbers)
    for (key, columns), own in zip(found.items(), each, strict=False):
        ds = ds.merge(_labelled(columns | {"correction": own}, key))
    setups = sorted({name for columns in found.values() for name in np.unique(columns["setup"])})
    if len(setups) > 1:
        reports.append(f"Its setups (INSNAME) are {', '.join(setups)}.")
    if pairs["corr"].size:
        ds = ds.assign({key: ("corr_pair", values) for key, values in pairs.items()})
        reports.append(f"OI_CORR has {pairs['corr'].size:,} correlations.")
    counts = {f"dropped_{reason}": count for reason, count in dropped.items()}
    counts["unread_phase_tables"] = len(offered) - len(wanted)
    stated = {key: first_number(hdus[0].header, card) for key, card in FLOOR_CARDS.items()}
    floors = {key: floor for key, floor in stated.items() if floor > 0}
    report = " ".join([*reports, about])
    return ds.assign_attrs(target=name, report=report, **counts, **floors, file=file)


def _spectrum(hdus: Any, numbers: list[int]) -> xr.Dataset:
    """Average the finest setup's spectra. Each has its own scale, since telescopes differ."""
    setups = collections.defaultdict(list)
    for table in tables_of(hdus, "OI_FLUX"):
        wavelength, _ = spectral_axis(hdus, table)
        # Early GRAVITY files call it FLUX.
        column = "FLUXDATA" if "FLUXDATA" in table.data.names else "FLUX"
        flux, error = (by_channel(table, name, wavelength.size) for name in (column, "FLUXERR"))
        good = np.isfinite(flux + error) & np.isin(by_row(table, "TARGET_ID"), numbers)[:, None]
        if "FLAG" in table.data.names:
            good &= ~by_channel(table, "FLAG", wavelength.size, bool)
        rows = np.where(good, [flux, error], np.nan).swapaxes(0, 1)[good.any(axis=1)]
        if len(rows):
            setups[tuple(wavelength), str(table.columns[column].unit or "")].extend(rows)
    if not setups:
        return xr.Dataset()
    axis, unit = max(setups, key=lambda setup: len(setup[0]))
    flux, error = np.swapaxes(setups[axis, unit], 0, 1)
    scale = np.nanmedian(flux, axis=1, keepdims=True)
    seen = np.where(np.isnan(flux), 0, scale).sum(axis=0) / scale.mean()
    seen[seen == 0] = np.nan
    mean = {"flux": np.nansum(flux, axis=0), "flux_err": np.sqrt(np.nansum(error**2, axis=0))}
    spectrum = xr.Dataset(
        {name: ("flux_wavelength", total / seen, {"units": unit}) for name, total in mean.items()},
        {"flux_wavelength": ("flux_wavelength", list(axis), {"units": "m"})},
    )
    return spectrum.dropna("flux_wavelength")
