"""Keeps mixed precision on the CPU away from the convolutions that torch gets wrong in it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_CONVOLUTIONS = {torch.conv2d, torch.conv3d, torch.conv_transpose2d, torch.conv_transpose3d}
# With a side of one or two, torch 2.13's bfloat16 gives wrong gradients or corrupts the heap.
_SHORTEST_SIDE = 4


def thin_convolutions_in_full() -> AbstractContextManager[Any]:
    """Under the CPU's autocast, convolve images with a very short side in single precision."""
    return _ThinInFull() if torch.is_autocast_enabled("cpu") else nullcontext()


class _ThinInFull(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _CONVOLUTIONS and args and min(args[0].shape[2:]) < _SHORTEST_SIDE:
            with torch.autocast("cpu", enabled=False):
                return func(args[0].float(), *args[1:], **kwargs or {})
        return func(*args, **kwargs or {})
