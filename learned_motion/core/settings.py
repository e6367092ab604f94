"""The one system of settings.

A key is declared once, as a field with its default, limits and help text. The command line, its
`--help`, saved configs, the Python keywords and their validation all follow from that field.
Modules that declare settings do not import torch, so that the help starts at once.
"""

from collections.abc import Iterator, Mapping
from types import UnionType
from typing import Annotated, Any, Literal, Self, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from learned_motion.core.errors import InputError, suggest

Action = Literal["intensity", "mass"]


class Settings(BaseModel):
    """Base of every group of options. Field names are the keys on the command line.

    >>> from pydantic import Field
    >>> class Smoothing(Settings):
    ...     fwhm_mm: float = Field(4.0, ge=0, description="width of the filter")
    >>> Smoothing.parse({"fwhm": 2})
    Traceback (most recent call last):
    learned_motion.core.errors.InputError: Unknown option 'fwhm'. Did you mean 'fwhm_mm'?
    """

    # Validators are built on first use, since a run needs few of the many classes.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, options: Mapping[str, Any], prefix: str = "") -> Self:
        """Build the settings, or raise an `InputError` about the first bad key."""
        try:
            return cls.model_validate(dict(options))
        except ValidationError as error:
            raise InputError(_explain(cls, error.errors()[0], prefix)) from None

    @classmethod
    def types_of(cls, key: str) -> list[Any]:
        """Return the types that a key may have; none if there is no such key."""
        field = cls.model_fields.get(key)
        return list(_alternatives(field.annotation)) if field else []

    @classmethod
    def group_of(cls, key: str) -> "type[Settings] | None":
        """Return the class of a key that holds keys of its own, such as `trainer`."""
        classes = (kind for kind in cls.types_of(key) if isinstance(kind, type))
        return next((kind for kind in classes if issubclass(kind, Settings)), None)


def _alternatives(annotation: Any) -> Iterator[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _alternatives(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for member in get_args(annotation):
            yield from _alternatives(member)
    else:
        yield origin or annotation


def _explain(owner: type[Settings], problem: Mapping[str, Any], prefix: str) -> str:
    """Word one of pydantic's errors, with the whole dotted key."""
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    for key in map(str, problem["loc"]):
        if key not in owner.model_fields:
            return f"Unknown option '{prefix}{key}'. {suggest(key, owner.model_fields)}"
        if (group := owner.group_of(key)) is None:
            if problem["type"] == "missing" and key == problem["loc"][-1]:
                return f"{prefix}{key}= is needed."
            return f"Cannot use {prefix}{key}={problem['input']!r}: {reason}."
        owner, prefix = group, f"{prefix}{key}."
    if problem["type"] == "model_type":
        return f"'{prefix[:-1]}' must be a mapping, not {problem['input']!r}."
    return f"{reason}."
