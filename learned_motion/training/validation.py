"""Judging a network on held-out pairs."""

import torch
from torch import Tensor, nn

from learned_motion.deform.fields import exponential, jacobian_determinant, warp
from learned_motion.training.losses import weighted_mean
from learned_motion.training.samples import VALIDATION, Batch, Source


class Validator:
    """Scores networks on pairs that are the same for every run, whatever its seed."""

    def __init__(self, source: Source, batches: int, batch_size: int) -> None:
        samples = torch.stack([source[VALIDATION, index] for index in range(batches * batch_size)])
        self.batch, self._batch_size = Batch.unpack(samples), batch_size

    @torch.no_grad()
    def fields(self, network: nn.Module, device: torch.device) -> Tensor:
        """Return the network's displacement for each pair."""
        images = (part.split(self._batch_size) for part in self.batch[:2])
        velocities = [network(m.to(device), f.to(device)) for m, f in zip(*images, strict=True)]
        return exponential(torch.cat(velocities).float()).cpu()

    def metrics(self, fields: Tensor) -> dict[str, float]:
        """Return the figures of `fields`; see docs/training.md for their meaning."""
        moving, fixed, support, velocity = self.batch
        metrics = {
            "folded_voxels": float((jacobian_determinant(fields) <= 0).sum() / len(fields)),
            "mismatch": _mismatch(warp(moving, fields), fixed) / _mismatch(moving, fixed),
        }
        if velocity is not None:
            truth = exponential(velocity)
            for name, error in (("field_error", fields - truth), ("field_size", truth)):
                metrics[name] = float(weighted_mean(error.norm(dim=1, keepdim=True), support))
        return metrics


def _mismatch(image: Tensor, fixed: Tensor) -> float:
    squared, scale = ((part.flatten(1).square().sum(1)) for part in (image - fixed, fixed))
    return max(float((squared / scale.clamp(min=1e-30)).sqrt().mean()), 1e-12)


def merit(metrics: dict[str, float], monitor: str) -> float:
    """Return the figure by which weights are chosen; higher is better."""
    return -metrics["field_error"]
