"""Telling Lightning where the processes of a run are, and on what they compute."""

import os

import torch
from lightning_fabric.plugins.environments.cluster_environment import ClusterEnvironment
from lightning_fabric.plugins.environments.lightning import LightningEnvironment
from lightning_fabric.plugins.environments.slurm import SLURMEnvironment

from learned_motion.core.errors import InputError
from learned_motion.training.launchers import Launch
from learned_motion.training.settings import TrainerSettings
from learned_motion.training.signals import WARNINGS


class _SlurmStep(SLURMEnvironment):
    """Lightning's view of Slurm, without its own requeueing and its checks of the job's counts.

    Those checks refuse `srun -n 4`, and a step that is smaller than its job.
    """

    def __init__(self) -> None:
        self.auto_requeue, self.requeue_signal = False, WARNINGS[0]
        if nodes := os.environ.get("SLURM_STEP_NODELIST"):
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(nodes))

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """The counts were taken from Slurm."""


def environment(launch: Launch | None) -> list[ClusterEnvironment]:
    """Return the plugin that tells Lightning of the processes; it knows torchrun's by itself."""
    if launch is None:
        return [LightningEnvironment()]
    return [_SlurmStep()] if launch.by_slurm else []


def as_launched(settings: TrainerSettings, launch: Launch | None) -> TrainerSettings:
    """Return the settings with the launcher's counts of devices and nodes."""
    if launch is None and settings.num_nodes > 1:
        raise InputError(
            f"trainer.num_nodes={settings.num_nodes} needs one process for each device: start "
            "the command with srun or torchrun."
        )
    if launch is None or not launch.devices:
        return settings
    return settings.model_copy(update={"devices": launch.devices, "num_nodes": launch.nodes})


def accelerator_for(settings: TrainerSettings) -> str:
    """Return the kind of device to train on, having checked that there are enough of them."""
    kind: str = settings.accelerator
    # Torch also counts cards whose driver is too old for it.
    cards = torch.cuda.device_count() if kind != "cpu" and torch.cuda.is_available() else 0
    available = {"cuda": cards, "mps": int(torch.backends.mps.is_available())}
    if kind == "cpu" or (kind == "auto" and not cards):
        return "cpu"
    if kind in ("auto", "gpu"):
        kind = "mps" if available["mps"] else "cuda"
    if available[kind] < settings.devices:
        raise InputError(
            f"trainer.devices={settings.devices} needs as many GPUs, and torch finds "
            f"{available[kind]}. Ask for fewer, or use trainer.accelerator=cpu. Under Slurm, ask "
            "for GPUs per node, so that each task sees them all."
        )
    return kind
