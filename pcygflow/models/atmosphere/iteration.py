"""One step towards a consistent atmosphere.

A **state** is an array along (quantity, radius). It holds logarithms, but for the lift. The radius
of the join is the same in every column.
"""

import math
from typing import NamedTuple

import numpy as np

from pcygflow.constants import SOLAR_RADIUS, THOMSON, Array
from pcygflow.models.atmosphere.atoms import GROUND, HELIUM, build_atoms
from pcygflow.models.atmosphere.flow import BELOW, Flow, Star, flow_of
from pcygflow.models.atmosphere.matter import Matter
from pcygflow.models.atmosphere.radiation import FULL, Care, Radiation, shine
from pcygflow.models.atmosphere.rates import Balance
from pcygflow.models.atmosphere.spectrum import build_spectrum
from pcygflow.models.layered.layers import from_outside

# After the first four come each level's departure coefficient, and the continuum's J.
JOIN, TEMPERATURE, ELECTRONS, LIFT = range(4)
DEPARTURES = slice(4, 4 + GROUND + len(HELIUM))
MEAN = slice(DEPARTURES.stop, None)
NUDGE = 1e-3  # in ln T, for the slope of the heating
COLDEST = 0.3  # of teff


def matter_of(star: Star, state: Array) -> Matter:
    """Lay out a state's gas."""
    temperature, electrons = np.exp(state[TEMPERATURE]), np.exp(state[ELECTRONS])
    flow = flow_of(star, math.exp(state[JOIN, 0]), temperature, electrons, state[LIFT])
    return Matter(star, flow, temperature, electrons, np.exp(state[DEPARTURES]))


def depth_of(flow: Flow, opacity: Array) -> Array:
    """Return t = ∫ opacity / r^2 dr from outside, which is 2/3 at the star's radius."""
    return from_outside(flow.r, opacity / flow.r**2)


def _join_for(flow: Flow, opacity: Array, join: float) -> float:
    """Return ln(join) after scaling all radii, so that the star's own comes out at 1.

    That radius is interpolated by a monotone cubic, whose slope has no jumps.
    """
    rising = -np.log(1.5 * depth_of(flow, opacity) * flow.r**2)
    rising = np.maximum.accumulate(rising) + 1e-9 * np.arange(rising.size)
    below = min(max(int(np.searchsorted(rising, 0)) - 1, 1), rising.size - 3)
    x, y = rising[below - 1 : below + 3], np.log(flow.r[below - 1 : below + 3])
    before, within, after = (np.diff(y) / np.diff(x)).tolist()
    t = min(max(-x[1] / (x[2] - x[1]), 0), 1)
    first, last = 2 * before / (before + within), 2 * after / (after + within)
    share = t + t * (1 - t) * ((1 - t) * (first - 1) - t * (last - 1))
    return float(join - y[1] - share * (y[2] - y[1]))


def _electrons(matter: Matter, temperature: Array, departures: Array) -> Array:
    """Conserve charge, with hydrogen's neutral atoms over its protons going as n_e."""
    per_ion = departures * build_atoms().lte_factors(temperature)
    atoms = per_ion[:GROUND].sum(axis=0) * matter.hydrogen
    helium = (matter.helium_ions + 2 * matter.helium_nuclei) / matter.hydrogen
    b = 1 - atoms * helium
    root = np.sqrt(b * b + 4 * atoms * (1 + helium))
    return np.asarray(np.where(b > 0, 2 * (1 + helium) / (b + root), (root - b) / (2 * atoms)))


