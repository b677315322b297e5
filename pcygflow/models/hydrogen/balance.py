"""The equations of hydrogen's levels, and their Jacobian, at a vector of radii side by side.

The unknowns are ln b_n for the N levels, then ln n_e. A level's equation is ln(gain / loss) = 0,
which stays nearly linear far from the solution. The last level is in LTE, and the last equation
counts the atoms. Flows are per n_e^2 and second. Every array's last axis is the lane.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pcygflow.compiled import inlined, subroutine
from pcygflow.constants import Array
from pcygflow.models.hydrogen import rates as row
from pcygflow.models.hydrogen.atom import TWO_PHOTON, Atom
from pcygflow.models.hydrogen.rates import DISC, SKY, direction, escaping, trapping
from pcygflow.models.radial.exponentials import in_float64
from pcygflow.models.radial.lanes import DOUBLES, aligned_zeros, assume, load, repeat, store
from pcygflow.models.wind.laws import dilution_at

# All that the populations depend on. The two velocity gradients, dv/dr and v/r, are multiplied by
# the clumping, which thins every line alike.
DENSITY, RADIAL, LATERAL, TEMPERATURE, TEFF, RADIUS = range(6)
_B, _GAIN, _LOSS, _IMPACT, _IONISED, _BOUND = range(6)
# For each line: its two flows, and their slopes by ln(depth); d ln(depth) / d ln b_upper; and its
# depth times the velocity's gradient, and the inverse of that.
_DOWN, _UP, _DEEPER_DOWN, _DEEPER_UP, _STIFFNESS, _THICKNESS, _THINNESS = range(7)
_SHEAR, _SLOWNESS, _WEIGHT = range(3)


class Work(NamedTuple):
    """Room for one block of radii: what it is given, what `balance` finds, and its Jacobian."""

    gas: Array  # (quantity)
    rates: Array  # from `fill_rates`
    vectors: Array  # (3, unknown)
    directions: Array  # (3, direction)
    levels: Array  # (6, unknown); the last b is n_e
    lines: Array  # (pair, 7)
    jacobian: Array  # (unknown, unknown)
    residual: Array  # (unknown), where the Jacobian was found

    @classmethod
    def for_atom(cls, atom: Atom) -> "Work":
        """Allocate it in one piece."""
        size, pairs = atom.levels + 1, atom.gap.size
        given = (RADIUS + 1,), (row.ROWS, max(pairs, atom.photon.size)), (3, size)
        shapes = *given, (3, SKY + DISC), (6, size), (pairs, 7), (size, size), (size,)
        ends = [0, *itertools.accumulate(map(math.prod, shapes))]
        room = aligned_zeros((ends[-1], DOUBLES), np.float64)
        pieces = zip(itertools.pairwise(ends), shapes, strict=True)
        return cls(*(room[a:b].reshape(*shape, DOUBLES) for (a, b), shape in pieces))


@inlined
def _look_around(gas: Array, directions: Array) -> None:
    """Fill in each direction's gradient of the velocity, the inverse of that, and its weight."""
    for node in range(SKY + DISC):
        for lane in range(DOUBLES):
            sideways, weight = direction(gas[RADIUS, lane], node)
            shear = gas[RADIAL, lane] + sideways * (gas[LATERAL, lane] - gas[RADIAL, lane])
            directions[_SHEAR, node, lane], directions[_SLOWNESS, node, lane] = shear, 1 / shear
            directions[_WEIGHT, node, lane] = weight


@inlined
def _escape(work: Work, pair: int, first: int, stop: int) -> tuple[Any, Any]:
    """Return ∫ (1 - exp(-tau)) / tau d mu over some directions, and its derivative by ln tau."""
    directions, lines = work.directions, work.lines
    thickness, thinness = load(lines, (pair, _THICKNESS, 0)), load(lines, (pair, _THINNESS, 0))
    total = slope = 0.0 * thickness
    for node in range(first, stop):
        tau = thickness * load(directions, (_SLOWNESS, node, 0))
        share, passed = escaping(tau, thinness * load(directions, (_SHEAR, node, 0)))
        weight = load(directions, (_WEIGHT, node, 0))
        total, slope = total + weight * share, slope + weight * (passed - share)
    return total, slope


@inlined
def _add(array: Array, first: Any, second: Any, value: Any) -> None:
    store(array, (first, second, 0), load(array, (first, second, 0)) + value)


