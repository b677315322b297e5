"""The error bars that existing or simulated observations allow."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pcygflow.aliases import aliases
from pcygflow.compute.cluster import ClientSource
from pcygflow.constants import Array
from pcygflow.data.observation import Observation
from pcygflow.data.terms import SPECTRUM, VISIBILITY, Terms
from pcygflow.diagnostic import keeps_diagnostics, warn
from pcygflow.errors import InputError
from pcygflow.inference.campaign import OptionTerms
from pcygflow.inference.likelihood import Likelihood
from pcygflow.inference.partition import Names
from pcygflow.inference.ruling_points import ruling_points
from pcygflow.models.base import Values
from pcygflow.studies.by_file import PerFile
from pcygflow.studies.data import DataOptions, Ranges, Sources
from pcygflow.studies.free import likelihood_of
from pcygflow.studies.grid_error import grid_diagnostics
from pcygflow.studies.prior_diagnostics import prior_diagnostics
from pcygflow.studies.study import Study
from pcygflow.sweeps.tasks import Failure, attempt
from pcygflow.text import PathLike
from pcygflow.workflows.planning import orientation
from pcygflow.workflows.planning.assumptions import about_study
from pcygflow.workflows.planning.error_bars import WantedErrors, as_asked, with_what_is_known
from pcygflow.workflows.planning.ranking import rank
from pcygflow.workflows.planning.scenarios import sampled, with_scenarios
from pcygflow.workflows.planning.sources import gain_of_each


def _terms(like: Likelihood, study: Study, values: Values) -> OptionTerms:
    """Return one model's Fisher terms, as those of a plan that has one option."""
    held = replace(like, reference=like.free.point_of(values))
    nothing = dict.fromkeys((SPECTRUM, VISIBILITY), np.zeros((len(like.names),) * 2))

    def of_one_option(terms: Terms) -> Terms:
        every = nothing | terms
        return {
            name: fisher if name == SPECTRUM else fisher[None] for name, fisher in every.items()
        }

    found = OptionTerms(*map(of_one_option, held.fisher_terms()))
    return with_what_is_known(found, study, held.solver, study.stencil(values))


def _jacobian(like: Likelihood, *_: Any) -> Array:
    """Return the data's whitened derivatives at the reference point, as `attempt` calls it."""
    return like.covariance.whiten(like.solve(like.reference, slopes=True))[1:].T


def _about_data(observations: list[Observation]) -> dict[str, Any]:
    names = (Path(part.file).name for part in observations if not part.is_spectrum)
    has_spectrum = any(part.is_spectrum for part in observations)
    return {
        "instruments": ", ".join(filter(None, dict.fromkeys(names))),
        "compared_with": "the spectrum that was given" if has_spectrum else "",
        "has_fringes": int(not all(part.is_spectrum for part in observations)),
    }


@aliases(priors="prior")
@keeps_diagnostics
def forecast(
    study: Study | PathLike,
    oifits: Sources = (),
    target: Names | None = None,
    nuisance: Names | None = None,
    *,
    spectrum: Sources = None,
    snr: PerFile[float] = None,
    resolving_power: PerFile[float] = None,
    continuum: PerFile[int] = None,
    mask: PerFile[Ranges] = None,
    visibilities: PerFile[str] = None,
    relative: PerFile[bool] = None,
    insname: PerFile[str] = None,
    phase: bool = True,
    prior: Mapping[str, Any] | None = None,
    client: ClientSource = None,
    progress: bool = True,
) -> xr.Dataset:
    """Forecast over a study's grid, with the baselines, channels and errors of data files.

    The measured values are not used, except that the photon noise from `snr` follows a spectrum's
    flux, and that they set the level of a free continuum.

    Parameters
    ----------
    study, client, progress
        As in `sweep`.
    oifits, spectrum, snr, resolving_power, continuum, mask, visibilities, relative, insname
        The data, as in `fit`: fringes, spectra or both. The study's ``[known]`` counts too.
    target, nuisance, phase, prior
        As in `plan`.

    Returns
    -------
    xarray.Dataset
        The errors that `plan` gives, for one option. With no spectrum, spectroscopy's are infinite.
        With no fringes, the two methods' are the same.
    """
    study, target = as_asked(study, target, prior)
    any_angle = orientation.is_unknown(study)
    if any_angle:
        study = orientation.at_every_angle(study)

    options = DataOptions(
        snr, resolving_power, continuum, mask, visibilities, relative, phase, insname
    )
    observations = study.read(oifits, spectrum, options).observations
    if not observations:
        raise InputError("a forecast needs data: give OIFITS files, a spectrum, or both.")
    study = study.apart_from(observations)
    study = study.narrowed_to({part.pixels for part in observations})
    like = likelihood_of(study, observations)
    wanted = WantedErrors.of(study, target, nuisance)

    warn(*prior_diagnostics(study, wanted.sets), *grid_diagnostics(study, study.centre))
    centre = like.reference[: len(study.adjustable)]
    jacobian = attempt(study, centre, functools.partial(_jacobian, like))
    if not isinstance(jacobian, Failure):
        warn(*ruling_points(observations, jacobian))

    observe = functools.partial(_terms, like)
    noise = "the files' own errors"
    if any(part.systematics for part in observations):
        noise += " and the instrument's calibration"
    running = {"label": "forecast", "client": client, "progress": progress}
    found = rank(study, wanted, observe, ["these data"], noise, **running)
    sample = sampled(study, observe)
    found = with_scenarios(found, wanted, sample)
    found.update(gain_of_each(found, wanted, sample))
    if any_angle:
        found.update(orientation.errors_by_angle(study, wanted, observe))
    about = about_study(study, wanted.sets, phase=phase)
    return found.assign_attrs(about | _about_data(observations))