def first_guess(star: Star) -> Array:
    """Return a grey atmosphere in LTE."""
    spectrum = build_spectrum()
    lte_factors = spectrum.atoms.lte_factors
    state = np.zeros((MEAN.start + spectrum.photon.size, BELOW + star.above))
    state[TEMPERATURE] = math.log(star.teff)
    state[LIFT] = THOMSON / star.eddington_opacity
    for _ in range(20):
        matter = matter_of(star, state)
        flow, opacity = matter.flow, matter.rosseland()
        dilution = 1 - np.sqrt(1 - np.minimum(flow.r**-2, 1))
        grey = star.teff * (0.75 * depth_of(flow, opacity) + 0.5 * dilution) ** 0.25
        temperature = np.maximum(grey, 0.75 * star.teff)

        new = state.copy()
        new[JOIN] = np.clip(_join_for(flow, opacity, state[JOIN, 0]), -2.5, 0.3)
        new[TEMPERATURE] = np.log(temperature)
        # Above the photosphere, hydrogen is ionised by the light from below.
        hottest = np.maximum(temperature, max(0.85 * star.teff, 9000))
        new[DEPARTURES] = np.log(lte_factors(hottest) / lte_factors(temperature))
        new[ELECTRONS] = np.log(_electrons(matter, temperature, np.exp(new[DEPARTURES])))
        per_atom = opacity / (flow.hydrogen * star.radius * SOLAR_RADIUS)
        new[LIFT] = np.minimum(per_atom / star.eddington_opacity, 1)
        colour = np.maximum(temperature, 0.85 * star.teff)
        new[MEAN] = np.log(np.minimum(grey / colour, 1) ** 4 / np.expm1(spectrum.photon / colour))
        state += 0.5 * (new - state)
    return state


def _from_flux(star: Star, matter: Matter, light: Radiation) -> Array:
    """Return the change in ln T that would conserve the flux, after Unsöld and Lucy."""
    r = matter.flow.r
    steps = np.diff(r) * light.flux_mean
    depth = np.cumsum(steps[::-1])[::-1]
    deep = depth**2 / (depth**2 + 1)
    missing = deep * (1 - np.clip(light.luminosity, 0.3, 2)) / (r[1:] * r[:-1])
    change = 0.75 * np.cumsum((missing * steps)[::-1])[::-1] + 0.5 * missing
    return np.asarray(np.append(change, 0) * (star.teff / matter.temperature) ** 4 / 4)


class Step(NamedTuple):
    """The state that one leads to, and the luminosity in each interval over the star's."""

    state: Array
    luminosity: Array


def step(star: Star, state: Array, care: Care = FULL) -> Step:
    """Find a state's radiation, and the gas that would be in balance with it."""
    matter = matter_of(star, state)
    light = shine(star, matter, np.exp(state[MEAN]), care)
    flow, temperature = matter.flow, matter.temperature

    # Where the gas is thin its own heating sets its temperature, and where it is thick the flux.
    balance = Balance(star, matter, light)
    found, warmer = balance.solve(temperature), balance.solve(temperature * math.exp(NUDGE))
    stiffness = np.hypot((found.heating - warmer.heating) / NUDGE, 0.3 * found.cooling)
    local = found.heating / np.hypot(stiffness, found.heating / 0.15)
    deep = 0.15 * np.tanh(_from_flux(star, matter, light) / 0.15)

    new = np.empty_like(state)
    new[JOIN] = _join_for(flow, matter.rosseland(), state[JOIN, 0])
    new[TEMPERATURE] = np.maximum(state[TEMPERATURE] + local + deep, math.log(COLDEST * star.teff))
    following = np.log(warmer.departures / found.departures) * (local / NUDGE)
    new[DEPARTURES] = np.log(found.departures) + following
    new[ELECTRONS] = np.log(_electrons(matter, np.exp(new[TEMPERATURE]), np.exp(new[DEPARTURES])))
    atoms = (flow.hydrogen[1:] + flow.hydrogen[:-1]) / 2 * star.radius * SOLAR_RADIUS
    lift = light.flux_mean / atoms / star.eddington_opacity
    new[LIFT] = np.append(1.5 * lift / (lift**8 + 1.5**8) ** (1 / 8), 0)
    hotter = build_spectrum().photon / temperature * (1 + matter.planck)
    new[MEAN] = np.log(light.mean) + deep * hotter
    return Step(new, light.luminosity)
