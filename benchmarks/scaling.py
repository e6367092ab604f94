"""How the whole job's CPU time and memory grow with gates, bins and voxels.

    python -m benchmarks.scaling [key=value ...] [--beside COMMAND]

A small torso scan goes through `learned-motion reconstruct`, and then the same with ten times the
gates, the bins or the voxels. The counts in each bin stay the same.
"""

import argparse
import math
import shlex
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks._tables import print_table
from benchmarks.clinical import own_program, run_job, simulated_study
from learned_motion.experiments.simulation_settings import SimulationSettings

_GATES = 3
_COUNTS_PER_BIN = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("keys", nargs="*", help="keys for the command, such as threads=2")
    parser.add_argument("--size", type=int, default=48, help="voxels across the usual image")
    parser.add_argument("--factors", type=int, nargs="+", default=[3, 10])
    parser.add_argument("--beside", type=shlex.split, help="the command of another installation")
    arguments = parser.parse_args()
    programs = [own_program(), *filter(None, [arguments.beside])]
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
            row = [name, gates, f"{bins:,}", f"{grid.size:,}"]
            for index, program in enumerate(programs):
                run = partial(run_job, study, folder / f"result{index}", arguments.keys, program)
                if not rows:  # Compile the kernels.
                    run()
                job = run()
                row += [f"{job.cpu_seconds:.1f}", f"{job.peak_memory_gb:.2f}"]
            rows.append(row)
    columns = ["CPU (s)", "peak memory (GB)", "the other's CPU (s)", "its memory (GB)"]
    columns = columns[: 2 * len(programs)]
    print_table(["scan", "gates", "bins a gate", "voxels", *columns], rows)


if __name__ == "__main__":
    main()
