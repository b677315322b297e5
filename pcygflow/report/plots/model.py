"""Plots of one model, from `profile`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm

from pcygflow.errors import InputError
from pcygflow.report.model_tables import BRIGHT
from pcygflow.report.plots.style import (
    BELOW,
    BLUE,
    COLOURS,
    FLUX_LABEL,
    GREY,
    axes,
    from_zero,
    labelled,
    legend,
    literal,
    public,
    styles,
)

VELOCITY_LABEL = "velocity (km/s)"


def _needs(profile: xr.Dataset, name: str, what: str) -> None:
    if name not in profile.variables:
        raise InputError(f"this plot needs the profile of {what}.")


def _lit(profile: xr.Dataset) -> xr.DataArray:
    """Mark the channels that are not so absorbed that their phase could not be measured."""
    return profile["flux"] > BRIGHT


def _core(profile: xr.Dataset) -> tuple[float, float] | None:
    """Return the velocities within which a line is steep, if its wings reach much farther."""
    velocity = profile["velocity"].to_numpy()
    if "origin" not in profile.coords or velocity.size < 3:
        return None
    slope = np.abs(np.gradient(profile["flux"], velocity))
    reach = 1.6 * np.abs(velocity[slope >= 0.1 * slope.max()]).max()
    return (-reach, reach) if reach < velocity[-1] else None


@public
def spectrum(
    profile: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw the line profile.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    """
    ax, marker = axes(ax), "o" if profile.sizes["velocity"] == 1 else None
    name = literal(label or "model")
    ax.plot(profile["velocity"], profile["flux"], color=color or BLUE, marker=marker, label=name)
    ax.axhline(1, color=GREY, linestyle=":", label="continuum")
    ax.set(xlabel=VELOCITY_LABEL, ylabel=FLUX_LABEL)
    from_zero(ax, "y")
    legend(ax)
    return ax


def _baseline_name(one: xr.Dataset) -> str:
    in_b0 = f", {float(one['baseline_b0']):.2g} B0" if "baseline_b0" in one.coords else ""
    at = f" at {float(one['angle']):g}°" if "angle" in one.coords else in_b0
    return f"{float(one['baseline']):.0f} m{at}"


