"""The best values of a likelihood, and their errors."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.inference.descent import descend, tell
from pcygflow.inference.factorise import invert
from pcygflow.inference.likelihood import Likelihood
from pcygflow.models.base import Solver

MESHES, PASSES = 5, 200
SETTLED = 0.02  # standard errors moved in one pass, or shares of a poor fit's scatter


def scatter(chi2: float, measurements: int) -> float:
    """Return the root mean square of some residuals in standard errors, or 1 if that is more."""
    return math.sqrt(max(1.0, chi2 / max(measurements, 1)))


class Solution(NamedTuple):
    """The best point, and the whitened residuals and Jacobian that `solver` gave there."""

    point: Array
    residual: Array
    jacobian: Array
    converged: bool
    solver: Solver

    @property
    def chi2(self) -> float:
        """The sum of squares, priors included."""
        return float(self.residual @ self.residual)

    @property
    def scatter(self) -> float:
        """About how many times too small the errors are, if the fit is poor; or else 1."""
        return scatter(self.chi2, self.residual.size)

    @property
    def finite(self) -> bool:
        """Whether the model and its neighbours could be solved."""
        return bool(np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all())

    @property
    def covariance(self) -> Array:
        """The inverse of the Fisher matrix: infinite for what is unseen, and NaN if degenerate."""
        fisher = self.jacobian.T @ self.jacobian
        return np.asarray(invert(0 * fisher, fisher, chosen=tuple(range(len(fisher))), full=True))


def held_at(like: Likelihood, solution: Solution) -> Likelihood:
    """Move a likelihood's reference to a solution, on that one's own mesh."""
    return replace(like, reference=solution.point, kept_solver=solution.solver)


def _from_reference(like: Likelihood) -> Solution:
    """Descend from the reference point, with the mesh and the noise held still there."""
    start = like.reference
    first = like.linearize(start)

    def linearized(point: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                rows = like.linearize(point)
        except Exception:  # a user's model may raise anything at a bad point
            return first * np.nan
        tell(rows[0] @ rows[0])
        return rows if np.isfinite(rows).all() else first * np.nan

    point, rows, converged = start, first, False
    if first[1:].any() and np.isfinite(first).all():
        large_change = np.where(like.free.weights, np.inf, np.where(start, np.abs(start), 1))
        point, rows, converged = descend(linearized, start, first, like.free.bounds, large_change)
    return Solution(point, rows[0], rows[1:].T, converged, like.solver)


def _still_serves(like: Likelihood, solver: Solver, point: Array) -> bool:
    """Tell whether a mesh resolves a point. If the point has none of its own, it has to do."""
    try:
        return solver.serves(like.solver_for(point))
    except InputError:
        return True


def minimise(like: Likelihood, start: Array, last: Solver | None = None) -> Solution:
    """Descend again and again, with the reference moved to the result, until that stays.

    Near a model's limits a new mesh can fail. The `last` one that worked is then kept.
    """
    point, kept = np.clip(start, *like.free.bounds), like.kept_solver
    for done in range(PASSES):
        if last and done >= MESHES and not like.kept_solver:  # or it could swing between two
            kept = last if _still_serves(like, last, point) else None
        try:
            solution = _from_reference(replace(like, reference=point, kept_solver=kept))
            failed = not solution.finite
        except InputError:
            if not last:
                raise
            failed = True
        if last and failed:
            kept = last
            solution = _from_reference(replace(like, reference=point, kept_solver=kept))
        moved = np.linalg.norm(solution.jacobian @ (solution.point - point))
        point, last = solution.point, solution.solver
        if not moved > SETTLED * solution.scatter or (done >= MESHES and not solution.converged):
            return solution
    return solution._replace(converged=False)
