"""The rigid stage, for turns and for images that lie far apart."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from learned_motion.motion.descend import descend
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.estimators.base import Stage
from learned_motion.motion.models.rigid import Matrix, RigidModel
from learned_motion.motion.pyramid import pixel_size
from learned_motion.motion.region import body_box, crop
from learned_motion.motion.series import Series, WeightedImage
from learned_motion.motion.terms.correlation import Match, View, turn

# The limits here are empirical: they part the turned heads in the tests from breathing and beating.
# The pixels that cover the object when searching, deciding and finishing.
_PIXELS = {2: (24**2, 48**2, 160**2), 3: (13**3, 22**3, 55**3)}
# Misfits, as one minus the squared correlation, that start a wider search and that are no match.
_POOR, _HOPELESS = 0.06, 0.6
# How many times more than bending the turn must explain, or else the whole pose.
_TURN_LEAD, _WHOLE_LEAD = 3.0, 100.0
# Beyond this share of the object's radius, no deformable estimator finds its way.
_FAR = 0.4
# The share of those leads that earns a closer look.
_FIRST_LOOK = 0.25
# In standard deviations of the noise.
_LEAST_SCORE = 5.0


class Rigid(Stage):
    """Finds each image's pose, if any of them calls for one.

    One does if it lies far away, or if a turn or shift explains much more than bending would.
    Breathing and beating do not, and are left whole to the deformable stages.
    """

    def improve(self, series: Series, found: Estimate) -> Estimate:
        poses, scores = [np.eye(series.grid.ndim + 1)] * len(series.gates), {}
        for row, match in _matches(series):
            if (score := math.sqrt(max(match.gains()[0], 0))) > _LEAST_SCORE:
                poses[row], scores[series.gates[row]] = match.pose, score
        return replace(found, poses=RigidModel.of(poses), pose_scores=scores) if scores else found


def _matches(series: Series) -> Iterator[tuple[int, Match]]:
    """Yield rows and their fits, from coarse to fine; none once no image seems to need a pose."""
    images = series.rows()
    values, weights, grid = fixed = images[series.reference]
    box = body_box(values[None], weights[None])
    grid = grid.part(box)
    if not _shows_anything(fixed) or min(grid.shape) < 4:
        return
    rough, middling, fine = (
        partial(View, crop(values, box), crop(weights, box), grid, size)
        for size in (pixel_size(grid.shape, grid.spacing, count) for count in _PIXELS[grid.ndim])
    )
    # Images that come with headers of their own may be turned any way.
    view, search = rough(), bool(series.originals)
    tried = {row: _rough_match(images[row], view, search) for row in series.others}
    matches = {row: match for row, match in tried.items() if match is not None}
    if not any(_is_needed(match, _FIRST_LOOK) for match in matches.values()):
        return
    view = middling()
    matches = {k: _fit(View(*images[k], view.size), view, m.pose, 15) for k, m in matches.items()}
    if not any(map(_is_needed, matches.values())):
        return
    view = fine()
    for row, match in matches.items():
        moving = View(*images[row], view.size)
        yield row, _fit(moving, view, _fit(moving, view, match.pose, 8).pose, 6, sparing=True)


def _fit(moving: View, fixed: View, pose: Matrix, steps: int, sparing: bool = False) -> Match:
    def step(match: Match) -> Match | None:
        return Match.of(moving, fixed, match.stepped(sparing)) if match.weights.any() else None

    def settled(before: Match, after: Match) -> bool:
        change = np.asarray(np.linalg.inv(before.pose) @ after.pose)
        return fixed.travel(change) < 0.01 * fixed.size

    return descend(Match.of(moving, fixed, pose), step, steps, settled)


def _rough_match(image: WeightedImage, fixed: View, search: bool) -> Match | None:
    """Fit from where the headers put the image, and from elsewhere if that matches poorly."""
    if not _shows_anything(image):
        return None
    view = View(*image, fixed.size)
    match = _fit(view, fixed, np.eye(image.grid.ndim + 1), 5)
    if match.misfit > _POOR:
        joined, *others = _starts(view, fixed)
        tried = [_fit(view, fixed, joined, 8)]
        if search and tried[0].misfit > _POOR:
            best = sorted((_fit(view, fixed, pose, 4) for pose in others), key=_misfit)[:3]
            tried.append(min((_fit(view, fixed, one.pose, 10) for one in best), key=_misfit))
        # Of poses that match about equally well, as in a symmetric object, the nearest stays.
        for other in tried:
            match = other if other.misfit < 0.5 * match.misfit else match
    return match if match.misfit < _HOPELESS else None


def _shows_anything(image: WeightedImage) -> bool:
    low, high = torch.where(image.weights > 0, image.values, image.values.min()).aminmax()
    return bool(high > low) and bool(image.weights.any())


def _misfit(match: Match) -> float:
    return match.misfit


def _starts(moving: View, fixed: View) -> Iterator[Matrix]:
    """Yield poses that join the objects' centres: as they are, slid along, and turned."""
    ndim, shift = len(fixed.centre), moving.centre - fixed.centre
    turns = np.eye(ndim * (ndim - 1) // 2)
    yield turn(0 * turns[0], fixed.centre, shift)
    for axis, spreads in enumerate(zip(moving.spreads, fixed.spreads, strict=True)):
        # A shorter field of view may show any part of a longer one.
        room = math.sqrt(3) * abs(spreads[0] - spreads[1])
        count = min(round(room / (2 * fixed.size)), 8)
        for slide in np.linspace(-room, room, 2 * count + 1) if count else ():
            yield turn(0 * turns[0], fixed.centre, shift + slide * np.eye(ndim)[axis])
    for plane in turns:
        for degrees in (-135, -90, -45, 45, 90, 135, 180):
            yield turn(math.radians(degrees) * plane, fixed.centre, shift)


def _is_needed(match: Match, strictness: float = 1.0) -> bool:
    whole, turned, bending = match.gains()
    travel = match.fixed.travel(match.pose)
    # Noise alone gives bending about one for each of its terms.
    bending = strictness * max(bending, 10.0)
    return travel > _FAR * match.fixed.radius or (
        travel > 0.1 * match.fixed.size
        and (turned > _TURN_LEAD * bending or whole > _WHOLE_LEAD * bending)
    )
