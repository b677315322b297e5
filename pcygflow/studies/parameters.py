"""A study's ``[parameters]`` and ``[priors]`` tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pcygflow.constants import Array
from pcygflow.errors import InputError
from pcygflow.inference.parameters import DERIVED
from pcygflow.inference.priors import Prior, read_prior
from pcygflow.models.base import Model
from pcygflow.schema import as_table, naming, quantity
from pcygflow.studies.grid import Axis, Grid, Sampling
from pcygflow.studies.limits import MAX_VALUES


def is_axis(given: Any) -> bool:
    """Tell a list or a range from a plain value."""
    return isinstance(given, Mapping | list | tuple | range) or bool(np.ndim(given))


def _of_parameters(model: Model, table: Any, name: str, more: Iterable[str] = ()) -> dict[str, Any]:
    """Give a table's keys as the model spells them, and refuse any that it does not have."""
    checked: dict[str, Any] = {}
    for key, given in as_table(table, name).items():
        own = model.spelt(key)
        if own not in model.parameters and own not in more:
            raise InputError(model.explain_unknown(key))
        if own in checked:
            raise InputError(f"{own} is given twice, under two names. Keep one.")
        checked[own] = given
    return checked


def read_priors(model: Model, table: Any) -> dict[str, Prior]:
    """Return each prior in its own unit: those of parameters, and of what is `DERIVED`."""
    known, table = DERIVED | dict(model.parameters), _of_parameters(model, table, "priors", DERIVED)
    return {
        name: read_prior(name, table[name], known[name].unit) for name in known if name in table
    }


def prior_information(names: Sequence[str], priors: Mapping[str, float]) -> Array:
    """Return the Fisher matrix of independent Gaussian priors."""
    return np.diag([priors[name] ** -2 if name in priors else 0.0 for name in names])


def read_parameters(
    model: Model, table: Any, sampling: Sampling, freed: Mapping[str, float | None]
) -> tuple[dict[str, float], Grid]:
    """Split the parameters into the fixed ones, defaults included, and the grid of the others.

    A plain number that a prior has `freed` becomes an axis of one value, after the others. That
    value is the prior's mean, if it has one that the model allows.
    """
    known, table = model.parameters, _of_parameters(model, table, "parameters")
    fixed, axes = {}, {}
    for name in (*table, *(name for name in known if name not in table)):
        parameter = known[name]
        given = table.get(name, parameter.default)
        if given is None:
            about = ", ".join(filter(None, [parameter.description, parameter.unit]))
            raise InputError(f"{name} ({about}) is missing." if about else f"{name} is missing.")
        with naming(name):
            if is_axis(given):
                axes[name] = Axis.parse(given, parameter.unit, sampled=bool(sampling.n))
                if parameter.lacks_scale and not axes[name].range:
                    axes[name] = axes[name].with_exact_zero()
            else:
                fixed[name] = quantity(given, parameter.unit)
        for value in axes[name].ends if name in axes else [fixed[name]]:
            parameter.check(name, value)
        if sum(axis.values.size for axis in axes.values()) > MAX_VALUES:
            raise InputError(f"the axes have over {MAX_VALUES:,} values, the limit. Thin them.")
    for name, mean in freed.items():
        if name in fixed:
            value, (low, high) = fixed.pop(name), known[name].bounds
            axes[name] = Axis(np.array([value if mean is None or not low < mean < high else mean]))
    for name, axis in axes.items():
        model.check_adjustable(name, axis.ends[0])
    return fixed, Grid(axes, sampling)
