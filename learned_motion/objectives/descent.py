"""The optimiser: a descent with a line search, along directions that its caller chooses."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Generic, Literal, TypeVar

Found = TypeVar("Found")
Attempt = Callable[[float], tuple[float, float | None, Found]]
Reason = Literal["iterations", "tolerance", "line_search"]

_SUFFICIENT_DECREASE = 1e-4
_BLIND_SHRINK = 0.38


class Directions(ABC, Generic[Found]):
    """A point on an objective, and a way to find a direction downhill from it.

    Attributes:
        trials: how many lengths the line search may try along one direction.
    """

    trials: int

    @abstractmethod
    def line(self) -> tuple[Attempt[Found], float]:
        """Choose a direction; return the `attempt` and the present `value` for `search_line`."""

    @abstractmethod
    def move(self, found: Found) -> float:
        """Go where the line search ended, and return how much progress that is."""

    @property
    @abstractmethod
    def unit(self) -> float:
        """The progress of which a tolerance is a share."""

    def restart(self) -> bool:
        """Forget what led to a useless direction; return False if there is nothing to forget."""
        return False


def descend(
    directions: Directions[Found],
    steps: int,
    tolerance: float = 0.0,
    patience: int = 1,
    after_step: Callable[[], None] = lambda: None,
) -> Reason:
    """Move `directions` downhill, and return why that ended.

    It ends after `steps`, when no step lowers the objective, or when the last `patience` steps
    together made less progress than `tolerance`.
    """
    progress: deque[float] = deque(maxlen=patience)
    for done in range(1, steps + 1):
        while (found := search_line(*directions.line(), directions.trials)) is None:
            if not directions.restart():
                return "line_search"
        progress.append(directions.move(found))
        after_step()
        if done >= patience and sum(progress) < tolerance * directions.unit:
            return "tolerance"
    return "iterations"


def search_line(attempt: Attempt[Found], value: float, trials: int) -> Found | None:
    """Shorten a step, from length 1, until it lowers `value`; return None if no trial does.

    `attempt(length)` returns the new value, the change that the gradient promised for that step
    (None if it is unknown), and whatever the caller wants back from the step that is taken.

    >>> search_line(lambda length: ((4 * length - 1) ** 2, -8 * length, length), 1.0, 3)
    0.25
    """
    length = 1.0
    for _ in range(trials):
        reached, promised, found = attempt(length)
        if reached < value + _SUFFICIENT_DECREASE * min(promised or 0, 0):
            return found
        if promised is None:
            length *= _BLIND_SHRINK
        else:
            # The minimum of the parabola through what is known, kept within safe limits.
            excess = reached - value - promised
            length *= min(max(-promised / (2 * excess), 0.1), 0.5) if excess > 0 else 0.1
    return None
