"""One line, or none, in its continuum: the table that the rays are traced through."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pcygflow.constants import Array
from pcygflow.models.departures import Departed
from pcygflow.models.radial import continuum_transfer
from pcygflow.models.radial.axisymmetric import trace_turning_veiled
from pcygflow.models.radial.geometry import Shape
from pcygflow.models.radial.layout import differentiate
from pcygflow.models.radial.medium import Medium
from pcygflow.models.radial.mesh import Mesh
from pcygflow.models.radial.scattering import Scattering, Splines, Wings
from pcygflow.models.radial.stark import stark_shape
from pcygflow.models.radial.transfer import (
    PEAK,
    SHARPNESS,
    SPEED,
    cells_of_ray,
    each_cell,
    harmonics_of,
    sharpened,
    trace_ray,
    views,
)
from pcygflow.models.stencil import Stencil

# Until they are traced, absorption and scattering are kept apart: the columns EXTINCTION and
# CONTINUUM hold the first alone, and two more the coefficient and the emissivity of the second.
SCATTERING, SCATTERED, COLUMNS = range(continuum_transfer.COLUMNS, continuum_transfer.COLUMNS + 3)
STARK = COLUMNS  # one more, for a line with Stark wings. Nothing multiplies it.
# How often each kind of departure multiplies each column.
POWERS = np.array(
    [  # EMISSION, PEAK, SPEED, SHARPNESS, EXTINCTION, CONTINUUM, WINGS, SCATTERING, SCATTERED
        [1.0, 1, 0, 0, 0, 0, 0, 0, 0],  # line
        [1.0, 0, 0, 0, 0, 0, 0, 0, 0],  # source
        [0.0, 0, 1, 0, 0, 0, 0, 0, 0],  # speed
        [-1.0, -1, 0, -1, 0, 0, 0, 0, 0],  # width
        [0.0, 0, 0, 0, 1, 1, 0, 0, 0],  # thermal
        [0.0, 0, 0, 0, 0, 0, 1, 1, 1],  # scattering
    ]
)
POWERS = np.pad(POWERS, [(0, 1), (0, 1)])  # for the wings' shape, and for STARK
_DENSITY_POWERS = np.array([2, 2, 0, 0, 2, 2, 1, 1, 1, 0])
_THERMAL = slice(continuum_transfer.EXTINCTION, continuum_transfer.WINGS)
_BY_LENGTH = [continuum_transfer.EMISSION, *range(continuum_transfer.EXTINCTION, COLUMNS)]


@dataclass(frozen=True, eq=False)
class Light:
    """A flattened table along (1 + parameter, radius, column), and the wings at each neighbour."""

    table: Array
    wings: Wings | None
    stencil: Stencil
    mesh: Mesh
    departed: Departed | None = None
    owner: str = ""  # of the departures that the table has

    @property
    def stark(self) -> bool | None:
        """Whether the line has Stark wings, as the kernels are told."""
        return self.table.shape[2] > COLUMNS or None

    def wing_profile(self, velocity: Array) -> Array:
        """Return the wings' profile and its derivatives, along (1 + parameter, velocity)."""
        profile = np.zeros((len(self.table), velocity.size))
        if self.wings:
            unit = self.wings.profile(np.zeros(1)) if self.stark else 1
            found = self.stencil.differentiate(self.wings.profile(velocity) / unit)
            profile[: len(found)] = found
            if self.departed:
                profile = self.departed.reshape_wings(profile, velocity, self.owner)
        return profile

    def trace_linearized(
        self, shape: Shape | None, scale: Array, velocity: Array
    ) -> tuple[Array, Array]:
        """Return the images of `trace_veiled`, with a first axis of harmonics."""
        columns = [*range(SCATTERING), *range(STARK, self.table.shape[2])]
        table, cells = self.table.take(columns, axis=2), self.mesh.flattened_cells
        scattered = self.table[..., SCATTERING:COLUMNS]
        if shape is None or self.mesh.azimuths is None:
            table[..., _THERMAL] += scattered
            line, smooth = continuum_transfer.trace_veiled(
                table, scale, cells, velocity, self.stark
            )
            return line[None], self._apart(smooth[None])
        scattering, wings = np.zeros_like(table), continuum_transfer.WINGS
        scattering[..., _THERMAL], scattering[..., wings] = scattered, table[..., wings]
        table[..., wings] = 0
        turned = shape, self.mesh.azimuths, self.stark
        line, smooth = trace_turning_veiled(table, scattering, scale, cells, velocity, *turned)
        return line, self._apart(smooth)

    def _apart(self, smooth: Array) -> Array:
        """Take the wings out of the continuum, where `illuminate` has put them."""
        if self.stark:
            smooth[:, 0] -= smooth[:, 1]
        return smooth

    def trace(self, shape: Shape | None, velocity: Array) -> tuple[Array, Array]:
        """Return the same without derivatives, in float64."""

        def look(ray: Array, found: Array, _starlight: float, *smooth: float) -> Array:
            if not velocity.size:
                return np.array(smooth)
            source, glow = _line_light(ray, found)
            source = sharpened(source - found[:, continuum_transfer.BEHIND])
            light, *_ = trace_ray(ray, source, glow, velocity, velocity, _stark_share(ray))
            return np.concatenate([smooth, light])

        rays = range(self.mesh.rays.impact.size)
        image = harmonics_of(self.mesh, [[look(*v) for v in self._views(n, shape)] for n in rays])
        return image[:, None, :, 2:], self._apart(image[..., :2].swapaxes(1, 2)[:, :, None].copy())

    def origins(self, shape: Shape | None) -> tuple[Array, Array, Array]:
        """Return radii, and the shares of the continuum and of the line that leave from within.

        Light leaves from where it is emitted or last scattered. The star's leaves from r = 1. The
        line's is its emission alone, without what it absorbs of the continuum, or its wings.
        """
        mesh, parts, star = self.mesh, [], 0.0
        for number, area in enumerate(mesh.rays.area):
            around = list(self._views(number, shape))
            radius, area = each_cell(mesh.cells, number, mesh.cells.radius), area / len(around)
            for ray, found, starlight, _, _ in around:
                *_, line = trace_ray(
                    ray,
                    *_line_light(ray, found),
                    mesh.velocity,
                    mesh.channel_width,
                    _stark_share(ray),
                )
                smooth = found[:, continuum_transfer.LIGHT]
                if self.stark:
                    smooth = smooth - found[:, continuum_transfer.WING_LIGHT]
                parts.append([radius[: len(ray)], area * smooth, area * line.sum(1)])
                star += area * starlight
        radius, continuum, line = np.concatenate(parts, axis=1)
        order, radii = np.argsort(radius), np.r_[1, mesh.radii]
        continuum, line = np.cumsum(continuum[order]) + star, np.cumsum(line[order])
        return (
            radii,
            np.interp(radii, radius[order], continuum, left=star) / continuum[-1],
            np.asarray(np.interp(radii, radius[order], line, left=0) / (line[-1] or 1)),
        )

    def _views(
        self, number: int, shape: Shape | None
    ) -> Iterator[tuple[Array, Array, float, float, float]]:
        """Yield a ray's cells that can be seen at each azimuth, and what `veil` finds."""
        cells = self.mesh.flattened_cells
        sphere = cells_of_ray(self.table[0], cells, number)
        sphere[:, _BY_LENGTH] *= each_cell(cells, number, cells.length)[:, None]
        for f, shift in views(self.mesh, number, shape):
            ray = sphere * f[:, None] ** _DENSITY_POWERS[: sphere.shape[1]]
            found = np.empty((len(sphere), continuum_transfer.FINDINGS))
            ray[:, _THERMAL] += ray[:, SCATTERING:COLUMNS]
            ray[:, SPEED] += shift
            count, starlight, continuum, wings = continuum_transfer.veil(
                ray, cells.hits_star[number], found
            )
            yield ray[:count], found[:count], starlight, continuum, wings


