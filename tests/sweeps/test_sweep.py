import collections
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, get_task_stream
from numpy.testing import assert_allclose

import pcygflow as pf
from pcygflow.models.atmosphere import convergence
from pcygflow.sweeps import estimate, tasks
from pcygflow.sweeps.tasks import task_size
from tests.fastwind import atmosphere
from tests.support import assert_same_file, solved, wind
from tests.user_models import DarkenedDisc, Fragile, Line

AXES = {"mdot": {"start": 1e-5, "stop": 2e-5, "num": 3}, "vc": [25, 45]}


def run(study, path, *client, **options):
    pf.sweep(study, path, *client, progress=False, **options).close()
    return path


@pytest.fixture
def solves(monkeypatch):
    """The points solved in this process."""
    points, solve = [], tasks.fisher_matrices
    monkeypatch.setattr(tasks, "fisher_matrices", lambda s, v: points.append(v) or solve(s, v))
    return points


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=3, **options) as client:
        yield client


def test_plain_xarray_reads_the_documented_layout(small_file):
    with xr.open_dataset(small_file) as ds:
        assert ds["fisher_spectroscopy"].dims == ("model", "param_i", "param_j")
        assert ds["fisher_visibility"].dims == ("model", "baseline", "param_i", "param_j")
        assert ds["fisher_visibility"].dtype == np.float64
        assert (
            list(ds["param_i"])
            == list(ds["param_j"])
            == ["alpha", "mdot", "vc", "t1", "dt2", "dt3"]
        )
        assert ds.coords["mdot"].attrs == {"units": "Msun/yr", "long_name": "mass-loss rate"}
        assert ds["dt2"].values[:3].tolist() == [0, 1300, 0]
        assert ds["status"].attrs["flag_meanings"].startswith("good ")
        assert_allclose(ds.coords["baseline_b0"], np.arange(1, 31) / 10)


@pytest.mark.skipif(not shutil.which("ncdump"), reason="ncdump is not installed")
def test_ncdump_reads_it(small_file):
    header = subprocess.run(
        ["ncdump", "-h", small_file], capture_output=True, text=True, check=True
    )
    assert "double fisher_visibility(model, baseline, param_i, param_j)" in header.stdout


def test_with_no_path_nothing_runs_until_asked_and_a_point_is_a_task(solves):
    ds, ran = pf.sweep(wind(AXES)), collections.Counter()
    assert not solves
    with Callback(pretask=lambda key, *_: ran.update([str(key[0])[:15]])):
        ds.compute(scheduler="sync", optimize_graph=False)
    assert len(solves) == ran["fisher-matrices"] == 6


def test_larger_grids_are_packed():
    assert len(pf.sweep("grid1").chunks["model"]) < 100
    assert len(pf.sweep(wind({"mdot": np.linspace(1e-5, 2e-5, 1000)})).chunks["model"]) == 1000


def test_packing_and_clients_do_not_change_a_bit(tmp_path, client):
    study = wind(AXES)
    with get_task_stream(client) as stream:
        first = run(study, tmp_path / "a.nc")
    assert [record["key"][0][:15] for record in stream.data] == ["fisher-matrices"] * 6
    assert_same_file(first, run(study, tmp_path / "b.nc", client, points_per_task=4))
    with pf.open_sweep(first) as ds:
        xr.testing.assert_equal(ds.compute(), solved(study))


def test_failed_models_are_flagged_counted_and_left_out(tmp_path):
    study = pf.Study({"height": [1, 2, 3, 4], "size": [1]}, model=Fragile())
    with pytest.warns(pf.PcygflowWarning, match="2 of 4 models failed.*no good"):
        ds = pf.sweep(study, tmp_path / "a.nc", progress=False)
    with ds:
        assert ds["status"].values.tolist() == [0, 3, 2, 0]
        summary = pf.summarize(pf.merit(ds, "height"))[["n_used", "n_flagged", "r_max"]].compute()
    assert (summary["n_used"], summary["n_flagged"]) == (2, 2)
    assert summary["r_max"].notnull().all()


def test_a_sweep_in_which_every_model_failed_is_tried_again(tmp_path, monkeypatch):
    study = pf.Study({"height": [2], "size": 1}, model=Fragile())
    with pytest.warns(pf.PcygflowWarning, match="1 of 1 models failed"):
        path = run(study, tmp_path / "a.nc")
    monkeypatch.delattr(Fragile, "observe")
    assert not xr.load_dataset(run(study, path))["status"].any()


