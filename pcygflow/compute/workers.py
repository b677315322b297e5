"""Work that may be quick or slow: it is done here, until a cluster is worth starting."""

import contextlib
import multiprocessing
import time
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client, default_client

from pcygflow.compute.cluster import ClientSource, connect
from pcygflow.compute.execute import run_pieces, split, using
from pcygflow.compute.pickled_function import PickledFunction
from pcygflow.compute.settings import cores, one_thread
from pcygflow.studies.study import Study

WORTH_A_CLUSTER = 12.0  # seconds of work, done or in sight
WORTH_SENDING = 1.0  # to one that is running
MOST_TASKS = 256


def _each(study: Study, function: Callable[..., Any], shared: Any, items: Sequence[Any]) -> Any:
    with one_thread():
        return [function(study, *shared, item) for item in items]


class Workers(contextlib.ExitStack):
    """A ``with`` block's use of the client that was given, the current one, or a local cluster."""

    def __init__(self, study: Study, source: ClientSource, *, quiet: bool) -> None:
        super().__init__()
        self._study, self._source, self._quiet = study, source, quiet
        self._client: Client | None = None
        self._spent: float | None = None  # the very first item may compile, and does not count

    def _source_for(self, seconds: float) -> ClientSource:
        """Return where work of so many seconds should go, or None to keep it here."""
        if self._source is not None or seconds < WORTH_SENDING:
            return self._source
        with contextlib.suppress(ValueError):
            current: Client = default_client()
            return current
        may_start = cores() > 1 and not multiprocessing.current_process().daemon
        is_long = seconds + (self._spent or 0) > WORTH_A_CLUSTER
        return connect(quiet=self._quiet) if may_start and is_long else None

    def map(
        self,
        label: str,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        items: Sequence[Any],
        heard: Callable[[Any], None] = lambda _: None,
    ) -> list[Any]:
        """Return ``function(study, *shared, item)`` for each item. Each is `heard` as it ends."""
        results, seconds = list[Any](), 0.0
        while len(results) < len(items) and not self._client:
            left = len(items) - len(results)
            in_sight = seconds * left if left > 1 else 0.0  # a lone item cannot be shared out
            source = self._source_for(in_sight)
            if source is not None:
                self._client = self.enter_context(using(source, 0, quiet=self._quiet))
                break
            start = time.monotonic()
            results += _each(self._study, function, shared, [items[len(results)]])
            heard(results[-1])
            seconds = 0.0 if self._spent is None else time.monotonic() - start
            self._spent = (self._spent or 0) + seconds

        by_place = dict(enumerate(results))
        rest = range(len(results), len(items))
        if rest:
            pickled = PickledFunction.wrap(_each, self._study, function, shared)
            pieces = split(rest, 1 + len(rest) // MOST_TASKS)
            for piece, found in run_pieces(self._client, pickled, label, items, pieces):
                for place, result in zip(piece, found, strict=True):
                    by_place[place] = result
                    heard(result)
        return [by_place[place] for place in range(len(items))]
