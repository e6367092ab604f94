"""A registration network for one pair of images at a time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from learned_motion.deform.smoothing import gaussian_blur, resize, resize_field
from learned_motion.networks.pairwise_evidence import (
    BANDS,
    Evidence,
    damped_inverse,
    gather_evidence,
    times,
    trace,
)
from learned_motion.networks.scaling import normalised
from learned_motion.networks.series_evidence import reduced
from learned_motion.networks.unet import UNet, convolution

_SCHEDULES = {
    2: ((4, 8), (4, 8), (4, 8), (2, 8), (2, 8), (2, 8), (1, 8), (1, 8)),
    3: ((4, 8), (4, 8), (2, 6), (2, 6), (2, 6), (2, 6), (1, 6)),
}
# Widths, in control points, of the windows that pool evidence and that smooth the velocity.
_WINDOWS = (0.8, 1.6, 3.2, 7.0)
_SMOOTHINGS = (1.0, 2.5)
# In pixels of a pass; a nearly empty window can ask for any step at all.
_LONGEST_STEP = 8.0
_CANDIDATES = 2 * len(_WINDOWS) + len(_SMOOTHINGS) + 1
_STATISTICS = 5 * len(BANDS)
_CUES = _CANDIDATES + 4 * len(_WINDOWS) - 1


class PairwiseNetwork(nn.Module):
    """A U-Net that steers a coarse-to-fine registration.

    Each pass moves both images half way and solves the linearised problem in windows of several
    sizes. The U-Net then chooses, point by point, how much to take of each solution and of smoothed
    versions of the velocity so far. It sees only quantities that stay the same when the images
    are swapped, so swapping them negates the velocity exactly, and equal images give none.

    Args:
        ndim: 2 or 3.
        widths: the U-Net's channels at each level.
        schedule: for each pass, the voxels per pixel and per control point.
    """

    def __init__(
        self,
        ndim: int,
        widths: Sequence[int] = (24, 32, 48),
        schedule: Sequence[Sequence[int]] | None = None,
    ) -> None:
        super().__init__()
        self.ndim = ndim
        schedule = schedule or _SCHEDULES[ndim]
        self._schedule = [list(step) for step in schedule]
        self.options: dict[str, Any] = {
            "ndim": ndim,
            "widths": list(widths),
            "schedule": self._schedule,
        }
        width, passes, point = widths[0], len(schedule), [1] * ndim
        self.trust = nn.Sequential(
            convolution(ndim, _STATISTICS, 16, 1), nn.SiLU(), convolution(ndim, 16, len(BANDS), 1)
        )
        self.entry = convolution(ndim, _STATISTICS + _CUES + width, width, 1)
        self.unet = UNet(ndim, widths)
        self.choice = convolution(ndim, width, _CANDIDATES, 1)
        self.pass_features = nn.Parameter(torch.zeros(passes, width, *point))
        self.pass_trust = nn.Parameter(torch.zeros(passes, len(BANDS), *point))
        self.pass_damping = nn.Parameter(torch.zeros(passes, len(_WINDOWS), *point))
        # Untrained, the network is a plain pyramidal Lucas-Kanade registration.
        first_choice = torch.zeros(passes, _CANDIDATES, *point)
        first_choice[:, 1:3] = 0.4
        self.pass_choice = nn.Parameter(first_choice)
        for parameter in (*self.choice.parameters(), *self.trust[-1].parameters()):
            nn.init.zeros_(parameter)

    def forward(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Return the stationary velocity, in voxels, whose exponential pulls moving onto fixed."""
        return resize_field(self.passes(moving, fixed)[-1], moving.shape[2:])

    def passes(self, moving: Tensor, fixed: Tensor) -> list[Tensor]:
        """Return the velocity after each pass, on that pass's control points and in their units."""
        shape = moving.shape[2:]
        images = torch.cat([normalised(moving.float()), normalised(fixed.float())])
        velocity = images.new_zeros(len(moving), self.ndim, *[1] * self.ndim)
        memory = images.new_zeros(len(moving), self.pass_features.shape[1], *[1] * self.ndim)
        with _full_precision(images):
            sizes = {pixel for pixel, _ in self._schedule}
            levels = {size: resize(images, reduced(shape, size)).chunk(2) for size in sizes}
        velocities = []
        for index, (pixel, gap) in enumerate(self._schedule):
            pixels, controls = reduced(shape, pixel), reduced(shape, gap)
            velocity, memory = resize_field(velocity, controls), resize(memory, controls)
            to_pixels = velocity.new_tensor(pixels) / velocity.new_tensor(controls)
            to_pixels = to_pixels.view(-1, *[1] * self.ndim)
            with torch.no_grad(), _full_precision(images):
                evidence = gather_evidence(levels[pixel][0], levels[pixel][1], velocity)
            with _full_precision(images):
                statistics, candidates, cues = self._propose(index, evidence, velocity * to_pixels)
            features = self.entry(torch.cat([statistics, cues, memory], 1))
            memory = self.unet(functional.silu(features + self.pass_features[index]))
            choice = (self.choice(memory) + self.pass_choice[index]).float()
            memory = torch.tanh(memory.float())
            step = (2 * torch.tanh(choice / 2).unsqueeze(2) * candidates).sum(1)
            velocity = velocity + step / to_pixels
            velocities.append(velocity)
        return velocities

    def _propose(
        self, index: int, evidence: Evidence, velocity: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the images' statistics, the candidate steps, and cues to choose between them."""
        local = evidence.residual[:, :, 0]
        around = self._blur(local, 2.0)
        brightness = evidence.brightness[:, :, 0]
        axes = tuple(range(2, local.ndim))
        lit = brightness.square() + 1e-6
        overall = (local * lit).sum(axes, keepdim=True) / lit.sum(axes, keepdim=True)
        energies = [local, around, overall.expand_as(local), trace(evidence.structure)]
        statistics = torch.cat([*(_log(100 * energy) for energy in energies), brightness - 0.6], 1)
        trust = (self.trust(statistics) + 3 * self.pass_trust[index]).clamp(-8, 4).exp()
        weight = (trust / (around + 0.3 * overall + 1e-5)).unsqueeze(2)
        structure = (weight * evidence.structure).sum(1, keepdim=True)
        mismatch = (weight * evidence.mismatch).sum(1, keepdim=True)

        velocity = velocity.unsqueeze(1)
        explained = times(structure, velocity)
        # Zero in value: it gives training the warp's gradient at the control points' cost.
        mismatch = mismatch + times(structure, velocity.detach()) - explained
        stacked = torch.cat([structure, mismatch, explained], 2)
        pooled = torch.cat([self._blur(stacked, window) for window in _WINDOWS], 1)
        structure, mismatch, explained = pooled.split([structure.shape[2], self.ndim, self.ndim], 2)
        windows = pooled.new_tensor(_WINDOWS).view(-1, *[1] * self.ndim)
        inverse = damped_inverse(structure, 0.1 / windows**2 * (3 * self.pass_damping[index]).exp())
        steps = times(inverse, mismatch).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        smoothed = torch.cat([self._blur(velocity, sigma) for sigma in _SMOOTHINGS], 1)
        refits = torch.cat([times(inverse, explained), smoothed], 1) - velocity
        candidates = torch.cat([steps, refits, -velocity], 1)

        with torch.no_grad():
            cues = [
                _log(candidates.square().sum(2)),
                _log(trace(structure)),
                _log((steps * mismatch).sum(2).abs()),
                _cosine(steps[:, 1:], steps[:, :-1]),
                _cosine(steps, refits[:, : len(_WINDOWS)]),
            ]
        return statistics, candidates, torch.cat(cues, 1)

    def _blur(self, values: Tensor, sigma: float) -> Tensor:
        return gaussian_blur(values, [sigma] * self.ndim)


def _full_precision(like: Tensor) -> torch.autocast:
    """Keep mixed precision away from differences and determinants."""
    return torch.autocast(like.device.type, enabled=False)


def _log(energy: Tensor) -> Tensor:
    return 0.3 * torch.log(energy + 1e-4) + 1


def _cosine(first: Tensor, second: Tensor) -> Tensor:
    lengths = first.square().sum(2) * second.square().sum(2)
    return (first * second).sum(2) * torch.rsqrt(lengths + 1e-8)
