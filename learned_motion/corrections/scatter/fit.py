"""Scaling simulated parts of the background to events."""

import numpy as np
from numpy.typing import NDArray

# The belief in the usual scales weighs as much as a few events.
_BELIEF_EVENTS = 20.0
_FIT_STEPS = 30


def fit_scales(
    parts: NDArray[np.float64],
    background: NDArray[np.floating],
    totals: NDArray[np.float64],
    usual: NDArray[np.float64],
    most: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Maximise `sum(log(scales @ parts + background)) - scales @ totals` under a gamma prior.

    `parts` is `(part, event)`, and no scale passes its `most`. The parts look alike, so EM would
    crawl; this is Newton's method.
    """
    kept = usual @ parts + background > 0
    parts, background, scales = parts[:, kept], background[kept], usual.astype(float)
    for _ in range(_FIT_STEPS):
        shares = parts / (scales @ parts + background)
        gradient = shares.sum(1) - totals + _BELIEF_EVENTS * (1 / scales - 1 / usual)
        curvature = shares @ shares.T + np.diag(_BELIEF_EVENTS / scales**2)
        free, step = (scales < most) | (gradient < 0), np.zeros(len(scales))
        step[free] = np.linalg.solve(curvature[free][:, free], gradient[free])
        scales = np.minimum(scales + step * min(1, 0.7 / max((-step / scales).max(), 1e-9)), most)
        if step @ gradient < 1e-3:
            break
    return scales
