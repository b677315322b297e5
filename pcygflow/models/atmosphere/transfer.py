"""The radiation within a spherical flow, by Feautrier's method along rays.

Each ray grazes one of the radii, or meets the innermost. Along it, u and w are half the sum and
half the difference of the outgoing and the incoming intensity. In the gas's own frame light only
reddens, so a line is solved from blue to red. With a prime for the frequency before::

    dw/dz = eta - chi u - g (u - u'),    du/dz = -chi w - g (w - w')

where g is the velocity's gradient along the ray, over the step in frequency. A continuum is the
same with one frequency. Lines, or the continuum's frequencies, go side by side in lanes.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from pcygflow.compiled import inlined, kernel
from pcygflow.constants import Array
from pcygflow.models.atmosphere.flow import BELOW
from pcygflow.models.quadrature import panel_rule
from pcygflow.models.radial.lanes import DOUBLES, aligned_zeros, assume, load, repeat, store

CORE_COSINES, CORE_WEIGHTS = (one[::-1].copy() for one in panel_rule(np.array([0.0, 1.0]), 4))
# What a ray keeps at each radius: u, w and u's response to the source function at the frequency
# before; and what the elimination leaves. That overwrites u and w with the parts of their new
# values that come from further in, so that a ray fits in the processor's fastest cache.
_U, _W, _RESPONSE, _PASSED, _PIVOT, _HELD = range(6)


class Rays(NamedTuple):
    """Arrays along (ray, radius). An interval has the place of its inner radius."""

    first: Any  # (ray): its innermost radius
    cosine: Array  # 0 where the ray does not reach
    step: Array  # the interval's length
    length: Array  # that of the cell around the radius
    shear: Array  # the velocity's gradient
    for_mean: Array  # weights of J
    for_flux: Array  # weights of r^2 H, in the interval


@kernel
def _paths(r: Array, grazed: Any) -> tuple[Any, Array, Array, Array]:
    """Return the first four fields of `Rays`, for rising radii of which some are `grazed`."""
    cores = CORE_COSINES.size
    first = np.zeros(cores + grazed.size, np.int64)
    cosine, step, length = np.zeros((3, first.size, r.size))
    for ray in range(first.size):
        first[ray] = 0 if ray < cores else grazed[ray - cores]
        p = r[first[ray]] * (math.sqrt(1 - CORE_COSINES[ray] ** 2) if ray < cores else 1.0)
        z = math.sqrt((r[first[ray]] - p) * (r[first[ray]] + p))
        cosine[ray, first[ray]] = z / r[first[ray]]
        for d in range(first[ray] + 1, r.size):
            inner, z = z, math.sqrt(max((r[d] - p) * (r[d] + p), 0.0))
            cosine[ray, d], step[ray, d - 1] = z / r[d], z - inner
            length[ray, d - 1] += (z - inner) / 2
            length[ray, d] = (z - inner) / 2
    return first, cosine, step, length


def continuum_rays(r: Array) -> Rays:
    """Graze every radius. A ray stands for a tube, and its volume as a weight conserves energy."""
    first, cosine, step, length = _paths(r, np.arange(r.size - 1))
    rings = np.diff(np.concatenate([r[:1], (r[1:-1] + r[:-2]) / 2, r[-1:]]) ** 2) / 2
    area = np.append(r[0] ** 2 * CORE_COSINES * CORE_WEIGHTS, rings)[:, None]
    volume = area * length
    weights = volume / volume.sum(axis=0), area * (step > 0)
    return Rays(first, cosine, step, length, np.zeros_like(step), *weights)


@functools.cache
def spaced_out(radii: int, stride: int) -> Any:
    """Choose the radii that the lines' rays graze. Those that lie close together share a ray."""
    half_way = (BELOW + radii) // 2
    return np.r_[0:BELOW:4, BELOW:half_way:2, half_way : radii - 1][::stride].copy()


