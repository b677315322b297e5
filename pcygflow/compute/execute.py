"""Running delayed tasks in bounded windows, here or on a cluster."""

import contextlib
import itertools
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import delayed
from distributed import Client, KilledWorker, default_client

from pcygflow.compute.cluster import ClientSource, connect
from pcygflow.compute.pickled_function import PickledFunction, vet_workers
from pcygflow.compute.progress import progress_bar
from pcygflow.compute.supervisor import watched
from pcygflow.constants import Array
from pcygflow.errors import ClusterError
from pcygflow.studies.study import Study

# So little work is done before a cluster could start.
IN_PROCESS_MODELS = 256
POLL_SECONDS = 0.01, 0.2  # the wait grows while nothing ends


class Task(NamedTuple):
    """Some consecutive items, and the arguments that a function takes for them."""

    items: range
    arguments: tuple[Any, ...]

    def delayed(self, function: PickledFunction, label: str) -> Any:
        """Wrap it for dask. `label` comes from `unique`; the dashboard shows its words."""
        key = (label, self.items.start, self.items.stop)
        return delayed(function, name=label, traverse=False)(*self.arguments, dask_key_name=key)


def unique(label: str) -> str:
    """Name a batch of tasks, so that dask does not take them for an earlier batch's."""
    return f"{label}-{uuid.uuid4().hex}"


def split(items: range, size: int) -> Iterator[range]:
    """Cut a range into pieces of at most `size`."""
    return (items[start : start + size] for start in range(0, len(items), size))


@contextlib.contextmanager
def using(source: ClientSource, models: int, *, quiet: bool) -> Iterator[Client | None]:
    """Yield the client given, else the current one, else a local cluster's; None for small work."""
    if source is None:
        with contextlib.suppress(ValueError):
            source = default_client()
    if source is None and models > IN_PROCESS_MODELS:
        source = connect(quiet=quiet)
    if source is None:
        yield None
        return
    opened = contextlib.nullcontext(source) if isinstance(source, Client) else source
    with opened as client, watched(client):
        yield client


def run_tasks(
    client: Client | None,
    function: PickledFunction,
    label: str,
    tasks: Iterable[Task],
    *needed: Path,
) -> Iterator[tuple[Task, Any]]:
    """Yield each task with its result as it ends, or with `KilledWorker` if it keeps killing them.

    Only a few tasks for each thread are submitted at a time, so the scheduler's load does not grow
    with the grid. Workers must be able to see the paths `needed`.
    """
    label = unique(label)
    if client is None:
        for task in tasks:
            yield task, task.delayed(function, label).compute(scheduler="sync")
        return

    waiting, running, threads = iter(tasks), dict[Any, Task](), dict[str, int]()
    pause, longest = POLL_SECONDS
    try:
        while True:
            if client.status != "running":
                raise ClusterError("the connection to the scheduler was lost.")
            window = 64 + 8 * sum(threads.values())
            if len(running) <= window // 2 or not threads:
                present = client.nthreads()
                if newcomers := list(present.keys() - threads.keys()):
                    vet_workers(client, *needed, among=newcomers)
                threads = present
                if batch := list(itertools.islice(waiting, max(window - len(running), 0))):
                    wrapped = [task.delayed(function, label) for task in batch]
                    running.update(
                        zip(client.compute(wrapped, optimize_graph=False), batch, strict=True)
                    )
            if not running:
                return
            time.sleep(pause)
            ended = [future for future in running if future.done()]
            pause = max(pause / 2, POLL_SECONDS[0]) if ended else min(1.5 * pause, longest)
            for future, result in zip(ended, _results(client, ended, needed), strict=True):
                yield running.pop(future), result
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _results(client: Client, ended: list[Any], needed: tuple[Path, ...]) -> list[Any]:
    """Fetch what some tasks returned, in one message, or raise what one of them did."""
    results = {}
    for future in ended:
        if future.status == "cancelled":
            raise ClusterError("the scheduler went away, or cancelled the work.")
        if future.status == "error":
            results[future] = error = future.exception()
            if isinstance(error, OSError):
                vet_workers(client, *needed)
            if not isinstance(error, KilledWorker):
                raise error
    finished = [future for future in ended if future not in results]
    results.update(zip(finished, client.gather(finished) if finished else [], strict=True))
    return [results[future] for future in ended]


def run_pieces(
    client: Client | None,
    function: PickledFunction,
    label: str,
    items: Sequence[Any] | Array,
    pieces: Iterable[range],
) -> Iterator[tuple[range, Any]]:
    """Call `function` on some `pieces` of the `items`. Yield each with its result as it ends.

    Every piece is needed, so one that keeps killing workers is an error.
    """
    tasks = (Task(piece, (items[piece.start : piece.stop],)) for piece in pieces)
    for task, result in run_tasks(client, function, label, tasks):
        if isinstance(result, KilledWorker):
            raise ClusterError(f"workers keep dying on the same task: {result}")
        yield task.items, result


def map_rows(
    function: Callable[..., Array],
    study: Study,
    shared: tuple[Any, ...],
    rows: Array,
    *,
    label: str,
    client: ClientSource,
    progress: bool,
    cost: int = 1,
) -> Array:
    """Return ``function(study, *shared, rows)``, computed in pieces on dask.

    `cost` is about how many grid points' work one row is.
    """
    pickled = PickledFunction.wrap(function, study, *shared)
    size = max(1, min(256 // cost, len(rows) // 16))
    pieces = split(range(len(rows)), size)
    by_start = {}
    with (
        using(client, len(rows) * cost, quiet=not progress) as running,
        progress_bar(label, 0, len(rows), show=progress) as advance,
    ):
        for piece, result in run_pieces(running, pickled, label, rows, pieces):
            by_start[piece.start] = result
            advance(len(piece))
    return np.concatenate([by_start[start] for start in sorted(by_start)])
