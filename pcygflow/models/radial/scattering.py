"""The mean intensity of light that is scattered coherently and isotropically.

It is J = J0 + L J, where L takes a mean intensity to that of its once-scattered light. J is written
as a sum of cubic splines in u = arccosh r, over r^2. One sweep in and out along a few rays gives
the light of every spline, and projecting that back on the splines gives L as a small matrix.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pcygflow.compiled import inlined, kernel
from pcygflow.constants import BOLTZMANN, ELECTRON_MASS, Array
from pcygflow.models.radial.exponentials import attenuation
from pcygflow.models.radial.lanes import DOUBLES, aligned_zeros, assume, load, repeat, store
from pcygflow.models.radial.medium import ContinuumGas, LineGas
from pcygflow.models.radial.mesh import (
    FLATTENING,
    TAPS,
    Cells,
    Mesh,
    build_mesh,
    lay_cells,
    longest_half,
)
from pcygflow.models.radial.rays import place_rays
from pcygflow.models.radial.resolution import Flow, Resolution

FAINT = 1e-5  # per km/s: a line spread so thinly changes the continuum to first order
ORDER = 4  # splines that overlap at a radius
# What going in leaves at each cell: its transmission, the mean of that across it, the inward half
# of its mean intensity, and the light that it sends outward.
_PASSING, _AVERAGE, _INWARD, _OUTWARD = range(4)


class Splines(NamedTuple):
    """The splines at the cells of their own rays, and at the table's radii."""

    cells: Cells
    first: Any  # (cell): the first spline that is not zero there
    weights: Array  # (cell, ORDER): their values times the cell's volume
    overlaps: Array  # (spline, spline), in both directions along the rays
    on_table: Array  # (spline, radius)
    fitted: Array  # (spline, radius): from projected light to its values there
    flattening: Array  # (radius)


def _following(knots: Array, marks: Array) -> Array:
    """Let J have a kink at each mark between the ends, and enough knots from one to the next."""
    pieces = [marks, marks[1:-1], marks[1:-1]]
    for start, stop in itertools.pairwise(marks):
        own = knots[(start + 0.05 < knots) & (knots < stop - 0.05)]
        crowded = start + (stop - start) * np.sin(np.arange(1, 6) * np.pi / 12) ** 2
        pieces.append(own if own.size > crowded.size else crowded)
    return np.sort(np.concatenate(pieces))


@functools.lru_cache(maxsize=128)
def build_splines(flow: Flow, fine: Resolution) -> Splines:
    """Lay out splines that follow a mesh's panels, on rays that need not resolve any line."""
    from scipy.interpolate import BSpline

    mesh = build_mesh(flow, fine)
    blind = replace(
        fine, cell_velocity=math.inf, ray_panel_velocity=math.inf, ray_panel_log_speed=math.inf
    )
    # Each table panel counts as one step, and so does each doubling of 1 + u.
    steps = np.arange(mesh.edges.size) + np.log2(1 + mesh.edges)
    # More of them would follow the gaps between the rays, and be less accurate.
    most = min(fine.splines, 2 * mesh.edges.size + ORDER)
    knots = np.interp(np.linspace(0, steps[-1], most - ORDER + 2), steps, mesh.edges)
    blind = replace(blind, ray_panel_u=1.3 * fine.ray_panel_u, cell_u=2 * fine.cell_u)
    if flow.thinning:  # rays must graze every layer of a photosphere
        blind = replace(blind, ray_panel_log_speed=2 * fine.ray_panel_log_speed)
    if not flow.smooth:
        knots = _following(knots, np.arccosh([1, *flow.breaks, flow.outer_radius]))
        blind = replace(blind, rays_per_panel=12, cell_u=0.3 * fine.cell_u)
    flow = replace(flow, spin=0.0)
    rays = place_rays(flow, blind)
    cells = lay_cells(rays, mesh.edges, flow, blind)
    knots = np.pad(knots, ORDER - 1, mode="edge")
    at_cells, on_table = (
        BSpline.design_matrix(np.arccosh(r), knots, ORDER - 1, extrapolate=True)
        for r in (cells.radius, mesh.radii)
    )
    on_table = on_table.toarray() / mesh.radii[:, None] ** 2
    at_cells.data /= cells.radius.repeat(ORDER) ** 2  # each row holds ORDER values, even if zero
    first, values = at_cells.indices[::ORDER].astype(int), at_cells.data.reshape(-1, ORDER).copy()
    volume = np.repeat(rays.area, np.diff(cells.first)) * cells.length
    overlaps = 2 * (at_cells.T @ at_cells.multiply(volume[:, None])).toarray(order="C")
    on_cells = cells.flattened(), first, values * volume[:, None]
    fitted = np.linalg.solve(overlaps, on_table.T)
    return Splines(*on_cells, overlaps, on_table.T.copy(), fitted, mesh.radii**FLATTENING)


