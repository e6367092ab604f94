"""L-BFGS for named unknowns, scaled by their curvature, of which some may not be negative."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterator

import torch
from torch import Tensor

from learned_motion.core.errors import SolverError
from learned_motion.deform.smoothing import gaussian_blur
from learned_motion.solvers.variational.terms import Terms, Variables

Objective = Callable[[Variables], Terms]

_MEMORY = 8
_PROBES = 4
_FLOOR = 1e-4
# Neighbouring kernels overlap, so a step in all at once bends more than the diagonal says.
_KERNEL_OVERLAP = 10
_MOST_TRIALS = 12
_SUFFICIENT_DECREASE = 1e-4


def total(terms: Terms) -> Tensor:
    return torch.stack([term.value.double() for term in terms.values()]).sum()


def descend(
    objective: Objective, start: Variables, nonnegative: Collection[str], ndim: int, seed: int = 0
) -> Iterator[tuple[Variables, float]]:
    """Yield the start and then each iterate with its value, until no step lowers that.

    The last `ndim` axes of every unknown are space.
    """
    sizes = [values.numel() for values in start.values()]

    def named(point: Tensor) -> Variables:
        parts = zip(start.items(), point.split(sizes), strict=True)
        return {name: part.view(like.shape) for (name, like), part in parts}

    def evaluate(point: Tensor) -> tuple[float, Callable[[], Tensor]]:
        leaves = _leaves(named(point))
        value = total(objective(leaves))
        return value.item(), lambda: _flat(_gradient(value, leaves))

    lowest = _flat(
        {
            name: torch.full_like(values, 0 if name in nonnegative else -math.inf)
            for name, values in start.items()
        }
    )
    point = torch.maximum(_flat(start), lowest)
    scale = 1 / _flat(_curvature(objective, named(point), ndim, seed))
    value, differentiate = evaluate(point)
    gradient = differentiate()
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_MEMORY)
    length = 0.1
    while True:
        if not math.isfinite(value + float(gradient.sum())):
            raise SolverError(
                "The solver diverged: its objective is no longer finite. Check the data for "
                "extreme values, and bring any weight that you set closer to 1."
            )
        yield named(point), value
        free = ((point > lowest) | (gradient < 0)).to(point.dtype)
        direction = _direction(gradient * free, history, scale * length).mul_(free)
        step = 1.0
        for _ in range(_MOST_TRIALS):
            trial = torch.maximum(point.add(direction, alpha=-step), lowest)
            moved = trial - point
            promised = float(gradient @ moved)
            trial_value, differentiate = evaluate(trial)
            if trial_value < value + _SUFFICIENT_DECREASE * min(promised, 0):
                break
            # The minimum of the parabola through what is known, kept within safe limits.
            excess = trial_value - value - promised
            step *= min(max(-promised / (2 * excess), 0.1), 0.5) if excess > 0 else 0.1
        else:
            if not history:
                return
            history.clear()
            continue
        trial_gradient = differentiate()
        change = (trial_gradient - gradient).mul_(free)
        if (bend := float(moved @ change)) > 0:
            history.append((moved, change, bend))
            length = bend / float(change @ (scale * change))
        point, value, gradient = trial, trial_value, trial_gradient


def _direction(
    gradient: Tensor, history: deque[tuple[Tensor, Tensor, float]], scale: Tensor
) -> Tensor:
    """Multiply the gradient, in place, by the inverse Hessian that the history implies."""
    shares = []
    for moved, change, bend in reversed(history):
        shares.append(float(moved @ gradient) / bend)
        gradient.sub_(change, alpha=shares[-1])
    gradient *= scale
    for (moved, change, bend), share in zip(history, reversed(shares), strict=True):
        gradient.add_(moved, alpha=share - float(change @ gradient) / bend)
    return gradient


def _curvature(objective: Objective, variables: Variables, ndim: int, seed: int) -> Variables:
    """Estimate the Hessian's diagonal from random probes, averaged over neighbours."""
    generator = torch.Generator().manual_seed(seed)
    leaves = _leaves(variables)
    terms = objective(leaves).values()
    sums = {name: torch.zeros_like(values) for name, values in variables.items()}
    for _ in range(_PROBES):
        probe = torch.stack([term.probe(generator) for term in terms]).sum()
        for name, gradient in _gradient(probe, leaves, keep=True).items():
            sums[name].addcmul_(gradient, gradient, value=1 / _PROBES)
    return {
        name: (gaussian_blur(values, [1.0] * ndim) + _FLOOR * values.mean() + 1e-12)
        * (_KERNEL_OVERLAP if name.startswith("velocity") else 1)
        for name, values in sums.items()
    }


def _leaves(variables: Variables) -> Variables:
    return {name: values.detach().requires_grad_() for name, values in variables.items()}


def _gradient(value: Tensor, leaves: Variables, keep: bool = False) -> Variables:
    gradients = torch.autograd.grad(
        value, list(leaves.values()), retain_graph=keep, materialize_grads=True
    )
    return dict(zip(leaves, gradients, strict=True))


def _flat(variables: Variables) -> Tensor:
    return torch.cat([values.flatten() for values in variables.values()])
