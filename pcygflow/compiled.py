"""The one place that sets numba's options and its cache, and says when it is at work."""

import contextlib
import functools
import hashlib
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Dividing by zero gives inf, and needs no test. Nothing is called from C.
_ALWAYS = {"error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def cache_folder() -> Path | None:
    """Find a private folder for compiled code, or None if there is no safe one.

    It is on the node's own disk, because workers racing on a shared one can corrupt it. It is
    named for the sources that kernels call into, because numba notices a change only in a
    kernel's own file.
    """
    package = Path(__file__).parent
    sources = sorted([*package.glob("models/**/*.py"), package / "constants.py", Path(__file__)])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    try:
        user = os.getuid()
        root = Path(os.environ.get("PCYGFLOW_CACHE") or tempfile.gettempdir()) / f"pcygflow-{user}"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = root.lstat()
        # The cache holds pickles: one that another user can write would run their code.
        if status.st_uid != user or status.st_mode & 0o077:
            return None
        (root / digest).mkdir(exist_ok=True)
    except (OSError, AttributeError):
        return None
    return root / digest if os.access(root / digest, os.W_OK) else None


@functools.cache
def announce() -> None:
    """Say why there will be a wait: once for a program and all its local workers."""
    note = "They are kept, so later runs start at once."
    if folder := cache_folder():
        program = multiprocessing.parent_process() or multiprocessing.current_process()
        try:
            (folder / f"announced-to-{program.pid}").touch(exist_ok=False)
        except OSError:
            return
    else:
        note = "They cannot be kept: set PCYGFLOW_CACHE to a folder of your own."
    print(f"Compiling the kernels that this needs, for up to a minute. {note}", file=sys.stderr)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Hears of each function that numba does not find in its cache."""

    def on_start(self, compiling: Any) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("pcygflow.") and not module.startswith("pcygflow.compute"):
            announce()

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class _MendingCache(FunctionCache):  # type: ignore[misc]
    """numba's cache, in which a damaged file counts as missing: a full disk can cut one short.

    This class and a dispatcher's ``_cache`` are private to numba. A test fails if either goes.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # saving reads the index first, so start an empty one
            with contextlib.suppress(OSError):  # the kernel still works if it cannot be kept
                self.flush()
                super().save_overload(sig, data)


def _cached(function: Function, fastmath: set[str]) -> Function:
    options = {"nogil": True, "fastmath": fastmath, **_ALWAYS}
    dispatcher: Any = numba.njit(**options)(function)
    if folder := cache_folder():
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            dispatcher._cache = _MendingCache(function)
        finally:
            config.CACHE_DIR = previous
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function, keeping the order of its arithmetic."""
    return _cached(function, {"contract"})


def summing_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered, so that they vectorise.

    Only Python may call it. A kernel that did would hold a second copy, summed in another order,
    and give other bits when loaded from the cache than when just compiled.
    """
    return _cached(function, {"contract", "reassoc", "nsz"})


def _helper(function: Function, **options: bool) -> Function:
    return cast(Function, register_jitable(fastmath={"contract"}, **_ALWAYS, **options)(function))


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it. From Python it is still plain Python.

    It counts no references, which would cost more than its arithmetic. So it can make no array.
    """
    return _helper(function, forceinline=True, _nrt=False)


def subroutine(function: Function) -> Function:
    """Do the same for a helper that is too long to copy into each place that calls it."""
    return _helper(function, _nrt=False)


def allocating(function: Function) -> Function:
    """Compile a helper that makes arrays."""
    return _helper(function, _nrt=True)
