"""The errors that users are meant to read."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class LearnedMotionError(Exception):
    """Base of every error that this package raises on purpose.

    >>> issubclass(InputError, LearnedMotionError), issubclass(SolverError, LearnedMotionError)
    (True, True)
    """


class InputError(LearnedMotionError, ValueError):
    """A file, key or value cannot be used. The message names it and says how to mend it.

    It comes before any long work. The command prints it, and exits with status 2.

    >>> import learned_motion as lm
    >>> lm.reconstruct("study.yaml", method="mmlm")
    Traceback (most recent call last):
    learned_motion.core.errors.InputError: Unknown method=mmlm. Did you mean 'mmlem'?
    """


class SolverError(LearnedMotionError, RuntimeError):
    """A computation failed on input that looked valid, for instance by diverging.

    The command prints it, and exits with status 1.

    >>> issubclass(SolverError, RuntimeError)
    True
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists them all."""
    options = sorted(choices)
    close = get_close_matches(word.lower(), options, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(options)}."


def warn(message: str) -> None:
    """Tell the user of an assumption about their input, and how to confirm or correct it."""
    warnings.warn(message, stacklevel=2)
