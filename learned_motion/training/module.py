"""The Lightning modules: one step of training, and the data for it."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule, LightningModule
from torch import Tensor, nn

from learned_motion.networks.series import SeriesNetwork
from learned_motion.training._precision import thin_convolutions_in_full
from learned_motion.training.losses import loss_terms
from learned_motion.training.muon import Muon
from learned_motion.training.samples import STEP, Batch, Lesson
from learned_motion.training.settings import OptimizerSettings, TrainSettings


def learning_rate(settings: OptimizerSettings, progress: float) -> float:
    """Return the rate at `progress`, which runs from 0 to 1."""
    if progress < settings.warmup:
        return settings.lr * progress / settings.warmup
    late = min((progress - settings.warmup) / (1 - settings.warmup), 1.0)
    factors = {"cosine": (1 + math.cos(math.pi * late)) / 2, "linear": 1 - late, "constant": 1.0}
    return settings.lr * factors[settings.schedule]


class RegistrationModule(LightningModule):
    """Trains a network. The rate and the random numbers of a step depend on its number alone.

    Attributes:
        seconds: the time spent on training steps, without validation and checkpoints.
        waited: the part of that time spent waiting for data.
    """

    def __init__(self, network: nn.Module, settings: TrainSettings) -> None:
        super().__init__()
        self.network = network.train()
        self.settings = settings
        self.seconds = self.waited = self.rate = 0.0
        self._since = 0.0

    @property
    def progress(self) -> float:
        """The share of the run that is done, by steps or by time, whichever is further."""
        limits = self.settings.trainer
        by_time = self.seconds / (limits.max_seconds or math.inf)
        return max(self.global_step / limits.max_steps, by_time)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        options = self.settings.optimizer
        if options.name == "muon":
            return Muon(self.network, options.lr, options.weight_decay)
        return torch.optim.AdamW(self.parameters(), options.lr, weight_decay=options.weight_decay)

    def lap(self) -> float:
        """Return the seconds since the last call."""
        last, self._since = self._since, time.perf_counter()
        return self._since - last

    def on_train_start(self) -> None:
        self.lap()

    def on_train_batch_start(self, batch: Batch | Lesson, batch_idx: int) -> None:
        waited = self.lap()
        middle = self.progress + 0.5 / self.settings.trainer.max_steps
        self.rate = learning_rate(self.settings.optimizer, middle)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.rate
        self.waited += waited
        self.seconds += waited
        seeds = np.random.SeedSequence(
            (STEP, self.settings.seed, self.global_rank, self.global_step)
        )
        torch.manual_seed(int(seeds.generate_state(1)[0]))

    def training_step(self, batch: Batch | Lesson, batch_idx: int) -> dict[str, Tensor]:
        with thin_convolutions_in_full():
            terms = loss_terms(self.network, batch, self.settings.loss)
        loss = torch.stack(list(terms.values())).sum()
        if isinstance(batch, Lesson) and batch.pairs is None and self.trainer.world_size > 1:
            # DDP waits for a gradient of every parameter, and another rank may have pairs.
            loss = loss + 0 * sum(parameter.sum() for parameter in self.parameters())
        return {"loss": loss, **{name: term.detach() for name, term in terms.items()}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        parts = [list(self.parameters())]
        if isinstance(self.network, SeriesNetwork):
            # Now and then the gradient overflows in the solver, which says nothing of the run.
            for parameter in parts[0]:
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0, 0, 0)
            # Clipped together, a hard pair for one half would silence the other's step.
            named = list(self.network.named_parameters())
            parts = [
                [it for name, it in named if name.startswith("matcher") == second]
                for second in (False, True)
            ]
            if not any(it.grad is not None and it.grad.any() for it in parts[1]):
                # A matcher without pairs rests, and does not go on by its momentum.
                for parameter in parts[1]:
                    parameter.grad = None
        if clip := self.settings.optimizer.clip:
            for part in parts:
                nn.utils.clip_grad_norm_(part, clip)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["clock"] = [self.seconds, self.waited]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.seconds, self.waited = checkpoint["clock"]


class RankData(LightningDataModule):
    """Gives each rank its own `batches(rank, first step, device)`, from where the run stands."""

    def __init__(self, batches: Callable[[int, int, str], Iterable[Any]]) -> None:
        super().__init__()
        self._batches = batches

    def train_dataloader(self) -> Iterable[Any]:
        assert self.trainer is not None
        device = str(self.trainer.strategy.root_device)
        return self._batches(self.trainer.global_rank, self.trainer.global_step, device)
