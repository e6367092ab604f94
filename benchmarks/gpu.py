"""Hold a card's kernel, jobs and training against the CPU's, time them, and profile a job."""

import argparse
import cProfile
import csv
import importlib.util
import pstats
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import learned_motion as lm
from benchmarks._projector_peers import line_ends
from benchmarks._tables import best_time, print_table
from benchmarks.clinical import COUNTS_PER_GATE, GATES
from benchmarks.events import GRID
from benchmarks.list_mode_growth import repeated
from benchmarks.projectors import MMR, MMR_GRID, TOLERANCE, textured_images
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.ordering import cache_order
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.tof_sinograms import TofGeometry
from learned_motion.cli.main import main as command
from learned_motion.core.linear import LinearOperator
from learned_motion.experiments.listmode.files import write_list_mode_simulation
from learned_motion.experiments.listmode.simulation import ListModeSimulation, simulate_events
from learned_motion.io.study.writer import save_study
from learned_motion.networks.weights import load_weights, shipped_for
from learned_motion.solvers.devices import checked_device, device_name
from learned_motion.training.losses import loss_terms
from learned_motion.training.series_samples import GeneratedSeries
from learned_motion.training.settings import LossSettings

KERNEL_LIMIT, JOB_LIMIT = 1e-4, 0.01


@dataclass(frozen=True)
class Sizes:
    """The timed scans, and the `small` ones that the CPU does too."""

    scanner: CylindricalGeometry = MMR
    grid: lm.Grid = MMR_GRID
    gates: int = GATES
    counts: float = COUNTS_PER_GATE
    event_grid: lm.Grid = GRID
    event_size: int = 96  # 300,000 voxels, as in the reference case.
    events: float = 2.5e6
    repeats: int = 5  # Tracking all 12.5 million would take minutes.
    small: int = 32
    small_events: float = 4e5
    keys: tuple[tuple[str, object], ...] = ()
    steps: int = 25  # Timed, after as many to warm up.
    sample: tuple[int, ...] = (36, 60, 60)  # As in the recipe.
    precisions: tuple[str, ...] = ("32-true", "bf16-mixed")
    training_keys: tuple[str, ...] = ()


def difference(ours: Tensor, theirs: Tensor) -> float:
    return float((ours.cpu().double() - theirs.cpu()).norm() / theirs.double().norm())


def kernels(device: str, sizes: Sizes, scanner: CrystalScanner, events: Events) -> bool:
    angles, grid = tuple(np.linspace(0, 6, 50)), sizes.grid
    flat, views = lm.Grid(grid.shape[1:], (1.0, 1.0)), np.arange(4) * sizes.scanner.views // 4
    timed = TofGeometry(**vars(sizes.scanner), tof_bins=3, tof_bin_size=90.0, tof_fwhm=60.0)
    projectors = {
        "parallel beams": lm.ParallelGeometry(angles, 200, 1.1).projector(flat),
        "fan beams": lm.FanGeometry(angles, 200, 1.6, 400.0, 200.0).projector(flat),
        "PET sinograms": sizes.scanner.projector(grid).only_views(views),
        "PET sinograms, time of flight": timed.projector(grid).only_views(views[[0, 2]] + 1),
        "events": EventProjector(scanner, events, sizes.event_grid, tof=False),
        "events, time of flight": EventProjector(scanner, events, sizes.event_grid),
    }
    errors = {}
    for name, projector in projectors.items():
        image, values = map(textured_images, (projector.domain_shape, projector.range_shape))
        forward, back = projector(image.to(device)).cpu(), projector.H(values.to(device)).cpu()
        products = (forward.double() * values).sum(), (back.double() * image).sum()
        pairs = (forward, projector(image)), (back, projector.H(values)), products
        errors[name] = [difference(*pair) for pair in pairs]
    rows = [[name, *(f"{each:.1e}" for each in row)] for name, row in errors.items()]
    print_table(
        [f"against the CPU, at most {KERNEL_LIMIT}", "forward", "back", "dot product"], rows
    )
    return all(each <= KERNEL_LIMIT for row in errors.values() for each in row)


def small_jobs(sizes: Sizes) -> Iterator[tuple[str, Callable[[str], Tensor]]]:
    def job(study: object, method: str = "mmlem", **keys: object) -> Callable[[str], Tensor]:
        return lambda device: lm.reconstruct(study, method, device=device, **keys).gates

    events = simulate_events(size=sizes.small, counts=sizes.small_events, ct_amplitude=1.5)
    torso = lm.simulate("torso", size=sizes.small, gates=3)
    fan = lm.simulate("derenzo", geometry="fan", size=sizes.small, gates=2).study
    series = lm.Image(torso.truth, torso.study.grid)
    yield "events", job(events.study)
    yield "3D sinograms", job(torso.study)
    yield "fan beams, mlem", job(fan, "mlem")
    yield "fan beams, lddmm", job(fan, "lddmm", iterations=5)
    yield "fan beams, fbp", job(fan, "fbp")
    yield "register", lambda device: lm.register(images=series, device=device).warped.values


