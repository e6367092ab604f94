"""The measure for a chamber that empties or fills, which the matcher follows only most of the way.

The matcher discounts what matches badly, and so leaves the last of a bright pool standing. Where
its field changes volumes, plain brightness is therefore fitted, and large differences count most.
"""

import torch
from torch import Tensor

from learned_motion.deform.fields import derivative
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import resize
from learned_motion.motion.terms.elasticity import elastic_step
from learned_motion.motion.terms.quadratic import image_slopes
from learned_motion.networks.matching import onto
from learned_motion.networks.matching_evidence import blurred, typical_is_one
from learned_motion.networks.series_evidence import reduced

# All were chosen on beating hearts in MRI, whose overlap depends little on any of them.
# In pixels: the images' blur, the gap between control points, the window of a coil's gain, and the
# blur and the reach of a change of volume.
_BLUR, _GAP, _SHADING, _VOLUME_BLUR, _REACH = 0.7, 6, 40.0, 2.0, 9.0
# The divergence above which a place counts, fully at twice that; and the squared difference, as a
# share of the image's variance there, that counts half.
_SWOLLEN, _UNLIKE = 0.12, 0.2
_STIFFNESS, _STEPS = 0.12, 12
# A squared difference under so many times the body's median is noise.
_NOISE = 3.0
# In typical intensities: where air ends, where the body is lit, and where hot spots are cut off.
_AIR, _LIT, _HOT = 0.06, 0.3, 2.5
# Matched pairs of one contrast correlate above 0.9 in the body, and T1 with T2 at 0.5.
_ONE_CONTRAST = 0.8


def remaining_contraction(pair: Tensor, known: Tensor, field: Tensor) -> Tensor:
    """Return what to add to a `(1, component, *controls)` field that pulls one image to the other.

    `pair` is `(1, 2, *pixels)`, the fixed image first, and `known` is 1 where it was measured.
    """
    shape, ndim = pair.shape[2:], pair.ndim - 2
    pair = blurred(typical_is_one(pair, known).clamp(max=_HOT), _BLUR)
    fixed, start = pair[:, :1], onto(field, shape)
    seen = known[:, :1] * pull(known[:, 1:], start, "zeros")
    divergence = torch.stack([derivative(start[:, [k]], 2 + k) for k in range(ndim)]).sum(0)
    swollen = blurred(blurred(divergence, _VOLUME_BLUR).square(), _REACH).sqrt()
    swollen = (swollen / _SWOLLEN - 1).clamp(0, 1)
    matched = torch.cat([fixed, pull(pair[:, 1:], start)], 1)
    darker = seen * matched.amin(1, keepdim=True)
    body = matched[0][:, darker[0, 0] > _LIT]
    # What one image shows as air, as a stripped skull, has nothing to be matched with.
    seen = (4 * blurred((darker > _AIR).to(pair), 1.5) - 3).clamp(min=0)
    if not swollen.any() or body.shape[1] < 2 or not torch.corrcoef(body)[0, 1] > _ONE_CONTRAST:
        return 0 * field
    shares = swollen / swollen.sum()
    variance = (shares * (fixed - (shares * fixed).sum()).square()).sum() + 1e-4
    controls, level = reduced(shape, _GAP), blurred(seen * fixed, _SHADING) + 0.05
    gaps = [pixels / points for pixels, points in zip(shape, controls, strict=True)]
    springs = pair.new_full(controls, _STIFFNESS)
    change = pair.new_zeros(ndim, *controls)
    # Whole steps would jump to and fro across a sharp edge, so they shorten.
    for length in torch.linspace(1, 0.1, _STEPS).tolist():
        moved = pull(pair[:, 1:], start + onto(change[None], shape))
        moved *= level / (blurred(seen * moved, _SHADING) + 0.05)
        residual, mean = moved - fixed, moved.lerp(fixed, 0.5)[0, 0]
        unlike = blurred(residual.square(), 1.5) / variance
        unlike = (unlike - _NOISE * unlike[darker > _LIT].median()).clamp(min=0)
        trust = seen * swollen * unlike / (unlike + _UNLIKE) / variance
        slopes = image_slopes(mean, [1.0] * ndim)
        change += length * elastic_step(slopes, residual[0, 0], trust[0, 0], change, gaps, springs)
    return onto(blurred(change[None], 0.6), field.shape[2:]) * resize(swollen, field.shape[2:])
