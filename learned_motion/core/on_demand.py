"""Series with an image or a field for each gate, which take no memory until they are read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Deferred:
    """A series of which `make(gate)` gives one entry at a time."""

    gates: int
    make: Callable[[int], Tensor]

    def __len__(self) -> int:
        return self.gates

    def __getitem__(self, gate: int) -> Tensor:
        return self.make(range(self.gates)[gate])

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.make, range(self.gates))


def on_demand() -> Any:
    """Declare a dataclass's field that is read as a tensor, and may be given as `deferred`."""
    return _OnDemand()


def deferred(gates: int, make: Callable[[int], Tensor]) -> Any:
    """Return what stands for a tensor in a field that is `on_demand`."""
    return Deferred(gates, make)


class _OnDemand:
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, series: Tensor | Deferred) -> None:
        vars(instance)[self._name] = series

    def __get__(self, instance: object, owner: Any = None) -> Tensor:
        if instance is None:
            raise AttributeError(self._name)  # This tells `dataclass` that there is no default.
        series: Tensor | Deferred = vars(instance)[self._name]
        if not isinstance(series, Deferred):
            return series
        first = series[0]
        whole = first.new_empty(len(series), *first.shape)
        for gate in range(len(series)):
            whole[gate] = series[gate] if gate else first
        self.__set__(instance, whole)
        return whole
