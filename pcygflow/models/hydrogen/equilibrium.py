"""Statistical equilibrium of hydrogen at each radius, by Newton's method.

Neighbouring radii are solved side by side in lanes, and each such block starts from the last.
"""

import math

import numpy as np

from pcygflow.compiled import inlined, kernel
from pcygflow.constants import Array
from pcygflow.models.hydrogen import rates as row
from pcygflow.models.hydrogen.atom import CHI_KELVIN, Atom
from pcygflow.models.hydrogen.balance import (
    DENSITY,
    RADIUS,
    TEFF,
    TEMPERATURE,
    Work,
    balance,
    divide,
    factorise,
)
from pcygflow.models.hydrogen.rates import fill_rates
from pcygflow.models.radial.lanes import DOUBLES, aligned_zeros, load, store

SETTLED = 3e-5  # in the logarithms. The step after it would be its square.
LONGEST_STEP = 2.0
ITERATIONS = 30
LTE_ELECTRONS = 1e16  # in a cm^3: so many keep the levels in LTE
FIRST_STRIDE = 8.0  # in ln(density)
_NUDGE = 1e-6


@inlined
def _copy(source: Array, target: Array) -> None:
    for k in range(len(source)):
        store(target, (k, 0), load(source, (k, 0)))


@inlined
def _settle(atom: Atom, rates: Array, gas: Array, x: Array, work: Work, step: Array) -> bool:
    """Move `x` to within `SETTLED` of the solution, which is `x` less the last `step`."""
    for _ in range(ITERATIONS):
        balance(atom, rates, gas, x, work, work.residual)
        factorise(atom, rates, work)
        _copy(work.residual, step)
        divide(work.jacobian, step)
        longest = total = 0.0
        for k in range(len(x)):
            for lane in range(DOUBLES):
                longest, total = max(longest, abs(step[k, lane])), total + step[k, lane]
        if not math.isfinite(total) or longest < SETTLED:
            return math.isfinite(total)
        lengths = 0.0 * load(x, (0, 0)) + LONGEST_STEP
        for k in range(len(x)):
            lengths = max(lengths, abs(load(step, (k, 0))))
        for k in range(len(x)):
            store(x, (k, 0), load(x, (k, 0)) - load(step, (k, 0)) * LONGEST_STEP / lengths)
    return False


@inlined
def _in_lte(rates: Array, x: Array, density: Array) -> None:
    """Fill in a solution in LTE, and the density that it needs by Saha's equation."""
    for lane in range(DOUBLES):
        bound = 0.0
        for n in range(len(x) - 1):
            x[n, lane], bound = 0.0, bound + rates[row.PHI, n, lane]
        x[-1, lane] = math.log(LTE_ELECTRONS)
        density[lane] = LTE_ELECTRONS * (1 + LTE_ELECTRONS * bound)


@inlined
def _onward(r: Array, solution: Array, start: int, x: Array) -> None:
    """Guess at the block from `start` on, by a straight line through two radii before it."""
    last, before = math.acosh(r[start - 1]), math.acosh(r[start - 3])
    for lane in range(DOUBLES):
        further = (math.acosh(r[min(start + lane, r.size - 1)]) - last) / (last - before)
        for k in range(len(x)):
            rise = solution[start - 1, k] - solution[start - 3, k]
            x[k, lane] = solution[start - 1, k] + rise * further


@inlined
def _respond(
    atom: Atom, rates: Array, gas: Array, quantity: int, x: Array, work: Work, found: Array
) -> None:
    """Find d(unknown) / d ln(quantity) with the last Jacobian. It alters the gas and its rates."""
    if quantity == DENSITY:  # it enters only the count of atoms
        for k in range(len(x)):
            store(found, (k, 0), 0.0 * load(x, (k, 0)) + 1.0 * (k == len(x) - 1))
    else:
        store(gas, (quantity, 0), load(gas, (quantity, 0)) * math.exp(_NUDGE))
        if quantity >= TEMPERATURE:
            fill_rates(atom, gas[TEMPERATURE], gas[TEFF, 0], rates)
        balance(atom, rates, gas, x, work, found)
        for k in range(len(x)):
            change = load(work.residual, (k, 0)) - load(found, (k, 0))
            store(found, (k, 0), change * (1 / _NUDGE))
    divide(work.jacobian, found)


