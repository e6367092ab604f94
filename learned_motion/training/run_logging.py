"""Sending a run to any set of loggers: a training as it goes, a reconstruction when it is done."""

import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import torch

from learned_motion.training.dashboards import (
    CsvDashboard,
    Dashboard,
    RunInfo,
    TensorBoardDashboard,
)
from learned_motion.training.logger_settings import LoggerSettings
from learned_motion.training.panels import grey_picture
from learned_motion.training.wandb_dashboard import WandbDashboard

# One name, several, or a mapping from each name to that logger's options.
Loggers = str | Sequence[str] | Mapping[str, Any] | None


def check_loggers(loggers: Loggers) -> LoggerSettings:
    """Return the loggers' settings, or raise an `InputError`."""
    names = [loggers] if isinstance(loggers, str) else loggers or ()
    options = loggers if isinstance(loggers, Mapping) else {}
    return LoggerSettings.parse({name: options.get(name) or {} for name in names}, "logger.")


def new_run_id() -> str:
    return uuid.uuid4().hex[:12]


def plain(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config with only what JSON can hold."""
    return json.loads(json.dumps(dict(config), default=str))


@contextmanager
def open_dashboards(loggers: Loggers, run: RunInfo) -> Iterator[list[Dashboard]]:
    """Start the run in each logger, and end it there however the block ends."""
    chosen = check_loggers(loggers)
    with ExitStack() as stack:
        dashboards: list[Dashboard] = []
        if chosen.csv:
            dashboards.append(stack.enter_context(CsvDashboard(run)))
        if chosen.tensorboard:
            dashboards.append(stack.enter_context(TensorBoardDashboard(run)))
        if chosen.wandb:
            dashboards.append(stack.enter_context(WandbDashboard(run, chosen.wandb)))
        yield dashboards


def log_run(
    loggers: Loggers,
    out: str | Path,
    config: Mapping[str, Any],
    metrics: Mapping[str, Any],
    curves: Mapping[str, Sequence[float]],
    images: Mapping[str, Any] | None = None,
) -> None:
    """Log a finished piece of work as one run, whose files go into `out`.

    Args:
        loggers: any of `csv`, `tensorboard` and `wandb`.
        out: the result's folder.
        config: its options.
        metrics: final figures. Nested names are joined by `/`, and what is no number is left out.
        curves: values for each iteration, from 1.
        images: 2D or 3D arrays, of which the middle plane is shown. Nothing else shows one.
    """
    last = max(map(len, curves.values()), default=0)
    final = dict(_numbers(metrics))
    with open_dashboards(loggers, RunInfo(Path(out), plain(config), new_run_id())) as dashboards:
        for dashboard in dashboards:
            for step in range(min(1, last), last + 1):
                row = {name: float(c[step - 1]) for name, c in curves.items() if 0 < step <= len(c)}
                dashboard.log_numbers(row | final if step == last else row, step)
            for name, image in (images or {}).items():
                dashboard.log_picture(name, grey_picture(torch.as_tensor(image)), last)


def _numbers(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{name}/")
        elif isinstance(value, Real):
            yield f"{prefix}{name}", float(value)
