"""Whether a study's result survives finer numerics and other physical assumptions."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from pcygflow.compute.cluster import ClientSource
from pcygflow.compute.execute import map_rows, using
from pcygflow.constants import Array
from pcygflow.data.terms import METHODS
from pcygflow.diagnostic import Diagnostic, diagnostic, keeps_diagnostics, silencing, warn
from pcygflow.errors import InputError
from pcygflow.inference.partition import Names, Partition
from pcygflow.reductions.baselines import baseline_dims
from pcygflow.reductions.information import ratio
from pcygflow.reductions.quantiles import medians, quantiles_over_models
from pcygflow.studies.study import Study
from pcygflow.sweeps.tasks import Failure, attempt
from pcygflow.text import PathLike
from pcygflow.workflows.checking.sampled import (
    by_method,
    exposure_for,
    included,
    sample_of,
    sets_for,
    stacked,
)
from pcygflow.workflows.checking.shifts import shifts
from pcygflow.workflows.checking.variants import HALVED, Variant, variants_of

NUMERICAL_TOLERANCE = 0.02
SECOND_STUDY = "the second study"
STEP_FACTORS = (3, 10, 30, 100, 300, 1000)  # tried in turn for a noisy model


def _variances(
    study: Study, variants: list[Variant], sets: Partition, exposure: float, points: Array
) -> Array:
    """Return them along (model, variant, 1 + baseline), spectroscopy's first; NaN for a failure."""
    found = np.full((len(points), len(variants), 1 + study.vectors.size), np.nan)
    for column, variant in enumerate(variants):
        for row, point in enumerate(points):
            if not isinstance(terms := attempt(variant.study, point, variant.terms), Failure):
                found[row, column] = sets.volume(study.prior, stacked(terms, exposure))
    return found


def _usable(variances: Array) -> Any:
    return ~np.isnan(variances).any(axis=-1) & np.isfinite(variances).any(axis=-1)


def _steady(whole: Array, halved: Array, models: int) -> bool:
    """Tell whether at least so many models are usable, and halving the steps moves none of them."""
    usable = _usable(whole)
    close = np.allclose(halved[usable], whole[usable], rtol=NUMERICAL_TOLERANCE, atol=0)
    return bool(close and usable.sum() >= max(models, 1))


def _larger_steps(
    study: Study, whole: Array, halved: Array, solve: Callable[[list[Variant]], Array]
) -> str:
    """Return, as a study's line, the least steps that a noisy model needs; else nothing.

    Noise passes for information, and fades as the steps grow. Truncation does the opposite, so no
    larger steps are steady where that is the fault.
    """
    if _steady(whole, halved, models := _usable(whole).sum()):
        return ""
    given = {name: study.model.step(name, study.centre) for name in study.adjustable}
    given |= study.numerics.steps
    for factor in STEP_FACTORS:
        steps = {name: float(f"{factor * step:.1g}") for name, step in given.items()}
        try:
            wider = study.replace(numerics={"steps": steps})
        except InputError:  # they are wider than a study may have
            break
        found = solve([Variant("", "numerics", wider, share) for share in (1, 0.5)])
        if _steady(found[:, 0], found[:, 1], models):
            return f"steps = {{ {', '.join(f'{k} = {step:g}' for k, step in steps.items())} }}"
    return ""


def noise_advice(larger_steps: str) -> str:
    """Say what to do about a noisy model."""
    return (
        "The model is noisy at these steps, which spoils its derivatives. Larger steps are steady: "
        f"put {larger_steps} in [numerics], and check again."
    )


def _biases(study: Study, found: Array, best: dict[Any, Any], absolute: bool) -> xr.Dataset:
    """Label what `shifts` returned, and take its medians at the `best` baseline."""
    dims = "model", "alternative", "target"
    shift, error = (by_method(study, found[:, :, k].swapaxes(-1, -2), *dims) for k in range(2))
    result = xr.Dataset()
    for method, moved, sigma in zip(METHODS, shift, error, strict=True):
        result[f"shift_{method}"] = moved
        pull = ratio(abs(moved), sigma) if absolute else moved * np.nan
        pair = xr.Dataset({f"shift_median_{method}": moved, f"pull_{method}": pull})
        result.update(medians(pair.isel(best, drop=True, missing_dims="ignore")))
    return result


def _passing_the_error(checked: xr.Dataset) -> Iterator[Diagnostic]:
    """Say which alternatives shift a target by more than its error, if any do."""
    if "alternative" not in checked.dims:
        return
    worst = checked[[f"pull_{method}" for method in METHODS]].to_array().max(["variable", "target"])
    pulls = {one["alternative"].item(): one.item() for one in worst[worst > 1]}
    if pulls:
        named = [f"{name} ({pull:,.1f} times)" for name, pull in pulls.items()]
        yield diagnostic("physics_shifts", pulls=pulls, named=named)


