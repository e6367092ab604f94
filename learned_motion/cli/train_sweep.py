"""`train --multirun`: every combination of the listed values, started by a Hydra launcher."""

import csv
import itertools
import os
import traceback
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from learned_motion.cli.train_job import Job
from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError, LearnedMotionError, SolverError
from learned_motion.training.plan import check_folder

_MOST_JOBS = 1000
_QUIET = ("hydra.output_subdir=null", "hydra/hydra_logging=none", "hydra/job_logging=none")


def sweep(arguments: Sequence[str], for_hydra: Sequence[str]) -> None:
    """Train job `n` into `out/n`, and list what each reached in `out/sweep.csv`."""
    choices = [_choices(argument) for argument in arguments]
    commands = list(itertools.islice(itertools.product(*choices), _MOST_JOBS + 1))
    if len(commands) > _MOST_JOBS:
        raise InputError(f"This sweep has more than {_MOST_JOBS} jobs. List fewer values.")
    jobs = [Job.of(command) for command in commands]
    out = jobs[0].out
    if "${" in str(out):
        raise InputError(f"Hydra's launchers would expand the '${{' in out={out}. Choose another.")
    for number, job in enumerate(jobs):
        job.config["out"] = str(out / str(number))
        check_folder(job.out, job.settings())
        if wandb := (job.config.get("logger") or {}).get("wandb"):
            wandb["group"] = wandb.get("group") or out.name
    labels = [
        " ".join(word for word, listed in zip(command, choices, strict=True) if len(listed) > 1)
        for command in commands
    ]
    print(f"Starting {len(jobs)} job(s) in {out}.", flush=True)
    outcomes = _launch(jobs, out, for_hydra)
    rows = [{"job": n, "options": labels[n], **outcome} for n, outcome in enumerate(outcomes)]
    _save_table(rows, out / "sweep.csv")
    for row in rows:
        outcome = row.get("error") or f"score {row['score']:.3f} at step {row['step']}"
        print(f"Job {row['job']} ({row['options']}): {outcome}")
    if failed := [str(row["job"]) for row in rows if "error" in row]:
        raise SolverError(f"Job {', '.join(failed)} of the sweep failed; see {out / 'sweep.csv'}.")


def _choices(argument: str) -> list[str]:
    """Expand `key=a,b` or `key=range(3)`. Anything else, and any existing path, stands as it is."""
    key, _, text = argument.partition("=")
    if key == "out" or os.path.lexists(text):
        return [argument]
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
        if override.is_sweep_override():
            values = itertools.islice(override.sweep_string_iterator(), _MOST_JOBS + 1)
            return [f"{key}={value}" for value in values] or [argument]
    except HydraException:
        pass
    return [argument]


def _launch(jobs: list[Job], out: Path, for_hydra: Sequence[str]) -> list[dict[str, Any]]:
    """Let Hydra sweep over the jobs' numbers, so that it never reads the user's own text."""
    folder = QuotedString(str(out), Quote.single).with_quotes()
    overrides = [f"+job=range({len(jobs)})", f"hydra.sweep.dir={folder}", "hydra.job.name=train"]
    try:
        with hydra.initialize_config_module("learned_motion.conf", version_base="1.3"):
            engine = GlobalHydra.instance().hydra
            assert engine is not None
            task = partial(_run_job, jobs)
            batches = engine.multirun(None, task, [*overrides, *_QUIET, *for_hydra], False)
    except (HydraException, OmegaConfBaseException) as error:
        reason = str(error).strip().splitlines()[0]
        raise InputError(f"Hydra cannot launch with {' '.join(for_hydra)}: {reason}") from None
    except RuntimeError as error:  # submitit's, when Slurm is missing, refuses or ends a job.
        raise SolverError(f"The launcher failed: {error}") from None
    return [result.return_value for batch in batches for result in batch]


def _run_job(jobs: list[Job], hydra_config: Any) -> dict[str, Any]:
    try:
        trained = jobs[hydra_config.job].run()
    except Exception as error:  # One failure must not cost the other jobs their table.
        if not isinstance(error, LearnedMotionError):
            traceback.print_exc()
        return {"error": str(error) or type(error).__name__}
    return {"step": trained.step, **trained.metrics}


def _save_table(rows: list[dict[str, Any]], path: Path) -> None:
    with atomic_file(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
