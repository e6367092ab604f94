import os
import subprocess
import sys
import warnings

import pytest
import torch

import learned_motion as lm
from learned_motion.cli.commands import COMMANDS
from learned_motion.cli.config import compose
from learned_motion.cli.main import main
from learned_motion.core.progress import track
from learned_motion.solvers.methods import METHODS


@pytest.fixture
def command(monkeypatch):
    """Run a function in the place of a command's own work."""

    def run(work, *arguments):
        monkeypatch.setattr("learned_motion.cli.register.run", lambda _: work())
        return main(["register", *arguments])

    return run


def test_help_imports_nothing_slow():
    script = f"""
import sys
from learned_motion.cli.main import main
assert main([]) == 0 and not any(main([name, "--help"]) for name in {list(COMMANDS)})
assert not {{"torch", "numpy", "hydra"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Usage: learned-motion ") == 1 + len(COMMANDS)


def test_help_lists_every_key(capsys):
    main(["reconstruct", "--help"])
    text = capsys.readouterr().out
    keys = [key for method in METHODS.values() for key in method.settings.model_fields]
    keys += [*compose("reconstruct", ["study=s"]), "motion.refine", "logger", "threads"]
    assert [key for key in keys if f"  {key}=" not in text] == []


def test_the_version_and_an_unknown_command(capsys):
    assert (main(["--version"]), main(["reconstuct"])) == (0, 2)
    printed = capsys.readouterr()
    assert printed.out == f"learned-motion {lm.__version__}\n"
    assert "Did you mean 'reconstruct'" in printed.err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (lm.SolverError("It diverged."), 1, "Error: It diverged.\n"),
        (PermissionError(13, "Permission denied", "a"), 1, "Error: Permission denied (a).\n"),
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
    ],
)
def test_a_failure_is_one_line(command, capsys, error, status, message):
    def fail():
        raise error

    assert command(fail) == status
    assert capsys.readouterr().err == message


@pytest.mark.parametrize(("rank", "shown"), [("0", ("a\n", "Warning: [b] c.\n")), ("1", ("", ""))])
def test_only_the_first_rank_prints_and_warns(command, capsys, monkeypatch, rank, shown):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", rank)
    assert command(lambda: (print("a"), warnings.warn("[b] c.", stacklevel=1))) == 0
    assert tuple(capsys.readouterr()) == shown


def test_a_terminal_gets_progress_bars(command, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert command(lambda: list(track(range(3), "Counting [up]"))) == 0
    assert "Counting [up]" in capsys.readouterr().err


def test_threads_hold_for_the_command_only(command):
    def threads():
        seen.append((torch.get_num_threads(), os.environ.get("OMP_NUM_THREADS")))

    seen = []
    threads()
    command(threads, "threads=3")
    threads()
    assert seen == [seen[0], (3, "3"), seen[0]]


_PROGRAM = """
import gc, os, sys
import learned_motion.cli.main as cli

sys.argv[1:] = ["info", sys.argv[1]]
assert cli.main() == 0
assert gc.isenabled() and gc.get_freeze_count()
assert os.environ["GOMP_SPINCOUNT"] == "1000" and os.environ["KMP_BLOCKTIME"] == "7"
import learned_motion.cli.reconstruct

slow = {"hydra", "matplotlib", "pytorch_lightning", "pydicom", "rich", "sympy", "SimpleITK"}
assert not slow & set(sys.modules), slow & set(sys.modules)
import pydicom
"""


def test_the_program_leaves_out_slow_imports_and_lets_threads_sleep(tmp_path):
    lm.save_image(lm.Image(torch.ones(4, 4), lm.Grid((4, 4), (1.0, 1.0))), tmp_path / "a.nii")
    variables = {
        k: v for k, v in os.environ.items() if k not in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
    }
    command = [sys.executable, "-c", _PROGRAM, tmp_path / "a.nii"]
    done = subprocess.run(command, env=variables | {"KMP_BLOCKTIME": "7"}, capture_output=True)
    assert done.returncode == 0, done.stderr


_ENDING = """
import atexit, sys
import learned_motion.cli.main as cli

real = cli.main
cli.main = lambda: atexit.register(print, "tidied") and real()
sys.exit(cli.program())
"""


@pytest.mark.parametrize(("word", "status"), [("--version", 0), ("unknown", 2)])
def test_a_quick_exit_keeps_the_status_the_output_and_the_exit_handlers(word, status):
    buffered = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run([sys.executable, "-c", _ENDING, word], env=buffered, capture_output=True)
    assert (done.returncode, done.stdout.split()[-1]) == (status, b"tidied")
