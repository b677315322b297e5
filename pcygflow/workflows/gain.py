"""What interferometry adds in each line of a study, with and without its departures."""

import numpy as np
import xarray as xr

from pcygflow.compute.cluster import ClientSource
from pcygflow.compute.execute import map_rows
from pcygflow.constants import Array
from pcygflow.data.terms import KNOWN, METHODS, Terms
from pcygflow.diagnostic import keeps_diagnostics
from pcygflow.errors import InputError
from pcygflow.inference.factorise import invert
from pcygflow.inference.partition import Names, Partition, without_departures
from pcygflow.reductions.information import ratio
from pcygflow.studies.study import Study
from pcygflow.sweeps.tasks import Failure, attempt, fisher_matrices
from pcygflow.text import PathLike
from pcygflow.workflows.checking.sampled import (
    by_method,
    exposure_for,
    included,
    sample_of,
    sets_for,
    stacked,
)

EXACT, DEPARTED = "taken as exact", "with departures"


def _each_line(study: Study) -> dict[str, Study]:
    """Return a study of each line alone, at the same baselines in metres, and one of them all."""
    names = list(study.model.line_names.values())
    if len(names) < 2 or study.instrument:  # an instrument has chosen its lines already
        return {" + ".join(names) or "as given": study}
    baselines = {"values": study.baselines}
    baselines |= {} if study.angles is None else {"angles": study.angles}
    bare = study.replace(baselines=baselines, known=None)
    alone = {name: bare.replace(model={"lines": [name]}) for name in names}
    return alone | {" + ".join(names): study}


def _among(whole: Study, study: Study, terms: Terms) -> Terms:
    """Give one line's matrices the rows of the `whole` study, which has more departures."""
    placing = np.equal.outer(whole.free, study.free).astype(float)
    return {name: placing @ matrices @ placing.T for name, matrices in terms.items()}


def _variances(
    whole: Study, studies: list[Study], sets: Partition, exposure: float, points: Array
) -> Array:
    """Return them along (model, line, without or with departures, target, 1 + baseline)."""
    count, kinds = len(sets.targets), 1 + bool(whole.departures)
    found = np.full((len(points), len(studies), kinds, count, 1 + whole.vectors.size), np.nan)
    exact = (*sets.targets, *without_departures(sets.nuisances))
    for row, point in enumerate(points):
        each = [attempt(study, point, fisher_matrices) for study in studies]
        every_line = each[-1]
        if isinstance(every_line, Failure):
            continue
        # The data in hand count whichever line is observed.
        known = {KNOWN: every_line[KNOWN]} if KNOWN in every_line else {}
        for column, (study, terms) in enumerate(zip(studies, each, strict=True)):
            if isinstance(terms, Failure):
                continue
            fisher = stacked(_among(whole, study, terms) | known, exposure)
            for kind, free in enumerate((exact, exact + whole.departures)[:kinds]):
                variances = invert(whole.prior, fisher, chosen=sets.rows(free))
                found[row, column, kind] = variances[:, :count].T
    return found


@keeps_diagnostics
def gain(
    study: Study | PathLike,
    target: Names | None = None,
    nuisance: Names | None = None,
    *,
    exposure: float | None = None,
    sample: int = 24,
    seed: int = 0,
    client: ClientSource = None,
    progress: bool = True,
) -> xr.Dataset:
    """Solve a sample of a study in each of its lines alone, and in all of them together.

    Parameters
    ----------
    study, target, nuisance, sample, seed, client, progress
        As in `check`.
    exposure
        As in `expose`. Every line gets the same.

    Returns
    -------
    xarray.Dataset
        Along (model, line, wind, target) and the baselines: ``merit``, which is R with the other
        targets as nuisances; and ``error_spectroscopy`` and ``error_interferometry``, as shares of
        the target's value. ``wind`` is "taken as exact" and, if the study has them, "with
        departures". The errors are NaN if the number of photons is unknown.
    """
    study = Study.load(study)
    sets, photons = sets_for(study, target, nuisance), exposure_for(study, exposure)
    if without_departures(sets.targets) != sets.targets:
        raise InputError("a departure cannot be the target here.")
    points, studies = sample_of(study, sample, seed), _each_line(study)
    shared = list(studies.values()), sets, photons or 1.0
    found = map_rows(
        _variances,
        study,
        shared,
        points,
        label="gain",
        client=client,
        progress=progress,
        cost=4 * study.model._cost,
    )
    if np.isnan(found).all():
        raise InputError(
            "no model of the sample is usable. Each fails, or has parameters with the same effect: "
            "fix one of them, or give it a prior."
        )
    alone, both = by_method(study, found, "model", "line", "wind", "target")
    values = xr.DataArray(points[:, list(sets.rows(sets.targets))], dims=("model", "target"))
    result = xr.Dataset({"merit": ratio(both, alone)})
    for method, variance in zip(METHODS, (alone, both), strict=True):
        result[f"error_{method}"] = ratio(variance**0.5, abs(values)) * (1 if photons else np.nan)
    kinds = {EXACT: without_departures(sets.free)} | (
        {DEPARTED: sets.free} if study.departures else {}
    )
    said = [included(study, fitted) for fitted in kinds.values()]
    return result.assign_coords(
        line=list(studies), wind=list(kinds), includes=("wind", said), target=list(sets.targets)
    ).assign_attrs(sets.attrs)