@inlined
def _across(table: Array, cells: Cells, cell: int) -> tuple[Any, Any]:
    """Return a cell's depth and emission, from a table along (radius, either of those, lane)."""
    at = np.uint64(cell)
    row, share = cells.row[at], cells.taps[at, 0]
    extinction, emissivity = share * load(table, (row, 0, 0)), share * load(table, (row, 1, 0))
    for tap in range(1, TAPS):
        extinction += cells.taps[at, tap] * load(table, (row + tap, 0, 0))
        emissivity += cells.taps[at, tap] * load(table, (row + tap, 1, 0))
    return extinction * cells.length[at], emissivity * cells.length[at]


@inlined
def _sweep_ray(
    table: Array, starlight: float, splines: Splines, ray: int, path: Array, out: Array
) -> None:
    """Go in along half a ray and out again, and add its mean intensity to `out` (spline, lane).

    The source function is taken as linear across a cell, which keeps diffusion right where cells
    are opaque.
    """
    cells = splines.cells
    start, count = cells.first[ray], cells.first[ray + 1] - cells.first[ray]
    outer = here = _across(table, cells, start)
    intensity = 0.0 * here[0]
    for i in range(count):
        inner, (depth, light) = _across(table, cells, start + min(i + 1, count - 1)), here
        passing, average, own = attenuation(depth)
        thickening = (inner[0] - outer[0]) / (max(depth, 0.0 - depth) + 1e-30)
        slope = inner[1] - outer[1] - light * thickening
        skew = slope * (0.5 * own - 0.25 * average)
        store(path, (i, _PASSING, 0), passing)
        store(path, (i, _AVERAGE, 0), average)
        store(path, (i, _INWARD, 0), average * intensity + 2 * own * light)
        store(path, (i, _OUTWARD, 0), average * light - skew)
        intensity = passing * intensity + (average * light + skew)
        outer, here = here, inner
    if cells.hits_star[ray]:  # the star absorbs what strikes it
        intensity = 0.0 * intensity + starlight
    for i in range(count - 1, -1, -1):
        mean = load(path, (i, _INWARD, 0)) + load(path, (i, _AVERAGE, 0)) * intensity
        intensity = load(path, (i, _PASSING, 0)) * intensity + load(path, (i, _OUTWARD, 0))
        first = splines.first[np.uint64(start + i)]
        for k in range(ORDER):
            share = repeat(splines.weights, (start + i, k))
            store(out, (first + k, 0), load(out, (first + k, 0)) + share * mean)


@kernel
def _project(extinction: Array, emissivity: Array, starlight: float, splines: Splines) -> Array:
    """Return the mean intensity projected along (case, spline), for coefficients by (case, radius).

    The extinction's cases repeat, if it has fewer.
    """
    (cases, radii), count = emissivity.shape, len(splines.overlaps)
    table = aligned_zeros((radii, 2, DOUBLES), np.float64)
    sums = aligned_zeros((count, DOUBLES), np.float64)
    path = aligned_zeros((longest_half(splines.cells), 4, DOUBLES), np.float64)
    out = np.empty((cases, count))
    for first in range(0, cases, DOUBLES):
        taken = min(cases - first, DOUBLES)
        for lane in range(taken):
            case, repeated = first + lane, (first + lane) % len(extinction)
            for j in range(radii):
                table[j, 0, lane] = extinction[repeated, j] * splines.flattening[j]
                table[j, 1, lane] = emissivity[case, j] * splines.flattening[j]
        assume((table.shape[1] == 2) & (table.shape[2] == DOUBLES) & (sums.shape[1] == DOUBLES))
        assume((path.shape[1] == 4) & (path.shape[2] == DOUBLES))
        sums.fill(0.0)
        for ray in range(splines.cells.hits_star.size):
            _sweep_ray(table, starlight, splines, ray, path, sums)
        for lane in range(taken):
            for spline in range(count):
                out[first + lane, spline] = sums[spline, lane]
    return out


class Wings(NamedTuple):
    """Line light that electrons scatter. It is separable in radius and velocity.

    `emissivity` is along (point, radius), integrated over velocity; the others are by point.
    """

    emissivity: Array
    centre: Array
    width: Array

    def profile(self, velocity: Array) -> Array:
        """Return psi = sech(pi (v - centre) / 2 width) / 2 width, along (point, velocity)."""
        x = np.exp(-np.abs(velocity - self.centre[:, None]) * (np.pi / 2 / self.width[:, None]))
        return np.asarray(x / ((1 + x * x) * self.width[:, None]))


