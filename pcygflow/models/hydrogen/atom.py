"""Johnson's (1972) hydrogen atom, as tables for the kernels. Units are cgs and K.

Level n has the weight 2 n^2 and the binding energy chi / n^2. Arrays hold it at index n - 1.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from pcygflow.constants import (
    BOHR_RADIUS,
    BOLTZMANN,
    ELECTRON_CHARGE,
    ELECTRON_MASS,
    ELECTRON_VOLT,
    LIGHT,
    PLANCK,
    Array,
)
from pcygflow.models.quadrature import panel_rule
from pcygflow.models.wind.hydrogen import IONISATION_ENERGY, gaunt_coefficients

CHI_KELVIN = IONISATION_ENERGY / BOLTZMANN
TWO_PHOTON = 8.229 / 4  # per second: a quarter of level 2 is in 2s
SAHA = (PLANCK**2 / (2 * math.pi * ELECTRON_MASS * BOLTZMANN)) ** 1.5
# Collision rates are tabulated at T = TABLE_START exp(n TABLE_STEP).
TABLE_START, TABLE_STEP, TABLE_ROWS = 800.0, 0.05, 104
_KRAMERS = 32 / (3 * math.sqrt(3) * math.pi)


class Atom(NamedTuple):
    """The data of N levels, and of each pair of them. Lyman's N - 1 pairs come first."""

    levels: int
    lower: Any  # (pair): the index of each pair's levels
    upper: Any
    weights: Array  # (pair): (u/l)^2
    gap: Array  # (pair): the energy between them over k
    decay: Array  # (pair): Einstein's A, per second
    strength: Array  # (pair): lambda^3 A / 8 pi, in cm^3/s
    deexcitation: Array  # (temperature, pair): by electrons, in cm^3/s
    ionisation: Array  # (temperature, level): by electrons, times exp(chi_n / kT)
    photon: Array  # (node): h nu / k, at the nodes of integrals over the continua
    capture: Array  # (node, level): 8 pi sigma_n (nu/c)^2 d nu

    def pair(self, lower: int, upper: int) -> int:
        """Return the index of the pair of two levels."""
        return int(np.flatnonzero((self.lower == lower - 1) & (self.upper == upper - 1))[0])


@functools.cache
def _gaunt(levels: int) -> Array:
    return np.array([gaunt_coefficients(n) for n in range(1, levels + 1)]).T


def cross_sections(levels: int, photon: Any) -> Array:
    """Return sigma_n in cm^2 along (..., level), for photons of h nu / k. It is 0 below threshold.

    sigma_n = 7.907e-18 n (a + b/x + c/x^2) / x^3, with x = h nu / chi_n.
    """
    n, (a, b, c) = np.arange(1, levels + 1), _gaunt(levels)
    x = np.multiply.outer(photon, n**2 / CHI_KELVIN)
    return np.asarray(7.907e-18 * n * (a + b / x + c / x**2) / x**3 * (x >= 1))


def free_free(photon: Any, temperature: Array, levels: int) -> Array:
    """Return the opacity over n_e n_p, in cm^5, before stimulated emission.

    The Gaunt factor g is Menzel and Pekeris's. Its last bracket stands for the levels above N::

        opacity = 3.692e8 g / (sqrt(T) nu^3)
        g = 1 + 0.3456 (h nu / chi)^(1/3) (kT / h nu + 1/2) + (exp(chi / (kT (N + 1/2)^2)) - 1)
    """
    gaunt = 0.3456 * np.cbrt(photon / CHI_KELVIN) * (temperature / photon + 0.5)
    gaunt += np.exp(CHI_KELVIN / (levels + 0.5) ** 2 / temperature)
    return np.asarray(3.692e8 * (PLANCK / BOLTZMANN / photon) ** 3 * gaunt / np.sqrt(temperature))


def _johnson(n: Array, temperature: Array) -> tuple[Array, Array, Array]:
    """Return Johnson's rho_n and B_n, and P = sqrt(8kT / (pi m_e)) pi a0^2."""
    rho = np.where(n == 1, 0.45, 1.94 * n**-1.57)
    b = np.where(n == 1, -0.603, (4 - 18.63 / n + 36.24 / n**2 - 28.09 / n**3) / n)
    speed = np.sqrt(8 * BOLTZMANN * temperature / (math.pi * ELECTRON_MASS))
    return rho, b, speed * math.pi * BOHR_RADIUS**2


