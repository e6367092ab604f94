"""The errors that users are meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches


class LearnedMotionError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(LearnedMotionError, ValueError):
    """A file, key or value cannot be used. The message names it and says how to mend it."""


class SolverError(LearnedMotionError, RuntimeError):
    """A computation failed on input that looked valid, for instance by diverging."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists them all."""
    options = sorted(choices)
    close = get_close_matches(word.lower(), options, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(options)}."
