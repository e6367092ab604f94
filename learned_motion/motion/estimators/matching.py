"""The network's second half as a stage: it matches each image's detail to the reference's."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from learned_motion.core.grid import Grid
from learned_motion.core.motion import voxel_sizes
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.estimators.base import Stage
from learned_motion.motion.estimators.network import finite
from learned_motion.motion.models.control_grid import ControlGrid
from learned_motion.motion.models.sampled import SampledModel
from learned_motion.motion.region import crop, near_cubic
from learned_motion.motion.series import Series
from learned_motion.motion.terms.contraction import remaining_contraction
from learned_motion.networks.matching import QUICK, THOROUGH, Matcher, controls_of

# A budget of time: under a second for each pass.
_MOST_PIXELS = {2: 512**2, 3: 2_000_000}
# About the matcher's own error in pixels, without and with a change of contrast, and the control
# points over which its change to a field is averaged.
_OWN_ERRORS, _AROUND = (0.3, 1.2), 3.0


@dataclass(frozen=True, eq=False)
class Matching(Stage):
    """Goes on from the motion so far. A refined one stays where the matcher nearly agrees."""

    matcher: Matcher
    refines: bool

    def improve(self, series: Series, found: Estimate) -> Estimate:
        if not series.detailed:
            return found
        grid, own_error = series.grid, _OWN_ERRORS[found.contrast_changes]
        passes = THOROUGH[grid.ndim] if self.refines else QUICK
        images, known, pixels = in_detail(series)
        if pixels.size > _MOST_PIXELS[grid.ndim] / 2:
            passes = (*passes[:-1], 0)
        points = pixels.with_shape(controls_of(pixels.shape, passes))
        sizes = voxel_sizes(pixels, images)
        fields = series.aligning(found, points) * (voxel_sizes(points, images) / sizes)
        for row in series.others:
            pair = (None, [series.reference, row])
            with torch.inference_mode():
                *_, field = self.matcher(images[pair], known[pair], fields[None, row], passes)
            change = finite(field)[0] - fields[row]
            if self.refines:
                energy = gaussian_blur(change.square().sum(0), [_AROUND] * grid.ndim)
                change *= 1 - torch.exp(-energy / own_error**2)
            fields[row] += change
            if self.refines and not found.contrast_changes:
                fields[row] += remaining_contraction(images[pair], known[pair], fields[None, row])[
                    0
                ]
        controls, rows = ControlGrid(grid, points, "flat"), tuple(range(len(fields)))
        matched = SampledModel(controls, rows, fields * sizes, inverted=True)
        return replace(found.rigid(), fields=matched, contrast_changes=False)


def in_detail(series: Series) -> tuple[Tensor, Tensor, Grid]:
    """Return the images as the matcher sees them, where they were measured, and their pixels."""
    box, grid = series.region.box, series.grid
    pixels = near_cubic(grid.part(box), _MOST_PIXELS[grid.ndim])[0]
    layers = torch.stack([series.images, (series.weights > 0).to(series.images)])
    images, shares = resize(crop(layers, box), pixels.shape)
    return images, (shares > 0.9).to(images), pixels
