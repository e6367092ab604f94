"""Where a run's config, curves, pictures and files go. Nothing here imports Lightning."""

import csv
import hashlib
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import yaml
from numpy.typing import NDArray
from PIL import Image

from learned_motion.core.atomic import atomic_file

Picture = NDArray[np.uint8]


@dataclass(frozen=True)
class RunInfo:
    """A run as its loggers see it. A resumed run keeps its `id`, and has a `first_step` above 0."""

    out: Path
    config: Mapping[str, Any]
    id: str
    first_step: int = 0


class Dashboard:
    """One run in one logger. A logger ignores what it cannot hold."""

    def log_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        """Add a point to each named curve."""

    def log_picture(self, name: str, picture: Picture, step: int) -> None:
        """Add a `(row, column, RGB)` picture."""

    def log_weights(self, path: Path) -> None:
        """Keep a weights file with the run."""

    def close(self, failed: bool) -> None:
        """Flush everything and end the run."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.close(failure is not None)


class CsvDashboard(Dashboard):
    """`metrics.csv`, and the latest of each picture in `pictures/`."""

    def __init__(self, run: RunInfo) -> None:
        self._path = run.out / "metrics.csv"
        self._rows: list[dict[str, Any]] = []
        if run.first_step and self._path.exists():
            # A killed run may have left half a line, and rows that are about to be repeated.
            whole_lines = self._path.read_text(encoding="utf-8").split("\n")[:-1]
            rows = csv.DictReader(whole_lines)
            self._rows = [row for row in rows if int(row["step"]) <= run.first_step]
        self._rewrite()

    def log_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        row = {"step": step, **{name: f"{value:.7g}" for name, value in numbers.items()}}
        self._rows.append(row)
        if row.keys() - self._columns:
            self._rewrite()
            return
        with self._path.open("a", newline="", encoding="utf-8") as file:
            csv.DictWriter(file, self._columns).writerow(row)

    def log_picture(self, name: str, picture: Picture, step: int) -> None:
        stem = re.sub(r"\W", "_", name)
        with atomic_file(self._path.parent / "pictures" / f"{stem}.png") as temporary:
            Image.fromarray(picture).save(temporary)

    def _rewrite(self) -> None:
        self._columns = list(dict.fromkeys(["step", *(key for row in self._rows for key in row)]))
        with (
            atomic_file(self._path) as temporary,
            temporary.open("w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.DictWriter(file, self._columns)
            writer.writeheader()
            writer.writerows(self._rows)


class TensorBoardDashboard(Dashboard):
    """Event files in `tensorboard/`. They cannot hold the weights, so they get their checksum."""

    def __init__(self, run: RunInfo) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # Hides what a killed run logged after its last checkpoint.
        purge = run.first_step + 1 if run.first_step else None
        self._writer = SummaryWriter(str(run.out / "tensorboard"), purge_step=purge, flush_secs=10)
        self._step = purge or 0
        self._log_text("config", yaml.safe_dump(dict(run.config), sort_keys=False))

    def log_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        self._step = step
        for name, value in numbers.items():
            self._writer.add_scalar(name, value, step)

    def log_picture(self, name: str, picture: Picture, step: int) -> None:
        self._writer.add_image(name, picture, step, dataformats="HWC")

    def log_weights(self, path: Path) -> None:
        self._log_text("weights", f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}")

    def close(self, failed: bool) -> None:
        self._writer.close()

    def _log_text(self, name: str, text: str) -> None:
        # Indented, TensorBoard shows it as it is and not as Markdown.
        self._writer.add_text(name, textwrap.indent(text, "    "), self._step)
