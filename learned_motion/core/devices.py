"""What a device can do."""

import io
import pickle
from functools import cache
from importlib.util import find_spec
from operator import methodcaller
from typing import Any

import torch
from torch import Tensor


def is_card(device: str | torch.device) -> bool:
    """Tell whether lines are followed on a device. Where Triton cannot, the CPU does that."""
    return torch.device(device).type not in ("cpu", "meta", "mps") and _has_triton()


@cache
def _has_triton() -> bool:
    return find_spec("triton") is not None


def in_double(values: Tensor) -> Tensor:
    """Return a copy in double precision: on a card, and else on the host, as Apple's has none."""
    return (values if is_card(values.device) else values.cpu()).to(torch.float64, copy=True)


def packed(whole: object, for_host: bool = False) -> bytes:
    """Pickle an object, so that what lies on a card is unpacked on the current one, or the host."""

    class Packer(pickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            if isinstance(part, torch.device):
                return torch.device, ("cpu" if for_host else part.type,)
            if isinstance(part, Tensor) and not part.is_cpu:
                return methodcaller("to", part.device), (part.detach().cpu(),)
            return NotImplemented

    Packer(stream := io.BytesIO()).dump(whole)
    return stream.getvalue()
