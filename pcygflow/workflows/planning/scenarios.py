"""What would change the best option's error: time, calibration, priors, instruments and nights."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pcygflow.constants import Array
from pcygflow.data.terms import PHASE, VISIBILITY, information, repeated
from pcygflow.inference.campaign import FLOORED, OptionTerms
from pcygflow.reductions.information import ratio
from pcygflow.studies.study import Study
from pcygflow.sweeps.tasks import Failure, attempt
from pcygflow.workflows.planning.error_bars import (
    JOINT,
    MORE_TIME,
    PERFECT_CALIBRATION,
    Observe,
    WantedErrors,
    of_first_option,
    source_of,
)
from pcygflow.workflows.planning.ranking import quantile

SAMPLE = 9  # models; ratios of errors vary far less over a grid than the errors do
TIMES = 2.0 ** np.arange(-6, 7)
NO_PHASES = "no phases"


def sampled(study: Study, observe: Observe) -> list[OptionTerms]:
    """Return the terms of a few models that can be solved."""
    found = []
    for point in np.random.default_rng(0).permutation(study.grid.some(20 * SAMPLE)):
        if not isinstance(model_terms := attempt(study, point, observe), Failure):
            found.append(model_terms)
        if len(found) == SAMPLE:
            break
    return found


def mixed_nights(study: Study, wanted: WantedErrors, observe: Observe, nights: int) -> list[int]:
    """Give each night in turn the set that adds most to those before. `observe` has one of each."""
    sample = sampled(study, observe)
    if not sample:
        return [0] * nights
    first = np.array([information(terms, "interferometry") for terms, _ in sample])
    known = np.array([information(repeated(terms, 0), "interferometry") for terms, _ in sample])
    each_adds, chosen = first - known, list[int]()
    for _ in range(nights):
        so_far = each_adds[:, chosen].sum(axis=1, keepdims=True)
        joint = wanted.variances(first + so_far)[..., JOINT]
        chosen.append(int(np.argmin(np.median(np.where(joint > 0, joint, np.inf), axis=0))))
    return chosen


def _with_floor(ranked: xr.Dataset, wanted: WantedErrors, sample: list[OptionTerms]) -> xr.Dataset:
    """Add the best option's error and R with a floor in each channel."""
    variances = []
    for terms, _ in sample:
        worse = information(terms | {VISIBILITY: terms[FLOORED]}, "interferometry")
        variances.append(wanted.each(np.array([*of_first_option(terms), worse[0]])))
    alone, both, worse = xr.DataArray(np.stack(variances, 1), dims=("kind", "model", "param"))
    growth, r = (quantile(0.5, ratio(worse, other)) for other in (both, alone.fillna(np.inf)))
    sigma = growth.variable**0.5 * ranked["sigma_median"].variable[0]
    return ranked.assign(sigma_channel_floor=sigma, r_channel_floor=r.variable)


def _changed(wanted: WantedErrors, model_terms: OptionTerms, *, phases: bool) -> list[Array]:
    """Return each option's Fisher matrix; then the first's for the `TIMES` and each change."""
    terms = model_terms.terms
    both, photons = (information(own, "interferometry") for own in model_terms)
    longer = [information(repeated(terms, times), "interferometry")[0] for times in (*TIMES, 2)]
    fishers = [*both, *longer, photons[0]]
    if phases:
        moduli = {name: term for name, term in terms.items() if name != PHASE}
        fishers.append(information(moduli, "interferometry")[0])
    return fishers + [both[0] + added for added in wanted.sharpened(terms)]


def with_scenarios(
    ranked: xr.Dataset, wanted: WantedErrors, sample: list[OptionTerms], steps: Sequence[str] = ()
) -> xr.Dataset:
    """Add the best option's errors as they would be after each of several changes.

    The first option in the `sample` is that one, and any others are the `steps` that lead up to it.
    Each error is the median one, times the median ratio in those few models.
    """
    phases = any(PHASE in model_terms.terms for model_terms in sample)
    changes = [MORE_TIME, PERFECT_CALIBRATION, *[NO_PHASES] * phases, *wanted.sharpenings]
    variants = 1 + len(steps) + TIMES.size + len(changes)
    variances = np.full((SAMPLE, variants, len(wanted.units)), np.nan)
    for row, model_terms in zip(variances, sample, strict=False):
        row[:] = wanted.each(np.array(_changed(wanted, model_terms, phases=phases)))
    errors = xr.DataArray(variances**0.5, dims=("model", "variant", "param"))
    ratios = quantile(0.5, ratio(errors, errors[:, 0]))
    sigma = (ratios * ranked["sigma_median"].variable[0]).to_numpy()
    _, so_far, in_time, changed = np.split(sigma, np.cumsum([1, len(steps), TIMES.size]))
    added = {
        "sigma_in_time": (("time", "param"), in_time),
        "sigma_if": (("change", "param"), changed),
    }
    found = ranked.assign(added).assign_coords(time=TIMES, change=changes)
    # In a near tie these few models may differ from the grid, and the label has to match the rows.
    rows = found["sigma_if"].drop_sel(change=NO_PHASES, errors="ignore").fillna(np.inf)
    labels = found["limited_by"].to_numpy().tolist()
    labels[0] = list(map(source_of, rows["change"].to_numpy()[rows.to_numpy().argmin(axis=0)]))
    found["limited_by"] = ("option", "param"), labels
    if any(FLOORED in model_terms.terms for model_terms in sample):
        found = _with_floor(found, wanted, sample)
    if steps:
        found["sigma_so_far"] = xr.DataArray(so_far, {"step": list(steps)}, ("step", "param"))
    return found