def line_rays(r: Array, radial: Array, lateral: Array, grazed: Any) -> Rays:
    """Graze only some radii, in a flow whose velocity has these two gradients.

    Between rays the intensity is linear in mu^2, as it is where light diffuses. Beyond the first
    ray, and the last that reaches a radius, it is flat.
    """
    first, cosine, step, length = _paths(r, grazed)
    shear = lateral + cosine**2 * (radial - lateral)

    a, b = cosine[:-1], cosine[1:]
    to_next = (a - b) * (2 * a + b) / (3 * (a + b) + 1e-300) * (length[1:] > 0)
    for_mean = cosine.copy()
    for_mean[:-1] -= b + to_next
    for_mean[1:] += to_next
    for_mean[0] += 1 - cosine[0]
    return Rays(first, cosine, step, length, shear, for_mean, np.zeros_like(step))


@inlined
def _into_lanes(source: Array, start: int, target: Array) -> None:
    """Copy (kind, line, radius) to (radius, kind, lane), for the lines from `start` on."""
    for kind in range(len(source)):
        for lane in range(DOUBLES):
            for d in range(len(target)):
                target[d, kind, lane] = source[kind, start + lane, d]


@kernel
def radiate(
    rays: Rays, given: Array, core: Array, profile: Array, weight: Array, per_step: float
) -> Array:
    """Solve every ray at every frequency, for whole vectors of lines or of a continuum's nodes.

    Parameters
    ----------
    given
        Along (kind, line, radius): the opacity and the emissivity, and then the same two that the
        profile multiplies.
    core
        Along (2, line): the intensity that leaves the innermost radius is a + b mu.
    profile, weight
        Along (frequency, radius). The weights make the mean over frequency.
    per_step
        One over the step in frequency, in the unit of velocity.

    Returns
    -------
    Along (3, line, radius): the mean intensity, its response to its own radius's source function,
    and the first frequency's r^2 H.
    """
    _, lines, radii = given.shape
    found = np.empty((3, lines, radii))
    gas = aligned_zeros((radii, 4, DOUBLES), np.float64)
    sums = aligned_zeros((radii, 3, DOUBLES), np.float64)
    kept = aligned_zeros((radii, 6, DOUBLES), np.float64)
    assume((gas.shape[1] == 4) & (sums.shape[1] == 3) & (kept.shape[1] == 6))
    assume((gas.shape[2] == DOUBLES) & (sums.shape[2] == DOUBLES) & (kept.shape[2] == DOUBLES))
    for start in range(0, lines, DOUBLES):
        _into_lanes(given, start, gas)
        sums.fill(0.0)
        zero = 0.0 * load(core, (0, start))
        for ray in range(rays.first.size):
            first, cosine = rays.first[ray], rays.cosine[ray, 0]
            rising = load(core, (0, start)) + cosine * load(core, (1, start))
            for k in range(len(profile)):
                shift, meets = per_step * (k > 0), 1.0 * (cosine > 0)

                # Eliminate from the inside out: what leaves a cell is w = light - held u. `held`
                # is kept as a fraction, so that no cell has to wait for the last one's division.
                light, above, below = rising * meets, zero + meets, zero + 1.0
                g = shift * repeat(rays.shear, (ray, first))
                own = repeat(profile, (k, first))
                chi = load(gas, (first, 0, 0)) + own * load(gas, (first, 2, 0)) + g
                for d in range(first, radii):
                    length = repeat(rays.length, (ray, d))
                    eta = load(gas, (d, 1, 0)) + own * load(gas, (d, 3, 0))
                    light += (eta + g * load(kept, (d, _U, 0))) * length
                    above += chi * length * below
                    if d + 1 < radii:
                        g_next = shift * repeat(rays.shear, (ray, d + 1))
                        own = repeat(profile, (k, d + 1))
                        chi_next = load(gas, (d + 1, 0, 0)) + g_next
                        chi_next += own * load(gas, (d + 1, 2, 0))
                        half = 0.5 * repeat(rays.step, (ray, d))
                        depth = (chi + chi_next) * half
                        inherited = (g + g_next) * half * load(kept, (d, _W, 0))
                        chi, g = chi_next, g_next
                    else:  # nothing comes in from outside, so w = u
                        depth, inherited = zero + 1.0, zero
                    grown = below + depth * above
                    inverse = 1.0 / grown
                    passed, held, below = below * inverse, above * inverse, grown
                    store(kept, (d, _U, 0), passed * (depth * light - inherited))
                    light = passed * light + held * inherited
                    store(kept, (d, _PASSED, 0), passed)
                    store(kept, (d, _PIVOT, 0), passed * depth)
                    store(kept, (d, _W, 0), light)
                    store(kept, (d, _HELD, 0), held)
                    if d % 8 == 7:  # before the fraction's parts can overflow
                        above, below = held, zero + 1.0

                outer, diagonal = zero, zero
                for d in range(radii - 1, first - 1, -1):
                    passed = load(kept, (d, _PASSED, 0))
                    u = load(kept, (d, _U, 0)) + passed * outer
                    w = load(kept, (d, _W, 0)) - load(kept, (d, _HELD, 0)) * outer
                    diagonal = load(kept, (d, _PIVOT, 0)) + passed * passed * diagonal
                    driven = repeat(profile, (k, d)) * load(gas, (d, 2, 0))
                    driven += shift * repeat(rays.shear, (ray, d)) * load(kept, (d, _RESPONSE, 0))
                    response = diagonal * repeat(rays.length, (ray, d)) * driven
                    store(kept, (d, _U, 0), u)
                    store(kept, (d, _W, 0), w)
                    store(kept, (d, _RESPONSE, 0), response)
                    share = repeat(rays.for_mean, (ray, d)) * repeat(weight, (k, d))
                    store(sums, (d, 0, 0), load(sums, (d, 0, 0)) + share * u)
                    store(sums, (d, 1, 0), load(sums, (d, 1, 0)) + share * response)
                    if k == 0:
                        flux = repeat(rays.for_flux, (ray, d)) * w
                        store(sums, (d, 2, 0), load(sums, (d, 2, 0)) + flux)
                    outer = u
        for kind in range(3):
            for lane in range(DOUBLES):
                for d in range(radii):
                    found[kind, start + lane, d] = sums[d, kind, lane]
    return found


