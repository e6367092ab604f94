"""One training run, from options to weights."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer

from learned_motion.core.errors import InputError
from learned_motion.networks.architectures import make_network
from learned_motion.training.checkpoints import Checkpoints
from learned_motion.training.module import PairData, RegistrationModule
from learned_motion.training.samples import GeneratedPairs
from learned_motion.training.settings import TrainSettings
from learned_motion.training.supervisor import Supervisor


def train(out: str | Path, model: Any, logger: Any, **options: Any) -> None:
    """Train a network, and write its best weights to `out/weights.safetensors`."""
    out, settings = Path(out), TrainSettings.parse(options)
    checkpoint = out / "checkpoint.ckpt"
    if checkpoint.exists() and not (settings.resume or settings.overwrite):
        raise InputError(f"{out} holds a run. Add resume=true or overwrite=true.")
    ndim = settings.data.ndim or len(settings.data.patch(2))
    torch.manual_seed(settings.seed)
    given = {key: value for key, value in model.items() if key != "name" and value is not None}
    network = make_network(model["name"], {**given, "ndim": ndim})
    source = GeneratedPairs(settings.data.patch(ndim), settings.data.clean)
    recipe = {"seed": settings.seed}
    Trainer(
        max_steps=settings.trainer.max_steps,
        max_epochs=-1,
        accelerator=settings.trainer.accelerator,
        devices=1,
        precision=settings.trainer.precision,
        gradient_clip_val=settings.optimizer.clip or None,
        callbacks=[Supervisor(out, settings, source, recipe)],
        plugins=[Checkpoints(recipe)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    ).fit(
        RegistrationModule(network, settings),
        datamodule=PairData(source, settings),
        ckpt_path=checkpoint if settings.resume and checkpoint.exists() else None,
    )