@dataclass(frozen=True, eq=False)
class Scattering:
    """A gas's operator L, inverted for the first point of a stencil."""

    gas: ContinuumGas
    extinction: Array
    splines: Splines
    resolvent: Array  # (spline, spline): from projected light to the splines of (1 - L)^-1 of it

    @classmethod
    def of(cls, gas: ContinuumGas, splines: Splines) -> Self:
        """Scatter each spline once."""
        extinction = gas.extinction
        once = _project(extinction[:1], gas.scattering[0] * splines.on_table, 0.0, splines)
        # Rows and columns are scaled alike, since the overlaps span many decades.
        scale = np.diagonal(splines.overlaps) ** -0.5
        scale = scale * scale[:, None]
        return cls(
            gas, extinction, splines, np.linalg.inv((splines.overlaps - once) * scale) * scale
        )

    def mean_intensity(self, emissivity: Array, starlight: float) -> Array:
        """Return J after all scatterings, for emissivities along (case, point, radius).

        The first point is solved. One step from it with the same inverse gives each neighbour to
        first order, which is all that a derivative needs.
        """
        gas, splines = self.gas, self.splines
        direct = _project(self.extinction[:1], emissivity[:, 0].copy(), starlight, splines)
        amounts = (direct @ self.resolvent)[:, None]
        if len(gas.scattering) > 1:
            total = emissivity + gas.scattering * (amounts @ splines.on_table)
            light = _project(self.extinction, total.reshape(-1, total.shape[2]), starlight, splines)
            excess = light.reshape(*total.shape[:2], -1) - amounts @ splines.overlaps
            amounts = amounts + excess @ self.resolvent
        return np.asarray(amounts @ splines.on_table)

    def _change_by(self, absorption: Array, emission: Array, continuum: Array) -> Array:
        """Return how J responds to more absorption and emission, all along (point, radius).

        Unlike a net emissivity, this takes each ray's own light away. That matters above a
        photosphere, whose absorption lines darken the rays going out and brighten those going in.
        """
        gas, splines = self.gas, self.splines
        total = gas.emissivity + gas.scattering * continuum
        before = _project(self.extinction, total, 1.0, splines)
        after = _project(
            self.extinction + FAINT * absorption, total + FAINT * emission, 1.0, splines
        )
        direct = (after - before) / FAINT

        amounts = direct[:1] @ self.resolvent
        again = gas.scattering * (amounts @ splines.on_table)
        excess = (
            direct + _project(self.extinction, again, 0.0, splines) - amounts @ splines.overlaps
        )
        return np.asarray((amounts + excess @ self.resolvent) @ splines.on_table)

    def wings(self, line: LineGas, continuum: Array, mesh: Mesh) -> Wings | None:
        """Scatter a line's light, if it has an escape probability beta.

        With J the `continuum`'s mean intensity, sc the scattering coefficient, and S the mean
        number of scatterings::

            emissivity = sc (1 - L)^-1 L [beta (eta - kappa J) / sc]
            one = L [beta eta / sc],  many = (1 - L)^-1 one
            S = ∫ sc many r^2 dr / ∫ sc one r^2 dr
            centre = S <v> / 2,  width^2 = S (2 k <T> / m_e + 2/3 <v>^2)

        The means have the weight sc many r^2 dr. In a photosphere, only what is visible counts,
        and the emissivity comes from `_change_by`.
        """
        if line.escape is None or line.temperature is None:
            return None
        gas, splines = self.gas, self.splines
        emitted = line.escape * line.emissivity
        if line.stark is None:  # only a gas with a photosphere has Stark wings
            net = emitted - line.escape * line.opacity * continuum
            gained, many = self.mean_intensity(np.array([net, emitted]), 0.0)
        else:
            gained = self._change_by(line.escape * line.opacity, emitted, continuum)
            (many,) = self.mean_intensity(emitted[None], 0.0)
        one = _project(self.extinction, emitted, 0.0, splines) @ splines.fitted
        weight = gas.scattering * mesh.volume * line.visible
        total = np.vecdot(weight, many)
        count, weight = total / np.vecdot(weight, one), weight * many / total[:, None]
        speed, temperature = np.vecdot(weight, line.velocity), np.vecdot(weight, line.temperature)
        spread = 2e-10 * BOLTZMANN / ELECTRON_MASS * temperature + 2 / 3 * speed**2
        return Wings(gas.scattering * gained, count * speed / 2, np.sqrt(count * spread))