def test_rounding_in_a_normalised_flux_is_no_information():
    ds = solved(pf.Study({"diameter": [0.5, 0.7, 1.1]}, model=DarkenedDisc(), baselines=[50]))
    assert not ds["fisher_spectroscopy"].any()
    assert ds["fisher_visibility"].all()


def test_the_same_study_returns_at_once_and_starts_no_cluster(tmp_path, solves):
    path = run(wind(AXES), tmp_path / "a.nc")
    solves.clear()
    same = wind(
        {"vc": [25.0, 45], "mdot": [1e-5, 1.5e-5, 2e-5], "distance": "1.8 kpc"},
        model={"escape": "approximate"},
    )
    run(same, path, pf.connect(scheduler="no-such-file.json"), points_per_task=2)
    assert not solves


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ({"parameters": {"vinf": 210}}, "parameters.vinf: 200.0 there, 210.0 now"),
        ({"parameters": {"vc": [25, 46]}}, "parameters.vc"),
        ({"model": {"doppler_width": "local"}}, "model.doppler_width"),
        ({"numerics": {"accuracy": "fine"}}, "numerics.accuracy"),
        ({"baselines": [30]}, "baselines.values"),
        ({"instrument": {"resolving_power": 5000}}, "instrument.resolving_power"),
    ],
)
def test_another_study_is_refused_with_the_difference(tmp_path, change, shown):
    path = run(wind(AXES), tmp_path / "a.nc")
    before, other = path.read_bytes(), wind(AXES).replace(**change)
    with pytest.raises(pf.InputError, match=shown):
        run(other, path)
    assert path.read_bytes() == before
    assert_same_file(run(other, path, overwrite=True), run(other, tmp_path / "b.nc"))
    assert sorted(p.name for p in tmp_path.iterdir()) == ["a.nc", "b.nc"]


def test_a_new_revision_outdates_the_cache_but_not_the_file(tmp_path, monkeypatch):
    study = pf.Study({"height": [1], "size": [1]}, model=Line())
    path = run(study, tmp_path / "a.nc")
    monkeypatch.setattr(Line, "revision", 2)
    with pytest.raises(pf.InputError, match="the model's revision"):
        run(study, path)
    with pf.open_sweep(path) as ds:
        assert pf.merit(ds, "height").notnull().all()


def test_a_changed_covariance_is_another_study(tmp_path):
    study = wind(instrument={"resolving_power": 5000, "photons": 1e5})
    path = run(
        study.replace(instrument={"flux_covariance": lambda w, f, c: 2 * c}), tmp_path / "a.nc"
    )
    with pytest.raises(pf.InputError, match="flux_covariance"):
        run(study.replace(instrument={"flux_covariance": lambda w, f, c: 3 * c}), path)


FLOOR = 1e-6


def floored(wavelength, flux, covariance):
    return covariance + FLOOR * np.eye(flux.size)


@pytest.mark.parametrize(
    "keys", [{"flux_covariance": floored}, {"spectrograph": {"flux_covariance": floored}}]
)
def test_so_is_one_that_reads_a_changed_variable(tmp_path, monkeypatch, keys):
    study = wind(instrument={"resolving_power": 5000, "photons": 1e5} | keys)
    run(study, run(study, tmp_path / "a.nc"))
    monkeypatch.setitem(globals(), "FLOOR", 1e-4)
    with pytest.raises(pf.InputError, match="another study"):
        run(study, tmp_path / "a.nc")


class Private(Line):
    def __init__(self, gain, offset=0):
        self._gain, self._offset = gain, offset
        self.wavelengths = Line.wavelengths[::2]


def test_a_models_arguments_count_wherever_it_keeps_them(tmp_path):
    study = pf.Study({"height": [1], "size": 1}, model=Private(2))
    path = run(study, tmp_path / "a.nc")
    run(study.replace(model=Private(gain=2, offset=0)), path)
    changed = study.replace(model={"offset": 1})
    assert (changed.model._gain, changed.model._offset) == (2, 1)
    with pytest.raises(pf.InputError, match=r"model\.offset: 0 there, 1 now"):
        run(changed, path)


