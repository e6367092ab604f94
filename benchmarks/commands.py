"""Every command from start to exit, on a small and a large input, beside another installation.

    python -m benchmarks.commands [NAME ...] [--beside COMMAND] [--clinical FOLDER]

The inputs are the reference cases, and the scan that `benchmarks.clinical` keeps in FOLDER.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks._tables import print_table
from benchmarks.clinical import clinical_study, own_program, without_fields

_LUNG, _BRAIN = "{cases}/anatomy/lung_breath", "{cases}/anatomy/brain_structures"
_SLICE = "{cases}/anatomy/heart_slices/p004"
# `{NAME}` stands for the result of an earlier job.
JOBS = {
    "demo": "demo",
    "init": "init data={cases}/thorax/prompts_g*.hs",
    "init_mmr": "init data={clinical}/gate*.hs background={clinical}/background0.hs",
    "info": "info {cases}/derenzo/study.yaml",
    "info_events": "info {cases}/breathing_listmode/scan.petsird",
    "simulate": "simulate",
    "simulate_torso": "simulate phantom=torso",
    "project": "project image={cases}/geometry/span3_image.hv like={cases}/geometry/span3.hs",
    "project_mmr": "project image={clinical}/truth.nii.gz like={clinical}/gate0.hs",
    "derenzo": "reconstruct study={cases}/derenzo/study.yaml",
    "thorax": "reconstruct study={cases}/thorax/study.yaml",
    "mmr": "reconstruct study={clinical}/measured.yaml",
    "events": "reconstruct study={cases}/breathing_listmode/study.yaml",
    "dynamic_ct": "reconstruct study={cases}/dynamic_ct/study.yaml method=metamorphosis",
    "rat_lowdose": "reconstruct study={cases}/rat_lowdose/study.yaml method=lddmm",
    "register_slice": f"register moving={_SLICE}/moving.nii.gz fixed={_SLICE}/fixed.nii.gz",
    "register_brain": f"register moving={_BRAIN}/moving.nii.gz fixed={_BRAIN}/fixed.nii.gz",
    "warp_slice": f"warp result={{register_slice}} image={_SLICE}/moving_labels.nii.gz",
    "warp_brain": f"warp result={{register_brain}} image={_BRAIN}/moving_labels.nii.gz",
    "evaluate": "evaluate pairs={pairs}",
    "measure": "measure image={events} regions={cases}/breathing_listmode/regions.nii.gz",
    "train": "train trainer.max_steps=20 validation.reconstructions=0 validation.batches=2",
    "reproduce": "reproduce paper=chen2019 experiments=stars quick=true",
}
_OUTPUTS = {"init": ".yaml", "warp": ".nii.gz", "measure": ".csv"}


def timed(program: list[str], name: str, places: dict[str, Path]) -> tuple[float, float] | None:
    """Return a job's seconds and peak memory in GB, or None if the program refuses it."""
    command, *keys = (word.format(**places) for word in JOBS[name].split())
    out = Path(f"{places[name]}{_OUTPUTS.get(command, '')}")
    shutil.rmtree(out) if out.is_dir() else out.unlink(missing_ok=True)
    words = [*program, command, *keys, *([] if command == "info" else [f"out={out}"])]
    start = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, cwd=out.parent)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return None if process.returncode else (time.perf_counter() - start, peak)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {', '.join(JOBS)}")
    parser.add_argument("--cases", type=Path, default=os.environ.get("LEARNED_MOTION_CASES"))
    parser.add_argument("--clinical", type=Path, help="without it, the mMR's jobs are left out")
    parser.add_argument("--beside", type=shlex.split, help="another installation's command")
    parser.add_argument("--repeats", type=int, default=3, help="of which the median counts")
    options = parser.parse_args()
    if options.cases is None or not set(options.names) <= set(JOBS):
        parser.error(f"give --cases or LEARNED_MOTION_CASES, and names of: {', '.join(JOBS)}")
    if options.clinical:
        without_fields(clinical_study(options.clinical))
    programs, rows = [own_program(), *([options.beside] if options.beside else [])], []
    with TemporaryDirectory() as folder:
        inputs = {"cases": options.cases.absolute(), "pairs": Path(folder, "pairs.csv")}
        inputs |= {"clinical": options.clinical.absolute()} if options.clinical else {}
        lung = sorted(Path(_LUNG.format(**inputs)).iterdir())
        heading = ",".join(path.name.split(".")[0] for path in lung)
        inputs["pairs"].write_text(f"{heading}\n{','.join(map(str, lung))}\n")
        places = [
            inputs | {name: Path(folder, f"{name}{side}") for name in JOBS}
            for side in range(len(programs))
        ]
        for name in options.names or JOBS:
            if "{clinical}" in JOBS[name] and not options.clinical:
                continue
            turns = [
                [timed(program, name, own) for program, own in zip(programs, places, strict=True)]
                for _ in range(options.repeats)
            ]
            rows.append([f"`{name}`"])
            for runs in zip(*turns, strict=True):
                figures = [] if None in runs else map(median, zip(*runs, strict=True))
                rows[-1] += [f"{figure:.1f}" for figure in figures] or ["refused", ""]
    print_table(["job", "seconds", "GB", "the other's seconds", "its GB"][: len(rows[0])], rows)


if __name__ == "__main__":
    main()
