"""The interface of every linear operator."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor


class LinearOperator(ABC):
    """A linear map with its exact transpose.

    Inputs may have any leading batch axes before `domain_shape`. Calling an operator is
    differentiable; `a @ b` applies `b` and then `a`, and `a.H` is the transpose.
    """

    domain_shape: tuple[int, ...]
    range_shape: tuple[int, ...]

    @abstractmethod
    def forward(self, values: Tensor) -> Tensor:
        """Apply the operator, without autograd."""

    @abstractmethod
    def adjoint(self, values: Tensor) -> Tensor:
        """Apply the transpose, without autograd."""

    def __call__(self, values: Tensor) -> Tensor:
        result: Tensor = _Apply.apply(values, self)
        return result

    def __matmul__(self, inner: "LinearOperator") -> "LinearOperator":
        return _Product(self, inner)

    @property
    def H(self) -> "LinearOperator":  # noqa: N802
        return _Transpose(self)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, operator: LinearOperator) -> Tensor:
        ctx.operator = operator
        return operator.forward(values.detach())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.operator.H(gradient), None


class _Transpose(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        self._operator = operator
        self.domain_shape, self.range_shape = operator.range_shape, operator.domain_shape

    def forward(self, values: Tensor) -> Tensor:
        return self._operator.adjoint(values)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._operator.forward(values)


class _Product(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.domain_shape != inner.range_shape:
            raise ValueError(f"Cannot feed {inner.range_shape} into {outer.domain_shape}.")
        self._outer, self._inner = outer, inner
        self.domain_shape, self.range_shape = inner.domain_shape, outer.range_shape

    def forward(self, values: Tensor) -> Tensor:
        return self._outer.forward(self._inner.forward(values))

    def adjoint(self, values: Tensor) -> Tensor:
        return self._inner.adjoint(self._outer.adjoint(values))
