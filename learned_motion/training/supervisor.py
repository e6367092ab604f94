"""What happens between steps: recording, checkpoints, and stopping all ranks at the same step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from types import FrameType
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from learned_motion.core.errors import SolverError
from learned_motion.core.progress import track
from learned_motion.solvers.devices import device_name
from learned_motion.training.dashboards import RunInfo
from learned_motion.training.module import RegistrationModule
from learned_motion.training.plan import CHECKPOINT, Plan
from learned_motion.training.recorder import Recorder, new_state
from learned_motion.training.run_logging import open_dashboards
from learned_motion.training.signals import HANDLED, stops_the_run


class Supervisor(Callback):
    """Runs on every rank. Whatever it opens goes onto `cleanup`, which outlives the trainer.

    Attributes:
        stopped_by: the signal that ended the run early, or 0.
    """

    def __init__(self, plan: Plan, cleanup: ExitStack) -> None:
        self._plan, self._cleanup = plan, cleanup
        self._state = new_state()
        self._recorder: Recorder | None = None
        self._ticks: Iterator[int] = iter(())
        self._signal = self._saved_step = self.stopped_by = 0
        self._save_asked = False

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state.update(state_dict)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, plan = cast(RegistrationModule, pl_module), self._plan
        self._saved_step = step = trainer.global_step
        if module.progress >= 1:
            trainer.should_stop = True
            return
        if threading.current_thread() is threading.main_thread():
            # These replace Lightning's handlers, which stop without a checkpoint.
            for number in HANDLED:
                signal.signal(number, self._request_stop)
        if trainer.is_global_zero:
            if module.device.type != "cpu":
                print(f"Training on {device_name(str(module.device))}.", flush=True)
            run = RunInfo(plan.out, plan.config(), self._state["id"], step)
            dashboards = self._cleanup.enter_context(open_dashboards(plan.loggers, run))
            self._recorder = Recorder(plan, module, dashboards, self._state)
            self._ticks = iter(track(range(step, plan.settings.trainer.max_steps), "Training"))
            next(self._ticks)
        if step == 0:
            self._checkpoint(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        module, settings = cast(RegistrationModule, pl_module), self._plan.settings
        step = trainer.global_step
        numbers = [values.detach().flatten() for values in (outputs["loss"], *module.parameters())]
        diverged = not torch.cat(numbers).abs().max().isfinite()
        asked, self._save_asked = self._save_asked, False
        own = [float(diverged), self._signal, float(asked), module.seconds + module.lap()]
        if trainer.world_size > 1:
            own = trainer.strategy.reduce(
                torch.tensor(own, device=module.device), None, "max"
            ).tolist()
        any_diverged, stop, save, module.seconds = own
        if any_diverged:
            raise SolverError(
                f"The loss or its gradient is not finite at step {step}. {CHECKPOINT} and the "
                f"weights in {self._plan.out} are from step {self._saved_step} or before. "
                "Lower optimizer.lr, or use trainer.precision=32-true."
            )
        done = module.progress >= 1
        validate = done or step % settings.validation.every == 0
        if self._recorder:
            self._recorder.after_step(outputs, validate)
        if validate or stop or save or step % settings.trainer.checkpoint_every == 0:
            self._checkpoint(trainer)
        self.stopped_by = int(stop)
        trainer.should_stop |= done or bool(stop)
        next(self._ticks, None)
        module.lap()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._ticks = iter(())
        if self._recorder:
            self._recorder.finish()

    def _request_stop(self, number: int, frame: FrameType | None) -> None:
        if number == self._signal == signal.SIGINT:
            raise KeyboardInterrupt  # Pressed twice: do not wait for the step to end.
        if stops_the_run(number):
            self._signal = number
        self._save_asked = True

    def _checkpoint(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self._plan.out / CHECKPOINT, weights_only=False)
        self._saved_step = trainer.global_step
        if self._recorder and self._saved_step:
            self._recorder.save()
