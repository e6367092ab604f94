"""Validated options with errors that name the key."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from learned_motion.core.errors import InputError, suggest


class Settings(BaseModel):
    """Base of every group of options. Field names are the keys on the command line."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, options: Mapping[str, Any], prefix: str = "") -> Self:
        """Build the settings, or raise an `InputError` about the first bad key."""
        try:
            return cls.model_validate(dict(options))
        except ValidationError as error:
            problem = error.errors()[0]
            reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
            if not problem["loc"]:
                raise InputError(f"{reason}.") from None
            key = str(problem["loc"][0])
            if problem["type"] == "extra_forbidden":
                advice = suggest(key, cls.model_fields)
                raise InputError(f"Unknown option '{prefix}{key}'. {advice}") from None
            raise InputError(f"Cannot use {prefix}{key}={problem['input']!r}: {reason}.") from None
