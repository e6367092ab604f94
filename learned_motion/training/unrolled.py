"""Training the unrolled scheme end to end, on the error of its final image."""

from itertools import count
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from learned_motion.core.errors import InputError
from learned_motion.networks.unrolled import UnrolledNetwork
from learned_motion.training.dashboards import Picture
from learned_motion.training.module import RegistrationModule
from learned_motion.training.panels import grey_picture
from learned_motion.training.plan import Plan
from learned_motion.training.samples import TRAINING, VALIDATION
from learned_motion.training.settings import TrainSettings
from learned_motion.training.signals import shield_worker
from learned_motion.training.unrolled_scans import GatedBatch, MovingEm, RandomScans

_PLAIN_ITERATIONS = 150
_KEYS_IN_USE = {
    "data": ("ndim", "shape", "batch_size", "workers"),
    "loss": (),
    "validation": ("every", "batches"),
}


def is_unrolled(plan: Plan) -> bool:
    return isinstance(plan.network, UnrolledNetwork)


def refuse_idle_keys(plan: Plan) -> None:
    """Raise an `InputError` for a key that only the training of a registration network has."""
    for group, in_use in _KEYS_IN_USE.items() if is_unrolled(plan) else ():
        for key, value in getattr(plan.settings, group):
            usual = getattr(getattr(TrainSettings(), group), key)
            if key not in in_use and value != usual and (key, value) != ("monitor", "last"):
                raise InputError(
                    f"{group}.{key}={value} has no effect on the unrolled scheme, which learns "
                    "from its own simulated scans and the error of its image. Leave it out."
                )


def _scans(plan: Plan) -> RandomScans:
    subsets = cast(UnrolledNetwork, plan.network).subsets
    return RandomScans(plan.training.shape, plan.settings.data.batch(plan.ndim), subsets)


def _reconstruct(network: nn.Module, scan: GatedBatch) -> Tensor:
    update = MovingEm(scan, cast(UnrolledNetwork, network).subsets)
    return network(update.start(), update)


def _psnr(images: Tensor, truth: Tensor) -> Tensor:
    errors = (images - truth).flatten(1).square().mean(1)
    return 10 * torch.log10(truth.flatten(1).amax(1).square() / errors)


class UnrolledModule(RegistrationModule):
    """Minimises the logarithm of the squared error, so that every noise level counts alike."""

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Tensor]:
        return {"loss": -_psnr(_reconstruct(self.network, batch), batch.truth).mean() / 10}


def scan_stream(plan: Plan, rank: int, first_step: int, device: str) -> DataLoader[GatedBatch]:
    """Return a scan of its own for each step of a rank, made on the host whatever the device."""
    return DataLoader(
        cast(Any, _scans(plan)),
        batch_size=None,
        sampler=((TRAINING, plan.settings.seed, rank, step) for step in count(first_step)),
        num_workers=plan.settings.data.workers,
        worker_init_fn=shield_worker,
    )


class ScanValidator:
    """Compares the scheme with plain M-ML-EM at its best iteration, on scans held out."""

    def __init__(self, plan: Plan) -> None:
        scans = _scans(plan)
        self._scans = [scans[VALIDATION, n] for n in range(plan.settings.validation.batches)]
        self._plain = torch.cat([_best_plain(scan) for scan in self._scans])

    @torch.no_grad()
    def __call__(self, network: nn.Module) -> tuple[dict[str, float], Picture]:
        """Return the figures in dB, and a picture of some truths beside their reconstructions."""
        device = next(network.parameters()).device
        scans = [GatedBatch(*(part.to(device) for part in scan)) for scan in self._scans]
        images = torch.cat([_reconstruct(network, scan).cpu() for scan in scans])
        truth = torch.cat([scan.truth for scan in self._scans])
        psnr = _psnr(images, truth)
        gain = float((psnr - self._plain).mean())
        rows = [grey_picture(torch.cat(pair, -1)) for pair in zip(truth[:4], images, strict=False)]
        return {"psnr": float(psnr.mean()), "gain_db": gain, "score": gain}, np.vstack(rows)


def _best_plain(scan: GatedBatch) -> Tensor:
    update = MovingEm(scan, 1)
    image, figures = update.start(), []
    for _ in range(_PLAIN_ITERATIONS):
        image = image * update(image, 0)
        figures.append(_psnr(image, scan.truth))
    return torch.stack(figures).amax(0)
