"""Telling the user how far the work has come, in a terminal, a notebook or a job's log."""

import contextlib
import datetime
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Self

from rich import progress
from rich.console import Console

from pcygflow.errors import PcygflowWarning

LOG_INTERVAL = 20.0  # seconds between lines where a bar cannot be redrawn
RATE_SECONDS = 600.0  # over which the rate is taken: slow tasks end in bursts, a minute apart
QUIET_SECONDS = 3.0  # before a `Ticker` first speaks


@functools.cache
def _console() -> Console:
    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: str) -> None:
    """Print a note beside the results, not among them."""
    _console().print(message)


def warn_from_task(warning: PcygflowWarning) -> None:
    """Warn from inside a task. On a cluster, dask carries the warning to the client."""
    import distributed

    distributed.warn(warning, type(warning))


@contextlib.contextmanager
def progress_bar(
    label: str, done: int, total: int, *, show: bool
) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished items."""
    console = _console()
    redraws = console.is_terminal or console.is_jupyter
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,.0f} of {task.total:,.0f}"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        refresh_per_second=2,
        speed_estimate_period=RATE_SECONDS,
        get_time=time.monotonic,
        disable=not (show and redraws),
    )
    task = bar.add_task(label, total=total, completed=done)
    bar.advance(task, 0)  # or the rate would count from the first task's end
    logged = time.monotonic() - 0.75 * LOG_INTERVAL

    def advance(count: int) -> None:
        nonlocal logged
        bar.advance(task, count)
        state = bar.tasks[0]
        if (
            show
            and not redraws
            and state.time_remaining
            and time.monotonic() > logged + LOG_INTERVAL
        ):
            left = datetime.timedelta(seconds=state.time_remaining)
            say(f"{label}: {state.completed:,.0f} of {total:,}, {left} left")
            logged = time.monotonic()

    with bar if show and redraws else contextlib.nullcontext():
        yield advance


class Ticker:
    """Shows a fit's stage and its best chi-square so far, once it has taken a few seconds."""

    def __init__(self, *, show: bool) -> None:
        self._stage, self._done, self._total, self._best = "starting", 0, 0, math.inf
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._speak, daemon=True) if show else None

    def __enter__(self) -> Self:
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._thread:
            self._thread.join()

    def begin(self, stage: str, total: int = 0) -> None:
        """Name a stage, which may have so many parts."""
        self._stage, self._done, self._total = stage, 0, total

    def advance(self) -> None:
        """Count a part as done."""
        self._done += 1

    def saw(self, chi2: float) -> None:
        """Keep a chi-square, if it is the least."""
        self._best = min(self._best, chi2)

    def _words(self) -> str:
        parts = f", {self._done:,} of {self._total:,} done" if self._total else ""
        best = f"; best chi-square so far {self._best:,.1f}" if self._best < math.inf else ""
        return f"fit: {self._stage}{parts}{best}"

    def _speak(self) -> None:
        console = _console()
        if self._ended.wait(QUIET_SECONDS):
            return
        if console.is_terminal or console.is_jupyter:
            with console.status(self._words()) as status:
                while not self._ended.wait(0.5):
                    status.update(self._words())
            return
        say(self._words())
        while not self._ended.wait(LOG_INTERVAL / 2):
            say(self._words())
