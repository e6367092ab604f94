"""`--multirun`: one job for every combination of the listed values."""

import os
from collections.abc import Callable, Sequence
from itertools import islice, product
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from learned_motion.cli.config import compose
from learned_motion.core.errors import InputError, LearnedMotionError, SolverError

_MOST_JOBS = 1000


def combinations(arguments: Sequence[str]) -> list[tuple[str, Sequence[str]]]:
    """Return what tells each job from the others, and all its arguments."""
    choices = [_choices(argument) for argument in arguments]
    commands = list(islice(product(*choices), _MOST_JOBS + 1))
    if len(commands) > _MOST_JOBS:
        raise InputError(f"This sweep has more than {_MOST_JOBS} jobs. List fewer values.")
    swept = [at for at, listed in enumerate(choices) if len(listed) > 1]
    return [(" ".join(command[at] for at in swept), command) for command in commands]


def run_in_turn(name: str, run: Callable[[list[str]], None], arguments: Sequence[str]) -> None:
    """Check the keys of all jobs, and then run job `n` into `out/n`. A failure stops no other."""
    jobs, failures = combinations(arguments), []
    out, *_ = [compose(name, command).get("out") for _, command in jobs]
    if out is None or name == "init":
        raise InputError("--multirun needs a command that writes a folder, and its out=.")
    for number, (label, command) in enumerate(jobs):
        print(f"Job {number}: {label}", flush=True)
        try:
            run([*command, f"out={Path(out, str(number))}"])
        except LearnedMotionError as error:
            failures.append(f"Job {number} ({label}): {error}")
    if failures:
        raise SolverError("\n".join([f"{len(failures)} of {len(jobs)} jobs failed.", *failures]))


def _choices(argument: str) -> list[str]:
    """Expand `key=a,b` or `key=range(3)`. `out` and any existing path stand as they are."""
    key, _, text = argument.partition("=")
    if key == "out" or os.path.lexists(text):
        return [argument]
    if all(map(os.path.lexists, text.split(","))):  # Hydra's grammar lacks many of their letters.
        return [f"{key}={path}" for path in text.split(",")]
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return [argument]
    values = override.sweep_string_iterator() if override.is_sweep_override() else iter(())
    return [f"{key}={value}" for value in islice(values, _MOST_JOBS + 1)] or [argument]
