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


def test_a_sweep_runs_each_combination_and_outlives_a_failure(tmp_path, monkeypatch, capsys):
    def run(arguments):
        keys = compose("register", arguments)
        seen.append((keys["images"], keys["seed"], keys["out"]))
        if len(seen) == 2:
            raise lm.InputError("Too dark.")

    seen = []
    monkeypatch.setattr("learned_motion.cli.register.run", run)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "é 1").touch(), (tmp_path / "b").touch()
    assert main(["register", "-m", "seed=0,-1"]) == 2 and not seen
    assert main(["register", "--multirun", "images=é 1,b", "seed=range(2)", "out=a,b"]) == 1
    assert seen == [("é 1", 0, "a,b/0"), ("é 1", 1, "a,b/1"), ("b", 0, "a,b/2"), ("b", 1, "a,b/3")]
    assert "Job 1 (images=é 1 seed=1): Too dark." in capsys.readouterr().err


def test_threads_hold_for_the_command_only(command):
    def threads():
        seen.append((torch.get_num_threads(), os.environ.get("OMP_NUM_THREADS")))

    seen = []
    threads()
    command(threads, "threads=3")
    threads()
    assert seen == [seen[0], (3, "3"), seen[0]]


_PROGRAM = """
import os, sys
import learned_motion.cli.main as cli

sys.argv[1:] = ["register"]
real = cli.import_module
cli.import_module = lambda _: real("own_command")
assert cli.program() == 0
assert os.environ["GOMP_SPINCOUNT"] == "1000" and os.environ["KMP_BLOCKTIME"] == "7"
"""
_COMMAND = """
from learned_motion.core.kernels import kernel

@kernel
def doubled(number):
    return 2 * number

def run(arguments):
    print(doubled(21))
"""


def test_the_program_lets_threads_sleep_and_says_when_it_compiles(tmp_path):
    (tmp_path / "own_command.py").write_text(_COMMAND)
    variables = {
        k: v for k, v in os.environ.items() if k not in ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT")
    }
    variables |= {"KMP_BLOCKTIME": "7", "PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", _PROGRAM]
    for first in (1, 0):
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (0, "42\n"), done.stderr
        assert done.stderr.count("Compiling kernels") == first
