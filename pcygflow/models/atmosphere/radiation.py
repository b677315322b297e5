"""The radiation that an atmosphere's gas gives, in the continuum and in each line."""

from typing import NamedTuple

import numpy as np

from pcygflow.constants import BOLTZMANN, Array
from pcygflow.models.atmosphere.flow import STEFAN, Star
from pcygflow.models.atmosphere.matter import Matter
from pcygflow.models.atmosphere.minor_lines import Surroundings, local_lines
from pcygflow.models.atmosphere.spectrum import build_spectrum
from pcygflow.models.atmosphere.transfer import (
    continuum_rays,
    diffuse,
    line_rays,
    radiate,
    spaced_out,
)
from pcygflow.models.wind.base import doppler_width

DARK = 1e-200
PASSES = 2  # through the continuum, in each step


class Care(NamedTuple):
    """How finely the light is followed."""

    offsets: Array  # a line's frequencies, in Doppler widths at teff
    stride: int  # the lines take one ray in so many


FULL = Care(np.linspace(-3.9, 3.9, 15), 1)
ROUGH = Care(np.linspace(-3.6, 3.6, 9), 2)  # while a solution is still far off


class Radiation(NamedTuple):
    """What one pass through the gas finds, in photons per mode.

    Part of what a transition receives is its own radius's emission. That part is left out of both
    directions' rates, where it would nearly cancel, so that an iteration converges even where the
    gas is opaque.
    """

    mean: Array  # (node): the continuum's J
    response: Array  # (node): how that J grows with the emissivity at its own radius
    rest: Array  # (pair): a line's J, without its own part
    escaping: Array  # (pair): 1 less the share of the source function that is its own part
    luminosity: Array  # the continuum's in each interval, over the star's
    flux_mean: Array  # in each interval: the extinction, weighted by the flux


def _continuum(matter: Matter, mean: Array, core: Array) -> tuple[Array, Array, Array]:
    """Return J, its response to the emissivity at its own radius, and r^2 H.

    One pass moves scattered light by only a free path, so diffusion carries the change onward.
    """
    r, extinction, scattering = matter.flow.r, matter.extinction, matter.scattering
    rays, nothing, ones = continuum_rays(r), np.zeros_like(mean), np.ones((1, r.size))
    for _ in range(PASSES):
        gas = np.array([nothing, nothing, extinction, matter.emission + scattering * mean])
        found, own, flux = radiate(rays, gas, core, ones, ones, 0.0)
        onward = diffuse(r, extinction, matter.absorption, scattering * (found - mean))
        mean = np.maximum(found + onward, 0.3 * found) + DARK
    response = np.minimum(own / (extinction - own * scattering), mean / (matter.emission + DARK))
    return mean, response, flux[:, :-1]


def _slope(y: Array, x: Array) -> Array:
    """Return dy/dx from each point's two neighbours."""
    places = np.arange(x.size)
    inner, outer = np.maximum(places - 1, 0), np.minimum(places + 1, x.size - 1)
    return np.asarray((y[outer] - y[inner]) / (x[outer] - x[inner]))


def _lines(star: Star, matter: Matter, mean: Array, core: Array, care: Care) -> tuple[Array, Array]:
    """Return each line's `rest` and `escaping`."""
    spectrum, (r, speed, *_) = build_spectrum(), matter.flow
    atoms, to_lines = spectrum.atoms, spectrum.to_lines
    radial, lateral = np.maximum(speed * _slope(np.log(speed), r), 0), speed / r
    limb = np.sqrt(np.maximum(1 - r**-2, 0))
    width = doppler_width(matter.temperature, star.v_turb)
    extinction = np.exp(to_lines @ np.log(matter.extinction))
    near = Surroundings(
        matter.path,
        width,
        all_round=lateral + (radial - lateral) / 3,
        to_star=lateral + (radial - lateral) * (1 + limb + limb**2) / 3,
        binding=np.exp(atoms.edge / matter.temperature),
        per_state=matter.levels / atoms.weight,
        brightness=np.exp(to_lines @ np.log(mean / (matter.planck + DARK))),
        extinction=extinction,
    )
    opacity, source, rest, escaping = local_lines(atoms, near)

    # The strong lines are followed. Interpolating over the Planck function keeps LTE exact.
    own = slice(atoms.followed)
    planck = 1 / np.expm1(atoms.gap[own] / matter.temperature)
    offsets = care.offsets * doppler_width(star.teff, star.v_turb)
    step = offsets[1] - offsets[0]
    weight = np.exp(-((offsets[:, None] / width) ** 2))
    weight[0] = 0  # the first frequency is the continuum, which enters the line from the blue
    weight /= weight.sum(axis=0)
    smooth = (matter.emission + matter.scattering * mean + DARK) / (matter.planck + DARK)
    smooth = planck * np.exp(to_lines[own] @ np.log(smooth))
    gas = np.array([extinction[own], smooth, opacity[own], opacity[own] * source[own]])
    rising = planck[:, 0] * np.exp(np.log(core / core[0]) @ to_lines[own].T)
    rays = line_rays(r, radial, lateral, spaced_out(r.size, care.stride))
    found, response, _ = radiate(rays, gas, rising, weight / step, weight, 1 / step)
    escaping[own] = np.maximum(1 - response, 1e-14)
    rest[own] = np.maximum(found - response * source[own], 0)
    return rest, escaping


def shine(star: Star, matter: Matter, mean: Array, care: Care = FULL) -> Radiation:
    """Pass the light through the gas once, given the J that is scattered."""
    spectrum, r = build_spectrum(), matter.flow.r
    photon = spectrum.photon[:, 0]
    energy = BOLTZMANN * spectrum.modes[:, 0] * photon  # 4 pi times each mode's
    wanted = STEFAN * star.teff**4

    # At the innermost radius, light diffuses outward with the star's luminosity.
    planck = matter.planck[:, 0] + DARK
    conducting = planck * (1 + planck) * photon / matter.extinction[:, 0]
    core = np.array([planck, 3 * wanted / r[0] ** 2 * conducting / (energy @ conducting)])

    mean, response, flux = _continuum(matter, mean, core)
    between = (matter.extinction[:, 1:] + matter.extinction[:, :-1]) / 2
    outward = np.abs(flux)
    flux_mean = energy @ (between * outward) / (energy @ outward)
    rest, escaping = _lines(star, matter, mean, core, care)
    luminosity = energy @ flux / wanted
    return Radiation(mean, response * matter.path, rest, escaping, luminosity, flux_mean)
