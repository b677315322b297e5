"""One model in full: its spectrum, visibilities, structure and image."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pcygflow.constants import LIGHT_KMS, MAS, Array
from pcygflow.diagnostic import keeps_diagnostics
from pcygflow.errors import InputError
from pcygflow.models.base import Field, Model, Solver, Values
from pcygflow.schema import naming, quantity
from pcygflow.studies.baselines import baseline_coordinates
from pcygflow.studies.study import Study
from pcygflow.text import PathLike
from pcygflow.version import __version__

SHORTEST, LONGEST = 1000.0, 3e5  # Å
SHORT = 1e-3  # metres: a baseline that resolves nothing


@keeps_diagnostics
def profile(
    study: Study | PathLike,
    *,
    at: Mapping[str, Any] | None = None,
    line: str | float | None = None,
    velocity: ArrayLike | None = None,
    r: ArrayLike | None = None,
) -> xr.Dataset:
    """Solve the central model of a study, as a perfect instrument would see it.

    Parameters
    ----------
    study
        A `Study`, a study file or a preset's name.
    at
        Parameter values to use instead of the middle of each axis.
    line
        The name of any line that the model knows, such as "Br-gamma"; or a vacuum wavelength in
        Å, for the continuum there. By default the study's first line.
    velocity, r
        Where to give the spectrum, in km/s, and the structure, in stellar radii.

    Returns
    -------
    xarray.Dataset
        ``flux(velocity)`` and ``visibility(baseline, velocity)``. A radial model adds
        ``intensity(p, velocity)``, ``continuum_flux`` over the bare star's,
        ``continuum_visibility(baseline)``, and ``v`` and ``source`` along ``r``. With a continuum,
        ``line_within`` and ``continuum_within`` are the shares of light that set out from within
        each radius of ``origin``. Both winds add ``T`` and ``n_e``; and ``n2`` and ``n3``, or
        ``populations(level, r)``. A model that has its photosphere adds ``continuum_jy``, the
        continuum's flux at the Earth; its "star" is a blackbody like the photosphere.

        If the model is not round, ``visibility(baseline, angle, velocity)`` is the modulus, and
        ``phase`` is in degrees. ``east`` and ``north`` are the photocentre in each channel, in mas,
        and a radial model's ``image(sky_angle, p, velocity)`` is its intensity on the sky.
    """
    study = Study.load(study)
    model, values = study.tuned, study.point(at)
    model, centre = _centred(model, line)
    solver = model.solver(values, study.numerics.accuracy)
    rising = np.unique(
        solver.shown_velocities(centre) if velocity is None else np.array(velocity, float)
    )
    wavelength = centre * (1 + rising / LIGHT_KMS)
    signal = solver.coherent_flux(values, wavelength, study.vectors.ravel())
    if not np.isfinite(signal).all():
        raise InputError(f"this model cannot be solved: {model.why_not_finite}.")
    with np.errstate(invalid="ignore"):
        visibility = (signal[1:] / signal[0].real).reshape(*study.vectors.shape, -1)
    b0 = study.b0 and study.b0 * (centre / study.model.reference_wavelength)
    fields = {
        "velocity": Field(("velocity",), rising, "km/s", "velocity"),
        "wavelength": Field(("velocity",), wavelength, "Angstrom", "vacuum wavelength"),
        "flux": Field(("velocity",), signal[0].real, "1", "flux / continuum"),
        **_fringes(solver, values, wavelength, visibility),
        **solver.model.in_stellar_units(
            values, centre, solver.fields(values, centre, wavelength, study.vectors)
        ),
        **solver.model.radial_fields(values, None if r is None else np.array(r, float)),
    }
    label = model.line_names.get(centre, f"{centre:.6g} Å")
    own = {name.replace(":", "_"): value for name, value in values.items()}
    return xr.Dataset(
        {k: (f.dims, f.values, {"units": f.unit, "long_name": f.about}) for k, f in fields.items()},
        baseline_coordinates(study.baselines, b0, study.angles),
        {
            "title": "pcygflow profile",
            "pcygflow_version": __version__,
            "line": centre,
            "label": label,
            **own,
        },
    ).set_coords("wavelength")


def _fringes(
    solver: Solver, values: Values, wavelength: Array, visibility: Array
) -> dict[str, Field]:
    if solver.model.is_round:
        return {"visibility": Field(("baseline", "velocity"), visibility, "1", "signed visibility")}
    # On a short baseline the phase is -2 pi B / lambda times the photocentre's offset along it.
    phases = np.angle(solver.coherent_flux(values, wavelength, SHORT * np.array([1j, 1]))[1:])
    east, north = -phases * wavelength * 1e-10 / (2 * np.pi * SHORT * MAS)
    dims = "baseline", "angle", "velocity"
    return {
        "visibility": Field(dims, np.abs(visibility), "1", "modulus of the visibility"),
        "phase": Field(dims, np.angle(visibility, deg=True), "deg", "phase of the visibility"),
        "east": Field(("velocity",), east, "mas", "photocentre, to the east"),
        "north": Field(("velocity",), north, "mas", "photocentre, to the north"),
    }


def _centred(model: Model, line: str | float | None) -> tuple[Model, float]:
    """Return the model to solve, and the wavelength from which velocities are counted."""
    if line is None:
        return model, model.reference_wavelength
    if isinstance(line, str) and not line.strip()[:1].isdecimal():
        return model.centred_on(line)
    with naming("line"):
        if not SHORTEST <= (wavelength := quantity(line, "Angstrom")) <= LONGEST:
            raise InputError(f"{wavelength:g} Å must be from {SHORTEST:g} to {LONGEST:g} Å.")
    return model, wavelength
