"""How the whole job's time and memory grow with gates, bins and voxels.

    python -m benchmarks.scaling [key=value ...]

A small torso scan goes through `learned-motion reconstruct`, and then the same with ten times the
gates, the bins or the voxels. The counts in each bin stay the same.
"""

import argparse
import math
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks._tables import print_table
from benchmarks.clinical import run_job, simulated_study
from learned_motion.experiments.simulation_settings import SimulationSettings

_GATES = 3
_COUNTS_PER_BIN = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("keys", nargs="*", help="keys for the command, such as threads=2")
    parser.add_argument("--size", type=int, default=48, help="voxels across the usual image")
    parser.add_argument("--factors", type=int, nargs="+", default=[3, 10])
    arguments = parser.parse_args()
    geometry, grid = SimulationSettings(phantom="torso", size=arguments.size).scanner()
    scans = {"usual": (_GATES, geometry, grid)}
    for factor in arguments.factors:
        scans[f"gates x {factor}"] = _GATES * factor, geometry, grid
    for factor in arguments.factors:
        detectors = geometry.scanner.detectors_per_ring * factor
        scanner = replace(geometry.scanner, detectors_per_ring=detectors)
        more_views = replace(geometry, scanner=scanner, views=geometry.views * factor)
        scans[f"bins x {factor}"] = _GATES, more_views, grid
    for factor in arguments.factors:
        finer = [round(size * math.sqrt(factor)) for size in grid.shape[1:]]
        scans[f"voxels x {factor}"] = _GATES, geometry, grid.with_shape((grid.shape[0], *finer))

    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, (gates, geometry, grid) in scans.items():
            folder, bins = Path(scratch, name), math.prod(geometry.sinogram_shape(grid))
            options = {"gates": gates, "counts": _COUNTS_PER_BIN * bins}
            study = simulated_study(folder, geometry=geometry, grid=grid, **options)
            if not rows:  # Compile the kernels.
                run_job(study, folder / "result", arguments.keys)
            job = run_job(study, folder / "result", arguments.keys)
            stages = job.details["seconds"]
            times = [stages["motion"], stages["image"], job.seconds]
            sizes = [gates, f"{bins:,}", f"{grid.size:,}"]
            rows.append([name, *sizes, *(f"{t:.1f}" for t in times), f"{job.peak_memory_gb:.2f}"])
    columns = ["motion (s)", "image (s)", "whole job (s)", "peak memory (GB)"]
    print_table(["scan", "gates", "bins a gate", "voxels", *columns], rows)


if __name__ == "__main__":
    main()
