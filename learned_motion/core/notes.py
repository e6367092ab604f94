"""What a run has to tell its user."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Note:
    """A finding. Code goes by its `kind` and `values`; `text` is filled in when it is printed.

    >>> str(Note("empty_gate", "Gate {gate} holds no counts.", {"gate": 3}))
    'Gate 3 holds no counts.'
    """

    kind: str
    text: str
    values: dict[str, int | float | str] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.text.format(**self.values) if self.values else self.text


def sentences(notes: Iterable[Note | str]) -> tuple[str, ...]:
    """Return the notes as a result holds them, each once."""
    return tuple(dict.fromkeys(map(str, notes)))
