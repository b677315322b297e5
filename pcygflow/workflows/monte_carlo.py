"""Whether fits to simulated data scatter as the Fisher matrix forecasts."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pcygflow.compute.cluster import ClientSource
from pcygflow.compute.execute import map_rows
from pcygflow.constants import Array
from pcygflow.data.planned import Schedule, of_method
from pcygflow.data.terms import METHODS
from pcygflow.diagnostic import keep, keeps_diagnostics
from pcygflow.errors import InputError
from pcygflow.inference.factorise import invert
from pcygflow.inference.least_squares import minimise
from pcygflow.inference.likelihood import Likelihood
from pcygflow.inference.parameters import ANGULAR_DIAMETER, FreeParameters, angular_diameter
from pcygflow.inference.priors import Prior
from pcygflow.models.base import Values
from pcygflow.sky.night import Night
from pcygflow.studies.includes import includes, lower_bound
from pcygflow.studies.study import Study
from pcygflow.text import PathLike
from pcygflow.workflows.likelihood import of_planned
from pcygflow.workflows.planning.scheduling import (
    schedule_at_baselines,
    schedule_of,
    warn_of_saturation,
)

SCATTER_TOLERANCE = 0.1
BIAS_TOLERANCE = 0.25  # in forecast errors
FAILURE_TOLERANCE = 0.02
MOST_DRAWS = 1000


def _of_method(like: Likelihood, method: str) -> Likelihood:
    return replace(like, observations=of_method(like.observations, method))


def _planned(study: Study, schedule: Schedule, values: Values) -> Likelihood:
    """Return the likelihood of the night and of the data in hand, which are simulated anew too."""
    like = of_planned(study, schedule, values, phase=True)
    in_hand = [*study.in_hand.observations, *study.in_hand.planned(like.solver, values)]
    return replace(like, observations=[*like.observations, *in_hand])


def _with_diameter_drawn(
    free: FreeParameters, truth: Array, rng: np.random.Generator
) -> FreeParameters:
    """Measure the true model's angular diameter anew, if there is a prior on that."""
    if not free.diameter_prior:
        return free
    sigma = free.diameter_prior.sigma
    measured = rng.normal(angular_diameter(free.model, free.values(truth)), sigma)
    return replace(free, priors=free.priors | {ANGULAR_DIAMETER: Prior(sigma, measured)})


def _drawn(free: FreeParameters, rng: np.random.Generator) -> Array:
    """Draw a true model from the priors, cut off where the model's limits are."""
    has_prior = free.weights > 0
    mean = np.where(has_prior, free.means, free.start)
    spread = has_prior / np.where(has_prior, free.weights, 1)
    low, high = free.bounds
    for _ in range(MOST_DRAWS):
        truth: Array = mean + spread * rng.standard_normal(mean.size)
        if ((low <= truth) & (truth <= high)).all():
            with contextlib.suppress(InputError):
                free.model.check(free.values(truth))
                return truth
    raise InputError("the priors lie almost wholly outside the model's limits. Narrow them.")


def _trials(
    study: Study, schedule: Schedule, free: FreeParameters, seed: int, numbers: Array
) -> Array:
    """Return the truths, estimates and errors along (trial, those three, method, parameter).

    The last two are NaN where a fit did not converge.
    """
    found = np.full((len(numbers), 3, len(METHODS), len(free.names)), np.nan)
    truth, methods = free.start, list[Likelihood]()
    for row, number in zip(found, numbers, strict=True):
        rng = np.random.default_rng([seed, int(number)])
        if free.priors:
            truth, methods = _drawn(free, rng), []
        row[0] = truth
        if not methods:
            try:
                planned = _planned(study, schedule, free.values(truth))
            except InputError:
                continue
            # Each fit keeps the mesh that made its data.
            planned = replace(planned, reference=truth, kept_solver=planned.solver)
            planned = replace(planned, free=_with_diameter_drawn(free, truth, rng))
            methods = [_of_method(planned, method) for method in METHODS]
        for column, like in enumerate(methods):
            solution = minimise(like.simulate(truth, rng), truth)
            if solution.converged:
                row[1:, column] = solution.point, np.sqrt(np.diag(solution.covariance))
    return found


def _forecast(like: Likelihood) -> Array:
    """Return the errors along (method, parameter)."""
    fisher = np.array([_of_method(like, method).fisher() for method in METHODS])
    sigma = np.sqrt(invert(0 * fisher, fisher, chosen=tuple(range(len(like.names)))))
    if np.isnan(sigma).any():
        raise InputError("the parameters are too degenerate to have a forecast. Fix some of them.")
    return np.asarray(sigma)


