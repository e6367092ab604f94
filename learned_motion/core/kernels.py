"""Compiling CPU kernels and spreading them over threads.

Kernels release the GIL and run on a plain thread pool that is as large as torch's. So
`torch.set_num_threads` is the only dial, and no second OpenMP runtime competes for the cores.
"""

import gc
import os
import pickle
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar, cast

import numba
import torch
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])
Outcome = TypeVar("Outcome")

# Everything in "fast math" except the promise that no value is NaN or infinite.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
_in_share = ContextVar("in_share", default=False)


class _Checksummed(CompileResultCacheImpl):
    """Damaged machine code would crash the process, or compute something else."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        code = dumps(super().reduce(compiled))
        return zlib.crc32(code), code

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, code = payload
        intact = zlib.crc32(code) == checksum
        return super().rebuild(target_context, pickle.loads(code)) if intact else None


class _OptionalCache(FunctionCache):
    """Where numba's own cache would raise, this one lets the kernel be compiled again."""

    _impl_class = _Checksummed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes so many objects that Python would keep searching all of torch's too."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def kernel(function: Function) -> Function:
    """Compile a function on first use, and keep the machine code on disk."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    compiled: Any = numba.njit(**options)(function)
    compiled.targetoptions.update(no_cfunc_wrapper=True)
    compiled.compile = _without_collecting()(compiled.compile)
    with suppress(RuntimeError):  # Neither the package's folder nor the user's cache is writable.
        compiled._cache = _OptionalCache(function)
    return cast(Function, compiled)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Give torch, and so the kernels, another number of threads for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    # Keyed by process, because a pool's threads do not survive a fork.
    return ThreadPoolExecutor(workers, thread_name_prefix="kernel")


def in_chunks(work: Callable[[int, int], Outcome], count: int, smallest: int = 1) -> list[Outcome]:
    """Call `work(start, stop)` on one share of `range(count)` for each thread.

    No share is below `smallest`, so small jobs stay on the calling thread. So do all that a share
    starts, which would otherwise wait for the threads that are busy with the others.
    """
    threads = torch.get_num_threads()
    chunks = max(1, min(threads, count // max(smallest, 1)))
    if chunks == 1 or _in_share.get():
        return [work(0, count)]

    def share(start: int, stop: int) -> Outcome:
        token = _in_share.set(True)
        try:
            return work(start, stop)
        finally:
            _in_share.reset(token)

    edges = [count * chunk // chunks for chunk in range(chunks + 1)]
    pool = _pool(os.getpid(), threads - 1)
    others = [pool.submit(share, edges[chunk], edges[chunk + 1]) for chunk in range(1, chunks)]
    try:
        first = share(0, edges[1])
    finally:
        wait(others)
    return [first, *(other.result() for other in others)]


def in_threads(work: Callable[[Any], Outcome], items: Sequence[Any]) -> list[Outcome]:
    """Return `work(item)` for each item. Fewer than one for each thread go in turn, each on all."""
    if len(items) < torch.get_num_threads():
        return list(map(work, items))
    shares = in_chunks(lambda start, stop: list(map(work, items[start:stop])), len(items))
    return [outcome for share in shares for outcome in share]
