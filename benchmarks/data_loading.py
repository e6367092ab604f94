"""The share of a training step that is spent waiting for data. About two minutes on two cores.

python -m benchmarks.data_loading
"""

import argparse
import csv
import io
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks._tables import print_table
from learned_motion.training import train

_WARM_UP_STEPS = 5
_SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "`data.workers=0`": {"workers": 0},
    "`data.workers=0 data.reuse=1`": {"workers": 0, "reuse": 1},
}


def measure(data: dict[str, Any], steps: int) -> tuple[float, float]:
    """Return the seconds per step, and the share of them spent waiting, after the warm-up."""
    with TemporaryDirectory() as out, redirect_stdout(io.StringIO()):
        train(
            out,
            data=data,
            trainer={"max_steps": _WARM_UP_STEPS + steps, "log_every": _WARM_UP_STEPS},
            validation={"batches": 1, "reconstructions": 0},
        )
        with (Path(out) / "metrics.csv").open() as file:
            first, *_, last = csv.DictReader(file)
    seconds = [float(row["train/seconds"]) for row in (first, last)]
    waited = [float(row["train/seconds"]) * float(row["train/data_wait"]) for row in (first, last)]
    elapsed = seconds[1] - seconds[0]
    return elapsed / steps, (waited[1] - waited[0]) / elapsed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="timed steps for each row")
    steps = parser.parse_args().steps
    rows = []
    for ndim in (2, 3):
        for name, data in _SETTINGS.items():
            seconds, share = measure({"ndim": ndim, **data}, steps)
            rows.append((f"{ndim}D", name, f"{1000 * seconds:.0f}", f"{share:.1%}"))
    print_table(("images", "settings", "ms per step", "waiting for data"), rows)


if __name__ == "__main__":
    main()
