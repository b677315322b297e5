"""What a plan's figures show of its best option: tracks, the merit curve and the signal."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pcygflow.constants import Array
from pcygflow.data.observation import Observation
from pcygflow.data.planned import Schedule, of_method
from pcygflow.data.terms import FLUX, METHODS, PHASE, VISIBILITY, Terms, information
from pcygflow.inference.campaign import Campaign
from pcygflow.models.base import baseline_vectors, resolving_baseline
from pcygflow.studies.study import Study
from pcygflow.workflows.planning.candidates import Candidates, Option
from pcygflow.workflows.planning.error_bars import JOINT, WantedErrors, observing, terms_at
from pcygflow.workflows.planning.scheduling import warn_of_saturation

CURVE_POINTS = 150
DIRECTIONS = np.arange(0, 180, 30)  # degrees


def tracks(candidates: Candidates, options: Sequence[Option]) -> xr.Dataset:
    """Return every pair's u and v at the first option's hour angles, and who uses which."""
    sky, schedules = candidates.sky, candidates.schedules[0]
    array, best = sky.night.array, [schedules[own] for own in options[0]]
    pairs = list(itertools.combinations(range(len(array.stations)), 2))
    place = {pair: index for index, pair in enumerate(pairs)}
    hour_angle = np.unique(np.concatenate([schedule.hour_angle for schedule in best]))
    uses = np.zeros((len(options), len(pairs)), bool)
    for row, option in zip(uses, options, strict=True):
        row[[place[pair] for own in option for pair in schedules[own].pairs]] = True
    observed = np.zeros((len(pairs), hour_angle.size), bool)
    for own in best:
        observed[[place[pair] for pair in own.pairs]] |= np.isin(hour_angle, own.hour_angle)
    u, v = array.project(pairs, sky.dec, hour_angle)
    names = [f"{array.stations[i]}-{array.stations[j]}" for i, j in pairs]
    return xr.Dataset(
        {
            "u": (("pair", "hour_angle"), u, {"units": "m"}),
            "v": (("pair", "hour_angle"), v, {"units": "m"}),
            "observed": (("pair", "hour_angle"), observed),
            "uses": (("option", "pair"), uses),
        },
        {"pair": names, "hour_angle": hour_angle},
    )


def _joint_variances(wanted: WantedErrors, terms: Terms, lengths: int) -> tuple[Array, Array]:
    """Return spectroscopy's, and that of each length with its directions' mean information."""
    means = dict(terms)
    for name in terms.keys() & {FLUX, VISIBILITY, PHASE}:
        means[name] = terms[name].reshape(lengths, -1, *terms[name].shape[1:]).mean(axis=1)
    alone, both = (wanted.variances(information(means, method)) for method in METHODS)
    return alone[..., JOINT], both[..., JOINT]


def merit_curve(
    study: Study, wanted: WantedErrors, candidates: Candidates, nights: Option
) -> xr.Dataset:
    """Return the central model's errors if one baseline kept its length all the time.

    If the model is not round, that time is shared evenly among the `DIRECTIONS`. If it cannot be
    solved, the errors are NaN.
    """
    schedules = candidates.schedules
    longest = max(schedule.baselines.max() for schedule in schedules[0])
    angles, shares = DIRECTIONS[:1], np.linspace(0, 1, CURVE_POINTS + 1)[1:]
    if not study.model.is_round:  # each length costs far more, so keep them close only where short
        angles, shares = DIRECTIONS, shares[5::6] ** 1.5
    lengths = 1.05 * longest * shares

    def steady(schedule: Schedule, vector: complex) -> Schedule:
        vectors = np.full((1, schedule.hour_angle.size), vector)
        return replace(schedule, u=vectors.imag, v=vectors.real)

    # Each direction has the whole time at first, and their mean is taken afterwards.
    vectors = baseline_vectors(lengths[:, None], angles).ravel()
    fixed = [[steady(own[nights[0]], vector) for vector in vectors] for own in schedules]
    options = [[place] * len(nights) for place in range(vectors.size)]
    campaign = Campaign(fixed, options, phase=candidates.phase)
    central = terms_at(study, study.centre, observing(campaign))
    if central:
        alone, both = _joint_variances(wanted, central.terms, lengths.size)
    else:
        alone = both = np.full(lengths.size, np.nan)
    with np.errstate(invalid="ignore"):
        curve = {"curve_r": both / alone, "curve_sigma": np.sqrt(both)}
    coordinates: dict[str, Any] = {"baseline": ("baseline", lengths, {"units": "m"})}
    if radius := study.model.angular_radius(study.centre):
        b0 = resolving_baseline(radius, study.model.reference_wavelength)
        coordinates["baseline_b0"] = "baseline", lengths / b0
    about = {"directions": angles.size}
    return xr.Dataset({k: ("baseline", values, about) for k, values in curve.items()}, coordinates)


def _one_exposure(observations: list[Observation], name: str) -> xr.Dataset:
    """Label what one instrument records, with the errors that each channel has on its own."""
    layout = {
        "vis2": ("vis2", "signal_pair", {}),
        "visphi": ("phase", "signal_pair", {"units": "deg"}),
        "t3phi": ("closure_phase", "triangle", {"units": "deg"}),
    }
    flux, *fringes = of_method(observations, "interferometry")
    variables: dict[str, Any] = {
        "flux": ("channel", flux.value[0]),
        "flux_err": ("channel", np.sqrt(flux.noise(flux.value).variance[0])),
    }
    for part in fringes:
        key, dim, attrs = layout[part.kind]
        variables[key] = (dim, "channel"), part.value, attrs
        variables[f"{key}_err"] = (dim, "channel"), np.sqrt(part.noise(part.value).variance), attrs
    labels = {
        "wavelength": ("channel", flux.pixels.wavelength, {"units": "Angstrom"}),
        "instrument": ("channel", [name] * flux.value.size),
    }
    return xr.Dataset(variables, labels)


def signal(study: Study, candidates: Candidates, option: Option) -> xr.Dataset:
    """Return the central model's spectrum, and its fringes in the exposure nearest transit.

    A model that cannot be solved has no signal.
    """
    stations, schedules = candidates.sky.night.array.stations, candidates.first_night(option)
    parts = []
    for place, own in enumerate(schedules, 1):
        nearest = [np.abs(own.hour_angle).argmin()]
        u, v, hour_angle = own.u[:, nearest], own.v[:, nearest], own.hour_angle[nearest]
        one = replace(own, u=u, v=v, hour_angle=hour_angle)
        try:
            solver = study.solver(study.centre)
            observations = one.observations(solver, study.centre, phase=candidates.phase)
        except Exception:  # a user's model may raise anything at a bad point
            return xr.Dataset()
        warn_of_saturation(one, observations)
        parts.append(_one_exposure(observations, own.instrument.preset or f"instrument {place}"))
        if place == 1:
            lengths = one.baselines
    names = [f"{stations[i]}-{stations[j]}" for i, j in schedules[0].pairs]
    found = xr.concat(parts, "channel").assign_coords(
        signal_pair=names, signal_baseline=("signal_pair", lengths, {"units": "m"})
    )
    if "triangle" in found.dims:
        used = [stations[place] for place in np.unique(schedules[0].pairs)]
        found["triangle"] = list(map("-".join, itertools.combinations(used, 3)))
    return found