@kernel
def _solve(
    atom: Atom, gas: Array, r: Array, varies: Array, work: Work, rates: Array, vectors: Array
) -> tuple[Array, Array, Array]:
    """Solve a gas along (radius, quantity). The last three arguments are room to work in.

    Return the unknowns along (radius, unknown); their derivatives by the logarithm of each quantity
    that `varies`, along (radius, quantity, unknown); and Phi along (radius, level).
    """
    size = atom.levels + 1
    solution, phi = np.empty((r.size, size)), np.empty((r.size, atom.levels))
    response = np.empty((r.size, RADIUS, size))
    x, step, known = vectors[0, :size], vectors[1, :size], vectors[2, :size]
    here, altered, dense = vectors[3, : RADIUS + 1], vectors[4, : RADIUS + 1], vectors[5, 0]
    for start in range(0, r.size, DOUBLES):
        lanes = min(DOUBLES, r.size - start)
        for lane in range(DOUBLES):
            j = start + min(lane, lanes - 1)
            for q in range(RADIUS + 1):
                here[q, lane] = altered[q, lane] = r[j] if q == RADIUS else gas[j, q]
        fill_rates(atom, here[TEMPERATURE], here[TEFF, 0], rates)

        # Try the guess. Failing that, start in LTE, and thin the gas by strides that converge.
        _in_lte(rates, known, dense)
        is_guess, thinned, stride, settled = start > 0, 0.0, 0.0, False
        for _ in range(200):
            share, is_real = 0.0 if is_guess else math.exp(-thinned - stride), True
            for lane in range(DOUBLES):
                altered[DENSITY, lane] = max(here[DENSITY, lane], share * dense[lane])
                is_real &= altered[DENSITY, lane] == here[DENSITY, lane]
            if is_guess:
                _onward(r, solution, start, x)
            else:
                _copy(known, x)
            if _settle(atom, rates, altered, x, work, step):
                _copy(x, known)
                thinned, stride, settled = thinned + stride, max(2 * stride, FIRST_STRIDE), is_real
            elif not is_guess:
                stride /= 4
            if settled or not (is_guess or stride > 1e-3):
                break
            is_guess = False

        for lane in range(lanes):
            for k in range(size):
                solution[start + lane, k] = x[k, lane] - step[k, lane] if settled else math.nan
            for n in range(atom.levels):
                phi[start + lane, n] = rates[row.PHI, n, lane]
        for q in range(RADIUS):
            if varies[q]:
                _copy(here, altered)
                _respond(atom, rates, altered, q, x, work, known)
                for lane in range(lanes):
                    for k in range(size):
                        response[start + lane, q, k] = known[k, lane]
    return solution, response, phi


def populations(atom: Atom, gas: Array, r: Array) -> tuple[Array, Array]:
    """Solve the first point at each radius, and move its neighbours from it to first order.

    One factorised Jacobian at each radius gives the response to every local quantity, so a
    neighbour costs a few multiplications. A block that does not converge gives NaN.

    Parameters
    ----------
    gas
        The local quantities along (point, radius, quantity).
    r
        Radii in stellar radii. They are solved fastest if they are in order.

    Returns
    -------
    densities
        The n_n and then n_e along (point, radius, level + 1), in cm^-3.
    phi
        Phi_n along (point, radius, level), in cm^3.
    """
    varies = (gas != gas[0]).any(axis=0).any(axis=0)
    places, longest = max(atom.gap.size, atom.photon.size), max(atom.levels, RADIUS) + 1
    rates = aligned_zeros((row.ROWS, places, DOUBLES), np.float64)
    vectors = aligned_zeros((6, longest, DOUBLES), np.float64)
    return _spread(gas, *_solve(atom, gas[0], r, varies, Work.for_atom(atom), rates, vectors))


@kernel
def _spread(gas: Array, x: Array, response: Array, own_phi: Array) -> tuple[Array, Array]:
    """Return what `populations` does, from the first point's solution and its response."""
    points, (radii, count) = len(gas), own_phi.shape
    densities, phi = np.empty((points, radii, count + 1)), np.empty((points, radii, count))
    own, change, saha = np.empty(count), np.empty(count + 1), np.empty(count)
    for j in range(radii):
        n_e, binding = math.exp(x[j, count]), CHI_KELVIN / gas[0, j, TEMPERATURE]
        for n in range(count):
            own[n] = math.exp(x[j, n] + 2 * x[j, count]) * own_phi[j, n]
            saha[n] = -1.5 - binding / (n + 1) ** 2
        for m in range(points):
            for k in range(count + 1):
                change[k] = 0.0
            for q in range(RADIUS):
                if gas[m, j, q] != gas[0, j, q]:
                    relative = gas[m, j, q] / gas[0, j, q] - 1
                    for k in range(count + 1):
                        change[k] += response[j, q, k] * relative
            warming = gas[m, j, TEMPERATURE] / gas[0, j, TEMPERATURE] - 1
            for n in range(count):
                phi[m, j, n] = own_phi[j, n] * (1 + saha[n] * warming)
                grown = change[n] + 2 * change[count] + saha[n] * warming
                densities[m, j, n] = own[n] * (1 + grown)
            densities[m, j, count] = n_e * (1 + change[count])
    return densities, phi
