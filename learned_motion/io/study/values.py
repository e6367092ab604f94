"""The values of a study file as people type them, and messages that name a wrong one."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from learned_motion.core.errors import InputError, suggest
from learned_motion.io.limits import MAX_LENGTH_MM, MIN_LENGTH_MM
from learned_motion.io.text import parse_number


def _number(value: Any) -> Any:
    number = parse_number(value) if isinstance(value, str) else value
    if number is None:
        raise ValueError("it must be a number, without a unit")
    return number


def _seconds(value: Any) -> Any:
    """Unlike a length in mm, a duration of `1,200` may as well be in the thousands."""
    if isinstance(value, str) and re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", value):
        raise ValueError(f"write {value.replace(',', '.')} or {value.replace(',', '')}")
    return _number(value)


def as_numbers(value: Any) -> Any:
    """Take `192 x 192`, `1,5; 1,5` or `2, 2` as a list, and leave a file's name alone."""
    if isinstance(value, list) and any(re.search(r"[\s;]", str(item)) for item in value):
        words = as_numbers(",".join(map(str, value)))  # Brackets around another separator.
        return words if isinstance(words, list) else value
    if not isinstance(value, str):
        return value
    words = [word for word in re.split(r"[\s;x\u00d7]+|,\s", value.strip("()")) if word]
    if len(words) == 1 and parse_number(words[0]) is None:
        words = words[0].split(",")
    return words if words and None not in map(parse_number, words) else value


def _name(text: str) -> str:
    """Pydantic's own limits would refuse the bytes that `read_text` keeps."""
    if not 0 < len(text) <= 4096:
        raise ValueError("it must have from 1 to 4,096 characters")
    return text


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _choices(annotation: Any) -> list[str]:
    """Return the words that a key's type lists."""
    parts = get_args(annotation)
    if get_origin(annotation) is Literal:
        return list(parts)
    return [word for part in parts for word in _choices(part)]


def _respelt(value: Any, choices: list[str]) -> Any:
    typed = unicodedata.normalize("NFKC", str(value)).lower()
    return next((word for word in choices if word.lower() == typed), value)


Number = Annotated[float, BeforeValidator(_number)]
Length = Annotated[float, Field(ge=MIN_LENGTH_MM, le=MAX_LENGTH_MM), BeforeValidator(_number)]
Shift = Annotated[float, Field(ge=-MAX_LENGTH_MM, le=MAX_LENGTH_MM), BeforeValidator(_number)]
Duration = Annotated[float, Field(ge=1e-12, le=1e12), BeforeValidator(_seconds)]
Size = Annotated[int, Field(gt=0, le=2**31), BeforeValidator(_number)]
Name = Annotated[str, AfterValidator(_name)]
Names = Annotated[list[Name], BeforeValidator(_listed)]
NumbersOrFile = Annotated[
    Name | Annotated[list[Number], Field(min_length=1)], BeforeValidator(as_numbers)
]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError(
                f"it must hold keys and values, such as '{next(iter(cls.model_fields))}: ...'"
            )
        for key in sorted(given.keys() - cls.model_fields.keys()):
            if key.isdigit() or (":" in key and given[key] == ""):
                raise ValueError(
                    f"'{key}' is not a key. Inside braces, put a space after each colon, and "
                    "quotes around a value that holds a comma"
                )
            raise ValueError(f"unknown key '{key}'. {suggest(key, cls.model_fields)}")
        if blank := [key for key, value in given.items() if value == ""]:
            raise ValueError(f"'{blank[0]}' has no value. Give it one, or remove the key")
        kept = {}
        for key, value in given.items():
            choices = _choices(cls.model_fields[key].annotation)
            # Unless it is one of the choices, `none` means the same as leaving the key out.
            if value is not None and (str(value).lower() != "none" or "none" in choices):
                kept[key] = _respelt(value, choices)
        return kept


def _explain(error: ValidationError) -> str:
    problems = error.errors()
    # Of a value that may be a file or a list, a list's own problem says the most.
    problem = next((found for found in problems if found["type"] != "string_type"), problems[0])
    steps = [step for step in problem["loc"] if isinstance(step, int) or step.isidentifier()]
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps)[1:]
    if problem["type"] == "missing":
        return f"'{key}' is missing. Add it."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input", "it").rstrip(".")
    reason += "" if reason.endswith("?") else "."
    if isinstance(problem["input"], dict | list):
        return f"in '{key}', {reason[0].lower()}{reason[1:]}" if key else reason
    return f"'{key}' cannot be '{str(problem['input'])[:60]}': {reason}"
