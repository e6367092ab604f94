"""Telling what an image has not measured from what is dark in it."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from learned_motion.deform.sampling import identity
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.pyramid import quantile, shrink_measured

AIR_HU, _DENSEST_HU = -1000.0, 4000.0
# A face is a cut if its first layers hold this share of deeper ones; a round end holds about half.
_ABRUPT = 0.7
_SMALLEST_CUT = 0.12
_MOST_POINTS = 500_000
_MOST_FACES = 8


def measured(values: Tensor) -> Tensor:
    """Mark the voxels of one image that are neither NaN nor padding.

    Padding is a CT's filler far below air, or one exact value beyond a flat or cylindrical face
    that cuts through the image. Zeros into which an object merely ends are its background.
    """
    known = values.isfinite()
    if not known.any():
        return known
    lowest = float(values[known].min())
    if lowest < 1.1 * AIR_HU and (values == lowest).float().mean() > 0.01:
        known &= values != lowest
    if known.any():
        for filler in {0.0, float(values[known].min())}:
            blank = values == filler
            if blank.float().mean() > 0.005 and (known & ~blank).any():
                known &= ~(_padding(values, known & ~blank) & blank)
    return known


def background(values: Tensor, known: Tensor) -> float:
    """Return what lies beyond an image: air in a CT, else its own even background, or zero."""
    if not known.any():
        return 0.0
    low, high = (quantile(values[known], share) for share in (0.01, 0.995))
    if 1.1 * AIR_HU < low < 0.8 * AIR_HU and 0.2 * AIR_HU < high < _DENSEST_HU:
        return AIR_HU
    faces = [
        (axis, end) for axis in range(values.ndim) for end in (0, -1) if values.shape[axis] > 2
    ]
    rims = [values.select(*face)[known.select(*face)] for face in faces]
    rim = torch.cat([values.new_zeros(0), *rims])
    dark = rim[rim <= low + 0.15 * (high - low)]
    if len(dark) <= 0.3 * len(rim):
        return 0.0
    level = quantile(dark, 0.5)
    spread = quantile((dark - level).abs(), 0.5)
    return level if abs(level) > max(0.05 * (high - low), 4 * spread) else 0.0


def darkest(values: Tensor, known: Tensor) -> float:
    """Return the level of no signal: zero, unless much of the image is negative."""
    return min(quantile(values[known], 0.02), 0.0) if known.any() else 0.0


def without_dark_outliers(values: Tensor, known: Tensor) -> Tensor:
    """Raise stray negative voxels and a CT's filler, which would pass for the darkest anatomy."""
    if not known.any() or values.nan_to_num().min() >= 0:
        return values
    return values.clamp(min=min(quantile(values[known], 0.002), 0.0))


def continued(values: Tensor, known: Tensor) -> Tensor:
    """Continue an image smoothly into its missing voxels, so that they show no edge."""
    if known.all():
        return values
    values, shape = torch.where(known, values, 0), values.shape
    if max(shape) == 1 or not known.any():
        return values
    coarse, shares = shrink_measured(values, known.float(), [(size + 1) // 2 for size in shape])
    return torch.where(known, values, resize(continued(coarse, shares > 0.01), shape))


def filled(frames: Tensor, weights: Tensor) -> Tensor:
    """Give each frame's missing voxels what the others show there, which suggests no motion."""
    known = weights > 0
    if known.all():
        return frames
    axes, floor = tuple(range(1, frames.ndim)), darkest(frames, known)
    raised = torch.where(known, frames - floor, 0)
    fullest = int(known.flatten(1).sum(1).argmax())
    shared = known & known[fullest]
    own, common = ((part * shared).sum(axes, keepdim=True) for part in (raised, raised[fullest]))
    gains = torch.where((own > 0) & (common > 0), own / common, 1)
    mean = (raised / gains).sum(0) / known.sum(0).clamp(min=1)
    return torch.where(known, frames, floor + gains * continued(mean, known.any(0)))


def _padding(values: Tensor, content: Tensor) -> Tensor:
    """Mark what lies beyond each cut face of the `content`, with the planes lost inside it."""
    padding = torch.zeros_like(content)
    low, high = (quantile(values[content], share) for share in (0.0, 0.9))
    low = min(low, 0.0)
    bright = content & (values > low + 0.12 * (high - low))
    # A drawn box ends flatly too, but a cut shows anatomy or noise.
    if not bright.any() or values[bright].std(correction=0) <= 0.02 * (high - low):
        return padding
    # Indices are found once, since a mask would be searched anew for every face.
    inside, shining = (mask.flatten().nonzero()[:, 0] for mask in (content, bright))
    for depth in _depths(content):
        layers = (depth - depth.take(inside).min() + 1e-3).floor_().int()
        if layers.min() >= 0:
            continue
        lit, second = torch.bincount(layers.take(shining), minlength=7), content[layers == 1]
        abrupt = lit[1:3].min() >= max(_ABRUPT * lit[4:7].max(), _SMALLEST_CUT * lit.max())
        # Where even the air has noise, no exact value is measured.
        if abrupt or (len(second) > 15 and second.float().mean() > 0.9):
            padding |= layers < 0
    for axis in range(values.ndim):
        held = bright.movedim(axis, 0).flatten(1).sum(1)
        shown = content.movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0].tolist()
        for before, after in itertools.pairwise(shown):
            if after > before + 1 and min(held[before], held[after]) > 0.6 * held.max():
                padding.narrow(axis, before + 1, after - before - 1).fill_(True)
    return padding


def _depths(content: Tensor) -> Iterator[Tensor]:
    """Yield each voxel's depth, up to a constant, below each face that might be a cut."""
    shape, ndim = content.shape, content.ndim
    indices = identity(shape, torch.zeros((), device=content.device))
    for normal in (*np.eye(ndim), *-np.eye(ndim), *_oblique_faces(content)):
        yield torch.tensordot(indices.new_tensor(normal), indices, 1)
    rows, columns = shape[-2:]
    radius = torch.hypot(indices[-2] - (rows - 1) / 2, indices[-1] - (columns - 1) / 2)
    if radius[content].max() > 0.45 * min(rows, columns):
        yield -radius


def _oblique_faces(content: Tensor) -> list[np.ndarray]:
    """Return the inward normals of the convex hull's large faces that follow no axis."""
    from scipy.spatial import ConvexHull, QhullError

    rim = content & (gaussian_blur(content.float(), [0.6] * content.ndim) < 0.95)
    points = rim.nonzero().cpu().numpy()
    points = points[:: len(points) // _MOST_POINTS + 1]
    if len(points) < 4 * content.ndim:
        return []
    try:
        hull = ConvexHull(points)
    except QhullError:  # The rim is flat, so its spread is least along the normal.
        normal = np.linalg.eigh(np.cov(points.T))[1][:, 0]
        return [normal, -normal]
    corners = points[hull.simplices]
    edges = (corners[:, 1:] - corners[:, :1]).astype(float)
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    found: list[np.ndarray] = []
    for face in np.argsort(-areas)[: 5 * _MOST_FACES]:
        normal = -hull.equations[face, :-1]
        is_new = np.abs(normal).max() < 0.99999 and all(normal @ old < 0.999 for old in found)
        if is_new and areas[face] > 0.02 * areas.sum() and len(found) < _MOST_FACES:
            found.append(normal)
    return found
