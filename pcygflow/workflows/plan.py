"""Which telescopes to ask for, and the error bars that they will give."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from pcygflow.aliases import aliases
from pcygflow.compute.cluster import ClientSource
from pcygflow.data.planned import Setups
from pcygflow.diagnostic import keep, keeps_diagnostics, warn
from pcygflow.errors import InputError
from pcygflow.inference.partition import Names
from pcygflow.instruments.exposure import as_instrument
from pcygflow.instruments.instrument import Instrument
from pcygflow.sky.access import Sky
from pcygflow.sky.night import Night, pointed_at
from pcygflow.studies.by_file import PerFile
from pcygflow.studies.data import DataOptions, Ranges, Sources
from pcygflow.studies.grid_error import grid_diagnostics
from pcygflow.studies.prior_diagnostics import prior_diagnostics
from pcygflow.studies.study import Study
from pcygflow.text import PathLike
from pcygflow.workflows.observable import describe
from pcygflow.workflows.planning import (
    assumptions,
    coarse_channels,
    figure_data,
    orientation,
    sources,
)
from pcygflow.workflows.planning.candidates import Candidates, Option
from pcygflow.workflows.planning.diagnostics import plan_diagnostics
from pcygflow.workflows.planning.equipment import (
    doubts_about,
    guessed_brightness,
    installed_together,
    objections,
)
from pcygflow.workflows.planning.error_bars import WantedErrors, as_asked, observing
from pcygflow.workflows.planning.ranking import rank
from pcygflow.workflows.planning.scenarios import mixed_nights, sampled, with_scenarios
from pcygflow.workflows.planning.solved_winds import keeping_winds
from pcygflow.workflows.planning.tracking import guiding_faults

MAX_NIGHTS = 30


def _listed(alongside: Any) -> list[Instrument]:
    is_one = isinstance(alongside, str | Instrument | Mapping)
    return [as_instrument(one) for one in ([alongside] if is_one else alongside)]


def _options(
    study: Study, wanted: WantedErrors, candidates: Candidates, nights: int
) -> dict[str, Option]:
    """Return each set on every night, and for several nights the best mix of sets, by name."""
    single = [[place] for place in range(len(candidates.sets))]
    options = [option * nights for option in single]
    if nights > 1:
        options.append(mixed_nights(study, wanted, observing(candidates.campaign(single)), nights))
    return {candidates.name(option): option for option in options}


@aliases(priors="prior")
@keeps_diagnostics
@keeping_winds()
def plan(
    study: Study | PathLike,
    night: Night,
    target: Names | None = None,
    nuisance: Names | None = None,
    *,
    telescopes: int | None = None,
    alongside: Sequence[Instrument | Mapping[str, Any] | str] = (),
    nights: int = 1,
    any_set: bool = False,
    phase: bool = True,
    prior: Mapping[str, Any] | None = None,
    spectrum: Sources = None,
    oifits: Sources = (),
    snr: PerFile[float] = None,
    resolving_power: PerFile[float] = None,
    continuum: PerFile[int] = None,
    mask: PerFile[Ranges] = None,
    visibilities: PerFile[str] = None,
    insname: PerFile[str] = None,
    client: ClientSource = None,
    progress: bool = True,
) -> xr.Dataset:
    """Rank sets of an array's telescopes, each in its own hours, by their median error.

    The solved winds are kept on disk, so a plan that differs only in its instrument, night, data in
    hand or priors' sizes does not solve them again.

    Parameters
    ----------
    study, client, progress
        As in `sweep`. The study needs an instrument, and a magnitude there or in its star. Its
        baselines are not used. If it leaves out the model's ``position_angle``, that is unknown: it
        is fitted, and the models have every angle.
    night
        The array and the time, and the position if the study's star has none.
    target, nuisance
        As in `merit`. By default every adjustable parameter with no prior is a target.
    telescopes
        How many are combined. By default the fewest with which the instrument is offered.
    alongside
        More instruments, or presets' names, that record other wavelengths at the same time.
    nights
        How many such nights. A mix of sets is ranked too, if one promises more than any single set.
    any_set
        Also rank the sets that the observatory does not offer.
    phase
        False leaves out the differential and closure phases of a model that is not round.
    prior
        Or `priors`. For each parameter named, a standard deviation, or a mean and a standard
        deviation. It replaces the study's prior, and frees a parameter that was fixed.
    spectrum, oifits
        Data that you have already. They add to the study's ``[known]``, and count on both sides of
        R. A spectrum's normalisation is taken to be good to 1%.
    snr, resolving_power, continuum, mask, visibilities, insname
        How to treat those data, as in `fit`.

    Returns
    -------
    xarray.Dataset
        Along ``option``, best first, and ``param``: ``sigma_median``, ``sigma_worst`` and the
        ``relative_error``; the first two for ``sigma_spectroscopy`` and ``r`` too; the ``budget``
        at each ``stage``; and what each is ``limited_by``. Each option's ``rank``, equal in a tie,
        its ``hours``, its ``optics``, and which pairs it ``uses``. Several targets are ranked by
        their joint error, whose R is ``r_joint_median``.

        For the best: the error after each ``change`` (``sigma_if``), ``step`` (``sigma_so_far``),
        ``source`` of information (``sigma_by_source``) and multiple of its ``time``
        (``sigma_in_time``); R for every parameter that is ``fitted`` (``r_of_each``); with no data
        in hand, the central model's ``sigma_with_spectrum`` and ``r_with_spectrum``, given an
        ordinary echelle spectrum; what `observable` returns; ``u`` and
        ``v`` at its hour angles, and which are ``observed``; and the central model's ``flux`` and
        ``vis2`` with their errors, and ``curve_r`` and ``curve_sigma`` for a single baseline.
        With phases, its ``phase`` and ``closure_phase`` too; and for an unknown position angle,
        its ``sigma_at_angle``. With a preset, ``sigma_channel_floor`` and ``r_channel_floor`` are
        for a V^2 calibration error that is independent in each channel. If a line is sampled by
        fewer than two channels in a resolution element, the central model's ``sigma_at_shift`` and
        ``r_at_shift`` are for channels moved by ``channel_shift`` of their width. Its
        ``r_well_sampled`` is for the same photons in channels at all of those places.

        The attribute ``doubts`` has every warning, a line for each. `diagnostics` gives them as
        data.
    """
    if not 1 <= nights <= MAX_NIGHTS or nights % 1:
        raise InputError(f"nights = {nights} must be a whole number from 1 to {MAX_NIGHTS}.")
    study, target = as_asked(study, target, prior)
    any_angle = orientation.is_unknown(study)
    if any_angle:
        study = orientation.at_every_angle(study)

    # What observes, and what is to be measured.
    night, others = pointed_at(night, study.star), _listed(alongside)
    instruments = installed_together(study, night.array, telescopes, others)
    given = filter(None, [study.instrument, *others])
    guesses = [guess for own in given for guess in guessed_brightness(study, own)]
    treatment = DataOptions(
        snr,
        resolving_power,
        continuum,
        mask,
        visibilities,
        phase=phase,
        insname=insname,
        in_hand=True,
    )
    in_hand = study.read(oifits, spectrum, treatment)
    study = study.having(in_hand.observations)
    channels = [pixels for own in instruments for pixels in Setups.of(own).channels]
    study = study.narrowed_to(channels)
    wanted = WantedErrors.of(study, target, nuisance)
    keep(*guesses)
    warn(*assumptions.default_star(study, night), *prior_diagnostics(study, wanted.sets))

    # Rank the options over all the study's models.
    candidates = Candidates.of(study, Sky(night), instruments, any_set=any_set, phase=phase)
    options = _options(study, wanted, candidates, int(nights))
    campaign = candidates.campaign(list(options.values()))
    noise, cost = (
        assumptions.noise_in_words(instruments),
        campaign.cost(study.model, len(study.free)),
    )
    running = {"label": "plan", "client": client, "progress": progress, "cost": cost}
    ranked = rank(study, wanted, observing(campaign), list(options), noise, **running)
    ordered = [options[name] for name in ranked["option"].to_numpy()]
    ranked["hours"] = "option", list(map(candidates.hours, ordered))
    ranked["optics"] = "option", list(map(candidates.optics, ordered))

    # Look more closely at the best.
    best = ordered[0]
    stepwise, steps = candidates.step_by_step(best)
    sample = sampled(study, observing(stepwise))
    ranked = with_scenarios(ranked, wanted, sample, steps)
    ranked.update(sources.errors_by_source(ranked, wanted, sample))
    ranked.update(sources.gain_of_each(ranked, wanted, sample))
    better = sources.with_ordinary_spectrum(study)
    if better:
        better, observe = better.narrowed_to(channels), observing(candidates.campaign([best]))
        ranked.update(sources.errors_with_spectrum(study, wanted, observe, better))
    if any_angle:
        ranked.update(orientation.errors_by_angle(study, wanted, observing(stepwise)))
    ranked.update(coarse_channels.errors_by_shift(study, wanted, candidates, best))
    ranked.update(figure_data.tracks(candidates, ordered))
    ranked.update(figure_data.merit_curve(study, wanted, candidates, best))
    ranked.update(figure_data.signal(study, candidates, best))
    hours = describe(candidates.sky, candidates.sets[best[0]])
    ranked.update(hours)

    # Say what is in doubt, and what was assumed.
    for instrument, place in itertools.product(instruments, dict.fromkeys(best)):
        warn(*objections(instrument, night.array, candidates.sets[place].stations))
        warn(*candidates.faults[place])
    for instrument in instruments:
        warn(*guiding_faults(study, instrument))
    warn(*doubts_about(study, instruments), *grid_diagnostics(study, study.centre))
    warn(*plan_diagnostics(ranked, study, candidates.first_night(best)))
    about = assumptions.about_study(study, wanted.sets, phase=phase)
    about |= assumptions.about_night(study, candidates, best, guesses)
    return ranked.assign_attrs(hours.attrs | about)
