"""Using a second core while the kernels are compiled, on a machine's first plan.

This process compiles the kernels that solve the gas. Meanwhile another looks at a toy flow, which
leaves those of the rays and of the inverses in the cache.
"""

import contextlib
import gc
import subprocess
import sys
from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

from pcygflow.compiled import cache_folder
from pcygflow.compute.settings import cores
from pcygflow.constants import Array
from pcygflow.inference.factorise import invert
from pcygflow.models.base import Model, Values
from pcygflow.models.hydrogen.base import HydrogenModel
from pcygflow.models.layered.model import LayeredStar
from pcygflow.models.parameter import Parameter
from pcygflow.models.radial.medium import Medium
from pcygflow.models.radial.model import Continuum, RadialModel, Structure
from pcygflow.models.registry import rebuild_model
from pcygflow.models.stencil import Stencil

RAYS = {"spherical": "trace_veiled", "axisymmetric": "trace_turning_veiled"}  # the slowest kernels


class _Toy(RadialModel):
    parameters = {"depth": Parameter("", positive=True)}
    outer_radius = 3.0

    def structure(self, values: Values, r: Array) -> Structure:
        return Structure(20 * r, values["depth"] / r**2, 0.5, 20.0)

    def continuum_structure(self, values: Values, r: Array, wavelength: float) -> Continuum:
        return Continuum(0.1 / r**2, 0.5, 0.1 / r**2)

    def angular_radius(self, values: Values) -> float:
        return 1.0


class _StarkToy(_Toy):
    def _medium(self, stencil: Stencil, r: Array) -> Medium:
        plain = super()._medium(stencil, r)
        line = plain.line(0)
        widened = line._replace(stark=line.width)
        return SimpleNamespace(line=lambda _: widened, continuum=plain.continuum)


def _compile_the_rest(geometry: str, *lines: str) -> None:
    """Trace each kind of line, in the order in which a plan meets them, and invert a matrix."""
    for kind in lines:
        model = rebuild_model(_StarkToy() if kind == "stark" else _Toy(), {"geometry": geometry})
        values = {name: parameter.default or 1.0 for name, parameter in model.parameters.items()}
        solver, stencil = model.solver(values, "default"), model.stencil(values, ("depth",), {})
        solver.signal(stencil, solver.channels.wavelength, np.ones(1))
    invert(np.eye(2), np.eye(2), chosen=(0, 1))


@contextlib.contextmanager
def compiling_alongside(model: Model) -> Iterator[None]:
    """Keep that other process going, if the cache lacks the rays. Its success is not needed."""
    folder = cache_folder() if isinstance(model, HydrogenModel) and cores() > 1 else None
    geometry = "spherical" if model.is_round else "axisymmetric"
    if not folder or any(folder.rglob(f"*.{RAYS[geometry]}-*.nbi")):
        yield
        return
    quiet = subprocess.DEVNULL
    lines = ["stark", "plain"] if isinstance(model, LayeredStar) else ["plain"]
    # With -P, nothing is imported from the user's folder.
    command = [sys.executable, "-P", "-m", __name__, geometry, *lines]
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as other:
        try:
            yield
        finally:
            other.kill()


if __name__ == "__main__":
    gc.disable()  # compiling makes many lasting objects, and this process ends soon
    _compile_the_rest(*sys.argv[1:])
