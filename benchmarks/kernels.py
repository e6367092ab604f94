"""How near each kernel of a reconstruction comes to the machine's arithmetic and memory limits."""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from benchmarks._tables import best_time, print_table
from benchmarks.projectors import DERENZO, DERENZO_GRID, MMR, MMR_GRID, Timer, textured_images
from learned_motion.acquisitions.rays import Array
from learned_motion.acquisitions.sinograms.poisson import PoissonGate
from learned_motion.core.kernels import in_chunks, kernel
from learned_motion.core.simd import WIDE_REGISTERS, lanes, load, plus, store, times
from learned_motion.core.study import Gate
from learned_motion.deform.fields import jacobian_determinant
from learned_motion.deform.sampling import pull, push
from learned_motion.objectives.relative_difference import RelativeDifference
from learned_motion.operators.projector import make_projector

# Two registers. More would not fit into the 16 of AVX2, and would measure the cache.
_WIDTH = lanes(32 if WIDE_REGISTERS else 16)
_COUNTS_PER_BIN = 0.14


class Work(NamedTuple):
    """A call, the operations that its formula needs, and the bytes that it must move."""

    name: str
    run: Callable[[], object]
    operations: float
    traffic: float


@kernel
def _multiply_add(values: Array, rounds: int) -> None:
    """Multiply and add four vectors a round: enough chains to fill the arithmetic units."""
    a, b = load(values, 0, _WIDTH), load(values, 32, _WIDTH)
    c, d = load(values, 64, _WIDTH), load(values, 96, _WIDTH)
    offset, weight = a, values[0]
    for _ in range(rounds):
        a, b = plus(offset, times(weight, a)), plus(offset, times(weight, b))
        c, d = plus(offset, times(weight, c)), plus(offset, times(weight, d))
    store(values, 0, plus(plus(a, b), plus(c, d)))


def machine_limits(timer: Timer) -> tuple[float, float]:
    """Measure float32 operations per second in registers, and bytes per second in a copy."""
    threads, rounds = torch.get_num_threads(), 20_000_000

    def compute(start: int, stop: int) -> None:
        _multiply_add(np.full(128, 0.5, np.float32), rounds)

    operations = 8 * len(_WIDTH) * rounds * threads
    arithmetic = operations / timer(partial(in_chunks, compute, threads), 6)
    source, target = torch.ones(1 << 26), torch.ones(1 << 26)
    return arithmetic, 2 * source.nbytes / timer(partial(target.copy_, source), 4)


def projections() -> Iterator[Work]:
    projector, image = make_projector(MMR, MMR_GRID), textured_images(MMR_GRID.shape)
    lengths = projector(torch.ones(MMR_GRID.shape))
    steps = float((lengths[MMR.planes // 2].numpy() / abs(projector._rays.distance[:, 2:])).sum())
    # Each step interpolates one column, then adds two weighted voxels for each sinogram plane.
    operations, images = steps * (3 * MMR_GRID.shape[0] + 4 * MMR.planes), MMR.views * image.nbytes
    yield Work("mMR, forward", partial(projector, image), operations, images + lengths.nbytes)
    yield Work("mMR, back", partial(projector.H, lengths), operations, 2 * images + lengths.nbytes)
    counts = (torch.rand(lengths.shape) < _COUNTS_PER_BIN).numpy().astype(np.uint8)
    update = partial(PoissonGate(Gate(counts, MMR), MMR_GRID).expect_and_backproject, image)
    yield Work("mMR, EM update", update, 2 * operations, 3 * images + 18 * int(counts.sum()))

    flat, picture = make_projector(DERENZO, DERENZO_GRID), textured_images(DERENZO_GRID.shape)
    lengths = flat(torch.ones(DERENZO_GRID.shape))
    operations = 4 * float((lengths.numpy() / abs(flat._rays.distance[:, 2:])).sum())
    traffic = picture.nbytes + lengths.nbytes
    yield Work("2D, forward", partial(flat, picture), operations, traffic)
    yield Work("2D, back", partial(flat.H, lengths), operations, traffic)


def image_kernels() -> Iterator[Work]:
    image, voxels = textured_images((1, 1, *MMR_GRID.shape)), MMR_GRID.size
    knots = 6 * textured_images((1, 3, 4, 4, 4)) - 6
    field = functional.interpolate(knots, MMR_GRID.shape, mode="trilinear")
    # Seven interpolations of three operations, and three to place the voxel along each axis.
    yield Work("warp", partial(pull, image, field), 30 * voxels, 20 * voxels)
    yield Work("transposed warp", partial(push, image, field), 30 * voxels, 24 * voxels)
    yield Work("Jacobian", partial(jacobian_determinant, field), 35 * voxels, 16 * voxels)
    prior = partial(RelativeDifference(weights=image[0, 0]).derivatives, image[0, 0], MMR_GRID)
    yield Work("`rdp` prior", prior, 26 * 17 * voxels, 16 * voxels)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels", description=__doc__)
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    clock = time.process_time if parser.parse_args().cpu_time else time.perf_counter
    timer = partial(best_time, clock=clock)
    limits, rows = machine_limits(timer), []
    for work in (*projections(), *image_kernels()):
        seconds = timer(work.run, 4 if work.operations > 1e10 else 20)
        rates = work.operations / seconds, work.traffic / seconds
        shares = [f"{a / 1e9:.1f} ({a / b:.0%})" for a, b in zip(rates, limits, strict=True)]
        rows.append([work.name, f"{seconds * 1e3:.3g}", *shares])
    titles = f"useful GFLOP/s, of {limits[0] / 1e9:.0f}", f"GB/s, of {limits[1] / 1e9:.0f}"
    print_table([f"kernel, threads: {torch.get_num_threads()}", "ms", *titles], rows)


if __name__ == "__main__":
    main()