def _stark_share(ray: Array) -> Array | None:
    return ray[:, STARK].copy() if ray.shape[1] > COLUMNS else None


def _line_light(ray: Array, found: Array) -> tuple[Array, Array]:
    """Return the line's source function and its glow, both dimmed by the continuum."""
    passed = found[:, continuum_transfer.MIDDLE]
    glow = passed * found[:, continuum_transfer.GLOWING] * ray[:, continuum_transfer.EMISSION]
    return passed * found[:, continuum_transfer.ABSORBING], glow


def illuminate(
    medium: Medium,
    stencil: Stencil,
    index: int | None,
    wavelength: float,
    mesh: Mesh,
    splines: Splines,
) -> Light:
    """Solve the scattering at a wavelength in Å, for the medium's line `index` or for none."""
    gas, line = medium.continuum(wavelength), None if index is None else medium.line(index)
    has_stark = line is not None and line.stark is not None
    tables, wings = np.zeros((*gas.absorption.shape, COLUMNS + has_stark)), None
    tables[..., continuum_transfer.EXTINCTION] = gas.absorption
    tables[..., continuum_transfer.CONTINUUM] = gas.emissivity
    tables[..., SCATTERING] = gas.scattering
    tables[..., SHARPNESS] = 1
    if line:
        width, area = line.width, np.array(math.sqrt(math.pi))
        if line.stark is not None:
            width, tables[..., STARK], area = stark_shape(line.width, line.stark)
        tables[..., SHARPNESS] = 1 / width
        peak = tables[..., SHARPNESS] / area
        tables[..., continuum_transfer.EMISSION] = line.emissivity * peak
        tables[..., PEAK] = line.opacity * peak
        tables[..., SPEED] = line.velocity
    if not np.isfinite(tables).all():
        # A ray might never reach the radius that failed, so make all of them fail.
        tables[..., continuum_transfer.CONTINUUM] = np.nan
    elif gas.scattering.any():
        unchanged, scattering = (tables == tables[0]).all(axis=(1, 2)), Scattering.of(gas, splines)
        (mean_intensity,) = scattering.mean_intensity(gas.emissivity[None], 1.0)
        tables[..., SCATTERED] = gas.scattering * mean_intensity
        if wings := line and scattering.wings(line, mean_intensity, mesh):
            tables[..., continuum_transfer.WINGS] = wings.emissivity
        if wings and has_stark:
            # The line absorbs its own wings. They hardly vary across it, so it meets them as it
            # does the continuum, and they are taken out of that again once it is traced.
            at_centre = wings.profile(np.zeros(1))
            tables[..., continuum_transfer.WINGS] *= at_centre
            tables[..., SCATTERED] += tables[..., continuum_transfer.WINGS]
        tables[unchanged] = tables[0]  # rounding must not give a slope to what has no effect
    table = differentiate(tables, stencil.weights)
    for columns in (slice(SPEED), slice(continuum_transfer.EXTINCTION, COLUMNS)):
        table[..., columns] *= splines.flattening[:, None]
    return Light(table, wings or None, stencil, mesh)
