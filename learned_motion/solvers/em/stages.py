"""The time and memory that each stage of a run takes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from learned_motion.solvers.em.memory import peak_memory_gb, release_memory


class Stages:
    """Measures the blocks that it is called on: `with stages("reading"): ...`."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = {}
        self._peaks: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        release_memory()
        self._seconds[name] = round(self._seconds.get(name, 0) + time.perf_counter() - start, 3)
        if (peak := peak_memory_gb()) is not None:
            self._peaks[name] = round(peak, 3)

    def details(self) -> dict[str, dict[str, float]]:
        """Return each stage's seconds, and the process's peak memory up to its end."""
        return {"seconds": self._seconds, "peak_memory_gb": self._peaks}
