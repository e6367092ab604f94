"""What a command shows while it works: progress, and warnings as plain sentences."""

import io
import os
import sys
import time
import warnings
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from learned_motion.core.progress import tracking

_SECONDS_BETWEEN_LINES = 5.0


def is_first_rank() -> bool:
    """Tell whether this process speaks for the job; under torchrun only rank 0 does."""
    return "WORLD_SIZE" not in os.environ or os.environ.get("RANK", "0") == "0"


@contextmanager
def terminal() -> Iterator[None]:
    """Show progress and warnings on standard error, or nothing at all on further ranks."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A path must not fail a print.
        if is_first_rank():
            warnings.showwarning = _show_warning
            progress = stack.enter_context(_bars()) if sys.stderr.isatty() else _Lines()
            stack.enter_context(tracking(progress))
        else:
            warnings.simplefilter("ignore")
            stack.enter_context(redirect_stdout(io.StringIO()))
        yield


@contextmanager
def telling_of_compiling() -> Iterator[None]:
    """Say once why a run takes longer, when numba first finds no machine code on disk."""
    from numba.core import event

    class Listener(event.Listener):
        told = not is_first_rank()

        def on_start(self, _: Any) -> None:
            if not self.told:
                self.told = True
                print("Compiling kernels, which slows only their first run.", file=sys.stderr)

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _show_warning(message: Warning | str, *origin: Any, **options: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def _bars() -> Iterator[Any]:
    """Yield a tracker that shows one bar for each loop that is running."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )

    progress = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        refresh_per_second=4,
    )

    def follow(items: Collection[Any], description: str) -> Iterator[Any]:
        task = progress.add_task(description, total=len(items))
        progress.start()
        try:
            for item in items:
                yield item
                progress.advance(task)
        finally:
            progress.remove_task(task)
            if not progress.tasks:
                progress.stop()

    try:
        yield follow
    finally:
        progress.stop()


class _Lines:
    """A tracker for log files: one line now and then."""

    def __init__(self) -> None:
        self._last = -float("inf")

    def __call__(self, items: Collection[Any], description: str) -> Iterator[Any]:
        start = time.monotonic()
        for done, item in enumerate(items, 1):
            yield item
            waited = time.monotonic() - max(start, self._last)
            if waited > _SECONDS_BETWEEN_LINES and done < len(items):
                self._last = time.monotonic()
                print(f"{description}: {done}/{len(items)}", file=sys.stderr, flush=True)
