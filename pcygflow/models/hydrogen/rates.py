"""The rates that join hydrogen's levels at one radius, in cgs.

They are for the departure coefficients b_n = n_n / (n_e^2 Phi_n), which are 1 in LTE. In those
terms a collision has the same coefficient in both directions.
"""

import math
from typing import Any

import numpy as np

from pcygflow.compiled import inlined, kernel, subroutine
from pcygflow.constants import Array
from pcygflow.models.hydrogen.atom import CHI_KELVIN, SAHA, TABLE_START, TABLE_STEP, Atom
from pcygflow.models.quadrature import gauss_legendre
from pcygflow.models.radial.exponentials import in_float64
from pcygflow.models.radial.lanes import DOUBLES, assume, load, repeat, square_root, store

# The rows of a table of rates. The first five are by level, the next three by pair, and the last
# two by node of the continuum.
PHI, IONISING, RECOMBINING, STIMULATED, PHOTOIONISING, COLLIDING, SOFT, PUMPING = range(8)
_ELECTRONS, _PHOTONS, ROWS = 8, 9, 10
SKY, DISC = 6, 3  # directions that miss the star, and that meet it
_SKY_RULE, _DISC_RULE = gauss_legendre(SKY), gauss_legendre(DISC)


@inlined
def _occupation(energy: Any) -> Any:
    """Return a blackbody's photons in a mode whose `energy` is in units of kT."""
    passed, absorbed = in_float64(energy)
    return passed / absorbed


@inlined
def _interpolate(table: Array, temperature: Array, rates: Array) -> None:
    """Fill in `rates` along (column, lane), by cubics through a table's nearest temperatures."""
    for lane in range(DOUBLES):
        place = math.log(temperature[lane] / TABLE_START) / TABLE_STEP
        first = np.uint64(min(max(int(place) - 1, 0), len(table) - 4))
        t = place - first
        a, b = (1 - t) * (t - 2) * (t - 3) / 6, t * (t - 2) * (t - 3) / 2
        c, d = t * (1 - t) * (t - 3) / 2, t * (t - 1) * (t - 2) / 6
        q = table[first:]
        for i in range(np.uint64(table.shape[1])):
            rates[i, lane] = a * q[0, i] + b * q[1, i] + c * q[2, i] + d * q[3, i]


@subroutine
def fill_rates(atom: Atom, temperature: Array, teff: float, rates: Array) -> None:
    """Fill in a table along (row, place, lane), for a vector of temperatures.

    With Phi_n = n^2 (h^2 / (2 pi m_e k T))^(3/2) exp(chi_n / kT), the rows hold Phi_n times the
    rate of ionisation by electrons, Phi_u times that of de-excitation, and the coefficient
    Phi_n ∫ 8 pi sigma_n (nu/c)^2 exp(-h nu / kT) (1 + W occupation) d nu in its two parts.
    Starlight is undiluted.
    """
    assume(rates.shape[2] == DOUBLES)
    coldness = 1.0 / load(temperature, (0,))
    for node in range(atom.photon.size):
        photon = repeat(atom.photon, (node,))
        store(rates, (_ELECTRONS, node, 0), in_float64(photon * coldness)[0])
        store(rates, (_PHOTONS, node, 0), _occupation(photon * (1 / teff)))
    _interpolate(atom.ionisation, temperature, rates[IONISING])
    _interpolate(atom.deexcitation, temperature, rates[COLLIDING])

    for n in range(atom.levels):
        spontaneous = stimulated = ionising = 0.0 * coldness
        for node in range(atom.photon.size):
            capture, photons = repeat(atom.capture, (node, n)), load(rates, (_PHOTONS, node, 0))
            captured = capture * load(rates, (_ELECTRONS, node, 0))
            spontaneous += captured
            stimulated += captured * photons
            ionising += capture * photons
        weight = SAHA * (n + 1) ** 2 * coldness * square_root(coldness)
        phi = weight * in_float64(-CHI_KELVIN / (n + 1) ** 2 * coldness)[0]
        store(rates, (PHI, n, 0), phi)
        store(rates, (IONISING, n, 0), weight * load(rates, (IONISING, n, 0)))
        store(rates, (RECOMBINING, n, 0), phi * spontaneous)
        store(rates, (STIMULATED, n, 0), phi * stimulated)
        store(rates, (PHOTOIONISING, n, 0), ionising)

    for pair in range(atom.gap.size):
        lower = load(rates, (PHI, atom.lower[pair], 0))
        upper = load(rates, (PHI, atom.upper[pair], 0))
        boltzmann = upper / (lower * repeat(atom.weights, (pair,)))
        store(rates, (COLLIDING, pair, 0), upper * load(rates, (COLLIDING, pair, 0)))
        store(rates, (SOFT, pair, 0), 0.1 * (1.0 - boltzmann))
        store(rates, (PUMPING, pair, 0), _occupation(repeat(atom.gap, (pair,)) * (1 / teff)))


@inlined
def trapping(lower: Any, upper: Any, softening: Any) -> tuple[Any, Any]:
    """Return the K of a line's Sobolev depth, and d ln K / d ln n_u. It takes arrays or lanes too.

    `lower` is n_l (u/l)^2. With d = lower - n_u, K = (d + sqrt(d^2 + (softening lower)^2)) / 2 lets
    an inverted line escape freely, with no kink to spoil the derivatives.
    """
    d, soft = lower - upper, softening * lower
    root = square_root(d * d + soft * soft)
    return 0.5 * (d + abs(d) + soft * soft / (root + abs(d))), (0.0 - upper) / root


@inlined
def direction(r: float, node: int) -> tuple[float, float]:
    """Return 1 - mu^2 and the weight of one of `SKY` + `DISC` directions, for mu from 0 to 1."""
    limb = math.sqrt(1 - 1 / r**2)
    if node >= SKY:
        span = 1 / (r**2 * (1 + limb))
        below_one = span * _DISC_RULE[0][node - SKY]
        return below_one * (2 - below_one), span * _DISC_RULE[1][node - SKY]
    # Far out the flow hardly accelerates, so the depth soars toward mu = 1: crowd the nodes there.
    t = _SKY_RULE[0][node]
    return 1 - (limb * (1 - t * t)) ** 2, 2 * limb * t * _SKY_RULE[1][node]


@inlined
def escaping(tau: Any, inverse: Any) -> tuple[Any, Any]:
    """Return (1 - exp(-tau)) / tau and exp(-tau), to 3e-6. It takes lanes too."""
    x = min(tau, 40.0) * (1 / 8)
    square = x * x  # the series is in pairs of terms, which need not wait for each other
    higher = (1 / 6 + x * (1 / 24)) + square * (1 / 120 + x * (1 / 640))
    grown = (x + square * (1 / 2)) + square * x * higher
    for _ in range(3):
        grown = grown * grown + (grown + grown)  # exp(2x) - 1 from exp(x) - 1
    passed = 1 / (1 + grown)
    return grown * passed * inverse, passed


@kernel
def escape_probability(thickness: Array, r: Array, radial: Array, lateral: Array) -> Array:
    """Return one line's beta along (point, radius).

    Its depth in a direction is tau = thickness / (mu^2 radial + (1 - mu^2) lateral).
    """
    beta = np.zeros(thickness.shape)
    for j in range(r.size):
        for node in range(SKY + DISC):
            sideways, weight = direction(r[j], node)
            for m in range(len(beta)):
                tau = thickness[m, j] / (radial[m, j] + sideways * (lateral[m, j] - radial[m, j]))
                beta[m, j] += weight * escaping(tau, 1 / tau)[0]
    return beta