def jobs(device: str, sizes: Sizes) -> bool:
    errors = {name: difference(job(device), job("cpu")) for name, job in small_jobs(sizes)}
    rows = [[name, f"{error:.3%}"] for name, error in errors.items()]
    print_table(["whole job", f"NRMSE against the CPU's, at most {JOB_LIMIT:.0%}"], rows)
    return all(error <= JOB_LIMIT for error in errors.values())


def seconds(work: Callable[[], Tensor]) -> float:
    """Reading one number of the result waits for the card."""
    work()
    return best_time(lambda: (result := work())[(0,) * result.ndim].item(), 5)


def peer_calls(
    name: str, ends: np.ndarray, image: Tensor, corner: np.ndarray, grid: lm.Grid, *timing: object
) -> tuple[Callable[[], Tensor], Callable[[], Tensor]]:
    """Return libparallelproj's forward and back projection, with z innermost as it prefers."""
    import parallelproj_core

    start, end = torch.from_numpy(np.ascontiguousarray(ends, np.float32)).to(image.device)
    origin, spacing = (image.new_tensor(np.roll(each, -1)) for each in (corner, grid.spacing))
    columns, values = image.permute(1, 2, 0).contiguous(), image.new_zeros(start.shape[:-1])

    def call(way: str, voxels: Tensor) -> Tensor:
        function = getattr(parallelproj_core, f"{name}_{way}")
        function(start, end, voxels, origin, spacing, values, *timing)
        return values if way == "fwd" else voxels.permute(2, 0, 1)

    return partial(call, "fwd", columns), lambda: call("back", torch.zeros_like(columns))


