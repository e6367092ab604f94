"""What a device can do."""

from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor


def is_card(device: str | torch.device) -> bool:
    """Tell whether lines are followed on a device. Where Triton cannot, the CPU does that."""
    return torch.device(device).type not in ("cpu", "meta", "mps") and _has_triton()


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def in_double(values: Tensor) -> Tensor:
    """Return a copy in double precision: where the values are, unless that device has none."""
    return (values.cpu() if values.is_mps else values).to(torch.float64, copy=True)
