"""A study's ``[baselines]`` table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError, unknown
from pcygflow.models.base import Model, resolving_baseline
from pcygflow.schema import naming
from pcygflow.studies.grid import Axis
from pcygflow.studies.limits import MAX_BASELINES
from pcygflow.studies.parameters import is_axis

DEFAULT_BASELINES = {"start": 0.1, "stop": 3.0, "num": 30}  # in B0
DEFAULT_ANGLES = 0, 45, 90, 135
ANGLE = "position angle of the baseline, east of north"


def _rising(given: Any, unit: str) -> Array:
    """Read a range, a list or one value."""
    return np.sort(Axis.parse(given if is_axis(given) else [given], unit).values)


def read_baselines(given: Any, model: Model, points: list[dict[str, float]]) -> tuple[Array, Any]:
    """Return the lengths in metres, and B0 if all `points` share one. The first is the centre."""
    line = model.reference_wavelength
    radii = [model.angular_radius(values) for values in points]
    b0s = [resolving_baseline(radius, line) for radius in radii if radius]
    b0 = b0s[0] if b0s and np.allclose(b0s, b0s[0], rtol=1e-12) else None
    if isinstance(given, Mapping):
        given = {key: value for key, value in given.items() if key != "angles"}
    if given is None or (isinstance(given, Mapping) and not given):
        # With no radius to go by, take the reach of today's arrays.
        metres = Axis.parse(DEFAULT_BASELINES, "").values * (b0s[0] if b0s else 110.0)
    else:
        if not isinstance(given, Mapping):
            given = {"unit": "m", "values": given}
        metres = _listed_baselines(dict(given), b0)
    if b0s and metres[-1] > model.longest_baseline * min(b0s):
        raise InputError(
            f"{metres[-1]:g} m is {metres[-1] / min(b0s):.0f} B0, and the model is solved only "
            f"to {model.longest_baseline:g} B0. Is the unit right?"
        )
    return metres, b0


def read_angles(given: Any, model: Model, lengths: int) -> Array | None:
    """Return the baselines' position angles in degrees; None for a round model."""
    listed = given.get("angles", DEFAULT_ANGLES) if isinstance(given, Mapping) else DEFAULT_ANGLES
    with naming("angles"):
        angles = _rising(listed, "deg")
        if np.unique(np.round(angles % 180, 9)).size < angles.size:
            raise InputError("two are 180 degrees apart, and so are the same baseline.")
        if not model.is_round and angles.size * lengths > MAX_BASELINES:
            count = angles.size * lengths
            raise InputError(f"they make {count:,} baselines; the limit is {MAX_BASELINES:,}.")
    return None if model.is_round else angles


def _listed_baselines(table: dict[str, Any], b0: float | None) -> Array:
    keys = ("unit", "values", "start", "stop", "num", "spacing", "angles")
    for key in table.keys() - set(keys):
        raise unknown("key", key, keys)
    unit = table.pop("unit", "m")
    if unit not in ("m", "B0"):
        raise unknown("unit", str(unit), ["m", "B0"])
    if "values" in table and len(table) > 1:
        raise InputError("give values, or start, stop and num, but not both.")
    if unit == "B0" and b0 is None:
        raise InputError('unit = "B0" needs one B0, but the angular size varies. Use unit = "m".')
    if not table:
        raise InputError("values, or start, stop and num, are missing.")
    lengths = _rising(table.get("values", table), "m" if unit == "m" else "")
    if lengths[0] <= 0:
        raise InputError(f"a baseline of {lengths[0]:g} is not above zero.")
    if lengths.size > MAX_BASELINES:
        raise InputError(f"{lengths.size:,} baselines pass the limit of {MAX_BASELINES:,}.")
    return np.asarray(lengths * (b0 if b0 and unit == "B0" else 1.0))


def baseline_coordinates(
    metres: Array, b0: float | None, angles: Array | None = None
) -> dict[str, Any]:
    """Return baselines as xarray takes coordinates: in metres, and in B0 if there is one."""
    along = ("baseline",)
    found: dict[str, Any] = {
        "baseline": (along, metres, {"units": "m", "long_name": "projected baseline"})
    }
    if b0:
        found["baseline_b0"] = along, metres / b0, {"units": "1", "long_name": "B / B0", "b0_m": b0}
    if angles is not None:
        found["angle"] = ("angle",), angles, {"units": "deg", "long_name": ANGLE}
    return found
