"""A paper's outcomes as Markdown tables, pictures and JSON."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from learned_motion.experiments.papers.bench import Bench, Outcome, Paper

TABLES, RECORD = "tables.md", "result.json"
_FORMAT_VERSION = 1
_LOOK_ALIKES = (
    "The phantoms are look-alikes drawn here, not the paper's own, so its figures are a guide "
    "and no like-for-like score. A cell with several values has one for each gate."
)
_PANELS_ACROSS = 5
_PANEL_INCHES = 2.2


def introduction(paper: Paper, bench: Bench) -> str:
    paragraphs = [f"# {paper.citation}", _LOOK_ALIKES, paper.remarks]
    if bench.quick:
        paragraphs.append("This is the quick size, which shows only that the experiments run.")
    elif bench.size:
        paragraphs.append(f"The images are {bench.size} pixels across, not the paper's size.")
    return "\n\n".join(paragraphs) + "\n"


def table(name: str, outcome: Outcome) -> str:
    lines = [
        f"## {name}: {outcome.title}",
        "",
        "| run | quantity | here | paper |",
        "|---" * 4 + "|",
    ]
    lines += [
        f"| {row.run} | {row.quantity} | {_cell(row.here)} | {_cell(row.paper)} |"
        for row in outcome.rows
    ]
    return "\n".join(lines) + "\n"


def write_up(paper: Paper, bench: Bench, outcomes: Mapping[str, Outcome], folder: Path) -> None:
    sections = [f"{table(name, o)}\n![{o.title}]({name}.png)\n" for name, o in outcomes.items()]
    (folder / TABLES).write_text("\n".join([introduction(paper, bench), *sections]), "utf-8")
    rows = {
        name: [
            row._asdict()
            | {"here": [value if math.isfinite(value) else None for value in row.here]}
            for row in outcome.rows
        ]
        for name, outcome in outcomes.items()
    }
    record = {"version": _FORMAT_VERSION, "kind": "reproduction", "paper": paper.citation}
    (folder / RECORD).write_text(json.dumps(record | {"experiments": rows}, indent=2), "utf-8")
    for name, outcome in outcomes.items():
        _picture(outcome).savefig(folder / f"{name}.png", dpi=110)


def _cell(values: Sequence[float]) -> str:
    digits = 3 if all(abs(value) <= 1 for value in values) else 1
    return " ".join(f"{v}" if isinstance(v, int) else f"{v:.{digits}f}" for v in values)


def _picture(outcome: Outcome) -> Figure:
    """Lay out every series on the truth's grey scale: each in a row, but single images abreast."""
    rows: list[list[tuple[str, int]]] = []
    abreast = False
    for name, series in outcome.pictures.items():
        if len(series) == 1 and abreast and len(rows[-1]) < _PANELS_ACROSS:
            rows[-1].append((name, 0))
        else:
            stride = math.ceil(len(series) / _PANELS_ACROSS)
            rows.append([(name, index) for index in range(stride - 1, len(series), stride)])
        abreast = len(series) == 1
    columns = max(map(len, rows))
    figure = Figure(figsize=(_PANEL_INCHES * columns, 1.12 * _PANEL_INCHES * len(rows)))
    brightest = float(outcome.pictures["truth"].max())
    for row, panels in enumerate(rows):
        for column, (name, index) in enumerate(panels):
            left, bottom = (column + 0.02) / columns, 1 - (row + 0.99) / len(rows)
            axes = figure.add_axes((left, bottom, 0.96 / columns, 0.86 / len(rows)))
            series = outcome.pictures[name]
            axes.imshow(series[index], cmap="gray", vmin=0, vmax=brightest)
            title = name if len(series) == 1 else f"{name} [{index}]"
            axes.text(0.5, 1.02, title, size=6.5, ha="center", transform=axes.transAxes)
            axes.set_axis_off()
    return figure
