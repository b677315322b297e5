"""Ten thousand atmospheres through both stages, on two workers. It needs 3 GB of disk.

PCYGFLOW_BENCH_MODELS=500 sets another number.
"""

import os
import tempfile
from pathlib import Path

import pcygflow as pf
from benchmarks.million import watch
from benchmarks.timing import PCYGFLOW, report

MODELS = int(float(os.environ.get("PCYGFLOW_BENCH_MODELS", "1e4")))
WORKERS = 2
STUDY = f"""
[model]
kind = "atmosphere"
departures = 0.3
[parameters]
mdot = {{ start = 1e-6, stop = 6e-6 }}
beta = {{ start = 1.5, stop = 3 }}
vinf = {{ start = 300, stop = 500 }}
teff = {{ start = 15000, stop = 20000 }}
logg = 2.3
radius = 80
helium = 0.2
clumping = 4
distance = 1500
[baselines]
unit = "m"
values = [34, 66, 108, 250]
[sampling]
method = "sobol"
n = {MODELS}
"""


def main():
    with tempfile.TemporaryDirectory() as name:
        study, output = Path(name) / "study.toml", Path(name) / "sweep.nc"
        study.write_text(STUDY)
        pf.profile(study)  # compiles the gas's kernels
        running, driver, worker = watch(*PCYGFLOW, "run", study, "-o", output, "--workers", WORKERS)
        reducing, *_ = watch(*PCYGFLOW, "merit", output, "--target", "mdot", "--exposure", 1e5)
        with pf.open_sweep(output) as ds:
            summary = pf.summarize(pf.merit(pf.expose(ds, 1e5), "mdot")).compute()
        gigabytes = output.stat().st_size / 1e9
    each = running * WORKERS / MODELS
    report(f"run, for {MODELS:,} atmospheres", f"{running / 60:.1f} min")
    report("  a core's seconds for each", f"{each:.3f}")
    report("  peak MB of the driver, and of a worker", f"{driver:.0f}, {worker:.0f}")
    report("  the file", f"{gigabytes:.2f} GB")
    report("merit", f"{reducing:.1f} s")
    left_out = int(summary["n_flagged"]), int(summary["n_ill_conditioned"])
    report("  models that are flagged, and ill-conditioned", "{}, {}".format(*left_out))
    report("  the median R at the best baseline", f"{float(summary['r_median'].min()):.2f}")
    report("at that rate, 100,000 on 100 cores", f"{each * 1000 / 60:.1f} min")