def _changes(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the median and the greatest, over models, of the largest change at any baseline."""
    given = values.isel(variant=0, drop=True)
    change = (
        abs(ratio(values, given) - 1)
        .where(values != given, 0)
        .max(baseline_dims(values), skipna=False)
    )
    median, greatest = quantiles_over_models(change, [0.5, 1]).transpose().drop_vars("quantile")
    return median, greatest


@keeps_diagnostics
def check(
    study: Study | PathLike,
    target: Names | None = None,
    nuisance: Names | None = None,
    *,
    sample: int = 24,
    seed: int = 0,
    exposure: float | None = None,
    truth: Study | PathLike | None = None,
    client: ClientSource = None,
    progress: bool = True,
) -> xr.Dataset:
    """Repeat a sample of the grid changing one numerical or physical choice at a time.

    Parameters
    ----------
    study, client, progress
        As in `sweep`.
    target, nuisance
        As in `merit`. The target is by default ``mdot``, or else the first adjustable parameter.
    sample, seed
        How many models to draw, and with which seed.
    exposure
        As in `expose`. Priors need it, and so does comparing a shift with its error bar.
    truth
        A second study that might be the truth, besides the model's own alternatives.

    Returns
    -------
    xarray.Dataset
        ``merit`` and interferometry's ``sigma`` along (model, variant, baseline). By variant:
        ``change_median`` and ``change_max``, of each model's largest relative change in R, and
        ``sigma_change_median``; ``r_best`` and ``best_baseline``, where the median R is least; and
        ``n_used``. The attribute ``converged`` says whether every numerical change is within 2%.
        If spectroscopy is ``blind`` to a target, R is 0 and the variance is judged in its place.
        For a noisy model, ``larger_steps`` is the line of [numerics] that steadies it.

        ``shift_spectroscopy`` and ``shift_interferometry``, along (model, alternative, target) and
        the baselines, are the fitted value less the true one if an alternative were the truth, to
        first order. ``shift_median_*`` are their medians at the best baseline, and ``pull_*`` the
        median sizes in error bars. It warns where that passes 1.
    """
    study = Study.load(study)
    sets = sets_for(study, target, nuisance)
    photons, variants = exposure_for(study, exposure), list(variants_of(study))
    others = [variant for variant in variants if variant.kind == "physics"]
    if truth is not None:
        others.append(Variant(SECOND_STUDY, "physics", Study.load(truth)))
        if others[-1].study.model.is_round and not study.model.is_round:
            raise InputError("the truth is round, and the study is not. Give it the geometry too.")
    points, cost = sample_of(study, sample, seed), 10 * study.model._cost
    with (
        using(client, cost * len(points), quiet=not progress) as running,
        silencing("large_step"),  # it asks for those
    ):
        options: dict[str, Any] = {"client": running, "progress": progress, "cost": cost}
        shared = sets, photons or 1.0

        def solve(variants: list[Variant], label: str = "larger steps") -> Array:
            return map_rows(_variances, study, (variants, *shared), points, label=label, **options)

        found = solve(variants, "check")
        halved = [variant.label for variant in variants].index(HALVED)
        larger = _larger_steps(study, found[:, 0], found[:, halved], solve)
        moved = map_rows(shifts, study, (others, *shared), points, label="shifts", **options)
    alone, both = by_method(study, found, "model", "variant")
    both = both.assign_coords(
        variant=[variant.label for variant in variants],
        kind=("variant", [variant.kind for variant in variants]),
    )
    r, sigma, blind = ratio(both, alone), both**0.5, np.isinf(found[:, 0, 0]).any()
    if r.isel(variant=0).isnull().all():
        cause = noise_advice(larger) if larger else "Each fails or is ill-conditioned."
        raise InputError(f"no model of the sample is usable. {cause}")
    typical, greatest = _changes(both if blind else r)
    median = medians(xr.Dataset({"r": r, "variance": both}))
    judged, fringes = median["variance" if blind else "r"], baseline_dims(r)
    result = xr.Dataset(
        {
            "merit": r,
            "sigma": sigma,
            "change_median": typical,
            "change_max": greatest,
            "sigma_change_median": _changes(sigma)[0],
            "r_best": median["r"].min(fringes, skipna=False),
            "best_baseline": judged.min(fringes[1:]).idxmin("baseline"),
            "n_used": r.notnull().all(fringes).sum("model"),
        }
    )
    numerical = result["change_max"].where(result["kind"] == "numerics", 0)
    converged = (numerical <= NUMERICAL_TOLERANCE).all() and not larger
    if others:
        best: Any = judged.isel(variant=0, drop=True).fillna(np.inf).argmin(fringes)
        result = result.assign(_biases(study, moved, best, photons is not None)).assign_coords(
            alternative=[other.label for other in others],
            target=list(sets.targets),
            value=("target", [study.centre.get(name, 0.0) for name in sets.targets]),
            unit=("target", [study.parameter(name).unit for name in sets.targets]),
        )
    warn(*_passing_the_error(result))
    facts = {"converged": int(converged), "blind": int(blind), "larger_steps": larger}
    return result.assign_attrs(sets.attrs, **facts, includes=included(study, sets.free))
