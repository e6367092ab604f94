"""`learned-motion reproduce`."""

from pathlib import Path
from typing import Any

from learned_motion.cli.config import compose, save_config
from learned_motion.cli.keys.reproduce import Keys
from learned_motion.cli.resuming import state_folder
from learned_motion.experiments.papers import write_up
from learned_motion.experiments.papers.bench import Bench, Outcome
from learned_motion.experiments.papers.catalogue import choose
from learned_motion.experiments.papers.store import SUFFIX, Store
from learned_motion.io.results.folder import check_output, output_folder
from learned_motion.training.run_logging import check_loggers, log_run


def run(arguments: list[str]) -> None:
    options = compose("reproduce", arguments)
    keys = Keys.parse(options)
    names = [keys.experiments] if isinstance(keys.experiments, str) else keys.experiments or []
    paper = choose(keys.paper, names)
    out = keys.out or Path("outputs", keys.paper)
    pictures = [f"{name}.png" for name in paper.experiments]
    loggers = options.get("logger") or {}
    check_loggers(loggers)
    check_output(out, keys.overwrite, (write_up.TABLES, write_up.RECORD, "config.yaml", *pictures))

    with state_folder(out, f"*{SUFFIX}") as state:
        bench = Bench(keys.seed, keys.quick, keys.size, keys.start, Store(state, keys.resume))
        print(write_up.introduction(paper, bench), flush=True)
        outcomes = {}
        for name, experiment in paper.experiments.items():
            outcomes[name] = experiment(bench)
            print(write_up.table(name, outcomes[name]), flush=True)
        logged = _for_loggers(outcomes)
        with output_folder(out, keys.overwrite) as folder:
            write_up.write_up(paper, bench, outcomes, folder)
            save_config(options | {"out": str(out.absolute())}, folder / "config.yaml")
            log_run([name for name in loggers if name != "wandb"], folder, options, **logged)
    if "wandb" in loggers:  # Only now, because it prints where its files lie.
        log_run({"wandb": loggers["wandb"]}, out, options, **logged)
    print(f"Wrote the tables and pictures to {out}.")


def _for_loggers(outcomes: dict[str, Outcome]) -> dict[str, Any]:
    """Return each figure's mean over the gates, the curves, and the first frame of each series."""
    named = outcomes.items()
    return {
        "metrics": {
            f"{name}/{row.run}/{row.quantity}": sum(row.here) / len(row.here)
            for name, outcome in named
            for row in outcome.rows
        },
        "curves": {f"{n}/{run}/objective": c for n, o in named for run, c in o.curves.items()},
        "images": {f"{n}/{run}": series[0] for n, o in named for run, series in o.pictures.items()},
    }
