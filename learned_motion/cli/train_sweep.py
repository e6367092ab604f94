"""`train --multirun`: every combination of the listed values, started by a Hydra launcher."""

import os
import traceback
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import submitit
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from submitit.core.utils import UncompletedJobError

from learned_motion.cli.sweep import combinations
from learned_motion.cli.sweep_table import SweepTable
from learned_motion.cli.train_job import Job
from learned_motion.core.errors import InputError, LearnedMotionError, SolverError
from learned_motion.training.launchers import launcher_rank
from learned_motion.training.plan import check_folder

_GO_ON = "The same command with resume=true goes on."
_QUIET = ("hydra.output_subdir=null", "hydra/hydra_logging=none", "hydra/job_logging=none")


def sweep(arguments: Sequence[str], for_hydra: Sequence[str]) -> None:
    """Train job `n` into `out/n`, and list what each reached in `out/sweep.csv`."""
    keys = dict(word.lstrip("+").partition("=")[::2] for word in for_hydra)
    tasks = keys.get("hydra.launcher.tasks_per_node", "1")
    if keys.get("hydra/launcher") == "submitit_local" and tasks != "1":
        raise InputError(f"Local tasks would not train together. Use trainer.devices={tasks}.")
    labels, commands = zip(*combinations(arguments), strict=True)
    jobs = [Job.of(command) for command in commands]
    out = jobs[0].out
    if "${" in str(out):
        raise InputError(f"Hydra's launchers would expand the '${{' in out={out}. Choose another.")
    for number, job in enumerate(jobs):
        job.config["out"] = str(out / str(number))
        check_folder(job.out, job.settings())
        if wandb := (job.config.get("logger") or {}).get("wandb"):
            wandb["group"] = wandb.get("group") or out.name
    table = SweepTable(out, labels, uuid.uuid4().hex)
    print(f"Starting {len(jobs)} job(s) in {out}.", flush=True)
    _launch([replace(job, launch=table.launch) for job in jobs], table, for_hydra)
    rows = table.save()
    for row in rows:
        outcome = row.get("error") or f"score {row['score']:.3f} at step {row['step']}"
        print(f"Job {row['job']} ({row['options']}): {outcome}")
    if failed := [str(row["job"]) for row in rows if "error" in row]:
        raise SolverError(f"Job {', '.join(failed)} of the sweep failed; see {table.path}.")


def _launch(jobs: list[Job], table: SweepTable, for_hydra: Sequence[str]) -> None:
    """Let Hydra sweep over the jobs' numbers, so that it never reads the user's own text."""
    folder = QuotedString(str(table.out), Quote.single).with_quotes()
    overrides = [f"+job=range({len(jobs)})", f"hydra.sweep.dir={folder}", "hydra.job.name=train"]
    earlier = _submissions(table.out)
    try:
        with hydra.initialize_config_module("learned_motion.conf", version_base="1.3"):
            engine = GlobalHydra.instance().hydra
            assert engine is not None
            task = partial(_run_job, jobs, table)
            engine.multirun(None, task, [*overrides, *_QUIET, *for_hydra], False)
    except (HydraException, OmegaConfBaseException) as error:
        reason = str(error).strip().splitlines()[0]
        raise InputError(f"Hydra cannot launch with {' '.join(for_hydra)}: {reason}") from None
    except RuntimeError as error:  # submitit's, when Slurm is missing, refuses or ends a job.
        if not (submitted := [it for it in _submissions(table.out) if it not in earlier]):
            raise SolverError(f"The launcher failed: {error}") from None
        # Hydra stops waiting at the first job that is ended, while the others go on.
        for number, logs in enumerate(submitted):
            state = _wait_for(logs, "hydra/launcher=submitit_local" in for_hydra)
            if table.outcome(number) is None:
                ended = f"Ended from outside ({state}); its log is in {logs}."
                table.record(number, {"error": f"{ended} {_GO_ON}"})


def _submissions(out: Path) -> list[Path]:
    """Return submitit's folder of each job, which is named by its id, in the order of the jobs."""
    files = out.glob(".submitit/*/*_submitted.pkl")
    ordered = sorted(files, key=lambda file: (file.stat().st_mtime, len(file.name), file.name))
    return [file.parent for file in ordered]


def _wait_for(logs: Path, local: bool) -> str:
    """Return how a job ends. A local job's id is that of its process."""
    if local:
        with suppress(ChildProcessError):
            os.waitpid(int(logs.name), 0)
        return "KILLED"
    job: submitit.Job[Any] = submitit.SlurmJob(logs.with_name("%j"), logs.name)
    job.wait()
    return job.state


def _run_job(jobs: list[Job], table: SweepTable, hydra_config: Any) -> None:
    outcome: dict[str, Any]
    try:
        trained = jobs[hydra_config.job].run()
        outcome = {"step": trained.step, **trained.metrics}
    except KeyboardInterrupt:
        if launcher_rank():  # A task that failed could make Slurm end rank 0 before it requeues.
            return
        raise
    except UncompletedJobError as error:
        outcome = {"error": f"{error} {_GO_ON} hydra.launcher.max_num_timeout=N requeues N times."}
    except Exception as error:  # One failure must not stop the other jobs.
        if not isinstance(error, LearnedMotionError):
            traceback.print_exc()
        outcome = {"error": str(error) or type(error).__name__}
    if os.environ.get("SLURM_PROCID", "0") == "0":
        table.record(hydra_config.job, outcome)
