"""Stage 1: from a study to its Fisher matrices."""

import contextlib
import errno
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

import xarray as xr
from distributed import Client, KilledWorker

from pcygflow.aliases import aliases
from pcygflow.compute.cluster import ClientSource
from pcygflow.compute.execute import Task, run_tasks, split, using
from pcygflow.compute.pickled_function import PickledFunction
from pcygflow.compute.progress import progress_bar, say
from pcygflow.diagnostic import diagnostic, warn
from pcygflow.errors import InputError, PcygflowError
from pcygflow.studies.identity import Identity
from pcygflow.studies.study import Study
from pcygflow.sweeps.blocks import Parts, drop_damaged, gaps, write_block
from pcygflow.sweeps.layout import Layout, Status, alteration
from pcygflow.sweeps.lazy import lazy_sweep
from pcygflow.sweeps.reuse import Earlier
from pcygflow.sweeps.store import flagged, open_sweep, verify
from pcygflow.sweeps.tasks import LABEL, solve_block, task_size
from pcygflow.sweeps.writer import writing
from pcygflow.text import PathLike
from pcygflow.writing import check_new_file, replacing


@aliases(output="path")
def sweep(
    study: Study | PathLike,
    path: PathLike | None = None,
    client: ClientSource = None,
    *,
    points_per_task: int | None = None,
    overwrite: bool = False,
    reuse: PathLike | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Compute a study's Fisher matrices, finish an interrupted sweep, or open a finished one.

    Parameters
    ----------
    study
        A `Study`, a study file or a preset's name.
    path
        Or `output`, like its flag: the netCDF file. With none, nothing is computed or stored until
        a result is asked for.
    client
        A dask Client, or what `connect` returns, which is started only if there is work to do. By
        default the current Client, or else a local cluster.
    points_per_task
        By default 1 for up to 1,000 models, and more beyond. It does not change the result.
    overwrite
        Replace a file, or unfinished work, that belongs to another study, or a file that is
        damaged. The file stays until the new one is complete.
    reuse
        An earlier sweep to take the coinciding points from.
    progress
        Whether to show a progress bar and notes.

    Returns
    -------
    xarray.Dataset
        Along ``model``, with each adjustable parameter as a coordinate: the lazy Fisher matrices
        ``fisher_spectroscopy`` and ``fisher_visibility``, and ``status``, which is 0 unless the
        model failed. Pass it to `merit` or `uncertainties`.
    """
    study = Study.load(study)
    size = task_size(study, points_per_task)
    if path is None:
        if reuse is not None:
            raise InputError("reuse needs a path to write the new sweep to.")
        return lazy_sweep(study, size)

    path, tell = Path(path), say if progress else lambda _: None
    if is_cached(study, path, overwrite=overwrite):
        tell(f"{path} already holds this study: nothing to compute.")
        return open_sweep(path)
    earlier = None if reuse is None else Earlier(Path(reuse), study)
    check_output(study, path)
    identity, parts = Identity.of(study), Parts(path)
    try:
        with parts.locked():
            if is_cached(study, path, overwrite=overwrite):  # another run has just finished it
                return open_sweep(path)
            folder = parts.resumable(identity, overwrite=overwrite)
            folder = folder or parts.begin(identity, study.size)
            folder.mkdir(exist_ok=True)
            parts.sweep_up()
            drop_damaged(folder)
            run = _Run(study, folder, earlier, progress)
            if 0 < (todo := run.left()) < study.size:
                tell(f"Resuming: {study.size - todo:,} of {study.size:,} models are done.")
            with (
                replacing(path, parts.root) as temporary,
                writing(temporary, study, folder) as arrived,
            ):
                if todo:
                    with using(client, todo * study.model._cost, quiet=not progress) as running:
                        run.compute(running, size, path.name, arrived)
            if earlier:
                tell(
                    f"Took {run.reused:,} models from {reuse}, and computed {todo - run.reused:,}."
                )
            parts.discard()
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
        raise PcygflowError(
            f"cannot write {path}: {getattr(error, 'strerror', None) or error}. "
            f"{'Is the disk full? ' if full else ''}Finished blocks are kept, and the same command "
            "will do the rest."
        ) from error
    ds = open_sweep(path)
    if failed := flagged(ds):
        warn(diagnostic("models_flagged", count=failed, models=study.size, reason=run.reason))
    return ds


def is_cached(study: Study, path: Path, *, overwrite: bool) -> bool:
    """Tell whether a file holds this study. Refuse one that holds anything else, unless told."""
    if not path.exists():
        return False
    try:
        with open_sweep(path) as stored:
            differences = Identity.from_attributes(stored.attrs).differences(Identity.of(study))
            if not differences and (altered := alteration(stored, study, whole=True)):
                raise InputError(f"{path} is not this study's sweep as it was stored: {altered}.")
            if overwrite and not differences:
                verify(stored)
            # A sweep whose models all failed holds nothing, and its model may have been mended.
            empty = flagged(stored) == stored["status"].size
        if differences:
            raise InputError(f"{path} holds another study:{differences}")
    except InputError as error:
        if overwrite and path.is_file():
            return False
        raise InputError(
            f"{error}\nChoose another output, or replace it with --overwrite."
        ) from None
    return not empty


def check_output(study: Study, path: Path) -> None:
    """Refuse a folder that is missing, closed or too small. Blocks and file coexist at the end."""
    check_new_file(path, overwrite=True)
    folder, layout = path.absolute().parent, Layout.of(study)
    needed = study.size * (layout.stored_bytes + 8 * layout.record_size)
    held = 0
    for file in Parts(path).root.glob("**/*.*"):
        with contextlib.suppress(FileNotFoundError):  # another run may be at work there
            held += 512 * file.stat().st_blocks  # an unfinished file has holes
    if needed - held > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{study.size:,} models need {needed / 1e6:,.1f} MB of disk while they are written, "
            f"and {folder} has {free / 1e6:,.1f} MB free. Use fewer models or baselines, or "
            "another disk."
        )


class _Run:
    """Fills a folder with blocks."""

    def __init__(self, study: Study, folder: Path, earlier: Earlier | None, progress: bool) -> None:
        self._study, self._folder, self._earlier, self._progress = study, folder, earlier, progress
        self.reused, self.reason = 0, ""

    def left(self) -> int:
        """Count the models that are not stored yet."""
        return sum(map(len, gaps(self._folder, self._study.size)))

    def compute(
        self, client: Client | None, size: int, name: str, arrived: Callable[[], None]
    ) -> None:
        """Solve what is missing. A task that keeps killing workers is tried point by point."""
        study, folder = self._study, self._folder
        function = PickledFunction.wrap(solve_block, study, folder)
        done = study.size - self.left()
        with progress_bar(name, done, study.size, show=self._progress) as advance:

            def run(pieces: Iterable[range]) -> list[range]:
                deadly = []
                for task, result in run_tasks(
                    client, function, LABEL, map(self._task, pieces), folder
                ):
                    if isinstance(result, KilledWorker):
                        deadly.append(task.items)
                        continue
                    self.reused += result.reused
                    self.reason = self.reason or result.reason
                    advance(len(task.items))
                    arrived()
                return deadly

            deadly = run(piece for gap in gaps(folder, study.size) for piece in split(gap, size))
            suspects = run(piece for items in deadly for piece in split(items, 1))
            # Alone, so that a model is not blamed for the one that ran beside it.
            for items in (items for items in suspects if run([items])):
                layout, points = Layout.of(study), study.grid.points(items)
                records = layout.pack(points, Status.CRASHED_WORKER, layout.blank_terms(1))
                write_block(folder, items.start, records)
                self.reason = self.reason or "it kept killing its worker, even when run alone"
                advance(1)

    def _task(self, items: range) -> Task:
        grid, earlier = self._study.grid, self._earlier
        points = grid.points(items) if grid.sampling.n or earlier else None
        known = earlier.find(points) if earlier and points is not None else None
        return Task(items, (items, points if grid.sampling.n else None, known))
