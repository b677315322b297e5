import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import pcygflow as pf
from pcygflow.workflows.planning import first_run
from tests.fastwind import atmosphere
from tests.support import hydrogen


def kernels_called(work):
    """Name the kernels, with their arguments' types, that Python calls in some work."""
    called = set()

    def spy(kernel):
        def call(*arguments):
            called.add((kernel.__name__, *map(numba.typeof, arguments)))
            return kernel(*arguments)

        return call

    work()  # a spy cannot be compiled into another kernel
    with pytest.MonkeyPatch.context() as patch:
        for module in [own for name, own in sys.modules.items() if name.startswith("pcygflow.")]:
            for name, found in list(vars(module).items()):
                if isinstance(found, Dispatcher):
                    patch.setattr(module, name, spy(found))
        work()
    return called


@pytest.mark.parametrize("geometry", first_run.RAYS)
def test_the_toy_flow_compiles_the_rays_and_nothing_that_a_plan_does_not_need(geometry):
    keys = {"preset": "spica-lr", "magnitude": 5}
    angle = {"position_angle": 0} if geometry == "axisymmetric" else {}
    study = hydrogen(angle, {"geometry": geometry, "departures": 0.1}, instrument=keys)
    night = pf.Night("chara", 38, 1, stations="S1,S2")
    toy = kernels_called(lambda: first_run._compile_the_rest(geometry, "plain"))
    assert first_run.RAYS[geometry] in {name for name, *_ in toy}
    assert toy <= kernels_called(lambda: pf.plan(study, night, "mdot", (), progress=False))


def test_the_toy_flows_compile_both_kinds_of_ray_that_an_atmosphere_needs():
    def rays(work):
        return {call for call in kernels_called(work) if call[0] == first_run.RAYS["spherical"]}

    study = atmosphere("deneb")
    seen = study.stencil(study.centre), np.array([5500.0, 6565.0]), np.ones(1)
    needed = rays(lambda: study.solver(study.centre).signal(*seen))
    assert len(needed) == 2
    assert rays(lambda: first_run._compile_the_rest("spherical", "stark", "plain")) == needed


def test_the_other_process_runs_only_with_an_empty_cache_and_does_not_outlive_the_plan(
    monkeypatch, tmp_path
):
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1]
    )
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    monkeypatch.setattr(first_run, "cache_folder", lambda: tmp_path)
    for model in (pf.Study.load("grid1").model, round_wind := hydrogen().model):
        with first_run.compiling_alongside(model):
            assert len(started) == (model is round_wind)
    assert started[0].returncode is not None
    (tmp_path / "veil.trace_veiled-1.nbi").touch()
    with first_run.compiling_alongside(round_wind):
        assert len(started) == 1
    with first_run.compiling_alongside(hydrogen(model={"geometry": "axisymmetric"}).model):
        assert started[1].args[-2:] == ["axisymmetric", "plain"]
    (tmp_path / "veil.trace_veiled-1.nbi").unlink()
    with first_run.compiling_alongside(atmosphere("deneb").model):
        assert started[2].args[-3:] == ["spherical", "stark", "plain"]
