"""Statistical equilibrium of hydrogen at each radius, by Newton's method.

A **block** of neighbouring radii is solved side by side, in lanes. Each starts from the last.
"""

import math
from typing import NamedTuple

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
from pcygflow.models.radial.lanes import DOUBLES, at_least, load, repeat, store

SETTLED = 3e-5  # in the logarithms. The step after it would be its square.
LONGEST_STEP = 2.0
ITERATIONS = 30
LTE_ELECTRONS = 1e16  # in a cm^3: so many keep the levels in LTE
FIRST_STRIDE = 8.0  # in ln(density)
_NUDGE = 1e-6
_EVERY_LANE = 2**DOUBLES - 1
_LAST, _EARLIER = DOUBLES - 1, DOUBLES - 3  # the lanes from which the next block is guessed


class _Found(NamedTuple):
    """A solution. Each array is along (block, ..., lane)."""

    x: Array  # (unknown)
    response: Array  # (quantity, unknown): the derivative by the quantity's logarithm
    phi: Array  # (level)


@inlined
def _copy(source: Array, target: Array) -> None:
    for k in range(len(target)):
        store(target, (k, 0), load(source, (k, 0)))


@inlined
def _settle(atom: Atom, rates: Array, gas: Array, x: Array, work: Work, step: Array) -> bool:
    """Move `x` to within `SETTLED` of the solution, which is `x` less the last `step`."""
    for _ in range(ITERATIONS):
        balance(atom, rates, gas, x, work, work.residual)
        factorise(atom, rates, work)
        _copy(work.residual, step)
        divide(work.jacobian, step)
        longest = zero = 0.0 * load(step, (0, 0))
        for k in range(len(x)):
            longest = max(longest, abs(load(step, (k, 0))))
            zero *= load(step, (k, 0))  # or NaN, if any step is not finite
        if at_least(zero, 0.0) != _EVERY_LANE:
            return False
        if at_least(SETTLED, longest) == _EVERY_LANE:
            return True
        share = min(LONGEST_STEP / longest, 1.0)
        for k in range(len(x)):
            store(x, (k, 0), load(x, (k, 0)) - share * load(step, (k, 0)))
    return False


@inlined
def _respond(
    atom: Atom, rates: Array, gas: Array, quantity: int, x: Array, work: Work, found: Array
) -> None:
    """Find d(unknown) / d ln(quantity) with the last Jacobian. It alters the gas and its rates."""
    if quantity == DENSITY:  # it enters only the count of atoms
        store(found, (atom.levels, 0), load(found, (atom.levels, 0)) + 1.0)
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
    atom: Atom, blocks: Array, onward: Array, varies: Array, work: Work, found: _Found
) -> None:
    """Solve a gas along (block, quantity, lane), and respond to each quantity that `varies`.

    Each radius is guessed by a straight line through two of the block before, which `onward` says
    how far to extend.
    """
    count, rates, gas = atom.levels, work.rates, work.gas
    x, step, known = work.vectors[0], work.vectors[1], work.vectors[2]
    for block in range(len(blocks)):
        _copy(blocks[block], gas)
        fill_rates(atom, gas[TEMPERATURE], gas[TEFF, 0], rates)
        _copy(rates[row.PHI], found.phi[block])

        # In LTE every b is 1, and Saha's equation gives the density.
        real = load(gas, (DENSITY, 0))
        bound = zero = 0.0 * load(gas, (RADIUS, 0))
        for n in range(count):
            store(known, (n, 0), zero)
            bound += load(rates, (row.PHI, n, 0))
        store(known, (count, 0), zero + math.log(LTE_ELECTRONS))
        in_lte = LTE_ELECTRONS * (1.0 + LTE_ELECTRONS * bound)

        # Try the guess. Failing that, start in LTE, and thin the gas by strides that converge.
        is_guess, thinned, stride, settled = block > 0, 0.0, 0.0, False
        for _ in range(200):
            trial = in_lte * (0.0 if is_guess else math.exp(-thinned - stride))
            store(gas, (DENSITY, 0), max(real, trial))
            _copy(known, x)
            if is_guess:
                for k in range(count + 1):
                    last = repeat(found.x, (block - 1, k, _LAST))
                    rise = last - repeat(found.x, (block - 1, k, _EARLIER))
                    store(x, (k, 0), last + rise * load(onward, (block - 1, 0)))
            if _settle(atom, rates, gas, x, work, step):
                _copy(x, known)
                settled = at_least(real, trial) == _EVERY_LANE
                thinned, stride = thinned + stride, max(2 * stride, FIRST_STRIDE)
            elif not is_guess:
                stride /= 4
            if settled or not (is_guess or stride > 1e-3):
                break
            is_guess = False

        for k in range(count + 1):
            solution = load(x, (k, 0)) - load(step, (k, 0))
            store(found.x, (block, k, 0), solution if settled else zero + math.nan)
        for quantity in range(RADIUS):
            if varies[quantity]:
                _copy(blocks[block], gas)
                _respond(atom, rates, gas, quantity, x, work, found.response[block, quantity])


def _side_by_side(gas: Array, r: Array) -> tuple[Array, Array]:
    """Return `blocks` and `onward` for `_solve`. The last radius fills the last block."""
    count = -(-r.size // DOUBLES)
    places = np.minimum(np.arange(count * DOUBLES), r.size - 1).reshape(count, DOUBLES)
    blocks = np.column_stack([gas, r])[places].swapaxes(1, 2).copy()
    u = np.arccosh(blocks[:, RADIUS])
    last, earlier = u[:-1, _LAST, None], u[:-1, _EARLIER, None]
    with np.errstate(divide="ignore", invalid="ignore"):  # with no guess, it starts from LTE
        return blocks, (u[1:] - last) / (last - earlier)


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
    blocks, onward = _side_by_side(gas[0], r)
    shapes = (atom.levels + 1,), (RADIUS, atom.levels + 1), (atom.levels,)
    found = _Found(*(np.zeros((len(blocks), *shape, DOUBLES)) for shape in shapes))
    varies = (gas != gas[0]).any(axis=0).any(axis=0)
    _solve(atom, blocks, onward, varies, Work.for_atom(atom), found)

    x, response, phi = (
        np.moveaxis(each, -1, 1).reshape(-1, *each.shape[1:-1])[: r.size] for each in found
    )
    own = np.exp(x)
    own[:, :-1] *= phi * own[:, -1:] ** 2

    # Turn the response into that of ln n_n, where n_n = b_n n_e^2 Phi_n.
    warming = -1.5 - CHI_KELVIN / np.arange(1, atom.levels + 1) ** 2 / gas[0, :, TEMPERATURE, None]
    response[..., :-1] += 2 * response[..., -1:]
    response[:, TEMPERATURE, :-1] += warming
    relative = gas / gas[0] - 1
    change = (relative.swapaxes(0, 1) @ response).swapaxes(0, 1)
    densities = np.multiply(own, 1 + change, order="C")  # as they are when read from a store
    return densities, np.multiply(phi, 1 + warming * relative[..., TEMPERATURE, None], order="C")
