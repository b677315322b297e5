"""The reasons to distrust a fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from pcygflow.constants import Array
from pcygflow.diagnostic import Diagnostic, diagnostic
from pcygflow.errors import InputError
from pcygflow.inference.descent import orthonormal
from pcygflow.inference.least_squares import Solution, held_at
from pcygflow.inference.likelihood import Likelihood
from pcygflow.inference.mirrored import mirrored_phases
from pcygflow.inference.parameters import FreeParameters
from pcygflow.inference.ruling_points import ruling_points
from pcygflow.models.binary import Binary
from pcygflow.models.disc import UniformDisc
from pcygflow.workflows.fitting.result import drop_departures
from pcygflow.workflows.fitting.search import RIVAL, rival_distance

DEGENERATE = 0.999  # correlation
MANY_CLIPPED = 0.05
UNLIKELY = 1e-3


def fit_diagnostics(fitted: xr.Dataset, like: Likelihood, best: Solution) -> Iterator[Diagnostic]:
    """Yield each that applies."""
    from scipy.special import chdtrc

    if not best.converged:
        yield diagnostic("not_converged")
    yield from ruling_points(like.observations, best.jacobian)
    yield from mirrored_phases(held_at(like, best))

    dof, chi2 = fitted.attrs["dof"], fitted.attrs["chi2"]
    if dof > 0 and chdtrc(dof, chi2) < UNLIKELY:
        code = "poor_fit" if fitted.attrs["errors"] == "stated" else "poor_fit_rescaled"
        yield diagnostic(code, reduced_chi2=chi2 / dof)
    share = fitted["clipped"].to_numpy().mean()
    if share > MANY_CLIPPED:
        yield diagnostic("clipped_many", share=share)
    shift = mesh_shift(like, best)
    if shift > 1:
        yield diagnostic("mesh_too_coarse", shift=shift)

    yield from _strained_departures(like.free, best)
    for reason in like.free.model.out_of_range(like.free.values(best.point)):
        yield diagnostic("fit_out_of_range", reason=reason)
    yield from _bounds(like.free, best, fitted["error"].sel(param=list(like.names)).to_numpy())
    yield from _degeneracies(drop_departures(fitted))


def rivals(like: Likelihood, minima: list[Solution]) -> Iterator[Diagnostic]:
    """Name the minima that fit about as well as the first. A mirror image may."""
    best, *others = minima
    far = rival_distance(like, best)
    named = [best]
    for other in others:
        apart = [np.abs(like.free.apart(other.point, known.point)) > far for known in named]
        excess = other.chi2 - best.chi2
        if np.any(apart, axis=1).all() and excess < (RIVAL * best.scatter) ** 2:
            values = {like.names[row]: other.point[row] for row in np.flatnonzero(apart[0])}
            where = [f"{name} = {value:.5g}" for name, value in values.items()]
            yield diagnostic("ambiguous", excess=excess, values=values, where=where)
            named.append(other)


def mesh_shift(like: Likelihood, best: Solution) -> float:
    """Return the most standard errors by which a value would move with the fine mesh."""
    has_mesh = type(like.free.model) not in (Binary, UniformDisc)
    if not has_mesh or like.method.accuracy == "fine":
        return 0.0
    held = held_at(like, best)
    finer = replace(held, kept_solver=like.solver_for(best.point, "fine"))
    usual, fine = (held.covariance.whiten(own.reference_models)[0] for own in (held, finer))
    change = (fine - usual) / like.inflation

    q, to_values = orthonormal(best.jacobian)
    to_values = np.delete(to_values, like.free.rows(like.free.departures), axis=0)
    error = np.linalg.norm(to_values, axis=1)
    shift = np.abs(to_values @ (change @ q[: change.size]))
    return float((shift[error > 0] / error[error > 0]).max(initial=0))


def _strained_departures(free: FreeParameters, best: Solution) -> Iterator[Diagnostic]:
    """Say if the departures are larger than their priors make likely."""
    from scipy.special import chdtrc

    rows = free.rows(free.departures)
    weights = free.weights[rows]
    pulls = best.point[rows] * weights
    # Only as many are drawn away from 0 as the data measure.
    measured = max(np.nansum(1 - np.diag(best.covariance)[rows] * weights**2), 1)
    if rows and chdtrc(measured, pulls @ pulls) < UNLIKELY:
        yield diagnostic("departures_strained", times=np.sqrt(pulls @ pulls / measured))


def _obstacle(free: FreeParameters, point: Array) -> str:
    """Return why the model refuses values a few steps away, if it does."""
    values, model = free.values(point), free.model
    try:
        for name, (low, high) in zip(free.adjustable, free.bounds.T, strict=False):
            for step in np.array([-10, 10]) * model.step(name, values):
                model.check(values | {name: float(np.clip(values[name] + step, low, high))})
    except InputError as error:
        return str(error)
    return ""


def _bounds(free: FreeParameters, best: Solution, error: Array) -> Iterator[Diagnostic]:
    # The error with all else fixed is the scale on which the optimiser settles.
    precision = np.linalg.norm(best.jacobian, axis=0)
    distance = np.abs(best.point - free.bounds).clip(max=1e100)
    near, far = np.sort(distance, axis=0) * precision
    loose = np.array(free.names)[(far < 1) & (precision > 0)]
    if loose.size:
        yield diagnostic("unconstrained", names=loose)
    reason = _obstacle(free, best.point)
    if reason:
        yield diagnostic("at_model_boundary", reason=reason)

    # Along a narrow valley it stops sooner, and in a poor fit sooner still.
    slack = 0.1 * error * best.scatter
    beside = (distance.min(axis=0) < slack) & (error < distance.max(axis=0))
    for row in np.flatnonzero(((near < 0.01) | beside) & (far >= 1)):
        name, side = free.names[row], distance[:, row].argmin()
        if name in free.velocities:
            code = "at_velocity_limit"
        elif free.bounds[side, row] == free.described[name].bounds[side]:
            code = "at_model_limit"
        else:
            code = "at_axis_end"
        yield diagnostic(code, name=name, value=best.point[row])


def _degeneracies(fitted: xr.Dataset) -> Iterator[Diagnostic]:
    names, error = fitted["param"].to_numpy(), fitted["error"].to_numpy()
    for name in names[np.isinf(error)]:
        yield diagnostic("unseen", name=name)
    if np.isnan(error).any():
        yield diagnostic("degenerate")
    strong = np.triu(np.abs(fitted["correlation"].to_numpy()), 1) > DEGENERATE
    tied = [f"{names[i]} and {names[j]}" for i, j in np.argwhere(strong)]
    if tied:
        yield diagnostic("nearly_degenerate", limit=DEGENERATE, pairs=tied)
