"""The one Gauss-Newton descent, for poses, velocities and fields."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from learned_motion.objectives.descent import search_line

Point = TypeVar("Point")


def descend(
    point: Point,
    step: Callable[[Point], Point | None],
    steps: int,
    settled: Callable[[Point, Point], bool] = lambda before, after: False,
    provisional: Callable[[], bool] = lambda: False,
) -> Point:
    """Take so many `steps`, or stop when one has `settled` or returns None for no way downhill.

    While the objective is `provisional`, being fitted itself, it gets up to twice the steps.

    >>> descend(8.0, lambda x: x / 2, 9, lambda before, after: before - after < 1)
    0.5
    """
    for done in range(1, 2 * steps + 1):
        if (reached := step(point)) is None:
            break
        before, point = point, reached
        if not provisional() and (done >= steps or settled(before, point)):
            break
    return point


def towards(start: Tensor, target: Tensor, cost: Callable[[Tensor], float]) -> Tensor | None:
    """Go as far towards the minimum of a local model as lowers the true `cost`, if at all."""

    def attempt(length: float) -> tuple[float, None, Tensor]:
        trial = start.lerp(target, length)
        return cost(trial), None, trial

    return search_line(attempt, cost(start), trials=4)
