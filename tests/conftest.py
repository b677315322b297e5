import gc
import importlib
import os
import sys
from multiprocessing import forkserver

import dask
import matplotlib
import pytest
from click.testing import CliRunner
from distributed import default_client
from threadpoolctl import threadpool_limits

import pcygflow as pf
from pcygflow.cli import main
from tests import kernels
from tests.support import GATED_STUDY, LONG_STUDY, solved, wind

matplotlib.use("Agg")
os.environ["PCYGFLOW_DASHBOARD_PORT"] = "0"  # tests run side by side


def pytest_sessionstart(session):
    if session.config.getoption("numprocesses", None) and not hasattr(
        session.config, "workerinput"
    ):
        kernels.compile_all()


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through every module and test


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Tests run side by side, where one's idle threads would spin on the other's core."""
    importlib.import_module("scipy.linalg")  # it has a BLAS of its own
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _forked_workers():
    """Import the package once for the workers of all local clusters, as `run` does for its own."""

    def start_method():
        modules = ["pcygflow.compute.local_worker", "pcygflow.sweeps.sweep"]
        forkserver.set_forkserver_preload(modules)
        forkserver.ensure_running()
        return "forkserver"

    with pytest.MonkeyPatch.context() as patch:
        if sys.platform == "linux":
            patch.setattr("pcygflow.compute.cluster.start_method", start_method)
        yield


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(here):
    """Run the command line in this process. A crash is raised, not hidden in the exit code."""

    def run(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture(scope="session")
def small_file(tmp_path_factory):
    """A sweep of twelve winds with six adjustable parameters."""
    axes = {"mdot": [1e-5, 1.5e-5, 2e-5], "vc": [25, 45], "dt2": [0, 1300], "dt3": [1000]}
    study = wind(axes, model={"temperature_radii": [2, 3.4]})
    path = tmp_path_factory.mktemp("small") / "small.nc"
    pf.sweep(study, path, progress=False).close()
    return path


@pytest.fixture
def small(small_file):
    with pf.open_sweep(small_file) as ds:
        yield ds


@pytest.fixture(scope="session")
def long_run(tmp_path_factory):
    """A study that lasts long enough for SLURM to interrupt, and its file from a local run."""
    folder = tmp_path_factory.mktemp("long")
    (folder / "long.toml").write_text(LONG_STUDY)
    solved(wind())  # so that the workers find the kernels compiled
    pf.sweep(folder / "long.toml", folder / "long.nc", progress=False).close()
    return folder / "long.toml", folder / "long.nc"


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The file of the gated study, when nothing stops it."""
    folder = tmp_path_factory.mktemp("undisturbed")
    (folder / "gated.toml").write_text(GATED_STUDY)
    pf.sweep(folder / "gated.toml", folder / "gated.nc", progress=False).close()
    return folder / "gated.nc"


@pytest.fixture
def gated(tmp_path):
    """The study that the fault tests interrupt."""
    (tmp_path / "gated.toml").write_text(GATED_STUDY)
    return tmp_path / "gated.toml"


@pytest.fixture(autouse=True)
def _no_client_is_left():
    """A client that stays the default would take later tests' work, and may never do it."""
    yield
    with pytest.raises(ValueError, match="No clients found"):
        default_client()
    assert dask.config.get("scheduler", None) is None


@pytest.fixture(autouse=True)
def _usual_collector():
    """The program's entry point makes collections rare, which would swell later tests' memory."""
    threshold = gc.get_threshold()
    yield
    gc.set_threshold(*threshold)
