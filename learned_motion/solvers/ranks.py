"""Dividing gates among the processes that `torchrun` starts."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, distributed

from learned_motion.core.devices import in_double, packed
from learned_motion.core.errors import LearnedMotionError, SolverError
from learned_motion.core.kernels import using_threads

Outcome = TypeVar("Outcome")

_DIVIDING = ContextVar("dividing", default=False)


@dataclass(frozen=True)
class Ranks:
    """This process's place in the job. The default is a process on its own.

    Every rank must call `sum`, `share`, `once` and `each` in the same order.
    """

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "Ranks":
        """Return the ranks within `joined_ranks`. Elsewhere a process group is none of ours."""
        if _DIVIDING.get() and distributed.is_available() and distributed.is_initialized():
            return cls(distributed.get_rank(), distributed.get_world_size())
        return cls()

    def owns(self, gate: int) -> bool:
        """Tell whether this rank reads and projects a gate."""
        return gate % self.size == self.rank

    def sum(self, terms: Iterable[Tensor], like: Tensor) -> Tensor:
        """Add up the terms of all ranks, of which some may have none.

        The sum is taken in double precision, so that the rounded result hardly ever depends on
        how the gates were divided. Registration would amplify such differences.
        """
        remaining = iter(terms)
        total = next(remaining, like.new_zeros(()).expand_as(like))
        second = next(remaining, None)
        if second is None and self.size == 1:
            return total.to(like, copy=True).contiguous()
        total = in_double(total).contiguous()
        for term in chain(() if second is None else (second,), remaining):
            if total.is_cpu:
                # numpy converts in pieces that stay in the cache, where torch makes a whole copy.
                total.numpy()[...] += term.cpu().numpy()
            else:
                total += term
        if self.size > 1:
            total = total.cpu()
            with self._communicating():
                distributed.all_reduce(total)
        return total.to(like)

    def sum_number(self, number: float) -> float:
        """Add up one number from each rank."""
        if self.size == 1:
            return float(number)
        term = torch.tensor(number, dtype=torch.float64)
        return float(self.sum([term], term))

    def share(self, values: Tensor, gate: int) -> Tensor:
        """Return, on every rank, the `values` of the rank that owns `gate`."""
        if self.size == 1:
            return values
        shared = values.cpu().contiguous()
        with self._communicating():
            distributed.broadcast(shared, gate % self.size)
        return shared.to(values.device)

    def once(self, work: Callable[[], Outcome], gate: int = 0, borrow: bool = True) -> Outcome:
        """Let the rank that owns `gate` do some work, and return the outcome on every rank.

        The work sees no other ranks. With `borrow` it takes the threads of those that wait for it
        on its machine.
        """
        if self.size == 1:
            return work()
        told: list[Any] = [None, None]
        if self.owns(gate):
            token = _DIVIDING.set(False)
            try:
                with self.borrowed_threads() if borrow else nullcontext():
                    told[0] = work()
            except LearnedMotionError as error:
                told[1] = error
            finally:
                _DIVIDING.reset(token)
        sent = [packed(told) if self.owns(gate) else b""]
        with self._communicating():
            distributed.broadcast_object_list(sent, gate % self.size)
        outcome, failure = told if self.owns(gate) else pickle.loads(sent[0])
        if failure is not None:
            raise failure
        return cast(Outcome, outcome)

    def borrowed_threads(self) -> AbstractContextManager[None]:
        """Take the threads of this machine's other ranks, which wait or are done."""
        own = torch.get_num_threads()
        neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if self.size > 1 else 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = min(own * neighbours, cores or 1)
        return using_threads(threads) if threads > own else nullcontext()

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise SolverError(
                f"Rank {self.rank} lost contact with another rank, which has probably failed or "
                "run out of memory. Mend that, then continue with resume=true."
            ) from error


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """Divide gates among the process group's ranks, or those that `torchrun` describes, if any."""
    launched = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1
    joins = launched and not distributed.is_initialized()
    if joins:
        distributed.init_process_group("gloo")
    token = _DIVIDING.set(True)
    try:
        yield Ranks.current()
    finally:
        _DIVIDING.reset(token)
        if joins:
            distributed.destroy_process_group()
