"""A clinical scan from files to report, through the installed command.

    python -m benchmarks.clinical FOLDER [key=value ...]

The first run simulates eight gates of a Siemens mMR at span 11 into FOLDER (3 GB). Later runs
reuse them. Any further keys go to `learned-motion reconstruct`.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from benchmarks._tables import print_table
from benchmarks.projectors import MMR, MMR_GRID
from learned_motion.core.image import Image
from learned_motion.experiments.metrics import hot, nrmse
from learned_motion.experiments.simulation import simulate
from learned_motion.io.formats.images import load_image
from learned_motion.io.formats.nifti import save_image
from learned_motion.io.study.file import load_study
from learned_motion.io.study.writer import save_study
from learned_motion.solvers.em.memory import estimate_memory_gb
from learned_motion.solvers.em.subsets import count_subsets
from learned_motion.solvers.ranks import Ranks

GATES = 8
COUNTS_PER_GATE = 1e7


@dataclass(frozen=True)
class Job:
    """One finished command: its seconds, its peak memory, and the solver's own details."""

    seconds: float
    peak_memory_gb: float
    details: dict[str, Any]


def write_simulation(folder: Path, options: dict[str, Any]) -> None:
    """Write a breathing torso's study with its true fields, and the reference's `truth.nii.gz`."""
    simulation = simulate("torso", **options)
    study = simulation.study_with_motion
    save_image(Image(simulation.truth[0], study.grid), folder / "truth.nii.gz")
    save_study(study, folder)


def simulated_study(folder: Path, **options: Any) -> Path:
    """Return the study in `folder`, simulating it first unless it is there."""
    if not (folder / "study.yaml").exists():
        # In a process of its own, since a command starts out with its parent's peak memory.
        with get_context("spawn").Pool(1) as pool:
            pool.apply(write_simulation, (folder, options))
    return folder / "study.yaml"


def clinical_study(folder: Path) -> Path:
    options = {"gates": GATES, "counts": COUNTS_PER_GATE, "background": 0.4}
    return simulated_study(folder, geometry=MMR, grid=MMR_GRID, **options)


def run_job(study: Path, out: Path, keys: list[str]) -> Job:
    command = [Path(sys.executable).with_name("learned-motion"), "reconstruct"]
    start = time.perf_counter()
    process = subprocess.Popen(
        [*command, f"study={study}", f"out={out}", "overwrite=true", *keys], stdout=sys.stderr
    )
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"The reconstruction of {study} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Job(seconds, peak, json.loads((out / "result.json").read_text())["details"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the simulated scan is kept")
    parser.add_argument("keys", nargs="*", help="keys for the command, such as threads=2")
    arguments = parser.parse_args()
    path, out = clinical_study(arguments.folder), arguments.folder / "result"
    job = run_job(path, out, arguments.keys)
    stages, peaks = job.details["seconds"], job.details["peak_memory_gb"]
    rows = [[name, f"{seconds:.0f}", f"{peaks[name]:.1f}"] for name, seconds in stages.items()]
    rest = job.seconds - sum(stages.values())
    rows.append(["start-up, checks, files and report", f"{rest:.0f}", ""])
    rows.append(["**whole job**", f"**{job.seconds:.0f}**", f"**{job.peak_memory_gb:.1f}**"])
    print_table(["stage", "seconds", "peak memory so far (GB)"], rows)
    study = load_study(path)
    estimate = estimate_memory_gb(study, count_subsets(study), Ranks())
    print(f"The estimate of the memory was {estimate:.1f} GB.")
    image = load_image(out / "image.nii.gz").values
    truth = load_image(arguments.folder / "truth.nii.gz").values
    print(f"Against the truth: NRMSE {nrmse(image, truth):.3f}, hot {hot(image, truth):.2f}.")


if __name__ == "__main__":
    main()
