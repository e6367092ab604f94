"""What happens between steps: logging, validation, checkpoints and stopping."""

import math
import signal
import threading
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from learned_motion.core.errors import SolverError
from learned_motion.networks.weights import save_weights
from learned_motion.training.dashboards import CsvDashboard
from learned_motion.training.module import RegistrationModule
from learned_motion.training.samples import Source
from learned_motion.training.settings import TrainSettings
from learned_motion.training.validation import Validator, merit


class Supervisor(Callback):
    def __init__(
        self, out: Path, settings: TrainSettings, held_out: Source, recipe: Mapping[str, Any]
    ) -> None:
        self.out, self.settings, self.held_out, self.recipe = out, settings, held_out, recipe
        self.best = -math.inf
        self.signal = 0
        self._losses: dict[str, list[float]] = defaultdict(list)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        batch_size = self.settings.data.batch(len(self.held_out.shape))
        self._validator = Validator(self.held_out, self.settings.validation.batches, batch_size)
        self._dashboard = CsvDashboard(self.out, trainer.global_step)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda number, _: setattr(self, "signal", number))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any
    ) -> None:
        module, step = cast(RegistrationModule, pl_module), trainer.global_step
        module.seconds += module.lap()
        if not all(p.isfinite().all() for p in (outputs["loss"], *module.parameters())):
            raise SolverError(f"The loss is not finite at step {step}.")
        for name, value in outputs.items():
            self._losses[name].append(float(value))
        done, numbers = module.progress >= 1, {}
        validate = done or step % self.settings.validation.every == 0
        if validate or step % self.settings.trainer.log_every == 0:
            numbers = {f"train/{name}": sum(v) / len(v) for name, v in self._losses.items()}
            numbers |= {"train/lr": module.rate, "train/seconds": module.seconds}
            numbers["train/data_wait"] = module.waited / module.seconds
            self._losses.clear()
        if validate:
            module.network.eval()
            with torch.no_grad():
                fields = self._validator.fields(module.network, module.device)
            module.network.train()
            metrics = self._validator.metrics(fields)
            numbers |= {f"val/{name}": value for name, value in metrics.items()}
            print(
                f"step {step}: " + ", ".join(f"{k} {v:.4g}" for k, v in numbers.items()), flush=True
            )
            notes = {"step": step, "validation": metrics, "recipe": self.recipe}
            save_weights(module.network, self.out / "last.safetensors", notes)
            if (value := merit(metrics, self.settings.validation.monitor)) >= self.best:
                self.best = value
                save_weights(module.network, self.out / "weights.safetensors", notes)
        if numbers:
            self._dashboard.log_numbers(numbers, step)
        if validate or self.signal or step % self.settings.trainer.checkpoint_every == 0:
            trainer.save_checkpoint(self.out / "checkpoint.ckpt", weights_only=False)
        trainer.should_stop = done or bool(self.signal)
        module.lap()