@public
def visibility(
    profile: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw the visibility across the line, at up to five baselines and the first angle.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    """
    ax, count = axes(ax), profile.sizes["baseline"]
    places = np.unique(np.geomspace(1, count, 5).round().astype(int) - 1)
    marker = "o" if profile.sizes["velocity"] == 1 else None
    for place, look in zip(places if count > 5 else range(count), styles(color), strict=False):
        one = profile.isel(baseline=place, angle=0, missing_dims="ignore")
        name = labelled(label, _baseline_name(one))
        ax.plot(one["velocity"], one["visibility"], label=name, marker=marker, **look)
    quantity = "visibility $|V|$" if "phase" in profile else "signed visibility $V$"
    ax.set(xlabel=VELOCITY_LABEL, ylabel=quantity)
    legend(ax)
    return ax


@public
def phase(
    profile: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw the phase across the line at each angle, in degrees, less that at the blue end.

    Of several baselines it takes the longest on which the visibility stays above 0.15. Nearly black
    channels are left out.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    """
    _needs(profile, "phase", "a model that is not round")
    ax = axes(ax)
    if "baseline" in profile.dims:
        others = [dim for dim in profile["visibility"].dims if dim != "baseline"]
        clear = np.cumprod(
            profile["visibility"].where(_lit(profile)).min(others).to_numpy() > 0.15
        ).sum()
        profile = profile.isel(baseline=max(clear - 1, 0))
    for place, look in zip(range(profile.sizes.get("angle", 1)), styles(color), strict=False):
        one = profile.isel(angle=place, missing_dims="ignore")
        change = ((one["phase"] - one["phase"][0] + 180) % 360 - 180).where(_lit(one))
        ax.plot(one["velocity"], change, label=labelled(label, _baseline_name(one)), **look)
    ax.set(xlabel=VELOCITY_LABEL, ylabel="phase less the continuum's (deg)")
    legend(ax)
    return ax


def _sky(ax: Axes, unit: str) -> None:
    ax.set(xlabel=f"east ({unit})", ylabel=f"north ({unit})")
    ax.set_aspect("equal", "box" if unit == "stellar radii" else "datalim")
    if not ax.xaxis_inverted():
        ax.invert_xaxis()


@public
def photocentre(
    profile: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw the track of the centre of light on the sky, leaving out nearly black channels.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    """
    _needs(profile, "east", "a model that is not round")
    ax, velocity = axes(ax), profile["velocity"]
    east, north = (1000 * profile[way].where(_lit(profile)) for way in ("east", "north"))
    ax.plot(east, north, color=color or GREY, linewidth=1, label=label and literal(label))
    if not color:
        reach = (_core(profile) or [float(abs(velocity).max()) or 1])[-1]
        colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}
        dots = ax.scatter(east, north, c=velocity, s=14, zorder=3, **colours)
        ax.figure.colorbar(dots, ax=ax, label=VELOCITY_LABEL)
    _sky(ax, "μas")
    legend(ax)
    return ax


def _shade(ax: Axes, x: Any, y: Any, light: Any, label: str | None, color: str | None) -> None:
    """Draw intensities on a logarithmic scale, or as contours on axes that already have some."""
    light = np.clip(light, 1e-3, None)
    if ax.collections:
        ax.contour(x, y, light, [0.01, 0.1], colors=color or "white", linewidths=1)
        ax.plot([], [], color=color or "white", label=label and literal(label))
        legend(ax)
        return
    shades = LinearSegmentedColormap.from_list("", ["white", color]) if color else "cividis"
    norm = LogNorm(1e-3, max(1, float(light.max())), clip=True)
    mesh = ax.pcolormesh(x, y, light, norm=norm, cmap=shades, shading="gouraud")
    ax.figure.colorbar(mesh, ax=ax, label=labelled(label, "intensity / the star's"))


@public
def channel_map(
    profile: xr.Dataset,
    velocity: float,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw an axisymmetric flow on the sky, in one channel.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    velocity
        In km/s. The nearest channel is drawn.
    """
    _needs(profile, "image", 'a model with geometry = "axisymmetric"')
    ax, one = axes(ax), profile["image"].sel(velocity=velocity, method="nearest")
    one = one.sel(p=slice(0, 30)).isel(sky_angle=[*range(one.sizes["sky_angle"]), 0])
    east, north = (np.outer(f(np.radians(one["sky_angle"])), one["p"]) for f in (np.sin, np.cos))
    _shade(ax, east, north, one.to_numpy(), label, color)
    ax.set(xlim=(12, -12), ylim=(-12, 12), title=f"{float(one['velocity']):+.0f} km/s")
    _sky(ax, "stellar radii")
    return ax


@public
def image(
    profile: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw a radial model's intensity against velocity and distance from the star's centre.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    """
    _needs(profile, "intensity", "a wind or a RadialModel")
    ax, inner = axes(ax), profile["intensity"].sel(p=slice(0, 20))
    _shade(ax, inner["velocity"], inner["p"], inner.to_numpy(), label, color)
    ax.set(xlabel=VELOCITY_LABEL, ylabel="impact parameter (stellar radii)")
    return ax


@public
def structure(
    profile: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw a radial model's structure, each quantity relative to its own greatest value.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    """
    _needs(profile, "r", "a wind or a RadialModel")
    ax = axes(ax)
    shown = {k: profile[k] for k in ("v", "T", "source", "n_e", "n2", "n3") if k in profile}
    if "populations" in profile:
        shown |= {f"n{level}": profile["populations"].sel(level=level) for level in (1, 2)}
    for (name, values), look in zip(shown.items(), styles(color), strict=False):
        peak, unit = float(abs(values).max()), values.attrs["units"]
        entry = labelled(label, f"{name} / {peak:.3g} {'' if unit == '1' else unit}")
        ax.loglog(profile["r"], abs(values) / (peak or 1), label=entry, **look)
    ax.set(xlabel="radius (stellar radii)", ylabel="share of the greatest value", ylim=(1e-5, 2))
    legend(ax, ncols=2 if label else 3, columnspacing=1, **BELOW)  # no corner is free of curves
    return ax


@public
def origin(
    profile: xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
) -> Axes:
    """Draw the shares of the line and of its continuum that set out from within each radius.

    Parameters
    ----------
    profile
        What `pcygflow.profile` returns.
    """
    _needs(profile, "origin", "a flow with a continuum")
    ax = axes(ax)
    for kind, dashes in (("line", "-"), ("continuum", "--")):
        if (name := f"{kind}_within") in profile:
            look: dict[str, Any] = {"color": color or BLUE, "label": labelled(label, kind)}
            ax.semilogx(profile["origin"], profile[name], dashes, **look)
    ax.set(xlabel="radius (stellar radii)", ylabel="share of the light from within", ylim=(0, 1.02))
    legend(ax, loc="lower right")
    return ax


def profile_panels(profiles: Sequence[xr.Dataset]) -> Iterator[Callable[[Axes], Any]]:
    """Yield what draws each of some lines, and then the model that they share."""

    def across(plot: Callable[..., Axes], profile: xr.Dataset, ax: Axes) -> None:
        plot(profile, ax).set(title=literal(profile.attrs["label"]))
        if plot is not spectrum and (core := _core(profile)):
            ax.set(xlim=core)

    def origins(ax: Axes) -> None:
        for profile, colour in zip(profiles, COLOURS * len(profiles), strict=False):
            origin(profile, ax, label=profile.attrs["label"], color=colour)

    first = profiles[0]
    for profile in (p for p in profiles if p.sizes["velocity"] > 1 or len(profiles) == 1):
        for plot in (spectrum, visibility, *[phase] * ("phase" in profile)):
            yield functools.partial(across, plot, profile)
        if "phase" in profile:
            yield functools.partial(photocentre, profile)
    if "image" in first:
        bright = first["velocity"][first["flux"] >= (first["flux"].max() + 1) / 2].to_numpy()
        halves = np.unique([bright.min(), bright.max()]) if bright.size else [0.0]
        yield from (functools.partial(channel_map, first, float(v)) for v in halves)
    if "intensity" in first:
        yield functools.partial(structure, first)
        if "origin" in first.coords:
            yield origins
        elif first.sizes["velocity"] > 1:
            yield functools.partial(image, first)
