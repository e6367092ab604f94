"""Settings of the whole process that make a command start, share the cores and end quickly.

They are for the program alone: a script that imports the package keeps its process as it is.
"""

import atexit
import ctypes
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

# An idle OpenMP or BLAS thread spins for milliseconds by default, on a core that our own kernels
# or another job could use. These keep only what bridges two consecutive small operations.
_BRIEF_SPINS = {"GOMP_SPINCOUNT": "1000", "KMP_BLOCKTIME": "0", "OPENBLAS_THREAD_TIMEOUT": "16"}
# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX. Older versions refuse the second
# threshold for mapping, and keep the first.
_KEEPING_MEMORY = ((-1, 1 << 29), (-3, 1 << 25), (-3, 1 << 26), (-8, 1))


def share_cores() -> None:
    """Let idle threads sleep, unless the user chose otherwise. Call it before torch loads."""
    if "OMP_WAIT_POLICY" not in os.environ:
        for name, value in _BRIEF_SPINS.items():
            os.environ.setdefault(name, value)


def reuse_memory() -> None:
    """Let glibc keep freed images for the next, since each page that it returns faults again."""
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if "CS_GNU_LIBC_VERSION" in getattr(os, "confstr_names", ()) and not tuned:
        with suppress(AttributeError):  # Another C library has no `mallopt`.
            for setting in _KEEPING_MEMORY:
                ctypes.CDLL(None).mallopt(*setting)


@contextmanager
def importing() -> Iterator[None]:
    """Spare the garbage collector the objects that imports make, now and until the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def quick_exit() -> Callable[[], None]:
    """Return a switch that ends the process with status 0 once its exit handlers have run.

    Freeing every object and unloading torch takes a fifth of a second. Handlers run in reverse
    order, so this must come before the imports that add them.
    """
    wanted = threading.Event()

    @atexit.register
    def leave() -> None:
        # Where output cannot be written, Python's own ending reports it.
        with suppress(OSError, ValueError, AttributeError):
            if wanted.is_set():
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)

    return wanted.set


def import_nibabel_without_pydicom() -> None:
    """Import nibabel, which else loads all of pydicom to parse a NIfTI extension that we ignore."""
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            import_module("nibabel")
        finally:
            del sys.modules["pydicom"]
