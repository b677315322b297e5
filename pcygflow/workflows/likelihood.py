"""A study's likelihood, for data that exist or for a night that is planned."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pcygflow.data.planned import Schedule, of_method
from pcygflow.diagnostic import warn
from pcygflow.errors import InputError
from pcygflow.inference.likelihood import Likelihood
from pcygflow.models.base import Values
from pcygflow.sky.night import Night
from pcygflow.studies.by_file import ByFile, PerFile
from pcygflow.studies.data import Data, DataOptions, Ranges, Sources, not_among
from pcygflow.studies.free import free_parameters, likelihood_of, of_the_model, with_priors
from pcygflow.studies.prior_diagnostics import prior_diagnostics
from pcygflow.studies.study import Study
from pcygflow.studies.velocities import mixed_frames, moved
from pcygflow.text import PathLike
from pcygflow.workflows.planning.scheduling import schedule_of


def of_planned(study: Study, schedule: Schedule, values: Values, *, phase: bool) -> Likelihood:
    """Return the likelihood of all that a schedule would record of one model, with no noise."""
    observations = schedule.observations(study.solver(values), values, phase=phase)
    return likelihood_of(study, observations, free_parameters(study, values))


def with_known_files(study: Study, data: Data) -> Data:
    """Add the real spectra that a study has in hand. One that it only describes has no values."""
    known = not_among(study.in_hand.observations, data.observations)
    files = list(dict.fromkeys(part.file for part in known))
    notes = [f"{file}: it is used too, as the study knows it." for file in files]
    return Data(known + data.observations, files + data.files, notes + data.notes)


def of_data(
    study: Study,
    data: Data,
    *,
    prior: Mapping[str, Any] | None,
    offset: Mapping[Any, Any] | None,
    velocity: float,
    fit_velocity: bool,
    within_grid: bool,
) -> Likelihood:
    """Return the likelihood of data that were read. The study holds the priors on its model."""
    study = study.covering_channels(part.pixels for part in data.observations)
    offsets = ByFile("offset", offset, data.files)
    free = replace(free_parameters(study), within_ranges=within_grid)
    observations, free = moved(
        data.observations, free, offsets, velocity, fit_velocity=fit_velocity
    )
    in_study = of_the_model(study, prior)
    free = free.with_priors({k: given for k, given in (prior or {}).items() if k not in in_study})
    warn(*mixed_frames(observations, offsets))
    return likelihood_of(study, observations, free)


def likelihood(
    study: Study | PathLike,
    oifits: Sources = (),
    spectrum: Sources = None,
    *,
    night: Night | None = None,
    snr: PerFile[float] = None,
    resolving_power: PerFile[float] = None,
    continuum: PerFile[int] = None,
    mask: PerFile[Ranges] = None,
    visibilities: PerFile[str] = None,
    insname: PerFile[str] = None,
    phase: bool = True,
    offset: Mapping[Any, Any] | None = None,
    prior: Mapping[str, Any] | None = None,
    velocity: float = 0.0,
    fit_velocity: bool = False,
    within_grid: bool = True,
) -> Likelihood:
    """Return the likelihood of a study's free parameters, for a sampler or an optimiser.

    Parameters
    ----------
    study
        As in `sweep`.
    oifits, spectrum
        Data that exist, as `fit` takes them. The files in the study's ``[known]`` count too.
    night
        A night on which all the stations observe at once, as in `simulate`. Its data are those of
        the central model with no noise, and come after any that exist. A spectrum that
        ``[known]`` describes comes with them.
    snr, resolving_power, continuum, mask, visibilities, insname, offset, velocity, fit_velocity
        How to treat the data that exist, as in `fit`.
    phase
        False leaves out the phases of a model that is not round.
    prior, within_grid
        As in `fit`.

    Returns
    -------
    Likelihood
        It predicts, scores and simulates data, and gives the Fisher matrix. It can be pickled.

    Examples
    --------
    >>> study = Study(
    ...     {"diameter": [0.5, 0.9]},
    ...     model={"kind": "uniform_disc"},
    ...     instrument={"preset": "mircx-lr", "magnitude": 3},
    ... )
    >>> like = likelihood(study, night=Night("chara", dec=38, hours=1))
    >>> like.start
    {'diameter': 0.7}
    >>> like.log_likelihood({"diameter": 0.71}) < like.log_likelihood({"diameter": 0.7})
    True
    """
    study = Study.load(study)
    study = with_priors(study, of_the_model(study, prior))
    options = DataOptions(
        snr, resolving_power, continuum, mask, visibilities, phase=phase, insname=insname
    )
    data = with_known_files(study, study.read(oifits, spectrum, options))
    if night is not None:
        schedule = schedule_of(study, night)
        solver = study.solver(study.centre)
        planned = schedule.observations(solver, study.centre, phase=phase)
        own = of_method(planned, "interferometry") + study.in_hand.planned(solver, study.centre)
        data = data._replace(observations=[*data.observations, *own])
    if not data.observations:
        raise InputError("a likelihood needs data: give oifits, spectrum or night.")
    warn(*prior_diagnostics(study))
    return of_data(
        study,
        data,
        prior=prior,
        offset=offset,
        velocity=velocity,
        fit_velocity=fit_velocity,
        within_grid=within_grid,
    )
