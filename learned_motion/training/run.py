"""One training run, from options to weights."""

import copy
import logging
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.strategies import DDPStrategy

from learned_motion.networks.architectures import CUSTOM
from learned_motion.networks.weights import describe_weights
from learned_motion.training.checkpoints import Checkpoints
from learned_motion.training.cluster import accelerator_for, as_launched, environment
from learned_motion.training.launchers import Launch, current_launch
from learned_motion.training.module import RankData, RegistrationModule
from learned_motion.training.plan import BEST, CHECKPOINT, Model, Plan, check_folder, make_plan
from learned_motion.training.processes import in_processes
from learned_motion.training.run_logging import Loggers, check_loggers
from learned_motion.training.settings import TrainSettings
from learned_motion.training.stream import SampleStream
from learned_motion.training.supervisor import Supervisor
from learned_motion.training.unrolled import (
    UnrolledModule,
    is_unrolled,
    refuse_idle_keys,
    scan_stream,
)


@dataclass(frozen=True)
class Trained:
    """The best weights of a run, the step that made them, and their validation."""

    weights: Path
    step: int
    metrics: dict[str, float]


def train(
    out: str | Path,
    model: Model = "default",
    logger: Loggers = "csv",
    callbacks: Sequence[Callback] = (),
    **options: Any,
) -> Trained:
    """Train a registration network, and write its best weights to `out/weights.safetensors`.

    Args:
        out: the run's folder.
        model: a name that `model=` takes; a mapping with that `name` and its options; or your
            own module, whose `forward(moving, fixed)` takes two `(batch, 1, [z,] y, x)` images
            and returns a stationary velocity in voxels. The run trains a copy of it.
        logger: one or more of `csv`, `tensorboard` and `wandb`, or a mapping to their options.
        callbacks: further Lightning callbacks.
        options: the other keys of `learned-motion train`, each group as a mapping, for instance
            `loss={"ncc": 1, "diffusion": 1}, trainer={"max_steps": 500}`.

    >>> from tempfile import TemporaryDirectory
    >>> tiny = {"data": {"shape": [32, 32], "workers": 0}, "trainer": {"max_steps": 1}}
    >>> with TemporaryDirectory() as out:  # doctest: +ELLIPSIS
    ...     train(out, validation={"batches": 1, "reconstructions": 0}, **tiny).weights.name
    Step 1: loss ...
    'weights.safetensors'
    """
    return execute(Path(out), TrainSettings.parse(options), model, logger, callbacks)


def execute(
    out: Path,
    settings: TrainSettings,
    model: Model,
    loggers: Loggers,
    callbacks: Sequence[Callback] = (),
    when_ready: Callable[[Plan], None] = lambda plan: None,
) -> Trained:
    """Check everything, then train. Rank 0 calls `when_ready` once `out` can be written to."""
    out, launch = out.absolute(), current_launch()
    rank = launch.rank if launch else None
    check_loggers(loggers)
    settings = settings.model_copy(update={"trainer": as_launched(settings.trainer, launch)})
    accelerator = accelerator_for(settings.trainer)
    if not rank:
        check_folder(out, settings)
    with TemporaryDirectory(prefix="learned-motion-") as scratch:
        plan = make_plan(out, settings, model, loggers, Path(scratch))
        refuse_idle_keys(plan)
        if resumes := plan.resumes:
            Checkpoints(plan.recipe()).load_checkpoint(out / CHECKPOINT)
        if not rank:
            plan.prepare_folder()
            when_ready(plan)
        fit = partial(_fit, plan, accelerator, callbacks, resumes, launch)
        if rank is None and settings.trainer.devices > 1:
            backend = "nccl" if accelerator == "cuda" else "gloo"
            stopped_by = in_processes(fit, settings.trainer.devices, backend, Path(scratch))
        else:
            stopped_by = fit()
    if stopped_by:
        if not rank:
            print(f"Stopped. Add resume=true to go on from {out / CHECKPOINT}.", file=sys.stderr)
        signal.raise_signal(stopped_by)  # For the handler that was there before ours.
        raise KeyboardInterrupt
    notes = describe_weights(out / BEST)["training"]
    return Trained(out / BEST, notes["step"], notes["validation"])


def _fit(
    plan: Plan,
    accelerator: str,
    callbacks: Sequence[Callback],
    resumes: bool,
    launch: Launch | None,
) -> int:
    """Train in this process, and return the signal that stopped it, or 0."""
    # Processes that we start would otherwise all update the same shared memory.
    plan = replace(plan, network=copy.deepcopy(plan.network))
    settings, limits = plan.settings, plan.settings.trainer
    devices, nodes = limits.devices, limits.num_nodes
    ddp = DDPStrategy(find_unused_parameters=plan.model["name"] == CUSTOM)
    module: type[RegistrationModule] = RegistrationModule
    batches: Callable[..., Any] = partial(SampleStream, plan.training, settings.data, settings.seed)
    if is_unrolled(plan):
        module, batches = UnrolledModule, partial(scan_stream, plan)
    with _quiet_lightning(), ExitStack() as cleanup:
        supervisor = Supervisor(plan, cleanup)
        Trainer(
            max_steps=limits.max_steps,
            max_epochs=-1,
            accelerator=accelerator,
            devices=devices,
            num_nodes=nodes,
            strategy=ddp if devices * nodes > 1 else "auto",
            precision=limits.precision,
            callbacks=[supervisor, *callbacks],
            plugins=[Checkpoints(plan.recipe()), *environment(launch)],
            default_root_dir=plan.out,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        ).fit(
            module(plan.network, settings),
            datamodule=RankData(batches),
            ckpt_path=plan.out / CHECKPOINT if resumes else None,
        )
    return supervisor.stopped_by


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and those warnings about which a user can do nothing."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated")
        warnings.filterwarnings("ignore", "The `srun` command is available")
        warnings.filterwarnings("ignore", "Using a non-tuple sequence")  # In MONAI's losses.
        for name in ("pytorch_lightning", "lightning_fabric"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield
