"""The usual ways in which a study is misread, and the harmless ways in which a sound one is off."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.core.grid import Grid
from learned_motion.core.units import WATER_PER_CM
from learned_motion.corrections.check.fitting import CoarseScan, Fit, Reading
from learned_motion.corrections.check.pooling import Array
from learned_motion.deform.resampling import resample

# Shifts are shares of the body's width. A deep breath moves the diaphragm by up to a sixth of it.
_SHIFTS, _AXIAL_SHIFTS = (0.12, 0.25), (0.25, 0.38)
_SWAY, _BREATH = 0.04, 0.1
_TURNS_DEG = (25, 55)
# Fat is within this factor of water, and so is a map that allows for scatter.
_LIKE_WATER = 1.3
# Of the usual activity: an arm has more, and what a rough image spills has less.
_ACTIVE = 0.15
# What a voxel may gain from the noise, in nats, if less background lifts it off zero, and if it
# gains or loses its attenuation. Sound simulations gained up to half as much.
_FREEDOM, _LITTLE_FREEDOM = 0.35, 0.015
INVERT = "Give efficiencies as 'multiplicative', and correction factors as 'normalisation'"
ONCE = "If the factors or the data allow for attenuation already, remove 'mu_map'"
IN_COUNTS = (
    "Give as 'background' the randoms and scatter in counts of that gate alone, with scatter in "
    "its own timing bins. STIR's additive "
    "sinogram must first be multiplied by the efficiencies and the attenuation"
)


def misreadings(
    scan: CoarseScan, name: str, to_turn: Callable[[Array], str], in_place: bool
) -> Iterator[Reading]:
    """`name` is the mu-map's, and `to_turn` says how to mend one that a matrix would put right."""
    given, mu_map, voxels = scan.given, scan.mu_map, scan.in_body.numel()
    passing = (-scan.integrals(mu_map)).exp()
    if scan.inverses is not None:
        inverted = replace(given, factors=scan.inverses, gain=scan.inverse_gain)
        yield replace(inverted, cause="with the reciprocals of the factors", mend=INVERT)
    for share in (0.5, 0.0, passing) if given.background.any() else ():
        less = Reading(mu_map, given.factors, given.background * share, "with less background")
        yield replace(less, mend=IN_COUNTS, freedom=_FREEDOM * voxels)
    if not mu_map.any():
        return
    if in_place:  # No map at all is better than one that lies elsewhere, too.
        cause = f"without {name}, as when attenuation is applied twice"
        yield Reading(
            0 * mu_map, given.factors, given.background, cause, ONCE, 0, _LITTLE_FREEDOM * voxels
        )
    scale = WATER_PER_CM / float(mu_map[mu_map > mu_map.max() / 10].quantile(0.75))
    if not 1 / _LIKE_WATER < scale < _LIKE_WATER:
        cause = f"with {name} times {scale:.2g}, as when it is in another unit"
        mend = "Correct 'mu_map_units', or give its factor as 'mu_map_scale'"
        yield replace(given, mu_map=scale * mu_map, cause=cause, mend=mend)
    for words, matrix in _turns(len(scan.slabs) > 1):
        cause = f"with {name} {words}"
        yield replace(given, mu_map=_moved(scan, mu_map, matrix), cause=cause, mend=to_turn(matrix))
    for shift in _shifts(scan, _SHIFTS, _AXIAL_SHIFTS):
        axis = int(np.abs(shift).argmax())
        cause = f"with {name} shifted by about {abs(shift[axis]):.0f} mm along {'zyx'[axis]}"
        mend = "Correct 'scanner_centre', or the position in the map's header"
        moved = _moved(scan, mu_map, np.eye(3), shift)
        yield replace(given, mu_map=moved, cause=cause, mend=mend, freedom=_LITTLE_FREEDOM * voxels)


def excuses(scan: CoarseScan, reading: Reading, step: float) -> Iterator[Reading]:
    """Yield a reading with its map moved as by a breath, or with a little less background."""
    if reading.background.any():
        yield replace(reading, background=(1 - step / 8) * reading.background)
    for shift in _shifts(scan, (step * _SWAY,), (step * _BREATH,)) if reading.mu_map.any() else ():
        yield replace(reading, mu_map=_moved(scan, reading.mu_map, np.eye(3), shift))


def completed(scan: CoarseScan, fit: Fit) -> tuple[Reading, float]:
    """Fill with water what is active but not in the map, and return the trues' share there."""
    if not scan.mu_map.any():
        return scan.given, 0.0
    trues, outside = (it.view(-1, *scan.box.shape[1:]) for it in (fit.trues, 1 - scan.in_body))
    active = _active(trues)
    lacking = torch.max_pool2d(active * outside, 3, 1, 1) * active
    mu_map = scan.mu_map.clone()
    mu_map[scan.slabs] = mu_map[scan.slabs].maximum(WATER_PER_CM * lacking)
    return replace(scan.given, mu_map=mu_map), float((trues * outside).sum() / trues.sum())


def beside_grid(scan: CoarseScan, fit: Fit) -> float:
    """Return the trues' share outside the grid, without the haze that scatter leaves there."""
    trues = fit.trues.sum(0).view(1, *scan.box.shape[1:])
    return float((trues * _active(trues)).flatten() @ (1 - scan.in_grid) / trues.sum())


def _active(trues: Tensor) -> Tensor:
    smooth = functional.avg_pool2d(trues, 3, 1, 1)
    return smooth > _ACTIVE * (smooth * trues).sum() / trues.sum()


def _turns(has_length: bool) -> Iterator[tuple[str, Array]]:
    for swapped, *signs in product((0, 1), (1, -1)[: 1 + has_length], (1, -1), (1, -1)):
        flipped = " and ".join(name for name, sign in zip("zyx", signs, strict=True) if sign < 0)
        words = ["transposed in x and y"] * swapped + [f"flipped along {flipped}"] * bool(flipped)
        if words:
            yield ", then ".join(words), np.diag(signs)[:, (0, 2, 1) if swapped else (0, 1, 2)]
    for degrees, sign in product(_TURNS_DEG, (1, -1)):
        cos, sin = math.cos(math.radians(degrees)), sign * math.sin(math.radians(degrees))
        yield (
            f"turned by about {degrees} degrees",
            np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]),
        )


def _shifts(
    scan: CoarseScan, across: tuple[float, ...], along: tuple[float, ...]
) -> Iterator[Array]:
    section = scan.mu_map.amax(0)
    spread = torch.nonzero(section > section.max() / 10).float().std(0, correction=0)
    width = 4 * float(spread.max()) * scan.step  # An ellipse's, with that spread.
    for axis, sign in product(range(len(scan.slabs) == 1, 3), (1, -1)):
        yield from (sign * share * width * np.eye(3)[axis] for share in (across if axis else along))


def _moved(scan: CoarseScan, mu_map: Tensor, matrix: Array, shift: Array | float = 0.0) -> Tensor:
    """Turn the map about the middle of the slabs, and then shift it."""
    box = Grid(scan.box.shape, scan.box.spacing)
    moved = Grid(
        box.shape, box.spacing, tuple(matrix @ box.origin + shift), tuple(map(tuple, matrix))
    )
    return resample(mu_map, moved, box, antialias=False)
