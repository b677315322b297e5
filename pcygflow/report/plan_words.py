"""What a plan or a forecast found, in sentences: the answer, the night, and what would help."""

from typing import Any

import numpy as np
import xarray as xr

from pcygflow.diagnostic import notes_of
from pcygflow.report.sky_tables import night_notes
from pcygflow.sky import spans
from pcygflow.studies.includes import in_a_row
from pcygflow.workflows.planning.diagnostics import REAL_GAIN
from pcygflow.workflows.planning.error_bars import BETTER_MODEL, MORE_TIME, PERFECT_CALIBRATION

# These are named last: they are not the wind's, and their errors are the least tested.
OF_THE_STAR = "teff", "reddening", "blocking", "vsini", "v_macro"
MOST_HELPED = 3
WORTH_IT = 0.95  # a change has to cut the error to this share of itself


def figures(value: float) -> str:
    """Write a number to three figures, with no exponent unless it is tiny or huge.

    >>> figures(12.0), figures(0.031249), figures(1234.5), figures(3e-7)
    ('12.0', '0.0312', '1,230', '3.00e-07')
    """
    return f"{float(f'{value:.3g}'):,.0f}" if 99.95 <= abs(value) < 1e6 else f"{value:#.3g}"


def error_in_words(sigma: float, share: float, unit: str) -> str:
    """Write an error as a share of its value or, if that is not finite, in its unit."""
    if np.isfinite(share):
        return f"{figures(100 * share)}%"
    return f"{figures(sigma)} {unit}".strip() if np.isfinite(sigma) else "-"


def reference(one: xr.Dataset) -> float:
    """Return the value of which a target's errors are shown as shares; 0 for an angle."""
    return 0.0 if one["unit"] == "deg" else float(one["value"])


def in_words(one: xr.Dataset, sigma: Any) -> str:
    """Write one target's error as a share of its value, if it has a value. A dash is no measure."""
    sigma, value = float(sigma), reference(one)
    return error_in_words(sigma, sigma / value if value else np.nan, one["unit"].item())


def each_target(ranked: xr.Dataset) -> list[xr.Dataset]:
    """Return the best option's results for each target."""
    return [ranked.isel(option=0, param=place) for place in range(ranked.sizes["param"])]


def _verdict(one: xr.Dataset) -> str:
    sigma, alone, name = one["sigma_median"], one["sigma_spectroscopy_median"], one["param"].item()
    who = f"Best: {one['option'].item()}" if "uses" in one else "These data"
    if not np.isfinite(sigma):
        return f"{who} cannot measure {name}."
    said = f"{who} would measure {name} to {in_words(one, sigma)}"
    if reference(one) > 0:
        absolute = f"{figures(float(sigma))} {one['unit'].item()}".strip()
        said += f" ({absolute})"
    if not one.attrs.get("has_fringes", 1):
        rival = ""
    elif not (one.attrs.get("compared_with", "spectroscopy") or one.attrs.get("in_hand")):
        rival = "; no spectrum was given to compare with"
    elif np.isfinite(alone):
        rival = f"; without fringes it is {in_words(one, alone)} (R = {float(one['r_median']):.2f})"
    else:
        rival = "; without fringes it cannot be measured"
    return f"{said}, limited by {one['limited_by'].item()}{rival}."


def _little_gain(ranked: xr.Dataset) -> list[str]:
    """Say plainly which targets the fringes hardly help, and what they do help."""
    idle = ranked["param"][ranked["r_median"][0] > REAL_GAIN].to_numpy().tolist()
    if not (idle and "r_of_each" in ranked and ranked.attrs.get("has_fringes", 1)):
        return []
    gains = ranked["r_of_each"].to_series().drop(idle).sort_values()
    by_interest = sorted(gains.items(), key=lambda pair: pair[0] in OF_THE_STAR)
    helped = [f"{name} (R = {r:.2f})" for name, r in by_interest if r <= REAL_GAIN]
    said = f"Interferometry adds little to {in_a_row(idle)}"
    if not helped:
        return [f"{said}, or to any other parameter."]
    return [f"{said}. It does help {in_a_row(helped[:MOST_HELPED])}."]


def _what_is_counted(ranked: xr.Dataset) -> list[str]:
    """Name the data on both sides of R; or if none is in hand, say what a spectrum would do."""
    if ranked.attrs.get("in_hand"):
        return [f"With fringes or without, it counts {ranked.attrs['in_hand']}."]
    if "r_with_spectrum" not in ranked:
        return []
    each = [
        f"{one['param'].item()} to {in_words(one, one['sigma_with_spectrum'])} with "
        f"R = {float(one['r_with_spectrum']):.2f}"
        for one in each_target(ranked)
    ]
    spectrum = ranked["sigma_with_spectrum"].attrs["spectrum"]
    return [f"No data in hand are counted. An ordinary {spectrum} would give {in_a_row(each)}."]


def answer(ranked: xr.Dataset) -> list[str]:
    """Give the result for each target, how much it gains, and on what."""
    return [*map(_verdict, each_target(ranked)), *_little_gain(ranked), *_what_is_counted(ranked)]


