"""A study in words, as rows of (what, value)."""

import html
from collections.abc import Mapping
from typing import TypeAlias

from pcygflow.constants import Array
from pcygflow.models.base import Model
from pcygflow.models.registry import kind_of, settings_of
from pcygflow.studies.grid import Grid

Rows: TypeAlias = list[tuple[str, str]]


def describe_model(model: Model) -> str:
    """Return a model's kind, with the start of its settings."""
    settings = ", ".join(f"{key} = {value}" for key, value in settings_of(model).items())
    return kind_of(model) + (f": {settings:.300}" if settings else "")


def describe_parameters(
    model: Model, fixed: Mapping[str, float], grid: Grid, priors: Mapping[str, float]
) -> Rows:
    """Return each parameter's name, with its values in words."""
    rows = []
    for name in (*grid.axes, *fixed):
        unit = f" {model.parameters[name].unit}".rstrip()
        if name in fixed:
            rows.append((name, f"{fixed[name]:g}{unit}, fixed"))
            continue
        (low, high), size = grid.axes[name].ends, grid.axes[name].values.size
        count = "sampled" if grid.sampling.n else f"{size} values"
        text = f"{low:g} to {high:g}{unit}, {count}" if low < high else f"{low:g}{unit}, adjustable"
        prior = f", with a prior of {priors[name]:g}{unit}" if name in priors else ""
        rows.append((name, text + prior))
    return rows


def describe_baselines(metres: Array, angles: Array | None) -> str:
    """Return how many lengths there are, their range, and any position angles."""
    text = f"{metres.size}, from {metres[0]:.4g} to {metres[-1]:.4g} m"
    if angles is not None:
        text += f", at {', '.join(f'{angle:g}' for angle in angles)} degrees"
    return text


def as_text(rows: Rows) -> str:
    """Lay the rows out for a terminal."""
    return "\n".join(["<pcygflow.Study>", *(f"  {what:11} {value}" for what, value in rows)])


def as_html(rows: Rows) -> str:
    """Lay the rows out for a notebook."""
    row = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
    body = "".join(row.format(html.escape(what), html.escape(value)) for what, value in rows)
    return f"<table><caption>pcygflow.Study</caption>{body}</table>"
