"""How a plan depends on channels that sample its lines coarsely.

It then matters where a line falls among them. The star's velocity, the Earth's and the grating's
setting all move that, so a plan cannot know it. And so few channels can leave the spectrum unable
to separate the parameters, which flatters the fringes.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from pcygflow.data.planned import Schedule, Setup, Setups
from pcygflow.inference.campaign import Campaign
from pcygflow.reductions.information import ratio
from pcygflow.studies.study import Study
from pcygflow.workflows.planning.candidates import Candidates, Option
from pcygflow.workflows.planning.error_bars import (
    WantedErrors,
    observing,
    of_first_option,
    terms_at,
)

SHIFTS = np.arange(4) / 4  # in channels
NYQUIST = 2  # channels in the line spread's FWHM


def _is_undersampled(study: Study, setup: Setup) -> bool:
    centre, fwhm = setup.pixels.wavelength, setup.pixels.fwhm
    has_line = study.coverage.has_line(centre - fwhm, centre + fwhm)
    return has_line and setup.spectrograph.sampling < NYQUIST


def _shifted(schedule: Schedule, channels: float) -> Schedule:
    own, other = (
        setup and Setup(setup.spectrograph, setup.pixels.shifted(channels))
        for setup in (schedule.setups.own, schedule.setups.other)
    )
    return replace(schedule, setups=Setups(own or schedule.setups.own, other))


def errors_by_shift(
    study: Study, wanted: WantedErrors, candidates: Candidates, option: Option
) -> xr.Dataset:
    """Return the central model's errors and R as coarse channels move, and R with fine ones.

    The result is empty if the channels are fine already, or the model fails.
    """
    setups = (setup for own in candidates.schedules for setup in own[0].setups.by_term.values())
    if not any(_is_undersampled(study, setup) for setup in setups):
        return xr.Dataset()
    sets, fishers = sorted(set(option)), []
    for shift in SHIFTS:
        moved = [[_shifted(own[place], shift) for place in sets] for own in candidates.schedules]
        campaign = Campaign(moved, [list(map(sets.index, option))], phase=candidates.phase)
        found = terms_at(study, study.centre, observing(campaign))
        if not found:
            return xr.Dataset()
        fishers.append(of_first_option(found.terms))
    # Their mean shares the same photons among all the shifts' channels.
    variances = wanted.each(np.stack([*fishers, np.mean(fishers, axis=0)], axis=1))
    without, with_fringes = xr.DataArray(variances, dims=("kind", "channel_shift", "param"))
    r = ratio(with_fringes, without.fillna(np.inf))
    shifted = {"sigma_at_shift": with_fringes[:-1] ** 0.5, "r_at_shift": r[:-1]}
    return xr.Dataset(shifted | {"r_well_sampled": r[-1]}, {"channel_shift": SHIFTS})
