"""Time the projectors beside libparallelproj and ASTRA."""

import argparse
import importlib.util
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks._projector_peers import Astra, Parallelproj
from benchmarks._tables import best_time, print_table
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.grid import Grid
from learned_motion.operators.projector import make_projector

Timer = Callable[..., float]

MMR = CylindricalGeometry(
    Scanner(64, 504, 328.0, 4.0625, depth_of_interaction=7.0, name="Siemens mMR"),
    tuple(Segment(11 * k - 5, 11 * k + 5, 137 - 22 * abs(k) if k else 127) for k in range(-5, 6)),
    views=252,
    bins=344,
)
MMR_GRID = MMR.centred_grid((127, 172, 172), (2.03125, 4.17252, 4.17252))
DERENZO = ParallelGeometry(tuple(np.arange(108) * np.pi / 108), 250, 1.086)
DERENZO_GRID = Grid((192, 192), (1.0, 1.0))
TOLERANCE = 0.005


def textured_images(shape: tuple[int, ...]) -> Tensor:
    """Return noise with no zero in it, so that no projector can skip anything."""
    return 0.5 + torch.rand(shape, generator=torch.Generator().manual_seed(0))


def agreement(name: str, ours: Tensor, theirs: Tensor) -> str:
    difference = float((ours - theirs).norm() / theirs.norm())
    if not difference <= TOLERANCE:
        raise SystemExit(f"{name} differs from the peer's by {difference:.2%}; no time compared.")
    return f"{difference:.3%}"


def beside_parallelproj(library: Path, views: int, whole: list[float], timer: Timer) -> None:
    chosen = np.arange(views) * MMR.views // views
    # At exactly 45 degrees Joseph's method may step along x or y, and rounding makes the choice.
    chosen += chosen % (MMR.views // 2) == MMR.views // 4
    image = textured_images(MMR_GRID.shape)
    ours = make_projector(MMR, MMR_GRID, chosen)
    peer = Parallelproj(library, MMR, MMR_GRID, chosen, image)
    sinogram = ours.forward(image)
    jobs = {
        "forward": (partial(ours.forward, image), peer.project),
        "back": (partial(ours.adjoint, sinogram), peer.back_project),
    }
    differences = [agreement(name, own(), other()) for name, (own, other) in jobs.items()]
    rows = []
    for (name, (own, other)), difference, seconds in zip(
        jobs.items(), differences, whole, strict=True
    ):
        own_time, peer_time = timer(own, 5), timer(other, 2)
        scaled = peer_time * MMR.views / views
        few = f"{own_time:.3f} s", f"{peer_time:.2f} s", f"{peer_time / own_time:.0f}"
        rows.append([name, difference, *few, f"{seconds:.2f} s", f"{scaled:.0f} s"])
    columns = [f"{views} views", "libparallelproj", "times faster"]
    print_table(
        ["mMR span 11", "difference", *columns, "252 views", "libparallelproj, scaled"], rows
    )


def beside_astra(timer: Timer) -> None:
    geometry, grid = DERENZO, DERENZO_GRID
    ours = make_projector(geometry, grid)
    rows = []
    for name, gates in (("four gates", 4), ("one gate", 1)):
        images = textured_images((gates, *grid.shape))
        peer = Astra(geometry, grid, images)
        peer.round_trip()
        sinograms, back = peer.results()
        differences = (
            agreement("forward", ours.forward(images), sinograms),
            agreement("back", ours.adjoint(sinograms), back),
        )
        own = timer(partial((ours.H @ ours).forward, images), 30)
        other = timer(peer.round_trip, 10)
        times_taken = f"{own * 1e3:.1f} ms", f"{other * 1e3:.0f} ms", f"{other / own:.1f}"
        rows.append([name, " / ".join(differences), *times_taken])
    title = "Derenzo size, forward and back, one thread"
    print_table([title, "difference", "time", "ASTRA", "times faster"], rows)


def fans_beside_astra(timer: Timer) -> None:
    """Time gates that each have their own irregular views, so that none shares any work."""
    random, rows = np.random.default_rng(0), []
    for gates, views, bins, size in ((4, 125, 350, 350), (6, 9, 280, 256)):
        grid = Grid((size, size), (44 / size, 44 / size))
        y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
        image = (1 - x**2 - y**2).clamp(min=0) ** 2 * (2 + torch.sin(7 * x + 3 * y))
        angles = np.sort(random.uniform(0, 2 * np.pi, (gates, views)))
        fans = [FanGeometry(tuple(each), bins, 70 / bins, 220, 132, 0.3) for each in angles]
        ours = [make_projector(fan, grid) for fan in fans]
        peers = [Astra(fan, grid, image[None]) for fan in fans]
        peers[0].round_trip()
        difference = agreement("fan", ours[0](image), peers[0].results()[0][0])
        own = sum(timer(partial(each.H @ each, image), 20) for each in ours)
        other = sum(timer(peer.round_trip, 3) for peer in peers)
        name = f"{gates} gates of {views} x {bins}, {size} x {size}"
        times_taken = f"{own * 1e3:.1f} ms", f"{other * 1e3:.0f} ms", f"{other / own:.1f}"
        rows.append([name, difference, *times_taken])
    title = "fan beams, forward and back, one thread"
    print_table([title, "difference, smooth image", "time", "ASTRA", "times faster"], rows)


def whole_sinogram(timer: Timer) -> list[float]:
    """Return the times of a whole projection, forward and back."""
    projector, image = make_projector(MMR, MMR_GRID), textured_images(MMR_GRID.shape)
    sinogram = projector.forward(image)
    return [timer(partial(projector.forward, image)), timer(partial(projector.adjoint, sinogram))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.projectors", description=__doc__)
    parser.add_argument("--parallelproj", type=Path, help="libparallelproj's OpenMP shared library")
    parser.add_argument("--views", type=int, default=12, help="views that both sides project")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    parser.add_argument("--only-2d", action="store_true", help="leave out the PET scanner")
    options = parser.parse_args()
    if options.parallelproj and not options.parallelproj.is_file():
        parser.error(f"--parallelproj must name the library's file, not {options.parallelproj}")
    if not 1 <= options.views <= MMR.views or options.threads < 1:
        parser.error(f"--views must be 1 to {MMR.views}, and --threads at least 1")
    timer = partial(best_time, clock=time.process_time if options.cpu_time else time.perf_counter)

    torch.set_num_threads(options.threads)
    if options.parallelproj and not options.only_2d:
        beside_parallelproj(options.parallelproj, options.views, whole_sinogram(timer), timer)
    elif not options.only_2d:
        print("libparallelproj was not compared: give --parallelproj.\n")
    torch.set_num_threads(1)  # ASTRA's CPU projector has no more.
    if importlib.util.find_spec("astra"):
        beside_astra(timer)
        fans_beside_astra(timer)
    else:
        print("ASTRA was not compared: install the `benchmarks` extra.")


if __name__ == "__main__":
    main()