@subroutine
def balance(atom: Atom, rates: Array, gas: Array, x: Array, work: Work, residual: Array) -> None:
    """Fill in the equations' residuals at `x`.

    With s the star's photons in a mode, a line's downward rate is A (beta + beta_c s), and its
    upward rate A (u/l)^2 beta_c s. Lyman's lines are in detailed balance, and are left out.
    """
    directions, levels, lines = work.directions, work.levels, work.lines
    assume((directions.shape[1] == SKY + DISC) & (directions.shape[2] == DOUBLES))
    assume((lines.shape[1] == 7) & (lines.shape[2] == DOUBLES))
    assume((levels.shape[2] == DOUBLES) & (rates.shape[2] == DOUBLES))
    count = atom.levels
    _look_around(gas, directions)
    for lane in range(DOUBLES):
        residual[0, lane] = dilution_at(gas[RADIUS, lane])
    dilution = load(residual, (0, 0))
    for n in range(count + 1):
        store(levels, (_B, n, 0), in_float64(0.0 - load(x, (n, 0)))[0])
    n_e = load(levels, (_B, count, 0))

    bound = 0.0 * n_e
    for n in range(count):
        b, phi = load(levels, (_B, n, 0)), load(rates, (row.PHI, n, 0))
        bound += b * phi
        store(levels, (_BOUND, n, 0), b * phi)
        impact = n_e * load(rates, (row.IONISING, n, 0))
        ionised = b * (impact + phi * dilution * load(rates, (row.PHOTOIONISING, n, 0)))
        stimulated = dilution * load(rates, (row.STIMULATED, n, 0))
        store(levels, (_GAIN, n, 0), impact + load(rates, (row.RECOMBINING, n, 0)) + stimulated)
        store(levels, (_LOSS, n, 0), ionised)
        store(levels, (_IMPACT, n, 0), impact)
        store(levels, (_IONISED, n, 0), ionised)

    for pair in range(count - 1, atom.gap.size):  # a loop of its own hides the slow divisions
        lower, upper = atom.lower[pair], atom.upper[pair]
        absorbing = load(levels, (_BOUND, lower, 0)) * repeat(atom.weights, (pair,))
        emitting, soft = load(levels, (_BOUND, upper, 0)), load(rates, (row.SOFT, pair, 0))
        trapped, stiffness = trapping(absorbing, emitting, soft)
        thickness = repeat(atom.strength, (pair,)) * trapped * n_e * n_e
        store(lines, (pair, _THICKNESS, 0), thickness)
        store(lines, (pair, _THINNESS, 0), 1.0 / thickness)
        store(lines, (pair, _STIFFNESS, 0), stiffness)

    for pair in range(atom.gap.size):
        lower, upper = atom.lower[pair], atom.upper[pair]
        below, above = load(levels, (_B, lower, 0)), load(levels, (_B, upper, 0))
        absorbing = load(levels, (_BOUND, lower, 0)) * repeat(atom.weights, (pair,))
        emitting = load(levels, (_BOUND, upper, 0))
        impact = n_e * load(rates, (row.COLLIDING, pair, 0))
        down, up = impact * above, impact * below
        if upper == 1:
            down += TWO_PHOTON * emitting
        if lower > 0:
            sky, deeper_sky = _escape(work, pair, 0, SKY)
            disc, deeper_disc = _escape(work, pair, SKY, SKY + DISC)
            decay, pumping = repeat(atom.decay, (pair,)), 0.5 * load(rates, (row.PUMPING, pair, 0))
            falling, rising = decay * emitting, decay * absorbing * pumping
            down += falling * (sky + (1.0 + pumping) * disc)
            up += rising * disc
            deeper = deeper_sky + (1.0 + pumping) * deeper_disc
            store(lines, (pair, _DEEPER_DOWN, 0), falling * deeper)
            store(lines, (pair, _DEEPER_UP, 0), rising * deeper_disc)
        store(lines, (pair, _DOWN, 0), down)
        store(lines, (pair, _UP, 0), up)
        _add(levels, _GAIN, lower, down)
        _add(levels, _LOSS, upper, down)
        _add(levels, _GAIN, upper, up)
        _add(levels, _LOSS, lower, up)

    for n in range(count):
        store(residual, (n, 0), load(levels, (_GAIN, n, 0)) / load(levels, (_LOSS, n, 0)))
    store(residual, (count, 0), n_e * (1.0 + n_e * bound) / load(gas, (DENSITY, 0)))
    for n in range(count + 1):
        for lane in range(DOUBLES):
            residual[n, lane] = x[n, lane] if n == count - 1 else math.log(residual[n, lane])


