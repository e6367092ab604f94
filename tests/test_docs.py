"""Run the manual: each page's `bash` and `python` blocks, in order, in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import pytest

from learned_motion.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

BLOCK = re.compile(r"^```(bash|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Installing and testing belong to the checkout, not to an empty folder.
SET_UP = re.compile(r"^(make|pip|git|cd|python3? -m (venv|pip))\b", re.MULTILINE)
# A command that needs nothing of a shell runs in this process, which saves importing torch.
PLAIN = re.compile(r"learned-motion [^|&;<>$*?`]*")


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(kind, code) for kind, code in found if kind == "python" or not SET_UP.search(code)]


def run_bash(code):
    lines = code.replace("\\\n", " ").splitlines()
    for plain, group in groupby(lines, key=lambda line: bool(PLAIN.fullmatch(line))):
        if plain:
            for line in group:
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
        else:
            subprocess.run(["bash", "-euo", "pipefail", "-c", "\n".join(group)], check=True)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for kind, code in blocks(page):
        if kind == "bash":
            run_bash(code)
        else:
            exec(compile(code, f"an example of {page.name}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []
