"""The `learned-motion` command: choose a subcommand, and turn its errors into exit statuses."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from types import FrameType

import learned_motion
from learned_motion.cli.commands import COMMANDS
from learned_motion.cli.resuming import is_full_card
from learned_motion.core.errors import InputError, LearnedMotionError, suggest

# An idle OpenMP or BLAS thread spins for milliseconds by default, on a core that our own kernels
# or another job could use. These keep only what bridges two consecutive small operations.
_BRIEF_SPINS = {"GOMP_SPINCOUNT": "1000", "KMP_BLOCKTIME": "0", "OPENBLAS_THREAD_TIMEOUT": "16"}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised like Ctrl-C so that the same clean-up runs."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 on success, 2 for bad input, 1 for a failure, 128 + a signal."""
    try:
        with _terminating_cleanly():
            _dispatch(list(sys.argv[1:] if argv is None else argv), as_program=argv is None)
    except InputError as error:
        return _fail(f"Error: {error}", error, 2)
    except LearnedMotionError as error:
        return _fail(f"Error: {error}", error, 1)
    except BrokenPipeError:  # The reader left, as `head` does. Python flushes once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        return _fail(f"Error: {error.strerror or error}{where}.", error, 1)
    except MemoryError as error:
        return _fail("Error: Out of memory. Use a coarser image grid or fewer gates.", error, 1)
    except RuntimeError as error:
        if not is_full_card(error):
            raise
        return _fail("Error: The card is out of memory. Use device=cpu.", error, 1)
    except _Terminated as stop:
        return _fail("Terminated.", stop, 128 + signal.SIGTERM)
    except KeyboardInterrupt as stop:
        return _fail("Interrupted.", stop, 128 + signal.SIGINT)
    return 0


def program() -> int:
    """Run `main` in a process of its own, whose settings are ours to choose."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.update(_BRIEF_SPINS | os.environ)
    if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        # Torch then asks for huge pages, as numpy does, and spends less time on fresh memory.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    status = main()
    if "triton" not in sys.modules:  # Its bindings would print a long list of leaks.
        gc.freeze()  # Nothing needs collecting at the exit.
    return status


def _dispatch(words: list[str], as_program: bool) -> None:
    if words[:1] == ["help"]:
        words = [*words[1:], "--help"]
    command, *arguments = words or ["--help"]
    if command in ("-h", "--help"):
        from learned_motion.cli.help import overview

        print(overview())
    elif command in ("-V", "--version"):
        print(f"learned-motion {learned_motion.__version__}")
    elif command not in COMMANDS:
        raise InputError(f"Unknown command '{command}'. {suggest(command, COMMANDS)}")
    elif {"-h", "--help"} & set(arguments):
        from learned_motion.cli.help import command_help

        print(command_help(command, arguments))
    elif "--cfg" in arguments:
        from learned_motion.cli.help import command_yaml

        keys = [word for word in arguments if not word.startswith(("--cfg", "threads="))]
        print(command_yaml(command, [word for word in keys if word != "job"]))
    else:
        _run(command, arguments, as_program)


def _run(command: str, arguments: list[str], as_program: bool) -> None:
    from learned_motion.cli.terminal import telling_of_compiling, terminal

    counts = [word for word in arguments if word.startswith("threads=")]
    with _threads(counts[-1].partition("=")[2] if counts else "null"), terminal():
        module = import_module(f"learned_motion.cli.{command}")
        with telling_of_compiling() if as_program else nullcontext():
            words = [word for word in arguments if word not in counts]
            keys = [word for word in words if word not in ("--multirun", "-m")]
            if keys == words or command == "train":  # It has launchers of its own.
                module.run(words)
            elif command == "reconstruct":
                import_module("learned_motion.cli.cohort").run(keys)
            else:
                from learned_motion.cli.sweep import run_in_turn

                run_in_turn(command, module.run, keys)


def _fail(message: str, cause: BaseException, status: int) -> int:
    print(message, *getattr(cause, "__notes__", ()), file=sys.stderr)
    return status


@contextmanager
def _threads(count: str) -> Iterator[None]:
    """Set the size of torch's thread pool, which our kernels follow too."""
    if count == "null":
        yield
        return
    if not count.isdecimal() or not 1 <= int(count) <= 1024:
        raise InputError(f"Cannot use threads={count}: give a whole number from 1 to 1024.")
    before = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = count  # For BLAS, and for processes that we start.
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(int(count))
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        del os.environ["OMP_NUM_THREADS"]
        if before is not None:
            os.environ["OMP_NUM_THREADS"] = before


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    def terminate(number: int, frame: FrameType | None) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