def test_each_study_gets_the_model_file_beside_it_as_it_is_now(here):
    def load(folder, revision, module="namesake"):
        (here / folder).mkdir(exist_ok=True)
        code = f"from tests.user_models import Line\nclass Own(Line): revision = {revision}"
        (here / folder / f"{module}.py").write_text(code)
        text = f'model.kind = "{module}:Own"\nparameters = {{height = [1], size = 1}}'
        (here / folder / "s.toml").write_text(text)
        return pf.Study.load(here / folder / "s.toml")

    studies = [load("a", 1), load("b", 2), load("b", 30)]
    assert [study.model.revision for study in studies] == [1, 2, 30]
    with pytest.raises(pf.InputError, match="already imported"):
        load("c", 1, "shutil")


@pytest.mark.parametrize("scheduler", ["sync", None])
def test_a_sweep_leaves_a_users_class_tied_to_its_module(client, scheduler):
    pf.sweep(pf.Study({"height": [1], "size": 1}, model=Line())).compute(scheduler=scheduler)
    assert Line.observe.__globals__ is vars(sys.modules[Line.__module__])


def test_opening_a_file_imports_nothing_that_it_names(here, cli, small_file):
    (here / "trap.py").write_text("open('sprung', 'w')")
    with xr.open_dataset(small_file) as ds:
        ds.attrs["study"] = ds.attrs["study"].replace('"wind"', '"trap:Model"')
        ds.to_netcdf("a.nc")
    assert "trap:Model" in cli("info", "a.nc").stdout
    assert "trap:Model" in cli("run", "grid1", "-o", "a.nc", code=1).stderr
    assert not (here / "sprung").exists()


def test_refining_an_axis_computes_only_the_new_points(tmp_path, solves):
    axis = {"start": 1.1e-5, "stop": 2.3e-5}
    old = run(
        wind({"mdot": axis | {"num": 3}, "vc": [25, 45]}, baselines=[30, 60, 90]),
        tmp_path / "old.nc",
    )
    reordered = {
        "vc": [25, 45],
        "mdot": axis | {"num": 5},
        "t1": [13000],
        "alpha": [4],
        "vinf": 200,
    }
    finer = pf.Study(reordered, baselines=[30, 90])
    solves.clear()
    new = run(finer, tmp_path / "new.nc", reuse=old, points_per_task=3)
    assert sorted({values["mdot"] for values in solves}) == [1.4e-5, 2e-5]
    assert len(solves) == 4
    with xr.open_dataset(new) as ds:
        xr.testing.assert_allclose(ds, solved(finer), rtol=1e-6, atol=0)
    with pytest.raises(pf.InputError, match=r"parameters\.vinf"):
        run(finer.replace(parameters={"vinf": 210}), tmp_path / "c.nc", reuse=old)
    with pytest.raises(pf.InputError, match="no baseline of 45 m"):
        run(finer.replace(baselines=[45]), tmp_path / "c.nc", reuse=old)


@pytest.mark.parametrize(
    ("change", "reusable"),
    [
        (lambda ds: pf.expose(ds, 100), False),
        (lambda ds: pf.add_priors(pf.expose(ds, 1), {"t1": 10}), False),
        (lambda ds: ds.transpose("baseline", ...), False),
        (lambda ds: ds.sortby("param_j"), False),
        (lambda ds: ds.isel(model=[1]), True),
    ],
)
def test_a_file_that_was_worked_on_is_not_taken_for_the_sweep(tmp_path, change, reusable):
    study, saved = wind({"mdot": [1e-5, 2e-5]}, baselines=[30, 60]), tmp_path / "saved.nc"
    change(solved(study)).to_netcdf(saved)
    with pytest.raises(pf.InputError, match="as it was stored"):
        run(study, saved)
    if reusable:
        assert_same_file(run(study, tmp_path / "a.nc", reuse=saved), run(study, tmp_path / "b.nc"))
    else:
        with pytest.raises(pf.InputError, match="after it was stored"):
            run(study, tmp_path / "a.nc", reuse=saved)


