"""The cells along each ray, the radii at which the structure is solved, and the channels."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erf

from pcygflow.compiled import inlined
from pcygflow.constants import Array
from pcygflow.models.quadrature import gauss_legendre, lagrange_basis, panel_rule
from pcygflow.models.radial.geometry import Azimuths
from pcygflow.models.radial.lanes import WIDTH
from pcygflow.models.radial.rays import Rays, place_rays
from pcygflow.models.radial.resolution import Flow, Resolution, divide

TAPS = 6  # radii in a panel of the table
# Emissivities fall as r^-4 or faster, which no polynomial follows across a wide panel. So a table
# that has them holds each coefficient times this power of r.
FLATTENING = 3


class Cells(NamedTuple):
    """The cells on the observer's side of every ray, from the outside in.

    A ray that misses the star continues through their mirror images.
    """

    first: NDArray[np.int64]  # (ray + 1): where each ray's cells begin
    hits_star: NDArray[np.bool_]  # (ray)
    radius: Array  # (cell), in stellar radii
    length: Array  # (cell), in stellar radii
    cosine: Array  # (cell): z / r
    row: NDArray[np.int64]  # (cell): the first of the table's radii that it interpolates
    taps: Array  # (cell, TAPS): the weights of those radii

    def flattened(self) -> "Cells":
        """Return the same cells, with lengths that undo a table's `FLATTENING`."""
        return self._replace(length=(self.length / self.radius**FLATTENING).astype(np.float32))


@inlined
def longest_half(cells: Cells) -> int:
    """Return the most cells that any ray has on the observer's side."""
    longest = 0
    for ray in range(cells.hits_star.size):
        longest = max(longest, cells.first[ray + 1] - cells.first[ray])
    return longest


@dataclass(frozen=True, eq=False)
class Mesh:
    """Everything that is held still across a point's neighbours."""

    radii: Array  # where the structure is solved
    volume: Array  # each radius's r^2 dr
    edges: Array  # of their panels, in u = arccosh r
    rays: Rays
    cells: Cells
    velocity: Array
    channel_width: Array
    azimuths: Azimuths | None  # None for a sphere

    @property
    def harmonics(self) -> int:
        """How many the image has."""
        return self.azimuths.harmonics if self.azimuths else 1

    @functools.cached_property
    def flattened_cells(self) -> Cells:
        """The cells, for a table with a continuum."""
        return self.cells.flattened()


@functools.lru_cache(maxsize=128)
def build_mesh(flow: Flow, fine: Resolution) -> Mesh:
    """Make the mesh that resolves a flow."""
    velocity, channel_width = _place_channels(flow, fine)
    rays = place_rays(flow, fine)
    edges = _table_edges(flow, fine)
    u, weight = panel_rule(edges, TAPS)
    radii, cells = np.cosh(u), lay_cells(rays, edges, flow, fine)
    volume, azimuths = radii**2 * np.sinh(u) * weight, _place_azimuths(rays, cells, flow, fine)
    return Mesh(radii, volume, edges, rays, cells, velocity, channel_width, azimuths)


def _place_azimuths(rays: Rays, cells: Cells, flow: Flow, fine: Resolution) -> Azimuths | None:
    """Resolve the density, and the line's shift, around each ray's circle.

    f^2 has harmonics up to 4, but a thick line adds more: with 8 azimuths, errors are 7% off.
    """
    if not flow.axisymmetric:
        return None
    swing = flow.spin / flow.narrowest * np.minimum(rays.impact, rays.impact**-flow.spin_exponent)
    for_density = fine.azimuths * (1 + flow.thin / 2) + 4 * flow.uneven
    wanted = np.hypot(for_density, swing * 1.6 / fine.channel)
    # A panel's rays share a polynomial, so they must have the same harmonics.
    wanted = np.repeat(wanted.reshape(-1, fine.rays_per_panel).mean(axis=1), fine.rays_per_panel)
    count = 4 * np.minimum(np.ceil(wanted / 4 - 0.5), 24).astype(int)

    # A photosphere stays round. The contrast sets in where the gas passes the speed of sound.
    squared = flow.speed(cells.radius) ** 2 if flow.thinning else np.empty(0)
    return Azimuths.of(rays.impact, count, squared / (squared + flow.narrowest**2))


