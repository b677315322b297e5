"""Drawing from the priors, as nested samplers do: from numbers between 0 and 1."""

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.inference.parameters import ANGULAR_DIAMETER, FreeParameters


def _one(free: FreeParameters, name: str, low: float, high: float, share: float) -> float:
    """Return the value below which a share of one parameter's own prior lies."""
    from scipy.special import ndtr, ndtri

    if name in free.priors:
        sigma, mean = free.priors[name].sigma, free.priors[name].mean or 0.0
        below, above = ndtr((np.array([low, high]) - mean) / sigma)
        return float(np.clip(mean + sigma * ndtri(below + share * (above - below)), low, high))
    if free.described[name].period and not np.isfinite(high - low):
        return free.centre[name] + (share - 0.5) * free.described[name].period
    if not np.isfinite(high - low):
        raise InputError(f"{name} has no bounds to draw it from. Give it a range, or a prior.")
    return low + share * (high - low)


def from_unit_cube(free: FreeParameters, shares: Array) -> Array:
    """Return the point at which each parameter has a share of its prior below it."""
    if free.diameter_prior:
        raise InputError(
            f"the prior on {ANGULAR_DIAMETER} ties parameters together, so they cannot be drawn "
            "one by one. Give the sampler log_posterior, and draw evenly within the bounds."
        )
    each = zip(free.names, *free.bounds, shares, strict=True)
    return np.array([_one(free, *parameter) for parameter in each])
