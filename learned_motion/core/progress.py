"""Progress of long loops, shown only where a caller asks for it."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")
Tracker = Callable[[Collection[Any], str], Iterable[Any]]

_tracker: ContextVar[Tracker | None] = ContextVar("tracker", default=None)


def track(items: Collection[Item], description: str) -> Iterable[Item]:
    """Iterate over `items`, telling the current tracker if there is one."""
    tracker = _tracker.get()
    return items if tracker is None else tracker(items, description)


@contextmanager
def tracking(tracker: Tracker | None) -> Iterator[None]:
    """Send the progress of everything inside the block to `tracker`."""
    token = _tracker.set(tracker)
    try:
        yield
    finally:
        _tracker.reset(token)
