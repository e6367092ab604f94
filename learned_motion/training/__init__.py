"""Training registration networks, and logging runs to dashboards.

`train` is the Python form of `learned-motion train`.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from learned_motion.training.run import Trained, train

__all__ = ["Trained", "train"]


def __getattr__(name: str) -> Any:
    # On demand, so that logging a reconstruction does not import Lightning.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from learned_motion.training import run

    return getattr(run, name)
