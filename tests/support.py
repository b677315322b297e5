"""What several test files need."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import pcygflow as pf
from tests.user_models import GATED_BLOCKS

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
CASES = sorted(path.stem for path in REFERENCE.glob("*.toml"))
HYDROGEN_CASES = sorted(f"hydrogen/{path.stem}" for path in REFERENCE.glob("hydrogen/*.toml"))
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="other people's observations are not in ../shared/data"
)

WIND = {"alpha": [4.0], "mdot": [1.5e-5], "vinf": 200, "vc": [35.0], "t1": [13000.0]}
P_CYG = {"alpha": 2.5, "mdot": [2e-5], "vinf": 185, "vc": [30], "t1": 13000, "v_turb": 15}
SHAPE = {"contrast": [2], "v_rot": [50], "inclination": [60], "position_angle": [30]}
# What leaves a preset with photons, reads and the calibration of each exposure.
NO_FLOORS = {"flux_floor": 0, "flux_ripple": 0, "continuum_calibration": 0, "phase_ripple": 0}
NO_FLOORS |= {"vis2_floor": 0, "vis2_scatter": 0, "vis2_ripple": 0, "vis2_bias": 0}
# Long enough to interrupt: about five seconds of one core.
LONG_STUDY = """
[parameters]
alpha = { start = 3.5, stop = 4.5, num = 6 }
mdot = { start = 1e-5, stop = 2e-5, num = 12 }
vinf = 200
vc = [30, 35]
t1 = { start = 12500, stop = 13000, num = 12 }
[numerics]
accuracy = "fine"
"""
GATED_STUDY = """
model.kind = "tests.user_models:Gated"
parameters = { height = { start = 1, stop = 2, num = 32 }, size = [1] }
baselines = { unit = "m", start = 1, stop = 300, num = 600 }
"""


def wind(parameters=(), **tables):
    return pf.Study(WIND | dict(parameters), **tables)


def hydrogen(parameters=(), model=(), **tables):
    """A small atom in a wind like P Cyg's."""
    model = {"kind": "hydrogen_wind", "levels": 10, "outer_radius": 300} | dict(model)
    return pf.Study(P_CYG | dict(parameters), model=model, **{"baselines": [34, 108]} | tables)


def random_hydrogen_values(rng):
    """Draw from the range that the hydrogen wind is meant for."""
    teff, vinf = rng.uniform(8000, 25_000), rng.uniform(100, 600)
    return {
        "alpha": rng.uniform(1, 4),
        "mdot": 10 ** rng.uniform(-7, -4),
        "vinf": vinf,
        "vc": vinf * rng.uniform(0.05, 0.25),
        "t1": teff * rng.uniform(0.6, 0.9),
        "clumping": 10 ** rng.uniform(0, 1),
        "teff": teff,
        "v_turb": rng.uniform(5, 20),
    }


def random_hydrogen_wind(seed):
    """One such model in H-alpha or Br-gamma, with five adjustable parameters."""
    values = random_hydrogen_values(np.random.default_rng(seed))
    adjustable = {name: [values[name]] for name in ("alpha", "mdot", "vc", "t1", "clumping")}
    model = {"kind": "hydrogen_wind", "lines": ["Br-gamma" if seed % 2 else "H-alpha"]}
    return pf.Study(values | adjustable, model=model, baselines=[16, 34, 66, 108, 156, 250, 330])


def disc(diameter=(1.0,), **tables):
    return pf.Study({"diameter": diameter}, model={"kind": "uniform_disc"}, **tables)


def solved(study):
    return pf.sweep(study).compute(scheduler="sync")


def reference(case):
    stored = json.loads((REFERENCE / f"{case}.json").read_text())
    return pf.Study.load(REFERENCE / f"{case}.toml"), stored


def every_merit(ds):
    return pf.merit(ds, ds["param_i"].values, separately=True).values


def random_sweep(seed, models=5, baselines=4, names="abcd"):
    """Make random positive definite matrices, in wildly different units, shaped like a sweep."""
    rng, count = np.random.default_rng(seed), len(names)
    slopes = rng.normal(size=(models, 1 + baselines, count, 3 * count))
    slopes *= 10.0 ** rng.uniform(-6, 6, (count, 1))
    fisher = slopes @ slopes.swapaxes(-1, -2)
    return xr.Dataset(
        {
            "fisher_spectroscopy": (("model", "param_i", "param_j"), fisher[:, 0]),
            "fisher_visibility": (("model", "baseline", "param_i", "param_j"), fisher[:, 1:]),
            "status": ("model", np.zeros(models, np.int8)),
        },
        {
            "param_i": list(names),
            "param_j": list(names),
            "baseline": 10.0 * np.arange(1, baselines + 1),
        },
    )


def inverse(matrices):
    """Invert with NumPy, after scaling to a unit diagonal."""
    root = np.sqrt(np.einsum("...ii->...i", matrices))
    scale = root[..., None] * root[..., None, :]
    return np.linalg.inv(matrices / scale) / scale


def assert_same_file(first, second):
    with xr.open_dataset(first) as one, xr.open_dataset(second) as other:
        xr.testing.assert_identical(one, other)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def blocks(output):
    return sorted(Path(f"{output}.parts").glob("blocks-*/*.block"))


@contextlib.contextmanager
def started(*command, **options):
    """Run a process with both outputs in one pipe, and leave none of its family behind."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # A test run in the background would pass on its own deafness to Ctrl-C.
    pipes["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(list(map(str, command)), **pipes | options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()


def driver(*arguments, **options):
    return started(sys.executable, "-m", "pcygflow", *arguments, **options)


def finish(process, seconds=240):
    """Wait for a process, and return its exit code and its output."""
    output = process.communicate(timeout=seconds)[0]
    return process.returncode, output


@contextlib.contextmanager
def caught(study, output, *arguments, **options):
    """Run the gated study until it stops part way. Yield the process, and the gate to delete."""
    (gate := study.with_name("gate")).touch()
    options |= {"env": os.environ | {"GATE": str(gate)}, "cwd": ROOT}
    with driver(
        "run", study, "-o", output, "--points-per-task", 4, *arguments, **options
    ) as process:
        wait_for(lambda: len(blocks(output)) >= GATED_BLOCKS or process.poll() is not None)
        assert process.poll() is None, finish(process)[1]
        yield process, gate


def command(*arguments, **options):
    with driver(*arguments, **options) as process:
        return finish(process)


def listening(pids):
    """Return the addresses on which some processes listen."""
    sockets = (s for pid in pids for s in psutil.Process(pid).net_connections())
    return [s.laddr for s in sockets if s.status == psutil.CONN_LISTEN]


def dashboard(client, page):
    """Fetch a page of a cluster's dashboard."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(client.dashboard_link.replace("status", page)) as answer:
        return answer.read().decode()


def long_case(*values):
    """Leave one slow case of a test to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long)