@inlined
def _add_slopes(work: Work, lower: Any, upper: Any, unknown: Any, down: Any, up: Any) -> None:
    """Add the slopes of a pair's two flows, by one unknown, to both its levels' equations."""
    inverses = work.levels
    gain, loss = load(inverses, (_GAIN, lower, 0)), load(inverses, (_LOSS, lower, 0))
    _add(work.jacobian, lower, unknown, down * gain - up * loss)
    gain, loss = load(inverses, (_GAIN, upper, 0)), load(inverses, (_LOSS, upper, 0))
    _add(work.jacobian, upper, unknown, up * gain - down * loss)


@subroutine
def factorise(atom: Atom, rates: Array, work: Work) -> None:
    """Make the Jacobian of the last `balance`, and factorise it by Gauss's elimination.

    It needs no pivots, since a level's own b weighs most in its equation.
    """
    levels, lines, a = work.levels, work.lines, work.jacobian
    assume((lines.shape[1] == 7) & (lines.shape[2] == DOUBLES) & (a.shape[2] == DOUBLES))
    assume((levels.shape[2] == DOUBLES) & (rates.shape[2] == DOUBLES))
    count = atom.levels
    n_e = load(levels, (_B, count, 0))
    zero = 0.0 * n_e
    total = zero + 1.0
    for n in range(count):
        gain, loss = 1.0 / load(levels, (_GAIN, n, 0)), 1.0 / load(levels, (_LOSS, n, 0))
        store(levels, (_GAIN, n, 0), gain)
        store(levels, (_LOSS, n, 0), loss)
        for k in range(count):
            store(a, (n, k, 0), zero)
        b = load(levels, (_B, n, 0))
        store(a, (n, n, 0), zero - load(levels, (_IONISED, n, 0)) * loss)
        store(a, (n, count, 0), load(levels, (_IMPACT, n, 0)) * (gain - b * loss))
        atoms = n_e * load(levels, (_BOUND, n, 0))
        store(a, (count, n, 0), atoms)
        total += atoms

    for pair in range(atom.gap.size):  # the depth goes as n_e^2 b_upper^s b_lower^(1 - s)
        lower, upper = np.intp(atom.lower[pair]), np.intp(atom.upper[pair])
        down, up = load(lines, (pair, _DOWN, 0)), load(lines, (pair, _UP, 0))
        less_down = load(lines, (pair, _DEEPER_DOWN, 0))
        less_up = load(lines, (pair, _DEEPER_UP, 0))
        s, impact = load(lines, (pair, _STIFFNESS, 0)), n_e * load(rates, (row.COLLIDING, pair, 0))
        _add_slopes(work, lower, upper, upper, down + s * less_down, s * less_up)
        _add_slopes(work, lower, upper, lower, (1.0 - s) * less_down, up + (1.0 - s) * less_up)
        down = impact * load(levels, (_B, upper, 0)) + 2.0 * less_down
        up = impact * load(levels, (_B, lower, 0)) + 2.0 * less_up
        _add_slopes(work, lower, upper, count, down, up)

    store(a, (count, count, 0), 2.0 * total - 1.0)
    for k in range(count + 1):
        store(a, (count - 1, k, 0), zero + 1.0 * (k == count - 1))
        store(a, (count, k, 0), load(a, (count, k, 0)) / total)

    for k in range(count + 1):  # it leaves the pivots' inverses, and below them the multiples
        inverse = 1.0 / load(a, (k, k, 0))
        store(a, (k, k, 0), inverse)
        for i in range(k + 1, count + 1):
            multiple = load(a, (i, k, 0)) * inverse
            store(a, (i, k, 0), multiple)
            for j in range(k + 1, count + 1):
                store(a, (i, j, 0), load(a, (i, j, 0)) - multiple * load(a, (k, j, 0)))


@subroutine
def divide(a: Array, v: Array) -> None:
    """Divide a vector by the factorised Jacobian, in place."""
    size = len(v)
    for i in range(size):
        total = load(v, (i, 0))
        for k in range(i):
            total -= load(a, (i, k, 0)) * load(v, (k, 0))
        store(v, (i, 0), total)
    for i in range(size - 1, -1, -1):
        total = load(v, (i, 0))
        for k in range(size - 1, i, -1):
            total -= load(a, (i, k, 0)) * load(v, (k, 0))
        store(v, (i, 0), total * load(a, (i, i, 0)))