def lay_cells(rays: Rays, edges: Array, flow: Flow, fine: Resolution) -> Cells:
    """Cut rays into cells, which interpolate a table whose panels have `edges` in u."""
    # A few rays at a time stay in the processor's cache.
    groups = np.array_split(rays.impact[:, None], 1 + rays.impact.size // 16)
    paths, counts = np.concatenate([_count_cells(p, flow, fine) for p in groups], axis=1)
    ray, r, length, cosine = _place_cells(rays.impact, paths, counts, flow, fine)
    u = np.arccosh(r)
    panel = np.digitize(u, edges[1:-1])
    taps = lagrange_basis(gauss_legendre(TAPS)[0], (u - edges[panel]) / np.diff(edges)[panel])
    return Cells(
        first=np.searchsorted(ray, np.arange(rays.impact.size + 1)),
        hits_star=rays.impact < 1,
        radius=r,
        length=length.astype(np.float32),
        cosine=cosine.astype(np.float32),
        row=panel * TAPS,
        taps=np.ascontiguousarray(taps, dtype=np.float32),
    )


def _table_edges(flow: Flow, fine: Resolution) -> Array:
    """Choose panels in u = arccosh r, in which the dilution factor is smooth at the surface."""

    def cost(u: Array) -> Any:
        spacing = fine.table_panel_u * flow.outskirts(u[1:])
        acceleration = np.diff(flow.log_speed(np.cosh(u))) / (1.5 * fine.table_panel_u)
        return np.hypot(np.diff(u) / spacing, acceleration)

    return divide(np.arccosh([1.0, *flow.breaks, flow.outer_radius]), cost)


# Gregory's: the midpoint rule needs it wherever the integrand ends or has a kink. It is for the
# first, second and third cell from there, and for all others.
_END_CORRECTION = np.array([2, -3, 1, 0]) / 24
_CROWDED_AT_ENDS = np.sin(np.linspace(0, np.pi / 2, 600)) ** 2


def _locate(p: Any, u: Array) -> tuple[Array, Array]:
    """Return r and z along a ray, where r is cosh(u) times the ray's least."""
    closest = np.maximum(p, 1.0)
    return closest * np.cosh(u), np.sqrt((closest * np.sinh(u)) ** 2 + (closest**2 - p**2))


def _count_cells(p: Array, flow: Flow, fine: Resolution) -> tuple[Array, Array]:
    """Return places u along a column of rays, and a smooth count of the cells up to each.

    The count grows with distance, projected velocity and speed. With cells evenly spaced in it, the
    midpoint rule converges as fast as the trapezoid rule does on a Gaussian.
    """
    u = np.arccosh(flow.outer_radius / np.maximum(p, 1.0)) * _CROWDED_AT_ENDS
    r, z = _locate(p, u)
    middle = (u[:, 1:] + u[:, :-1]) / 2
    steps = [
        np.diff(u) / (fine.cell_u * flow.outskirts(middle)),
        np.diff(flow.log_speed(r.ravel()).reshape(r.shape)) / fine.cell_log_speed,
    ]
    if fine.cell_velocity < np.inf:
        projected = flow.speed(r.ravel()).reshape(r.shape) * z / r
        steps.insert(1, np.diff(projected) / (fine.cell_velocity * flow.narrowest))
    if flow.spin:
        shift = flow.spin * p / r ** (1 + flow.spin_exponent)
        steps.append(np.diff(shift) / (fine.cell_velocity * flow.narrowest))
    if flow.thin:  # the ray may cross the equator anywhere
        steps.append(np.diff(np.arctan2(z, p)) * flow.thin / (8 * fine.cell_u))
    if flow.opaque:  # the line's surface lies just inside the edge
        steps.append(np.diff(np.log(u[:, -1:] - u + 1e-3)) / (4 * fine.cell_u))
    # Most of the light, and of the information, comes from within 15 radii.
    crowding = 1 + 0.7 / (1 + (0 if flow.opaque or flow.extended else r[:, 1:] / 15) ** 2)
    count = np.zeros_like(u)
    count[:, 1:] = np.cumsum(np.sqrt(sum(step**2 for step in steps)) * crowding, axis=1)
    return u, count


def _along_each(ray: Any, x: Array, known_x: Array, known_y: Array) -> Array:
    """Interpolate each x within its own ray's row, by laying the rows end to end."""
    offset = np.cumsum(known_x[:, -1] + 1) - known_x[:, -1]
    within = np.clip(x, 0, known_x[ray, -1])
    end_to_end = (known_x + offset[:, None]).ravel()
    return np.asarray(np.interp(within + offset[ray], end_to_end, known_y.ravel()))


def _place_cells(
    p: Array, u: Array, count: Array, flow: Flow, fine: Resolution
) -> tuple[Any, Array, Array, Array]:
    """Return the ray, radius, length and cosine of each half ray's cells, from the outside in."""
    # The breaks cut a ray into stretches, each of which gets a whole number of cells.
    ends = np.array([flow.outer_radius, *flow.breaks[::-1], 1.0]) / np.maximum(p, 1.0)[:, None]
    marks = _along_each(np.arange(p.size)[:, None], np.arccosh(np.maximum(ends, 1)), u, count)
    ray, stretch = np.nonzero(ends[:, :-1] > 1)
    outer, inner = marks[ray, stretch], marks[ray, stretch + 1]
    cells = np.maximum(np.ceil(outer - inner - 0.25), fine.least_cells).astype(int)
    has_inner_break = ends[ray, stretch + 1] > 1

    # From here on, arrays are by cell. Each has five places, from its outer edge to its inner.
    number = np.arange(cells.sum()) - (np.cumsum(cells) - cells).repeat(cells)
    by_stretch = ray, outer, (outer - inner) / cells, cells, has_inner_break
    ray, outer, spacing, cells, has_inner_break = (each.repeat(cells) for each in by_stretch)
    quarters = outer - spacing * (number + np.linspace(0, 1, 5)[:, None])
    r, z = _locate(p[ray], _along_each(ray, quarters, count, u))

    # The rule wants dz per cell at the centre, not the distance between the edges.
    length = (8 * (z[1] - z[3]) - (z[0] - z[4])) / 3
    from_outer, from_inner = np.minimum([number, cells - 1 - number], 3)
    correction = _END_CORRECTION[from_outer] + _END_CORRECTION[from_inner] * has_inner_break
    return ray, r[2].copy(), length * (1 + correction * (cells >= 3)), z[2] / r[2]


def _place_channels(flow: Flow, fine: Resolution) -> tuple[Array, Array]:
    """Return velocities and their trapezoid weights, crowded where the profile is steep.

    A thick line turns transparent over a fraction of a Doppler width, two or three widths from
    line centre. That shows at the two ends of the absorption of the star's light.
    """
    slowest, fastest = flow.speed_range()
    crowded = [  # where, over how many widths, and how closely
        (-fastest - flow.narrowest, 2.0, fine.blue_channel),
        (-slowest + 2.6 * flow.widest, 1.8, fine.red_channel),
    ]
    if fine.core_channel:  # a line that is in emission there shows the other edge of the slow gas
        crowded.append((-slowest - 2.6 * flow.widest, 1.8, fine.core_channel))
    centre, spread, spacings = np.transpose(crowded)
    spread, base = spread * flow.widest, 1 / (fine.channel * flow.narrowest)
    extra = 1 / (spacings * flow.narrowest) - base

    def count(v: Array) -> Array:
        crowding = extra * spread * erf((v[:, None] - centre) / spread)
        return np.asarray(base * v + crowding.sum(axis=1) * np.sqrt(np.pi) / 2)

    def density(v: Array) -> Array:
        crowding = extra * np.exp(-(((v[:, None] - centre) / spread) ** 2))
        return np.asarray(base + crowding.sum(axis=1))

    v = np.arange(-flow.reach(), flow.reach(), flow.narrowest / 4)
    counts = count(v)
    total = WIDTH * int(np.ceil((counts[-1] - counts[0]) / WIDTH))
    wanted, spacing = np.linspace(counts[0], counts[-1], total, retstep=True)
    velocity = np.interp(wanted, counts, v)
    velocity -= (count(velocity) - wanted) / density(velocity)
    return velocity, spacing / density(velocity)