def test_a_lazy_result_never_takes_the_numbers_of_its_files_successor(tmp_path):
    with pf.open_sweep(run(wind(), tmp_path / "a.nc")) as old:
        r = pf.merit(old, "mdot")
        run(wind({"t1": [9000]}), tmp_path / "a.nc", overwrite=True)
        assert_allclose(r, pf.merit(solved(wind()), "mdot"))
        with pf.connect(workers=1, quiet=True), pytest.raises(pf.InputError, match="was replaced"):
            r.compute()


def test_a_file_can_be_refined_in_place_to_the_bit(tmp_path):
    path, finer = run(wind(AXES), tmp_path / "a.nc"), wind(AXES | {"vc": [25, 35, 45]})
    assert_same_file(run(finer, path, reuse=path, overwrite=True), run(finer, tmp_path / "b.nc"))


def test_an_interrupted_overwrite_keeps_the_old_file(tmp_path, monkeypatch):
    path = run(wind(), tmp_path / "a.nc")
    before = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: sys.exit(1))
        with pytest.raises(SystemExit):
            run(wind(AXES), path, overwrite=True)
    assert path.read_bytes() == before
    with pytest.raises(pf.InputError, match="unfinished sweep of another study"):
        path.unlink() or run(wind({"vinf": 210}), path)


def test_files_that_are_not_ours_or_not_whole(here, small_file):
    whole = small_file.read_bytes()
    xr.Dataset({"x": 1}).to_netcdf("other.nc")
    with xr.open_dataset(small_file) as ds:
        ds.assign_attrs(format_version=99).to_netcdf("future.nc")
    for name, content in {
        "cut.nc": whole[:-100],
        "stub.nc": whole[:5],
        "text.nc": b"hello",
        "empty.nc": b"",
    }.items():
        (here / name).write_bytes(content)
    for name, message in {
        "other.nc": "not a pcygflow sweep",
        "text.nc": "not a pcygflow sweep",
        "future.nc": "Upgrade pcygflow",
        "cut.nc": "cut short",
        "stub.nc": "cut short",
        "empty.nc": "is empty",
    }.items():
        before = (here / name).read_bytes()
        for attempt in (pf.open_sweep, lambda path: run(wind(), path)):
            with pytest.raises(pf.InputError, match=message):
                attempt(name)
        assert (here / name).read_bytes() == before


def test_a_grid_too_large_for_the_disk_is_refused_before_any_work(tmp_path):
    axes = {
        name: {"start": low, "stop": 1.1 * low, "num": 100}
        for name, low in zip(AXES, (1e-5, 30), strict=True)
    }
    axes |= {"alpha": np.linspace(3, 4, 100), "t1": np.linspace(1e4, 2e4, 100)}
    study = wind(axes, baselines={"start": 1, "stop": 300, "num": 2000})
    with pytest.raises(pf.InputError, match="MB of disk"):
        run(study, tmp_path / "a.nc")
    with pytest.raises(pf.InputError, match="there is no folder"):
        run(wind(), tmp_path / "absent" / "a.nc")
    assert not list(tmp_path.iterdir())


def test_an_estimate_times_atmospheres_that_are_really_solved(monkeypatch):
    events, converged = [], convergence.converged
    clock = SimpleNamespace(perf_counter=lambda: events.count("solved") * 2.0)
    monkeypatch.setattr(estimate, "time", clock)
    monkeypatch.setattr(
        convergence, "converged", lambda *a, **k: events.append("solved") or converged(*a, **k)
    )
    study = atmosphere("rigel").replace(parameters={"mdot": [1.234e-7, 2.345e-7]})
    assert estimate.estimate(study, None).core_seconds == 2 * 2.0


def test_slow_models_go_to_a_cluster_sooner_and_in_smaller_tasks(monkeypatch, tmp_path):
    def refuse(**_):
        raise pf.InputError("a cluster was wanted")

    def sampled(study, count):
        axis = {"start": 1e-7, "stop": 2e-7}
        return study.replace(parameters={"mdot": axis}, sampling={"method": "sobol", "n": count})

    monkeypatch.setattr("pcygflow.compute.execute.connect", refuse)
    with pytest.raises(pf.InputError, match="a cluster was wanted"):
        pf.sweep(sampled(atmosphere("rigel"), 64), tmp_path / "few.nc", progress=False)
    assert 10**5 / task_size(sampled(atmosphere("rigel"), 10**5), None) > 900
