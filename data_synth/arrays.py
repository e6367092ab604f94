"""Where the generator computes: on the CPU, or on the card that `with torch.device(...)` names.

Parameters are always drawn on the host. A card draws whatever is as large as an image by itself,
so a seed gives other samples there, of the same distribution.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Of `library()`.
Array = Any


def current_device() -> torch.device:
    return torch.empty(0).device


def library() -> Any:
    """Return torch on a card, and else numpy, which is quicker with small arrays."""
    return np if current_device().type == "cpu" else torch


def floats(values: Array) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32)


def white_noise(shape: Sequence[int], rng: np.random.Generator, drawn_as: Any = "f4") -> Tensor:
    """Draw standard normal numbers. On the host, a seed's numbers depend on `drawn_as`."""
    if (own := _card_generator(rng)) is None:
        return floats(rng.standard_normal(shape, drawn_as))
    return torch.randn(tuple(shape), generator=own)


def poisson(expected: Tensor, rng: np.random.Generator) -> Tensor:
    if (own := _card_generator(rng)) is None:
        return floats(rng.poisson(expected.numpy(force=True)))
    return torch.poisson(expected, own)


def _card_generator(rng: np.random.Generator) -> torch.Generator | None:
    if (device := current_device()).type == "cpu":
        return None
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))