def _judged(trials: xr.Dataset) -> xr.Dataset:
    """Add how the estimates scatter, and whether that is as forecast."""
    count, seen = trials.sizes["trial"], np.isfinite(trials["forecast"])
    miss = trials["estimate"] - trials["truth"]
    failed = trials["estimate"].isnull().any("param").mean("trial")
    scatter = miss.where(seen, 0).std("trial", ddof=1).where(seen)
    covered = (abs(miss) <= trials["error"]).where(miss.notnull()).mean("trial").where(seen)
    ratio = scatter / trials["forecast"]
    bias = (miss.mean("trial") / trials["forecast"]).where(seen)

    tolerance = max(SCATTER_TOLERANCE, 3 / math.sqrt(2 * count))
    unbiased = abs(bias) <= max(BIAS_TOLERANCE, 3 / math.sqrt(count))
    holds = ~seen | ((abs(ratio - 1) <= tolerance) & unbiased & (failed <= FAILURE_TOLERANCE))
    added = {"failed": failed, "scatter": scatter, "covered": covered, "ratio": ratio}
    return trials.assign(added | {"bias": bias, "holds": holds}).assign_attrs(tolerance=tolerance)


@keeps_diagnostics
def monte_carlo(
    study: Study | PathLike,
    night: Night | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    trials: int = 500,
    seed: int = 0,
    client: ClientSource = None,
    progress: bool = True,
) -> xr.Dataset:
    """Simulate and fit one model many times, and set the scatter beside the forecast.

    Each fit starts from the truth and is bounded only by the model's limits, so this tests the
    linear approximation, not the search for the right minimum. If the study has priors or
    departures, each trial's true model is drawn from them, and they are fitted too. A model that
    is not round also has differential phases, and in a night closure phases.

    Parameters
    ----------
    study, night, at, seed
        As in `simulate`. With no night, there is one exposure at each of the study's baselines.
    trials
        How many data sets to fit.
    client, progress
        As in `sweep`.

    Returns
    -------
    xarray.Dataset
        Along (``technique``, ``param``): ``forecast``, ``scatter``, their ``ratio``, the mean
        ``bias`` in forecast errors, and whether the forecast ``holds``. It does if the scatter is
        within 10% and the bias within 0.25, or within three sampling errors if that is more, and
        at most 2% of the fits ``failed``. Also each trial's ``estimate`` and ``error``, the share
        of trials whose error ``covered`` the ``truth``, and the ``centre`` of the priors.
    """
    study = Study.load(study)
    if not 10 <= trials <= 10**6:
        raise InputError(f"trials = {trials:,} must be from 10 to 1,000,000.")
    if seed < 0:
        raise InputError(f"seed = {seed} must not be negative.")
    values, names = study.point(at), list(study.adjustable)
    study = study.replace(parameters={name: values[name] for name in study.fixed})
    schedule = schedule_of(study, night) if night else schedule_at_baselines(study)
    like = _planned(study, schedule, values)
    warn_of_saturation(schedule, like.observations)
    sigma = _forecast(like)[:, : len(names)]
    centre = np.array([values[name] for name in names])
    if not study.departures:
        keep(*lower_bound((sigma / np.abs(centre).clip(1e-300)).ravel()))

    shared = schedule, replace(like.free, within_ranges=False), seed
    running: dict[str, Any] = {"label": "monte-carlo", "client": client, "progress": progress}
    found = map_rows(
        _trials, study, shared, np.arange(trials), cost=30 * study.model._cost, **running
    )
    truths, estimates, errors = found[..., : len(names)].swapaxes(0, 1)

    variables = {
        "estimate": (("trial", "technique", "param"), estimates),
        "error": (("trial", "technique", "param"), errors),
        "forecast": (("technique", "param"), sigma),
        "centre": ("param", centre),
        "truth": (("trial", "param"), truths[:, 0]) if study.priors else ("param", centre),
    }
    units = [study.parameter(name).unit for name in names]
    labels = {"technique": list(METHODS), "param": names, "unit": ("param", units)}
    calibrated = any(part.systematics for part in like.observations)
    noise = "photon noise" + " and calibration" * calibrated
    attrs = {
        "photons": schedule.setups.own.spectrograph.continuum_photons,
        "seed": seed,
        "includes": includes(noise, like.free.priors, in_hand=bool(study.in_hand)),
    }
    return _judged(xr.Dataset(variables, labels, attrs))
