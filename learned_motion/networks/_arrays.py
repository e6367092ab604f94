"""Lets one text of formulas run on NumPy's arrays and on torch's tensors.

The series network does thousands of operations on a few hundred cells, where the cost of a call
is all that counts, and NumPy's is a third of torch's. So on the CPU, whatever needs no gradient
is an array. The formulas keep to the spellings that both libraries take.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any


def library(values: Array) -> Any:
    return np if isinstance(values, np.ndarray) else torch


def light(values: Array) -> Array:
    """Return the values without their gradient, as an array if they are on the CPU."""
    if isinstance(values, np.ndarray):
        return values
    return values.numpy(force=True) if values.is_cpu else values.detach()


def tensor(values: Array) -> Tensor:
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values


def like(values: Array, other: Array) -> Array:
    """Return constants as the same kind of array as `other`, on its device."""
    if isinstance(other, np.ndarray):
        return values.numpy() if isinstance(values, Tensor) else np.asarray(values, np.float32)
    return torch.as_tensor(values, dtype=other.dtype, device=other.device)


def detached(values: Array) -> Array:
    return values if isinstance(values, np.ndarray) else values.detach()


def stack(parts: Sequence[Array], axis: int) -> Array:
    new = (slice(None),) * axis + (None,)
    return library(parts[0]).concatenate([part[new] for part in parts], axis)


def flat(values: Array, axis: int) -> Array:
    """Join the axes from `axis` on."""
    return values.reshape(*values.shape[:axis], -1)


def mean(values: Array, axis: int, keepdims: bool = False) -> Array:
    return values.sum(axis, keepdims=keepdims) * (1 / values.shape[axis])


def between(values: Array, low: float, high: float = np.inf) -> Array:
    if isinstance(values, np.ndarray):
        return np.minimum(np.maximum(values, low), high)
    return values.clamp(low, high)


def sigmoid(values: Array) -> Array:
    return 1 / (1 + np.exp(-values)) if isinstance(values, np.ndarray) else values.sigmoid()


def silu(values: Array) -> Array:
    result = torch.nn.functional.silu(tensor(values))
    return result.numpy() if isinstance(values, np.ndarray) else result


def softmax(values: Array) -> Array:
    """Along the last axis."""
    if not isinstance(values, np.ndarray):
        return values.softmax(-1)
    powers = np.exp(values - values.max(-1, keepdims=True))
    return powers / powers.sum(-1, keepdims=True)


def cholesky(matrices: Array) -> Array:
    """Return the lower roots. A broken matrix gives a broken root, and no error."""
    if not isinstance(matrices, np.ndarray):
        return torch.linalg.cholesky_ex(matrices).L
    return light(cholesky(tensor(matrices))) if matrices.shape[-1] > 1 else np.sqrt(matrices)


def inverse(matrices: Array) -> Array:
    """Return the inverses without a gradient, and likewise without an error."""
    if matrices.shape[-1] == 1:
        return 1 / detached(matrices)
    return like(torch.linalg.inv_ex(tensor(detached(matrices))).inverse, matrices)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of symmetric matrices, without a gradient."""
    if matrices.shape[-1] == 1:
        return detached(matrices)[..., 0], library(matrices).ones_like(matrices)
    values, vectors = torch.linalg.eigh(tensor(detached(matrices)).nan_to_num().cpu())
    return like(values, matrices), like(vectors, matrices)
