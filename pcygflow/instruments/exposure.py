"""The exposure calculator: the errors of one continuum channel, factor by factor."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pcygflow.aliases import aliases
from pcygflow.constants import LIGHT_KMS
from pcygflow.diagnostic import diagnostic, keeps_diagnostics, warn
from pcygflow.errors import InputError
from pcygflow.instruments.detector import Frames, counts
from pcygflow.instruments.fringes import FringeNoise, vis2_calibration
from pcygflow.instruments.instrument import Instrument
from pcygflow.instruments.instrument_presets import PRESETS
from pcygflow.instruments.limiting import TRACKER, correlated_magnitude, limit_of
from pcygflow.instruments.spectrograph import R_BAND, R_ZERO_POINT

FIRST_ORDER_DEGREES = 6.0


def as_instrument(given: Instrument | Mapping[str, Any] | str) -> Instrument:
    """Take an instrument, its keys, or a preset's name."""
    if isinstance(given, Instrument):
        return given
    return Instrument(preset=given) if isinstance(given, str) else Instrument(**given)


def warn_if_saturated(instrument: Instrument, frames: Frames) -> None:
    """Warn if even the shortest frame is too long."""
    if frames.peak > 1.001 * (instrument.saturation or math.inf):
        name = instrument.preset or "the detector"
        warn(diagnostic("saturated", instrument=name, seconds=frames.seconds))


def _wavelength(instrument: Instrument) -> float:
    if instrument.preset:
        return PRESETS[instrument.preset].wavelength
    return float(np.mean(instrument.windows[:1] or instrument.band or R_BAND))


@aliases(mag="magnitude", seconds="exposure")
@keeps_diagnostics
def exposure(
    instrument: Instrument | Mapping[str, Any] | str, visibility: float = 1.0, **keys: Any
) -> xr.Dataset:
    """Work out the errors of one continuum channel on one baseline, in one exposure.

    Parameters
    ----------
    instrument, **keys
        A preset's name or an `Instrument`, and keys to change in it. It needs a `magnitude`.
        That and `exposure` may be given as `mag` and `seconds`, like their flags.
    visibility
        The star's own V on that baseline.

    Returns
    -------
    xarray.Dataset
        Each factor in turn, then ``vis2_error``, and ``phase_error`` and ``closure_error`` in
        degrees, without calibration; and each of those ``_calibrated``.

    Examples
    --------
    >>> found = exposure("spica-hr", 0.7, magnitude=4.8, telescopes=6, exposure="10 min")
    >>> round(found["vis2_error"].item(), 3)
    0.055
    """
    own = as_instrument(instrument).replace(**keys)
    if not 0 < visibility <= 1:
        raise InputError(f"visibility = {visibility:g} must be above 0 and at most 1.")
    if own.magnitude is None or own.resolving_power is None:
        raise InputError("an exposure needs a magnitude, and a preset or a resolving_power.")
    wavelength, preset = _wavelength(own), PRESETS.get(own.preset or "")
    if own.zero_point is None and not R_BAND[0] <= wavelength <= R_BAND[1]:
        raise InputError("these wavelengths are far from R, so the magnitude needs a zero_point.")
    if preset and own.telescopes not in preset.telescopes:
        warn(diagnostic("cannot_combine", instrument=own.preset, telescopes=own.telescopes))
    tracker = limit_of(own, TRACKER)
    if tracker and tracker.band == own.magnitude_band:
        seen_by_tracker = correlated_magnitude(own.magnitude, visibility)
        warn(*tracker.exceeded(own, seen_by_tracker, tracker.band))
    _ = own.frames  # it refuses a frame_time that is longer than the exposure
    width, vis2 = LIGHT_KMS / own.resolving_power / own.sampling, np.array([visibility**2])
    seen = counts(own, np.array([width]), np.ones(1))
    noise, frames = FringeNoise.of(own, seen), seen.frames
    each = frames.number * own.telescopes
    warn_if_saturated(own, frames)
    incident = (own.zero_point or R_ZERO_POINT) * 10 ** (-0.4 * own.magnitude) * width
    incident *= own.area or 0
    error = math.sqrt(noise.variance(vis2).item())
    phase = math.degrees(math.sqrt(noise.phase_variance(vis2).item()))
    floored = math.hypot(phase, own.phase_floor)
    rippled = math.hypot(floored, own.phase_ripple)
    relative = math.hypot(vis2_calibration(own), own.vis2_scatter, own.vis2_ripple, own.vis2_bias)
    calibrated = math.hypot(error, own.vis2_floor, relative * visibility**2)
    rows = {
        "wavelength": ("wavelength", wavelength, "Å"),
        "channel_width": ("channel", wavelength * width / LIGHT_KMS, "Å"),
        "area": ("area of one telescope", own.area, "m²"),
        "incident": ("photons on it, above the atmosphere", incident, "/s"),
        "atmosphere": ("× atmosphere", own.atmosphere, ""),
        "strehl": ("× Strehl ratio", own.strehl, ""),
        "transmission": ("× transmission", own.transmission, ""),
        "field_share": ("× share that is not split off", own.field_share, ""),
        "quantum_efficiency": ("× quantum efficiency", own.quantum_efficiency, ""),
        "detected": ("= photons detected", incident * own.throughput, "/s"),
        "frame_time": ("× frame time", frames.seconds, "s"),
        "fringe_share": ("× share in the fringes", own.fringe_share, ""),
        "fringe_photons": ("= photons in a frame's fringes", seen.fringes.item() / each, ""),
        "photometry_photons": ("photons in its photometry", seen.photometry.item() / each, ""),
        "frames": ("frames", frames.number, ""),
        "read_noise": ("read noise", frames.read_noise, "e/pixel"),
        "added_variance": (
            "variance from reads and background", seen.fringe_noise.item() / frames.number, "/frame"
        ),
        "peak": ("fullest pixel", frames.peak, "e"),
        "system_visibility": ("contrast of a point", own.visibility * own.tracker_visibility, ""),
        "vis2_error": ("error of V²", error, ""),
        "phase_error": ("error of the phase", phase, "deg"),
        "closure_error": ("error of a closure phase", 3**0.5 * phase, "deg"),
        "vis2_error_calibrated": ("with calibration: V²", calibrated, ""),
        "phase_error_calibrated": ("with calibration: phase", rippled, "deg"),
        "closure_error_calibrated": (
            "with calibration: closure phase",
            math.hypot(3**0.5 * floored, own.closure_calibration), "deg",
        ),
    }  # fmt: skip
    attrs = {
        "instrument": own.preset or "the instrument",
        "magnitude": own.magnitude,
        "magnitude_band": own.magnitude_band or ("" if own.zero_point else "R"),
        "visibility": visibility,
        "telescopes": own.telescopes,
        "seconds": own.exposure,
    }
    return xr.Dataset(
        {k: ((), v, {"long_name": about, "units": unit}) for k, (about, v, unit) in rows.items()},
        attrs=attrs,
    )