def _deexcitation(lower: Array, upper: Array, f: Array, temperature: Array) -> Array:
    """Return Johnson's rate of excitation, turned round by detailed balance."""
    from scipy.special import expn

    x, (rho, b, p) = 1 - (lower / upper) ** 2, _johnson(lower, temperature)
    y = x * CHI_KELVIN / lower**2 / temperature
    z, g = y + rho * x, 2 * lower**2 * f / x
    h = 4 * lower**4 / (upper**3 * x**2) * (1 + 4 / (3 * x) + b / x**2)
    first = (1 / y + 0.5) * expn(1, y) - (1 / z + 0.5) * expn(1, z)
    second = expn(2, y) / y - expn(2, z) / z
    upward = p * 2 * lower**2 * y**2 / x * (g * first + (h - g * np.log(2 * lower**2 / x)) * second)
    return np.asarray(upward * (lower / upper) ** 2 * np.exp(y))


def _ionisation(levels: int, temperature: Array) -> Array:
    """Return Johnson's rate of ionisation, without its Boltzmann factor."""
    from scipy.special import expn

    def xi(t: Array) -> Any:
        return np.exp(-t) / t - 2 * expn(1, t) + expn(2, t)

    n = np.arange(1.0, levels + 1)
    (rho, b, p), y = _johnson(n, temperature), CHI_KELVIN / n**2 / temperature
    z, g = y + rho, _KRAMERS * n * (_gaunt(levels) / [[3], [4], [5]]).sum(axis=0)
    first, h = expn(1, y) / y - expn(1, z) / z, 2 / 3 * n**2 * (5 + b)
    rate = p * 2 * n**2 * y**2 * (g * first + (h - g * np.log(2 * n**2)) * (xi(y) - xi(z)))
    return np.asarray(rate * np.exp(y))


def _continuum_nodes(levels: int) -> tuple[Array, Array]:
    """Return h nu / k with its weights, in panels between the thresholds and on past Balmer's."""
    thresholds = CHI_KELVIN / np.arange(levels, 1, -1.0) ** 2
    beyond = thresholds[-1] + np.array([0, 0.4, 1.6, 5, 14, 40, 120]) * ELECTRON_VOLT / BOLTZMANN
    panels = [panel_rule(thresholds[:-4], 3)] * (levels > 6)
    panels += panel_rule(thresholds[-5:], 8), panel_rule(beyond, 6)
    photon, weight = np.concatenate(panels, axis=1)
    return photon, weight


@functools.cache
def build_atom(levels: int) -> Atom:
    """Tabulate an atom of so many levels.

    With x = 1 - (l/u)^2, a line's oscillator strength and rate of decay are::

        f = 32 / (3 sqrt(3) pi) l / (u x)^3 (a_l + b_l/x + c_l/x^2)
        A = 8 pi^2 e^2 / (m_e c lambda^2) (l/u)^2 f
    """
    indices = np.triu_indices(levels, 1)
    (lower, upper), (a, b, c) = np.add(indices, 1.0), _gaunt(levels)[:, indices[0]]
    x = 1 - (lower / upper) ** 2
    gap = x * CHI_KELVIN / lower**2
    wavelength = PLANCK * LIGHT / (BOLTZMANN * gap)
    f = _KRAMERS * lower / (upper * x) ** 3 * (a + b / x + c / x**2)
    classical = 8 * math.pi**2 * ELECTRON_CHARGE**2 / (ELECTRON_MASS * LIGHT * wavelength**2)
    decay = classical * (lower / upper) ** 2 * f
    temperature = TABLE_START * np.exp(TABLE_STEP * np.arange(TABLE_ROWS))[:, None]
    photon, weight = _continuum_nodes(levels)
    modes = 8 * math.pi * (BOLTZMANN / PLANCK) ** 3 * (photon / LIGHT) ** 2 * weight
    capture = cross_sections(levels, photon) * modes[:, None]
    capture[:, 0] = 0  # the Lyman continuum is so thick that it is in detailed balance
    return Atom(
        levels,
        indices[0].astype(np.uint64),
        indices[1].astype(np.uint64),
        (upper / lower) ** 2,
        gap,
        decay,
        wavelength**3 * decay / (8 * math.pi),
        _deexcitation(lower, upper, f, temperature),
        _ionisation(levels, temperature),
        photon,
        capture,
    )
