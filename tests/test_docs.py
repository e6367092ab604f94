"""Run the manual: each page's `bash` and `python` blocks, in order, in an empty folder.

So are those of every manual in `LEARNED_MOTION_RELEASES`, unless another one has run them.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import groupby
from pathlib import Path
from tempfile import mkdtemp

import pytest

from learned_motion.cli.config import gather
from learned_motion.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASES = os.environ.get("LEARNED_MOTION_RELEASES")
RELEASED = sorted(Path(RELEASES).glob("*/manual/*.md")) if RELEASES else []

BLOCK = re.compile(r"^```(bash|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHOWN = re.compile(r"^```(?:console|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Installing and testing belong to the checkout, not to an empty folder.
SET_UP = re.compile(r"^(make|pip|git|cd|python3? -m (venv|pip))\b", re.MULTILINE)
# A command that needs nothing of a shell runs in this process, which saves importing torch.
PLAIN = re.compile(r"learned-motion [^|&;<>$*?`]*")


def steps(page):
    """Return a page's examples as commands, pieces of shell script and pieces of Python."""
    found = []
    for kind, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if kind == "python":
            found.append((kind, code))
        elif not SET_UP.search(code):
            lines = code.replace("\\\n", " ").splitlines()
            for plain, group in groupby(lines, key=lambda line: bool(PLAIN.fullmatch(line))):
                if plain:
                    found += [
                        ("command", tuple(shlex.split(it, comments=True)[1:])) for it in group
                    ]
                else:
                    found.append((kind, "\n".join(group)))
    return found


def run(kind, code, names):
    if kind == "command":
        assert main(list(code)) == 0, shlex.join(code)
    elif kind == "bash":
        subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True)
    else:
        exec(compile(code, "an example", "exec"), names)


def tree_of(versions):
    """Merge the steps of a page's versions as far as they begin alike.

    A step that another version has too is repeated only if a later one may need it.
    """
    tree, seen = {}, set()
    for version in versions:
        last = max((n for n, step in enumerate(version, 1) if step not in seen), default=0)
        seen.update(version)
        node = tree
        for step in version[:last]:
            node = node.setdefault(step, {})
    return tree


def walk(tree, folder, names):
    """Run each branch on the files and the names that the steps before it have left."""
    if len(tree) > 1:
        kept = shutil.copytree(folder, Path(mkdtemp(dir=folder.parent), "kept"), symlinks=True)
    for branch, (step, rest) in enumerate(tree.items()):
        if branch:  # In the same place, since saved configs name it.
            folder.rename(kept.with_name(str(branch)))
            os.chdir(shutil.copytree(kept, folder, symlinks=True))
        own = names.copy() if len(tree) > 1 else names
        run(*step, own)
        walk(rest, folder, own)


def test_a_released_example_runs_once():
    assert tree_of(["abxc", "abc", "ab"]) == {"a": {"b": {"x": {"c": {}}}}}
    assert tree_of(["axc", "ayc", "z"]) == {"a": {"x": {"c": {}}, "y": {}}, "z": {}}


@pytest.mark.parametrize("name", sorted({page.name for page in PAGES + RELEASED if steps(page)}))
def test_the_examples_run(name, tmp_path, monkeypatch):
    folder = tmp_path / "examples"
    folder.mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.syspath_prepend(folder)
    versions = [steps(page) for page in PAGES + RELEASED if page.name == name]
    walk(tree_of(versions), folder, {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES + RELEASED, ids=lambda page: "/".join(page.parts[-3:]))
def test_commands_that_need_a_users_data_or_cluster_have_valid_keys(page):
    shown = "\n".join(SHOWN.findall(page.read_text(encoding="utf-8").replace("\\\n", " ")))
    for line in re.findall(
        r"(?:^learned-|^\$ learned-|-m learned_)motion (.*)", shown, re.MULTILINE
    ):
        command, *words = shlex.split(line, comments=True)
        keys = [word for word in words if re.match(r"(?!hydra|threads=|config=)\+?[\w.]+=", word)]
        gather(command, [key.split(",")[0] for key in keys] if "--multirun" in words else keys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", BLOCK.sub("", page.read_text("utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []
