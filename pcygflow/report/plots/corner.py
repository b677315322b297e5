"""A fit's errors, for every pair of parameters."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pcygflow.errors import InputError
from pcygflow.inference.partition import without_departures
from pcygflow.models.departures import OCTAVES
from pcygflow.report.plots.style import BLUE, axes, error_ellipse, literal, public, with_unit

# The radii, in standard errors, of the ellipses that hold 68% and 95% of a pair's probability.
RADII = np.sqrt(-2 * np.log(1 - np.array([0.6827, 0.9545])))
_REACH, _GAP, _INCHES, _DOTS = 3.5, 0.08, 1.45, 2000


def _sampled(fitted: xr.Dataset) -> list[str]:
    return fitted["sampled"].to_numpy().tolist() if "samples" in fitted else []


def _draw_samples(panel: Axes, samples: xr.DataArray, first: str, second: str, color: str) -> None:
    """Draw one parameter's histogram, or some of a pair's samples."""
    x, y = (samples.sel(sampled=name).to_numpy().ravel() for name in (first, second))
    if first == second:
        counts, edges = np.histogram(x, 30)
        panel.stairs(counts / counts.max(), edges, fill=True, color=color, alpha=0.35)
    else:
        some = slice(None, None, 1 + x.size // _DOTS)
        panel.plot(x[some], y[some], ".", color=color, markersize=1.5, alpha=0.4)


def _measured(fitted: xr.Dataset) -> list[str]:
    has_spread = np.isfinite(fitted["error"]) | fitted["param"].isin(_sampled(fitted))
    names: list[str] = fitted["param"].to_numpy()[has_spread].tolist()
    own = list(without_departures(names))
    if len(names) - len(own) >= OCTAVES:  # departures are drawn only if a few were picked out
        names = own
    if not names:
        raise InputError("no parameter has a finite error, so there is no corner plot to draw.")
    return names


def _panels(ax: Axes, fitted: xr.Dataset) -> dict[str, Axes]:
    """Lay a triangle of panels over `ax`, unless it has one. Each is labelled by its pair."""
    if not ax.child_axes:
        ax.set_axis_off()
        names = _measured(fitted)
        titles = [with_unit(n, fitted["unit"].sel(param=n).item()) for n in names]
        titles = [title.replace(" (", "\n(") for title in titles]
        size = 1 / (count := len(names))
        for row, column in zip(*np.tril_indices(count), strict=True):
            place = column * size, 1 - (row + 1) * size, size * (1 - _GAP), size * (1 - _GAP)
            panel = ax.inset_axes(place, label=f"{names[column]}\n{names[row]}")
            bottom, left = row == count - 1, column == 0 < row
            panel.set(xlabel=titles[column] * int(bottom), ylabel=titles[row] * int(left))
            panel.tick_params(labelsize="x-small", labelbottom=bottom, labelleft=left)
            panel.tick_params("x", labelrotation=45)
            panel.tick_params("y", left=row != column)
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_locator(MaxNLocator(3))
                axis.set_major_formatter("{x:.10g}")
    return {str(panel.get_label()): panel for panel in ax.child_axes if isinstance(panel, Axes)}


@public
def corner(
    fitted: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw each parameter's Gaussian, and each pair's ellipses of 68% and 95%.

    A posterior's samples are drawn too, as histograms and dots.

    The panels fill `ax`. A second fit drawn there is added to the panels of the first.

    Parameters
    ----------
    fitted
        What `pcygflow.fit` returns.
    """
    names = _measured(fitted)
    if ax is None:
        ax = axes(None)
        ax.figure.figure.set_size_inches(_side(names), _side(names))
    panels = _panels(ax, fitted)
    color = color or BLUE
    z = np.linspace(-_REACH, _REACH, 101)
    for pair, panel in panels.items():
        first, second = pair.split("\n")
        if first not in names or second not in names:
            continue
        (x, y), (dx, dy) = (fitted[k].sel(param=[first, second]).values for k in ("value", "error"))
        is_sampled = {first, second} <= set(_sampled(fitted))
        if is_sampled:
            _draw_samples(panel, fitted["samples"], first, second, color)
            shown = fitted["samples"].sel(sampled=[first, second]).to_numpy().reshape(-1, 2)
            if not (np.array([dx, dy]) < np.ptp(shown, axis=0)).all():  # it would hide them
                continue
        if first == second:
            panel.plot(x + dx * z, np.exp(-(z**2) / 2), color=color)
            panel.set_ylim(0, 1.1)
            panel.margins(x=0)
            continue
        across, up = error_ellipse(fitted["correlation"].sel(param_i=first, param_j=second).item())
        for radius in RADII:
            edge = x + radius * dx * across, y + radius * dy * up
            panel.fill(
                *edge, facecolor=(color, 0 if is_sampled else 0.25), edgecolor=color, linewidth=0.8
            )
        panel.update_datalim([(x + side * dx, y + side * dy) for side in (-_REACH, _REACH)])
        panel.margins(0)
    ax.plot([], [], color=color, label=literal(label or "68% and 95%"))
    if _sampled(fitted) and not label:
        ax.plot([], [], ".", color=color, label="posterior samples")
    if label or len(panels) > 1:
        ax.legend(loc="upper right")
    return ax


def _side(names: list[str]) -> float:
    return max(4.5, 1 + _INCHES * len(names))


def corner_figure(fitted: xr.Dataset) -> Figure:
    """Draw a corner plot in a figure of its own, which needs no display."""
    figure = Figure(figsize=(_side(_measured(fitted)),) * 2, layout="constrained")
    corner(fitted, figure.add_subplot())
    return figure
