"""Fitting a study's model to data."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from pcygflow.aliases import aliases
from pcygflow.compute.cluster import ClientSource
from pcygflow.compute.progress import Ticker
from pcygflow.compute.settings import one_thread
from pcygflow.compute.workers import Workers
from pcygflow.data.observation import Observation
from pcygflow.diagnostic import collecting, warn, with_diagnostics
from pcygflow.errors import InputError, unknown
from pcygflow.inference.bootstrap import check_bootstrap
from pcygflow.inference.descent import LISTENER
from pcygflow.studies.by_file import PerFile
from pcygflow.studies.data import DataOptions, Ranges, Sources
from pcygflow.studies.free import of_the_model, with_priors
from pcygflow.studies.grid_error import grid_diagnostics
from pcygflow.studies.prior_diagnostics import prior_diagnostics
from pcygflow.studies.study import Study
from pcygflow.text import PathLike
from pcygflow.workflows.fitting.diagnostics import fit_diagnostics, rivals
from pcygflow.workflows.fitting.posterior import with_posterior
from pcygflow.workflows.fitting.result import ERRORS, as_dataset, estimate
from pcygflow.workflows.fitting.search import Search
from pcygflow.workflows.fitting.split import with_errors_split
from pcygflow.workflows.fitting.stored import provenance, save_fit
from pcygflow.workflows.likelihood import of_data, with_known_files
from pcygflow.writing import check_new_file

LEAST_CLIP = 3.0


def _check_options(errors: str, starts: int, clip: float | None) -> None:
    if errors not in ERRORS:
        raise unknown("kind of errors", str(errors), ERRORS)
    if starts < 1:
        raise InputError(f"starts must be at least 1, not {starts}.")
    if clip is not None and not clip >= LEAST_CLIP:
        raise InputError(f"clip = {clip} must be at least {LEAST_CLIP:g}, or it cuts plain noise.")


def _check_sampling(errors: str, seed: int, steps: int) -> None:
    if errors == "bootstrap":
        raise InputError("a bootstrap has no posterior. Use stated, rescaled or split errors.")
    if seed < 0 or steps < 1:
        raise InputError(f"seed = {seed} must be at least 0, and steps = {steps} at least 1.")


def _check_data(observations: list[Observation], errors: str, clip: float | None) -> None:
    if not observations:
        raise InputError("there is nothing to fit: give OIFITS files, a spectrum, or both.")
    if clip and any(part.systematics.covariance is not None for part in observations):
        raise InputError("points cannot be clipped from a covariance of your own.")
    if errors == "bootstrap":
        check_bootstrap(observations)


@contextlib.contextmanager
def _working(
    study: Study, client: ClientSource, *, progress: bool
) -> Iterator[tuple[Workers, Ticker]]:
    with (
        Workers(study, client, quiet=not progress) as workers,
        Ticker(show=progress) as ticker,
        one_thread(),
    ):
        workers.callback(LISTENER.reset, LISTENER.set(ticker.saw))
        yield workers, ticker


@aliases(offsets="offset", priors="prior", path="output")
def fit(
    study: Study | PathLike,
    oifits: Sources = (),
    spectrum: Sources = None,
    *,
    snr: PerFile[float] = None,
    resolving_power: PerFile[float] = None,
    continuum: PerFile[int] = None,
    mask: PerFile[Ranges] = None,
    visibilities: PerFile[str] = None,
    relative: PerFile[bool] = None,
    insname: PerFile[str] = None,
    offset: Mapping[Any, Any] | None = None,
    clip: float | None = None,
    errors: str = "stated",
    prior: Mapping[str, Any] | None = None,
    velocity: float = 0.0,
    fit_velocity: bool = False,
    within_grid: bool = True,
    starts: int = 5,
    posterior: bool = False,
    seed: int = 0,
    steps: int = 3000,
    output: PathLike | None = None,
    overwrite: bool = False,
    client: ClientSource = None,
    progress: bool = True,
) -> xr.Dataset:
    """Fit the adjustable parameters by least squares, searching the whole of their ranges.

    The study's instrument, if any, supplies the resolving power, windows, floors, calibration
    errors and covariances. A poor fit, a value at a bound or a degeneracy gives a warning.

    The options from `snr` to `insname` take one value, or a dict of them by file. Its keys are
    names or patterns, with "*" for the rest. Data with no file are "spectrum1", "oifits1"
    and so on.

    Parameters
    ----------
    study, client, progress
        As in `sweep`.
    oifits, spectrum
        One or several files, or what `read_oifits` and `read_spectrum` return. A file's phases are
        fitted too if the model is not round; to choose which, give `read_oifits` its `phases`.
        The files in the study's ``[known]`` are fitted too.
    snr
        The continuum's signal to noise in one pixel, for a spectrum that has no errors.
    resolving_power
        To use instead of the study's or the file's own. Beside a spectrum, one value for all files
        passes over an OIFITS file whose channels are too wide to have it.
    continuum
        The degree of a polynomial that multiplies the model's spectrum. Without it a spectrum must
        be normalised. OI_FLUX is fitted too, if its file is named or there is no other spectrum.
    mask
        Ranges (from, to) to leave out, in each file's own unit, medium and frame.
    visibilities
        "absolute" is calibrated V^2; "relative" is V^2 relative to the continuum, so that each
        row's level is fitted; and "amplitude" is OI_VIS's amplitudes.
    relative
        Whether each row's level is fitted, for amplitudes too. By default the file says.
    insname
        Which of an OIFITS file's spectral setups to use, as in `read_oifits`.
    offset
        By file, the km/s by which its line lies to the red of the others', or "fit".
    clip
        Leave out points that lie more than this many standard errors from the fit.
    errors
        "stated" believes the files, "rescaled" multiplies their errors by the root of the reduced
        chi-square, and "bootstrap" resamples the data. "split" measures each visibility's own error
        from the scatter outside the lines, and lets a row's channels share the rest of it.
    prior
        For each parameter named, a standard deviation, or a mean and a standard deviation. It
        replaces the study's prior, and the parameter is fitted even if it was fixed.
    velocity, fit_velocity
        The systemic velocity in km/s, and whether to fit it too, as ``v_sys``.
    within_grid
        Bound each parameter by its axis, if that has several values. Otherwise only the model's
        own limits apply.
    starts
        From how many places to descend. If only one of them finds the best minimum, up to three
        times as many follow. A binary's companion is searched for over the whole field.
    posterior, seed, steps
        Whether to sample the posterior too, with which seed, and for how many steps at most. The
        same call resumes a run that was interrupted, or that had too few steps.
    output, overwrite
        A netCDF file in which to keep the result, and whether to replace it.
    offsets, priors, path
        Other names for `offset`, `prior` and `output`.

    Returns
    -------
    xarray.Dataset
        ``value``, ``error`` and ``error_stated`` along ``param``, with ``covariance`` and
        ``correlation``; any departures are among them. ``data``, ``data_err``, ``model``,
        ``continuum`` and ``residual`` along ``datum``, with each one's ``file``, and whether it was
        ``clipped``. The attributes hold ``chi2``, ``dof``, ``reduced_chi2``, ``warnings``,
        a ``report``, the ``study``, and in ``includes`` what the errors allow for. `diagnostics`
        gives the warnings as data. A posterior adds ``samples`` along (``chain``, ``draw``,
        ``sampled``), and the attributes ``effective_samples`` and ``r_hat``.
    """
    _check_options(errors, starts, clip)
    if posterior:
        _check_sampling(errors, seed, steps)
    if output:
        check_new_file(Path(output), overwrite=overwrite)

    with collecting() as found, contextlib.ExitStack() as stack:
        study = Study.load(study)
        study = with_priors(study, of_the_model(study, prior))
        options = DataOptions(
            snr, resolving_power, continuum, mask, visibilities, relative, insname=insname
        )
        data = study.read(oifits, spectrum, options)
        data = with_known_files(study, data)
        _check_data(data.observations, errors, clip)
        if errors == "split":
            data = with_errors_split(study, data)
        like = of_data(
            study,
            data,
            prior=prior,
            offset=offset,
            velocity=velocity,
            fit_velocity=fit_velocity,
            within_grid=within_grid,
        )
        every = like.observations

        workers, ticker = stack.enter_context(_working(study, client, progress=progress))
        search = Search(study, starts, workers, ticker)
        reached = search.run(like)
        if clip:
            like, reached = search.without_outliers(like, reached, clip)
        warn(*rivals(like, reached.minima))

        final = estimate(like, reached.minima[0], errors)
        fitted = as_dataset(final, every, [reached.note, *data.notes])
        warn(*fit_diagnostics(fitted, final.like, final.best), *prior_diagnostics(study))
        best_values = final.like.free.values(final.best.point)
        warn(*grid_diagnostics(study, {name: best_values[name] for name in study.centre}))
        if posterior:
            minima = [final.best, *reached.minima[1:]]
            fitted = with_posterior(
                fitted, final.like, minima, seed=seed, steps=steps, workers=workers, ticker=ticker
            )

    fitted = with_diagnostics(fitted, found).assign_attrs(provenance(study))
    if output:
        save_fit(fitted, Path(output))
    return fitted
