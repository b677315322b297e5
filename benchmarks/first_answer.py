"""How long a plan takes to print its answer: on a new machine, then warm, then asked again."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.timing import PCYGFLOW, report

QUESTION = "--array", "chara", "--instrument", "spica-hr", "--target", "mdot"
LONGEST_WAIT = 15


def seconds_to_answer(study, cache):
    command, start = [*PCYGFLOW, "plan", study, *QUESTION], time.perf_counter()
    settings = os.environ | {"PCYGFLOW_CACHE": cache, "PYTHONUNBUFFERED": "1"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(command, env=settings, **options) as plan:
        (answered,) = (time.perf_counter() for line in plan.stdout if line.startswith("Best"))
    return answered - start


def main():
    for study in ("p-cyg", "p-cyg-atmosphere"):
        with tempfile.TemporaryDirectory() as cache:
            first = seconds_to_answer(study, cache)
            (winds,) = Path(cache).glob("*/*/winds")
            shutil.rmtree(winds)
            warm, again = seconds_to_answer(study, cache), seconds_to_answer(study, cache)
        met = first < LONGEST_WAIT
        report(f"plan {study}, the first on a machine", f"{first:.1f} s", f"{LONGEST_WAIT} s", met)
        report("  with its kernels compiled", f"{warm:.1f} s")
        report("  with its winds solved too", f"{again:.1f} s")
