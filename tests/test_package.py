"""Rules about the package as a whole."""

import ast
import tomllib
from pathlib import Path

import pytest

import learned_motion as lm
from learned_motion.cli.commands import COMMANDS
from learned_motion.cli.keys import keys_of

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "learned_motion"


def parsed(folder):
    return {path: ast.parse(path.read_bytes()) for path in folder.rglob("*.py")}


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    files = [*PACKAGE.rglob("*.py"), *ROOT.glob("data_synth/**/*.py")]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in files}
    assert set(listed["packages"]) == found | set(listed["package-dir"])


def test_every_public_name_has_an_example():
    assert [name for name in lm.__all__ if ">>>" not in (getattr(lm, name).__doc__ or "")] == []


def type_tests(tree, kinds):
    """Yield the lines that ask whether something is of one of these classes."""
    for node in ast.walk(tree):
        asked = []
        if isinstance(node, ast.MatchClass):
            asked = [node.cls]
        elif isinstance(node, ast.Compare) and "type(" in ast.unparse(node.left):
            asked = node.comparators
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            asked = node.args[1:]
        parts = [part for each in asked for part in ast.walk(each)]
        if kinds & {getattr(part, "id", getattr(part, "attr", None)) for part in parts}:
            yield node.lineno


def test_no_solver_asks_what_kind_of_geometry_or_measurements_it_has():
    classes = [n for tree in parsed(PACKAGE).values() for n in tree.body if hasattr(n, "bases")]
    kinds, before = {"Geometry", "Measurements", "Likelihood"}, None
    while kinds != before:
        before = kinds.copy()
        kinds |= {node.name for node in classes if kinds & set(map(ast.unparse, node.bases))}
    example = "isinstance(g, int | lm.ParallelGeometry)\ntype(g) is CylindricalGeometry"
    assert list(type_tests(ast.parse(example), kinds)) == [1, 2]
    solvers = parsed(PACKAGE / "solvers").items()
    assert [f"{path}:{line}" for path, tree in solvers for line in type_tests(tree, kinds)] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_every_key_has_a_help_text(command):
    def silent(owner):
        for key, field in owner.model_fields.items():
            yield from silent(group) if (group := owner.group_of(key)) else ()
            yield from () if field.description else (f"{owner.__name__}.{key}",)

    keys = keys_of(command)
    owners = [keys, *(variant.settings for variant in keys.variants[1].values())]
    assert [key for owner in owners for key in silent(owner)] == []
