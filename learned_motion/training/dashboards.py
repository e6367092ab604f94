"""Where a run's config, curves, pictures and files go. Nothing here imports Lightning."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.atomic import atomic_file

Picture = NDArray[np.uint8]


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


class CsvDashboard(Dashboard):
    """`metrics.csv`, with a row for each step that logged anything."""

    def __init__(self, out: Path, first_step: int) -> None:
        self._path = out / "metrics.csv"
        self._rows: list[dict[str, Any]] = []
        if first_step and self._path.exists():
            with self._path.open(newline="", encoding="utf-8") as file:
                # What a killed run logged after its last checkpoint is about to be repeated.
                rows = csv.DictReader(file)
                self._rows = [row for row in rows if row["step"].isdecimal()]
            self._rows = [row for row in self._rows if int(row["step"]) <= first_step]
        self._rewrite()

    def log_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        row = {"step": step, **{name: f"{value:.7g}" for name, value in numbers.items()}}
        self._rows.append(row)
        if row.keys() - self._columns:
            self._rewrite()
            return
        with self._path.open("a", newline="", encoding="utf-8") as file:
            csv.DictWriter(file, self._columns).writerow(row)

    def _rewrite(self) -> None:
        self._columns = list(dict.fromkeys(["step", *(key for row in self._rows for key in row)]))
        with (
            atomic_file(self._path) as temporary,
            temporary.open("w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.DictWriter(file, self._columns)
            writer.writeheader()
            writer.writerows(self._rows)
