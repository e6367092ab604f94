"""The site's menu. The manual's pages follow the order in which the README's table names them."""

import re
from pathlib import Path

from sphinx.application import Sphinx

_NOTEBOOKS = (
    "first-reconstruction",
    "coming-from-stir",
    "raw-events",
    "registration",
    "training",
    "your-own-part",
)
_PROJECT = (
    "CHANGELOG",
    "CONTRIBUTING",
    "docs/architecture",
    "benchmarks/README",
    "benchmarks/results",
    "learned_motion/experiments/papers/README",
)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _add_menu)
    app.connect("build-finished", _add_front_door, priority=100)
    return {"parallel_read_safe": True}


def _add_menu(app: Sphinx, name: str, source: list[str]) -> None:
    pages = sorted(app.env.found_docs)
    if name != app.config.root_doc:
        return
    listed = re.findall(
        r"^\| \[.*?\]\((docs/[\w-]+)\.md\)", source[0].partition("## Manual")[2], re.M
    )
    manual = [*listed, *(page for page in pages if re.fullmatch(r"docs/[\w-]+", page))]
    notebooks = [page for page in pages if page.startswith("docs/notebooks/")]
    menus = {
        "Notebooks": sorted(notebooks, key=lambda page: _NOTEBOOKS.index(Path(page).name)),
        "Manual": [page for page in dict.fromkeys(manual) if page not in _PROJECT],
        "Reference": [p for p in pages if p.startswith("docs/reference/")]
        + [page for page in pages if page.startswith("checkpoints/")],
        "Project": _PROJECT,
    }
    for caption, entries in menus.items():
        lines = "\n".join(entries)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{lines}\n```\n"


def _add_front_door(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        first = Path(app.outdir, f"{app.config.root_doc}.html")
        first.with_name("index.html").write_bytes(first.read_bytes())