def _with_floor(ranked: xr.Dataset) -> list[str]:
    """Say what the errors would be with ASPRO 2's kind of calibration error."""
    if "sigma_channel_floor" not in ranked:
        return []
    each = (
        f"{one['param'].item()} to {in_words(one, one['sigma_channel_floor'])}"
        + f", with R = {float(one['r_channel_floor']):.3f} instead of {float(one['r_median']):.3f}"
        * bool(np.isfinite(one["sigma_spectroscopy_median"]))
        for one in each_target(ranked)
        if np.isfinite(one["sigma_channel_floor"])
    )
    opening = (
        "If the calibration error of V² were independent in each channel, as ASPRO 2 has it "
        "(vis2_floor in place of vis2_calibration), it would measure"
    )
    return [f"{opening} {listed}."] if (listed := "; ".join(each)) else []


def _over_angles(one: xr.Dataset) -> list[str]:
    """Say how the central model's error depends on an unknown position angle."""
    errors: Any = one["sigma_at_angle"].to_series().dropna()
    if not np.isfinite(errors.min()):
        return []
    ends = (f"{in_words(one, errors[at])} at {at:g}°" for at in (errors.idxmin(), errors.idxmax()))
    return [
        f"For {one['param'].item()} in the central model, the error runs from {' to '.join(ends)}."
    ]


def _over_shifts(one: xr.Dataset) -> list[str]:
    """Say how the central model's error and R depend on the channels, if they do much."""
    errors, r = one["sigma_at_shift"].to_numpy(), one["r_at_shift"].to_numpy()
    fine = float(one["r_well_sampled"])
    r_moves = min(*r, fine) < WORTH_IT**2 * max(*r, fine) - 0.001
    if not np.isfinite(errors).all() or (errors.min() > WORTH_IT * errors.max() and not r_moves):
        return []
    said = (
        f"For {one['param'].item()} in the central model, the error runs from "
        f"{in_words(one, errors.min())} to {in_words(one, errors.max())}"
    )
    if r_moves:
        said += f", and R from {r.min():.3f} to {r.max():.3f}. Finely sampled, R is {fine:.3f}"
    return [f"{said}."]


def verdicts(ranked: xr.Dataset) -> list[str]:
    """Give the `answer`, with all that it depends on."""
    notes, tied = answer(ranked), int((ranked["rank"] == 1).sum()) - 1
    if ranked.attrs.get("compared_with") and ranked.attrs.get("has_fringes", 1):
        notes.append(f"The side without fringes has {ranked.attrs['compared_with']}.")
    if tied:
        notes.append(
            f"{tied:,} more {'sets tie' if tied > 1 else 'set ties'} with it: the grid's models "
            "differ by more than these sets do."
        )
    notes += _with_floor(ranked)
    if "sigma_at_angle" in ranked:
        opening = "The study gives no position_angle, so the models have every angle."
        ranges = [sentence for one in each_target(ranked) for sentence in _over_angles(one)]
        notes.append(" ".join([opening, *ranges]))
    if "sigma_at_shift" in ranked:
        opening = "The channels are coarse, so it matters where the line falls among them."
        if ranges := [sentence for one in each_target(ranked) for sentence in _over_shifts(one)]:
            notes.append(" ".join([opening, *ranges]))
    if any(1 < one["relative_error"] < np.inf for one in each_target(ranked)):
        notes.append("An error over 100% only means that these data hardly constrain the target.")
    notes.append(ranked.attrs["includes"])
    if ranked.attrs.get("known"):
        notes.append(ranked.attrs["known"])
    return [*notes, *notes_of(ranked)]


def night_in_words(planned: xr.Dataset) -> list[str]:
    """Say how the best set's time is spent, and which sets have none."""
    attrs, count = planned.attrs, planned.attrs["exposures"]
    nights = f"{attrs['nights']} nights of " * (attrs["nights"] > 1)
    used, short = attrs.get("hours_used", 0), ""
    if used < attrs.get("hours_asked", 0) - 0.005:
        short = f"Only {used:.2f} h of that can be observed. "
    spent = (
        f"{nights}{attrs['night']}, with {attrs['brightness']}. {short}Calibrators take "
        f"{attrs['calibrators']:.0%} of the time, which leaves "
        f"{count} exposure{'s' * (count > 1)} of {attrs['exposure_seconds'] / 60:.3g} minutes"
        + " a night"
        * bool(nights)
    )
    hours = spans.in_words(list(zip(planned["start"].values, planned["end"].values, strict=True)))
    window = f"{'-'.join(attrs['stations'])} has the star at the hour angles {hours}."
    return [f"{spent}.", window, *night_notes(planned), *filter(None, [attrs["left_out"]])]


def advice(one: xr.Dataset) -> str:
    """Say which source limits a target, and what would help."""
    name, largest, sigma = one["param"].item(), one["limited_by"].item(), one["sigma_median"]
    if not np.isfinite(sigma):
        return f"Nothing here measures {name}."
    changed = one["sigma_if"].to_series().dropna().sort_values()
    useful = changed[changed < WORTH_IT * float(sigma)]
    words = f"For {name}, the limit comes from {largest}. "
    if len(useful):
        gains = [f"{change} ({in_words(one, error)})" for change, error in useful.items()]
        words += f"What would help: {', '.join(gains)}."
    else:
        words += f"No one of these changes gains {1 - WORTH_IT:.0%}."
    if idle := [c for c in (MORE_TIME, PERFECT_CALIBRATION) if c in changed and c not in useful]:
        words += f" Little is gained by {' or '.join(idle)}." * bool(len(useful))
    if BETTER_MODEL in useful or largest == "departures":
        words += " Another line or band can separate the departures from the target"
        words += ": add an --instrument." if "uses" in one else "."
    return words
