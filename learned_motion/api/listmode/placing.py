"""A CT from any breath: moving it along the breathing motion until the events agree with it.

With time of flight, no activity can make up for a wrong attenuation (Defrise et al., 2012). So the
best likelihood that any image reaches under a mu-map tells how well that map fits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.motion import voxel_sizes
from learned_motion.core.progress import track
from learned_motion.corrections.surroundings import lengthened
from learned_motion.deform.resampling import resample
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import resize

# In usual breaths. A breath held for the CT can be several times as deep.
_SHALLOWEST, _DEEPEST = -0.6, 3.6
_STEP = 0.6
# One free number gains this much log-likelihood by chance in one case of seventy.
_CHANCE_GAIN = 3.0


@dataclass(frozen=True, eq=False)
class Placement:
    """What the search for a mu-map's depth of breath found, as it is saved.

    Attributes:
        gain: the log-likelihood that the `amplitude` gains, over taking the map as it is.
        path: that of `Breaths`, along which it was sought.
        rise: how far the chest rose in the map, as a share of what the path says.
    """

    amplitude: float
    gain: float
    path: Tensor
    rise: float = 1.0

    def trusted(self, has_tof: bool, insists: bool) -> bool:
        """Tell whether to move the map, and refuse one that lies elsewhere but cannot be placed."""
        if has_tof and _SHALLOWEST < self.amplitude < _DEEPEST:
            return True
        if self.gain > _CHANCE_GAIN and not insists:
            cause = "no usual breath leads there" if has_tof else "there is no time of flight"
            raise InputError(
                "The mu-map shows the patient in another breath or pose than the image, and the "
                f"events cannot place it, since {cause}. Give a map that matches the image, and "
                "add 'mu_map_matches: reference'. To take the best fit, at the amplitude "
                f"{self.amplitude:.1f}, add 'insist: [breath]' and continue with resume=true."
            )
        return self.gain > _CHANCE_GAIN


def moved_map(long_map: Image, grid: Grid, back: Tensor | None, beyond: bool = False) -> Tensor:
    """Return a map on `grid`, pulled by the field `back` in mm, which covers the grid's box.

    With `beyond`, the map is on the lengthened grid.
    """
    target = lengthened(grid) if beyond else grid
    if back is None or not back.any():
        return resample(long_map.values, long_map.grid, target)
    field = resize(back, grid.shape) / voxel_sizes(grid, back)
    for axis, (size, longer) in enumerate(zip(grid.shape, target.shape, strict=True), 1):
        planes = torch.arange(longer) - (longer - size) // 2
        field = field.index_select(axis, planes.clamp(0, size - 1))
    if not beyond:
        return resample(long_map.values, long_map.grid, target, field=field)
    return pull(moved_map(long_map, grid, None, True)[None, None], field[None])[0, 0]


def best_amplitude(likelihood: Callable[[float], float], start: float) -> tuple[float, float]:
    """Return the amplitude of greatest likelihood, and its gain on that at `start`."""
    tried: dict[float, float] = {}

    def wanted() -> float | None:
        if len(tried) < 3:
            return start + len(tried) * _STEP
        best = max(tried, key=tried.__getitem__)
        if best == max(tried) and best < _DEEPEST:
            return min(best + _STEP, _DEEPEST)
        if best == min(tried) and best > _SHALLOWEST:
            return max(best - _STEP, _SHALLOWEST)
        halves = (best - _STEP / 2, best + _STEP / 2)
        near = [it for it in tried if abs(it - best) < 0.75 * _STEP]
        inside = (it for it in halves if min(tried) < it < max(tried))
        new = (it for it in inside if min(abs(it - old) for old in near) > 0.1 * _STEP)
        return next(new, None)

    for _ in track(range(12), "Placing the CT in the breath"):
        if (amplitude := wanted()) is None:
            break
        tried[amplitude] = likelihood(amplitude)
    places, values = np.array(sorted(tried.items())).T
    best = int(values.argmax())
    gain = float(values[best] - tried[start])
    if best in (0, len(places) - 1):
        return float(places[best]), gain
    curve = np.polyfit(places[best - 1 : best + 2], values[best - 1 : best + 2] - values[best], 2)
    return float(-curve[1] / (2 * curve[0]) if curve[0] < 0 else places[best]), gain


def best_rise(likelihood: Callable[[float], float]) -> float:
    """Return the factor on the chest's rise of greatest likelihood, or 1 if chance explains it."""
    places, usual = np.array([0.5, 1, 1.5]), likelihood(1)
    curve = np.polyfit(places, [likelihood(0.5) - usual, 0, likelihood(1.5) - usual], 2)
    tried = np.linspace(0.5, 1.5, 51)
    gains = np.polyval(curve, tried)
    return float(tried[gains.argmax()]) if gains.max() > _CHANCE_GAIN else 1.0
