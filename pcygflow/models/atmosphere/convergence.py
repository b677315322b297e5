"""Repeating `step` until an atmosphere stops changing, and finding its derivatives there."""

import math

import numpy as np

from pcygflow.constants import Array
from pcygflow.models.atmosphere.flow import Star
from pcygflow.models.atmosphere.iteration import (
    DEPARTURES,
    JOIN,
    LIFT,
    MEAN,
    TEMPERATURE,
    first_guess,
    step,
)
from pcygflow.models.atmosphere.radiation import FULL, ROUGH

MOST_STEPS = 400
TOLERANCE = 2e-6  # of a step's rms size
TIGHT = 2e-9  # for solutions whose differences are taken
FAR = 0.02  # beyond this size, rough steps do as well
NEAR = 0.005  # a step of this size is nearly linear, so that acceleration is safe
MEMORY = 20  # of steps that are mixed
PATIENCE = 25  # steps for which acceleration may gain little
LEAST_JOIN = 0.08  # in stellar radii: below it the wind hides the star, and `radius` has no meaning
SLOPE_TOLERANCE = 2e-4  # of the first step's size
GRAVITY_TOLERANCE = 4e-5  # gravity moves the hidden layers far more than it does the lines
PROBE = 1e-6  # the size of a change of state whose effect is linear


def _importance(state: Array) -> Array:
    """Weigh each column in the size of a step. The lines are most sensitive to the temperature."""
    weights = np.full(len(state), 0.3)
    weights[: DEPARTURES.start + 4] = 1
    weights[[JOIN, LIFT]], weights[TEMPERATURE], weights[MEAN] = 3, 10, 0.1
    return np.asarray(weights[:, None] / state.size**0.5)


def _limited(change: Array) -> Array:
    """Shorten a change wherever it is too large to trust."""
    excess = np.maximum(np.abs(change[TEMPERATURE]) / 0.1, np.abs(change[DEPARTURES]).max(0) / 2)
    change = change / np.maximum(excess, 1)
    change[JOIN] = np.clip(change[JOIN].mean(), -0.05, 0.05)
    return np.asarray(change)


class _Iteration:
    """A state on its way to a solution."""

    def __init__(self, star: Star, tolerance: float) -> None:
        self.star, self.tolerance, self.steps, self.care = star, tolerance, 0, ROUGH
        state = first_guess(star)
        self.weights = _importance(state)
        self._move_to(state)

    def _move_to(self, state: Array) -> None:
        self.state, self.end = state, step(self.star, state, self.care).state
        self.change = (self.end - state) * self.weights
        self.size = float(np.linalg.norm(self.change))
        self.steps += 1

    @property
    def going(self) -> bool:
        """Whether there is both need and hope of more steps."""
        has_star = self.state[JOIN, 0] > math.log(LEAST_JOIN)
        return bool(self.tolerance < self.size < np.inf and self.steps < MOST_STEPS and has_star)

    def take_care(self) -> None:
        """End the rough steps."""
        self.care = FULL
        self._move_to(self.state)

    def approach(self, near: float, fewest: int) -> None:
        """Take damped steps until they are small. A radius that swings about is damped more."""
        gain, stop = np.full(self.state.shape[1], 0.6), self.steps + fewest
        while self.going and (self.size > near or self.steps < stop):
            before = self.change
            self._move_to(self.state + _limited(gain * (self.end - self.state)))
            sizes = np.linalg.norm(before, axis=0) * np.linalg.norm(self.change, axis=0)
            alike = (before * self.change).sum(axis=0) / (sizes + 1e-300)
            gain = np.clip(gain * np.where(alike > 0, 1.2, 2.0) ** alike, 0.1, 1)

    def accelerate(self, near: float) -> None:
        """Mix the last few steps so as to cancel their changes, by Anderson's method.

        If that strays or stalls, go back to the best state.
        """
        changes, ends = np.empty((2, MEMORY, self.state.size))
        best, sizes = self.state, [self.size]
        while self.going:
            kept = min(len(sizes) - 1, MEMORY)
            overlaps = changes[:kept] @ changes[:kept].T
            overlaps += 1e-9 * np.diag(np.diag(overlaps)) + 1e-300 * np.eye(kept)
            mix = np.linalg.solve(overlaps, changes[:kept] @ self.change.ravel())
            change, end, row = self.change, self.end, (len(sizes) - 1) % MEMORY
            wanted = end - (mix @ ends[:kept]).reshape(end.shape)
            self._move_to(self.state + _limited(wanted - self.state))
            changes[row], ends[row] = (self.change - change).ravel(), (self.end - end).ravel()

            best = self.state if self.size < min(sizes) else best
            strayed = not self.size < max(5 * min(sizes), near)
            sizes.append(self.size)
            if strayed or min(sizes) > 0.7 * min(sizes[:-PATIENCE], default=np.inf):
                self._move_to(best)
                return


def converged(star: Star, *, tight: bool = False) -> Array | None:
    """Return the state that a step leaves as it is; None if none is found."""
    iteration, near, fewest = _Iteration(star, TIGHT if tight else TOLERANCE), NEAR, 0
    iteration.approach(FAR, 0)
    iteration.take_care()
    while iteration.going:
        iteration.approach(near, fewest)
        iteration.accelerate(near)
        near, fewest = 0.7 * near, 10
    return iteration.end if iteration.size <= iteration.tolerance else None


class Slopes:
    """How a converged state responds to a parameter.

    With G the step's derivative by the state, the response x to a push p obeys (1 - G) x = p. That
    is solved by conjugate residuals, in which each direction costs one step. The slow directions
    are much the same for all parameters, so they are kept from one to the next.
    """

    def __init__(self, star: Star, state: Array) -> None:
        self.star, self.state = star, state
        self.weights = _importance(state).repeat(state.shape[1])
        self._end = step(star, state).state
        # The effects are orthonormal. Each is that of the directions so far, mixed by a row here.
        self._directions, self._effects = np.empty((2, MOST_STEPS, state.size))
        self._mixes, self._count = np.zeros((MOST_STEPS, MOST_STEPS)), 0

    def to(self, neighbour: Star) -> Array:
        """Return the change in the state for a star that differs by little; NaN if that fails."""
        push = (step(neighbour, self.state).state - self._end).ravel() * self.weights
        effects = self._effects[: self._count]
        left = push - (effects @ push) @ effects
        tolerance = SLOPE_TOLERANCE if neighbour.logg == self.star.logg else GRAVITY_TOLERANCE
        while np.linalg.norm(left) > tolerance * np.linalg.norm(push):
            if self._count == MOST_STEPS:
                return np.full(self.state.shape, np.nan)
            effect = self._explore(left / np.linalg.norm(left))
            left -= (effect @ left) * effect
        known = slice(self._count)
        found = self._effects[known] @ push @ self._mixes[known, known] @ self._directions[known]
        return np.asarray((found / self.weights).reshape(self.state.shape))

    def _explore(self, direction: Array) -> Array:
        """Keep a direction, and return the part of its effect that is new."""
        moved = self.state + PROBE * (direction / self.weights).reshape(self.state.shape)
        change = (step(self.star, moved).state - self._end).ravel()
        effect, new = direction - change * self.weights / PROBE, self._count
        shares = self._effects[:new] @ effect
        effect -= shares @ self._effects[:new]
        size = np.linalg.norm(effect)
        self._directions[new], self._effects[new] = direction, effect / size
        self._mixes[new, : new + 1] = np.append(-shares @ self._mixes[:new, :new], 1) / size
        self._count += 1
        return np.asarray(self._effects[new])