def projectors(device: str, sizes: Sizes, scanner: CrystalScanner, events: Events) -> None:
    """Both sides get sorted events, and the peer gets its line ends beforehand."""
    geometry, grid, tof = sizes.scanner, sizes.grid, scanner.tof
    events = events[cache_order(scanner, events)]
    # At exactly 45 degrees Joseph's method may step along x or y, and rounding makes the choice.
    views = np.setdiff1d(np.arange(0, geometry.views, 4), np.array([1, 3]) * geometry.views // 4)
    ours: dict[str, LinearOperator] = {
        "events with time of flight": EventProjector(scanner, events, sizes.event_grid),
        f"{len(views)} views of the sinogram": geometry.projector(grid).only_views(views),
    }
    rows = []
    for name, projector in ours.items():
        image = textured_images(projector.domain_shape).to(device)
        values, theirs = projector(image), (None, None)
        if importlib.util.find_spec("parallelproj_core") and values.ndim > 1:
            ends = line_ends(geometry, views)
            forward, back = peer_calls("joseph3d", ends, image, geometry.first_voxel(grid), grid)
            theirs = (lambda call=forward: call().permute(2, 0, 1)), back
        elif importlib.util.find_spec("parallelproj_core"):
            ends = np.roll(scanner.positions, -1, 1)[np.stack([events.first, events.second])]
            sigma, offset = image.new_tensor([[tof.sigmas[0]], [tof.centres.mean()]])
            bins = torch.from_numpy(events.tof.astype(np.int16)).to(device)
            place = image, sizes.event_grid.origin, sizes.event_grid
            timing = float(tof.widths[0]), sigma.clone(), offset.clone(), bins, len(tof)
            theirs = peer_calls("joseph3d_tof_lm", ends, *place, *timing)
        works = {"forward": partial(projector, image), "back": partial(projector.H, values)}
        for (way, work), peer in zip(works.items(), theirs, strict=True):
            own = seconds(work)
            rows.append([f"{name}, {way}", f"{values.numel() / own / 1e6:.4g}", "", ""])
            if peer is not None:
                apart = difference(work()[1:-1], peer()[1:-1].cpu())  # The end planes differ.
                ratio = f"{seconds(peer) / own:.2f}" if apart <= TOLERANCE else "not compared"
                rows[-1][2:] = f"{apart:.3%}", ratio
    columns = ["million lines/s", "difference from libparallelproj", "times as fast (goal: 2)"]
    print_table(["projection", *columns], rows)


def from_files(device: str, sizes: Sizes, scan: ListModeSimulation, folder: Path) -> None:
    listed = scan.study.scan
    prompts, delayeds = (repeated(it, sizes.repeats) for it in (listed.prompts, listed.delayeds))
    study = replace(scan.study, scan=replace(listed, prompts=prompts, delayeds=delayeds))
    origins = scan.origins.repeat(sizes.repeats)
    write_list_mode_simulation(replace(scan, study=study, origins=origins), folder / "events")
    options = {"gates": sizes.gates, "counts": sizes.counts, "background": 0.4}
    gated = lm.simulate("torso", geometry=sizes.scanner, grid=sizes.grid, **options).study
    save_study(gated, folder / "gates")

    def run(name: str) -> None:
        keys = [f"study={folder / name}/study.yaml", f"out={folder}/out", "overwrite=true"]
        keys += [f"{key}={value}" for key, value in (("device", device), *sizes.keys)]
        if command(["reconstruct", *keys]):
            raise SystemExit(f"The reconstruction of the {name} failed.")

    titles = {"events": f"{len(prompts):,} events", "gates": f"{sizes.gates} gates of sinograms"}
    times, rows = {}, []
    for name, title in titles.items():
        times[name], peak = best_time(partial(run, name), 1), ""
        if device.startswith("cuda"):
            peak = f"{torch.cuda.max_memory_reserved(device) / 1e9:.1f}"
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats(device)
        rows.append([title, f"{times[name]:.1f}", peak])
    print_table(["files to report, without imports", "seconds (goal: 15)", "GB on the card"], rows)
    slowest = max(times, key=times.__getitem__)
    with cProfile.Profile() as profile:
        run(slowest)
    print(f"{titles[slowest]}. The card's time shows where the host next waits for it.")
    pstats.Stats(profile).sort_stats("cumulative").print_stats("learned_motion", 40)


def step_loss(device: str, sizes: Sizes) -> float:
    """Return the shipped network's loss on a batch from the CPU, as a card draws other noise."""
    source, rngs = GeneratedSeries(sizes.sample, paired_share=1), np.random.default_rng(0).spawn(2)
    batch = source.batch([source[[seed]] for seed in range(2)], rngs)
    batch = batch._make(half._make(part.to(device) for part in half) for half in batch)
    network = load_weights(shipped_for("series", 3)).train().to(device)
    torch.manual_seed(0)
    return sum(loss_terms(network, batch, LossSettings(supervised=1)).values()).item()


def training(device: str, sizes: Sizes, folder: Path) -> bool:
    """Lightning takes the first card, whichever the other tables use."""

    def pace(accelerator: str, precision: str) -> tuple[float, float]:
        keys = ["experiment=series_3d", f"out={folder}/run", "overwrite=true"]
        keys += [f"trainer.max_steps={2 * sizes.steps}", f"trainer.log_every={sizes.steps}"]
        keys += [f"trainer.accelerator={accelerator}", f"trainer.precision={precision}"]
        keys += [f"data.shape={list(sizes.sample)}", "validation.batches=1", *sizes.training_keys]
        if command(["train", *keys]):
            raise SystemExit(f"The training on the {accelerator} failed.")
        with (folder / "run/metrics.csv").open() as file:
            points = [
                (row["train/seconds"], row["train/data_wait"]) for row in csv.DictReader(file)
            ]
        (start, early), (end, whole) = np.array(points, float)
        return sizes.steps / (end - start), (end * whole - start * early) / (end - start)

    threads = torch.get_num_threads()
    torch.set_num_threads(min(threads, 2))
    paces = {f"CPU, {torch.get_num_threads()} threads": (slow := pace("cpu", "32-true"))}
    torch.set_num_threads(threads)
    paces |= {f"card, {precision}": pace("gpu", precision) for precision in sizes.precisions}
    rows = [
        [name, f"{rate:.3g}", f"{rate / slow[0]:.1f}", f"{waiting:.0%}", ""]
        for name, (rate, waiting) in paces.items()
    ]
    # The loss is a logarithm, so a difference of 0.01 is one per cent of the error.
    local, remote = step_loss("cpu", sizes), step_loss(device, sizes)
    rows[0][-1], rows[1][-1] = f"{local:.4f}", f"{remote:.4f}"
    columns = ["steps/s", "times as fast (goal: 30)", "waiting for samples"]
    print_table(["the 3D recipe", *columns, f"loss of a step, within {JOB_LIMIT}"], rows)
    return abs(remote - local) <= JOB_LIMIT


def check(device: str, sizes: Sizes) -> bool:
    """Print all tables, and tell whether the card agrees with the CPU."""
    print(f"{device_name(device)}, torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    scan = simulate_events(size=sizes.event_size, counts=sizes.events, ct_amplitude=1.5)
    lines = scan.study.scan.scanner, scan.study.scan.prompts.events
    agrees = kernels(device, sizes, *lines) & jobs(device, sizes)
    projectors(device, sizes, *lines)
    with tempfile.TemporaryDirectory() as folder:
        from_files(device, sizes, scan, Path(folder))
        return training(device, sizes, Path(folder)) and agrees


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", default="cuda")
    try:
        device, start = checked_device(parser.parse_args().device), time.perf_counter()
    except ValueError as error:
        raise SystemExit(f"There is no card to run on: {error}.") from None
    if not check(device, Sizes()):
        raise SystemExit("The card differs from the CPU; see the tables with limits.")
    print(f"The card agrees with the CPU. All this took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
