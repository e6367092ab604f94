"""Ways to compile the projectors' kernels."""

import zlib
from functools import cache
from pathlib import Path
from typing import Any, cast

from learned_motion.core.kernels import Function, kernel

_SHARED = Path(__file__).parent


@cache
def _checksum(folder: Path) -> int:
    """Sum up the shared sources, and the kernels' own in `folder`."""
    sources = {*_SHARED.glob("_*.py"), *_SHARED.glob("rays.py"), *folder.glob("_*.py")}
    sources.add(_SHARED / "fan" / "_vectors.py")
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(sources)))


def lean_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references to its arrays.

    Counting takes atomic operations on memory that all threads share, dozens of times a ray.
    """
    # numba's cache is named after the function, and notices changes in its own file alone. These
    # kernels take in code from other files, which an upgrade may change.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    compiled = kernel(function)
    cast(Any, compiled).targetoptions.update(_nrt=False, no_cfunc_wrapper=True)
    return compiled


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels may call. It needs no slow-to-compile Python entry."""
    compiled = lean_kernel(function)
    cast(Any, compiled).targetoptions.update(no_cpython_wrapper=True)
    return compiled


def inlined(function: Function) -> Function:
    """Compile a subroutine into its callers, where passing it arrays would cost more than it."""
    compiled = subroutine(function)
    cast(Any, compiled).targetoptions.update(forceinline=True)
    return compiled
