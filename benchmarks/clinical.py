"""A clinical scan from files to report.

    python -m benchmarks.clinical FOLDER [key=value ...] [--ranks N | --program COMMAND]

The first run simulates eight gates of a Siemens mMR at span 11 into FOLDER (3 GB). Later runs
reuse them. Any further keys go to `learned-motion reconstruct`.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import yaml

from benchmarks._tables import print_table
from benchmarks.projectors import MMR, MMR_GRID
from learned_motion.core.image import Image
from learned_motion.experiments.metrics import hot, nrmse
from learned_motion.experiments.simulation import simulate
from learned_motion.io.formats.images import load_image
from learned_motion.io.formats.nifti import save_image
from learned_motion.io.study.writer import save_study

GATES = 8
COUNTS_PER_GATE = 1e7


@dataclass(frozen=True)
class Job:
    """One finished command: its seconds, its peak memory, and the solver's own details."""

    seconds: float
    cpu_seconds: float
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


def without_fields(study: Path) -> Path:
    """Return a copy of a study file that lacks the true motion, as a user's does."""
    keys = yaml.safe_load(study.read_text())
    for gate in keys["gates"]:
        gate.pop("motion", None)
    copy = study.with_name("measured.yaml")
    copy.write_text(yaml.safe_dump(keys))
    return copy


def own_program(ranks: int = 1) -> list[str]:
    """Return the words that start this installation, under `torchrun` for several ranks."""
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", "--rdzv-backend=c10d"]
    torchrun += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return [sys.executable, *(torchrun if ranks > 1 else ()), "-m", "learned_motion"]


def run_job(study: Path, out: Path, keys: list[str], program: list[str] | None = None) -> Job:
    command = [*(program or own_program()), "reconstruct"]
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
    details = json.loads((out / "result.json").read_text())["details"]
    return Job(seconds, usage.ru_utime + usage.ru_stime, peak, details)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the simulated scan is kept")
    parser.add_argument("keys", nargs="*", help="keys for the command, such as threads=2")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--ranks", type=int, default=1, help="processes on this machine")
    choice.add_argument("--program", type=shlex.split, help="the command of another installation")
    arguments = parser.parse_args()
    path, out = without_fields(clinical_study(arguments.folder)), arguments.folder / "result"
    job = run_job(path, out, arguments.keys, arguments.program or own_program(arguments.ranks))
    stages, peaks = job.details["seconds"], job.details["peak_memory_gb"]
    rows = [[name, f"{seconds:.0f}", f"{peaks[name]:.1f}"] for name, seconds in stages.items()]
    rest = job.seconds - sum(stages.values())
    rows.append(["start-up, checks, files and report", f"{rest:.0f}", ""])
    rows.append(["**whole job**", f"**{job.seconds:.0f}**", f"**{job.peak_memory_gb:.1f}**"])
    print_table(["stage", "seconds", "peak memory so far (GB)"], rows)
    image = load_image(out / "image.nii.gz").values
    truth = load_image(arguments.folder / "truth.nii.gz").values
    print(f"Against the truth: NRMSE {nrmse(image, truth):.3f}, hot {hot(image, truth):.3f}.")


if __name__ == "__main__":
    main()
