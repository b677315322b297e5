"""The radii and the density of an atmosphere: a hydrostatic photosphere, joined to a wind.

The radii move smoothly with the parameters. In the photosphere they lie at set column masses below
the join, and in the wind at set steps of ln(r/b - 1).
"""

import math
from typing import NamedTuple

import numpy as np

from pcygflow.compiled import kernel
from pcygflow.constants import (
    BOLTZMANN,
    HYDROGEN_MASS,
    LIGHT,
    PLANCK,
    SOLAR_MASS,
    SOLAR_RADIUS,
    THOMSON,
    YEAR,
    Array,
)

LEVELS = 20  # of hydrogen
BELOW = 32  # radii under the join
ABOVE, OUTER_RADIUS = 36, 120.0  # the usual radii from it outwards, and the last of them
DEEPEST = 40.0  # the photosphere's depth, if its hydrogen were all ionised and only scattered
STEFAN = 2 * math.pi**5 * BOLTZMANN**4 / (15 * PLANCK**3 * LIGHT**2)


class Star(NamedTuple):
    """The parameters that an atmosphere's gas depends on, in their usual units; and its radii."""

    teff: float
    logg: float
    radius: float
    mdot: float
    vinf: float
    beta: float
    helium: float
    clumping: float
    v_turb: float
    blocking: float
    outer_radius: float = OUTER_RADIUS
    above: int = ABOVE

    @property
    def mass_per_hydrogen(self) -> float:
        """In grams."""
        return HYDROGEN_MASS * (1 + 3.97 * self.helium)

    @property
    def eddington_opacity(self) -> float:
        """The cm^2 for each hydrogen atom at which radiation balances gravity."""
        return float(10**self.logg * LIGHT * self.mass_per_hydrogen / (STEFAN * self.teff**4))

    @property
    def electron_lift(self) -> float:
        """The share of the gas's weight that radiation bears through its electrons alone."""
        return THOMSON * (1 + self.helium) / self.eddington_opacity

    @property
    def sound_speed(self) -> float:
        """That of the ionised gas at `teff`, in km/s."""
        particles = 2 + 2 * self.helium
        return math.sqrt(BOLTZMANN * self.teff * particles / self.mass_per_hydrogen) / 1e5

    @property
    def least_gravity(self) -> float:
        """The share of the gas's weight that radiation always leaves.

        Without it a layer that passes the Eddington limit would have no hydrostatic state. It keeps
        the pressure's scale height under a fifteenth of the radius.
        """
        binding = 10**self.logg * self.radius * SOLAR_RADIUS
        return float(0.04 + 15 * (1e5 * self.sound_speed) ** 2 / binding)


class Flow(NamedTuple):
    """From the inside out: stellar radii, km/s, the mean density of hydrogen, and the clumping."""

    r: Array
    speed: Array
    hydrogen: Array
    clumping: Array


@kernel
def _hydrostatic(
    join: float, density: float, columns: Array, per_atom: Array, weight: Array, centimetres: float
) -> tuple[Array, Array]:
    """Return the radii and the densities below the join, where the gas has that `density`."""
    r, dense = np.full(BELOW + 1, join), np.full(BELOW + 1, density)
    pressure = density * per_atom[BELOW]
    for d in range(BELOW - 1, -1, -1):
        column = columns[BELOW - d] - columns[BELOW - d - 1]
        pressure += weight[d] * column / max(r[d + 1], 0.3) ** 2
        dense[d] = pressure / per_atom[d]
        mean = (dense[d] + dense[d + 1] + 4 * math.sqrt(dense[d] * dense[d + 1])) / 6
        r[d] = r[d + 1] / (1 + column / (mean * centimetres * r[d + 1]))
    return r[:-1], dense[:-1]


def flow_of(star: Star, join: float, temperature: Array, electrons: Array, lift: Array) -> Flow:
    """Lay out the flow, given the radius of its `join`.

    At each radius there are so many `electrons` for each hydrogen atom. In each interval,
    radiation bears the share `lift` of the gas's weight.
    """
    centimetres, slowest = star.radius * SOLAR_RADIUS, 0.1 * star.sound_speed
    atoms = (
        star.mdot * SOLAR_MASS / YEAR / star.mass_per_hydrogen / (4e5 * math.pi * centimetres**2)
    )
    gap = (slowest / star.vinf) ** (1 / star.beta)
    base = join * (1 - gap)
    lowest, highest = gap / (1 - gap), star.outer_radius / base - 1
    wind = base * (1 + lowest * (highest / lowest) ** (np.arange(star.above) / (star.above - 1)))
    fast = star.vinf * (1 - base / wind) ** star.beta

    # Columns are of hydrogen atoms in a cm^2, and pressures are over k.
    per_atom = temperature * (1 + star.helium + electrons)
    weight = 10**star.logg * star.mass_per_hydrogen / BOLTZMANN
    left = 1 - lift - star.least_gravity
    left = star.least_gravity + (left + np.hypot(left, 0.03)) / 2
    at_join = atoms / (join**2 * slowest)
    first = at_join * star.teff / weight
    columns = first * np.expm1(math.log1p(DEEPEST / THOMSON / first) / BELOW * np.arange(BELOW + 1))
    inner, dense = _hydrostatic(join, at_join, columns, per_atom, weight * left, centimetres)

    radii, speed = np.append(inner, wind), np.append(atoms / (dense * inner**2), fast)
    onset = 1 / (1 + (0.015 * star.vinf / speed) ** 6)
    return Flow(radii, speed, atoms / (radii**2 * speed), 1 + (star.clumping - 1) * onset)
