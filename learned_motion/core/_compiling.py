"""Ways to compile kernels that take in code from other files."""

import zlib
from pathlib import Path
from typing import Any, cast

from learned_motion.core.kernels import Function, kernel

_VECTORS = Path(__file__).with_name("simd.py"), Path(__file__).with_name("_vectors.py")


class Compiler:
    """Decorators for kernels that use `shared` sources, and the private ones in their folder."""

    def __init__(self, *shared: Path) -> None:
        self._shared = (*_VECTORS, *shared)
        self._checksums: dict[Path, int] = {}

    def lean_kernel(self, function: Function) -> Function:
        """Compile a kernel that allocates nothing, and so need not count references to its arrays.

        Counting takes atomic operations on memory that all threads share, dozens of times a ray.
        """
        # numba's cache is named after the function, and notices changes in its own file alone.
        # An upgrade may change the others.
        folder = Path(function.__code__.co_filename).parent
        function.__qualname__ += f"_{self._checksum(folder):08x}"
        compiled = kernel(function)
        cast(Any, compiled).targetoptions.update(_nrt=False)
        return compiled

    def subroutine(self, function: Function) -> Function:
        """Compile a function that only kernels call. It needs no slow-to-compile Python entry."""
        compiled = self.lean_kernel(function)
        cast(Any, compiled).targetoptions.update(no_cpython_wrapper=True)
        return compiled

    def inlined(self, function: Function) -> Function:
        """Compile a subroutine into its callers, where passing it arrays would cost more."""
        compiled = self.subroutine(function)
        cast(Any, compiled).targetoptions.update(forceinline=True)
        return compiled

    def _checksum(self, folder: Path) -> int:
        if folder not in self._checksums:
            sources = sorted({*self._shared, *folder.glob("_*.py")})
            self._checksums[folder] = zlib.crc32(b"".join(path.read_bytes() for path in sources))
        return self._checksums[folder]