@kernel
def diffuse(r: Array, extinction: Array, absorption: Array, emission: Array) -> Array:
    """Return the J, along (frequency, radius), of some emission in the diffusion approximation."""
    count, radii = extinction.shape
    carried, passed = np.empty((count, radii)), np.empty((count, radii))
    held, light = np.full(count, 0.5 * r[0] ** 2), np.zeros(count)
    for d in range(radii):
        inner, outer = (r[max(d - 1, 0)] + r[d]) / 2, (r[min(d + 1, radii - 1)] + r[d]) / 2
        volume = (outer**3 - inner**3) / 3
        for f in range(count):
            coupling = 0.5 * r[d] ** 2
            if d + 1 < radii:  # the last term keeps the flux below that of free streaming
                depth = (extinction[f, d] + extinction[f, d + 1]) / 2 + 0.7 / outer
                coupling = outer**2 / (3 * depth * (r[d + 1] - r[d]))
            held[f] += absorption[f, d] * volume
            light[f] += emission[f, d] * volume
            pivot = 1 / (held[f] + coupling)
            carried[f, d], passed[f, d] = light[f] * pivot, coupling * pivot
            held[f] *= passed[f, d]
            light[f] *= passed[f, d]
    for d in range(radii - 2, -1, -1):
        for f in range(count):
            carried[f, d] += passed[f, d] * carried[f, d + 1]
    return carried
