"""Choosing the device."""

import math
import os
import warnings
from contextlib import AbstractContextManager
from functools import cache

import torch

from learned_motion.acquisitions.card import CardLines
from learned_motion.core.devices import is_card
from learned_motion.core.errors import InputError

# On a stand-in, the tensors of sinogram jobs peaked at up to 1.2 times the host's estimate. The
# rest is a guess at what the allocator leaves unused, and at the workspaces of CUDA's libraries.
_CARD_PER_HOST, _CARD_GB = 2.0, 1.0


def best_device() -> str:
    """Return what `device=auto` stands for: a CUDA card that works, or else the CPU."""
    try:
        return checked_device("cuda") if torch.cuda.is_available() and is_card("cuda") else "cpu"
    except ValueError as error:
        warnings.warn(f"The card is not used: {error}.", stacklevel=1)
        return "cpu"


def checked_device(name: str) -> str:
    """Return a device with its number, or raise a `ValueError` that says why it is of no use."""
    if name == "cuda" and torch.cuda.is_available():
        rank = os.environ.get("LOCAL_RANK")
        name += f":{int(rank) % torch.cuda.device_count() if rank else torch.cuda.current_device()}"
    if fault := _fault(name):
        raise ValueError(fault)
    return name


@cache
def _fault(device: str) -> str | None:
    """A card may be too old or taken, and Triton needs a C compiler and Python's headers."""
    try:
        image = torch.ones(1, 2, 1, device=device)
        image.sum().item()
    except (RuntimeError, AssertionError, ImportError):  # torch's choice depends on the device
        return "torch cannot compute there on this machine"
    if is_card(device):
        try:
            ray, height = image.new_tensor([[-1, 0, 2, 0, 9, 1]]), image.new_zeros(1)
            line = CardLines((1, 2, 1), (1, 0, 0), ray, height, height)  # 3 mm in either voxel.
            torch.testing.assert_close(
                line.spread(line.project(image)), 18 * image, rtol=1e-4, atol=0
            )
        except Exception as error:
            return f"Triton cannot run its kernel there ({' '.join(str(error).split())[:200]})"
    return None


def on_device(device: str) -> AbstractContextManager[object]:
    """Make a card the current one for a while."""
    return torch.cuda.device_of(torch.empty(0, device=device))


def device_name(device: str) -> str:
    """Such as `cuda:0 (NVIDIA H100)`."""
    is_cuda = torch.device(device).type == "cuda"
    return f"{device} ({torch.cuda.get_device_name(device)})" if is_cuda else device


def check_card_memory(host_bytes: float, device: str, limit_gb: float | None) -> None:
    """Refuse a run whose arrays would take so much on the host, if the card cannot hold them."""
    needed, free = _CARD_GB + _CARD_PER_HOST * host_bytes / 1e9, free_card_gb(device)
    if free is not None and needed > (limit_gb or free):
        raise InputError(
            f"This study needs about {needed:.1f} GB on the card, and may use "
            f"{limit_gb or free:.1f}. Use device=cpu, larger voxels or fewer gates. "
            f"To try anyway, set memory_gb={math.ceil(needed)}."
        )


def free_card_gb(device: str) -> float | None:
    """Return what this process may still take of a card's memory; None for other devices."""
    if torch.device(device).type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    sharing = -(-int(os.environ.get("LOCAL_WORLD_SIZE", "1")) // torch.cuda.device_count())
    return (torch.cuda.mem_get_info(device)[0] / sharing + cached) / 1e9
