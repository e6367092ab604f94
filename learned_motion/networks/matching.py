"""The default network's second half, which matches a pair's detail, also across contrasts."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from learned_motion.deform.fields import compose, derivative
from learned_motion.deform.smoothing import resize
from learned_motion.networks._series_choices import bounded
from learned_motion.networks.matching_cues import count_cues, make_cues
from learned_motion.networks.matching_evidence import (
    BANDS,
    GAP,
    Agreement,
    Encoder,
    Level,
    blurred,
    evened,
)
from learned_motion.networks.matching_step import Freedom, Stiffness, best_step
from learned_motion.networks.series_evidence import enlarge, reduced
from learned_motion.networks.series_posterior import LENGTHS, kernel_spectra
from learned_motion.networks.unet import UNet, convolution

# Passes on each coarse level, on doubled pixels, on whole ones, and on finer ones than that.
# Slices tend to have fine pixels already, and gained nothing from finer ones.
QUICK, THOROUGH = (2, 3, 2, 0), {2: (3, 3, 2, 0), 3: (3, 3, 3, 3)}
_FINEST_PIXEL = 0.7
# How many times less the sharp part of a step is damped on fine pixels than in training. Real
# organs bend and slide more sharply than generated ones; this was chosen on a lung and a brain.
SUPPLE = 10.0
_WIDTHS = (32, 48, 64)
# The encoder's filters and features, by the number of axes.
_FEATURES = {2: (16, 6), 3: (12, 4)}
# The coarsest level has at least so many pixels along the image's second longest side.
_COARSEST_SIDE = 9
_FIRST_MIXTURE = (-3.0, -1.0, 0.0, 0.0, -0.5, -1.0)
# In pixels. The linear model holds no further.
_LONGEST_STEP = 3


class Matcher(nn.Module):
    """One encoder and one U-Net, which set the terms of Gauss-Newton steps at every scale.

    Each pass compares the images in four bands. The U-Net says how far to trust each band in each
    place, how stiff the tissue is, and where an earlier stage's proposal is the better start.
    """

    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim, width = ndim, _WIDTHS[0]
        self._heads = [BANDS, BANDS, 1, 1, ndim, 1, 1, 1, 1]
        self.encoder = Encoder(ndim, *_FEATURES[ndim])
        self.entry = convolution(ndim, count_cues(ndim) + width, width, 1)
        # A plane is cheap enough for a second U-Net.
        self.unet = nn.Sequential(*(UNet(ndim, _WIDTHS) for _ in range(4 - ndim)))
        self.local = convolution(ndim, width, sum(self._heads), 1)
        self.overall = nn.Linear(width, len(LENGTHS) + 2)
        # What sets a pass apart: one of three levels, and being the first there or of all.
        self.passes = nn.Parameter(torch.zeros(5, width, *[1] * ndim))
        # Untrained, the passes are a plain coarse-to-fine registration.
        for parameter in (*self.local.parameters(), *self.overall.parameters()):
            nn.init.zeros_(parameter)

    def forward(
        self,
        images: Tensor,
        weights: Tensor,
        proposal: Tensor,
        passes: Sequence[int] = QUICK,
        supple: float = SUPPLE,
    ) -> Iterator[Tensor]:
        """Yield after each pass the field that pulls the second image onto the first.

        Fields are in voxels, on control points that cover the images.

        Args:
            images, weights: `(batch, 2, *shape)`. A weight of zero marks what was not measured.
            proposal: a field, which is kept where nothing better is found.
            passes: how many are made at each scale, as in `QUICK`.
        """
        known, point = (weights > 0).to(images), [1] * self.ndim
        images = evened(images.detach(), known)
        field = step = images.new_zeros(len(images), self.ndim, *point)
        memory = images.new_zeros(len(images), _WIDTHS[0], *point)
        coarsest = max(int(math.log2(sorted(images.shape[2:])[-2] / _COARSEST_SIDE)), 1)
        for depth in range(coarsest, -2 if passes[-1] else -1, -1):
            level = Level(images, known, max(2**depth, _FINEST_PIXEL), self.encoder)
            field, other = (onto(each, level.controls) / level.sizes for each in (field, proposal))
            memory, step = resize(memory, level.controls), resize(step, level.controls)
            rival, kind = level.residuals(other.detach()), self.passes[min(max(depth, 0), 2)]
            for index in range(passes[2 - min(depth, 2)]):
                found = level.compare(at := field.detach())
                cues, precision = make_cues(found, at, step, other - at, rival)
                own = kind if index else kind + self.passes[3 + (depth == coarsest)]
                hidden = self.entry(torch.cat([cues, memory], 1)) + 3 * own
                hidden = self.unet(functional.silu(hidden))
                field = self._improved(
                    level, found, precision, hidden, field, step, other, 1 if depth > 0 else supple
                )
                step, memory = field.detach() - at, functional.softsign(hidden)
                yield field * level.sizes
            field = field * level.sizes

    def _improved(
        self,
        level: Level,
        found: Agreement,
        precision: Tensor,
        hidden: Tensor,
        field: Tensor,
        step: Tensor,
        proposal: Tensor,
        supple: float,
    ) -> Tensor:
        trust, sharpness, smoother, nearer, springs, amplitude, pressure, onward, damping = (
            self.local(hidden).split(self._heads, 1)
        )
        lengths, tuning = self.overall(hidden.flatten(2).mean(2)).split([len(LENGTHS), 2], 1)
        start = field.lerp(blurred(field, 1.5), torch.sigmoid(2 * smoother - 2))
        start = start.lerp(proposal, torch.sigmoid(2 * nearer - 2)) + step * onward.tanh()

        trust = precision * bounded(trust)
        # Noise has slopes too, so only a share of the curvature is real.
        curvature = ((trust * bounded(0.5 * sharpness))[:, :, None] * found.structure).sum(1)
        stiffness = Stiffness(curvature, 2 * bounded(1.5 * springs))
        # A chamber that is too large or too small has no slopes inside, so it needs a pressure.
        pressure = 4 * pressure * blurred(found.residual[:, :1].detach(), 1.0).sqrt()
        pull = (trust[:, :, None] * found.descent).sum(1)
        pull = pull - torch.cat([derivative(pressure, 2 + k) for k in range(self.ndim)], 1)

        doubled = tuple(2 * count for count in level.pixels)
        spectra = kernel_spectra(level.controls, doubled, str(field.device))
        mixture = (2 * lengths + field.new_tensor(_FIRST_MIXTURE)).softmax(-1)
        freedom = Freedom(
            amplitude=bounded(blurred(amplitude, 0.7) - 0.5),
            spectrum=(mixture @ spectra.flatten(1)).view(-1, 1, *level.controls),
            damping=8 / supple * bounded(2 * damping),
            tuning=3 * torch.tanh(tuning / 3),
        )
        change = best_step(
            stiffness, freedom, pull - stiffness.forces(start, start - field.detach())
        )
        change = change * (1 + change.square().sum(1, keepdim=True) / _LONGEST_STEP**2).rsqrt()
        # A sum of steps could fold where their composition does not.
        return compose(start / level.gaps, change / level.gaps) * level.gaps


def controls_of(shape: Sequence[int], passes: Sequence[int]) -> tuple[int, ...]:
    """Return the shape of the last pass's field."""
    return tuple(reduced(reduced(shape, _FINEST_PIXEL if passes[-1] else 1), GAP))


def onto(field: Tensor, controls: Sequence[int]) -> Tensor:
    """Resample a field, keeping its unit: by cubics onto more points, by means onto fewer."""
    finer = math.prod(controls) > math.prod(field.shape[2:])
    return enlarge(field, controls) if finer else resize(field, controls)
