"""Judging a network on held-out pairs and in small reconstructions."""

import math

import torch
from torch import Tensor, nn

from learned_motion.deform.fields import exponential, jacobian_determinant, warp
from learned_motion.training.gain import SmallStudy, gain_share
from learned_motion.training.losses import weighted_mean
from learned_motion.training.samples import VALIDATION, Batch, Source
from learned_motion.training.settings import ValidationSettings

# Folding one voxel in a hundred costs as much as losing the whole gain.
_FOLDING_COST = 100


class Validator:
    """Scores networks on pairs and studies that are the same for every run, whatever its seed."""

    def __init__(self, source: Source, settings: ValidationSettings, batch_size: int) -> None:
        count, ndim = settings.batches * batch_size, len(source.shape)
        self.pairs = Batch.unpack(torch.stack([source[VALIDATION, i] for i in range(count)]))
        self._studies = [SmallStudy(ndim, number) for number in range(settings.reconstructions)]
        self._batch_size = batch_size

    @torch.no_grad()
    def __call__(self, network: nn.Module) -> tuple[dict[str, float], Tensor]:
        """Return the network's figures, and its displacement for each pair."""
        device = next(network.parameters()).device

        def register(moving: Tensor, fixed: Tensor) -> Tensor:
            parts = (images.to(device).split(self._batch_size) for images in (moving, fixed))
            return torch.cat([network(*pair) for pair in zip(*parts, strict=True)]).float().cpu()

        moving, fixed, support, velocity = self.pairs
        fields = exponential(register(moving, fixed))
        folded = float((jacobian_determinant(fields) <= 0).sum() / len(fields))
        left = _distance(warp(moving, fields), fixed) / _distance(moving, fixed)
        metrics = {"folded_voxels": folded, "mismatch": left}
        if velocity is not None:
            truth = exponential(velocity)
            for name, error in (("field_error", fields - truth), ("field_size", truth)):
                metrics[name] = float(weighted_mean(error.norm(dim=1, keepdim=True), support))
            left = metrics["field_error"] / max(metrics["field_size"], 0.1)
        if self._studies:
            metrics["gain_share"] = gain_share(self._studies, register)
        folding = _FOLDING_COST * folded / moving[0].numel()
        return {**metrics, "score": metrics.get("gain_share", 0) + 1 - left - folding}, fields


def merit(metrics: dict[str, float], monitor: str) -> float:
    """Return the figure by which weights are chosen. The higher wins, and of equals the later."""
    if monitor == "last":
        return 0.0
    value = -metrics[monitor] if monitor in ("field_error", "mismatch") else metrics[monitor]
    return -math.inf if math.isnan(value) else value


def _distance(images: Tensor, fixed: Tensor) -> float:
    """Return the mean distance between two batches, each pair relative to its own brightness."""
    distances, scales = (part.flatten(1).norm(dim=1) for part in (images - fixed, fixed))
    return max(float((distances / scales.clamp(min=1e-12)).mean()), 1e-6)
