"""A validated table of settings, as a job file, the command line or Python gives it."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from bilatdask.errors import InputError, suggest

_BYTES = {
    **{f"{prefix}b": 1000**power for power, prefix in enumerate("kmgtp", 1)},
    **{f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgtp", 1)},
    **{prefix: 1024**power for power, prefix in enumerate("kmgtp", 1)},  # As queues read "4G".
}
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Table(BaseModel):
    """Frozen settings. A bad one raises InputError, which names the key and the remedy."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    title: ClassVar[str]  # What messages call the table.

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(self._explain(error, values)) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        return type(self)(
            **{**{key: getattr(self, key) for key in self.model_fields_set}, **changes}
        )

    @classmethod
    def _explain(cls, error: ValidationError, given: Mapping[str, Any]) -> str:
        # A misspelt key is the cause of a missing one.
        problem = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError) or not problem["loc"]:
            return str(cause)
        key = str(problem["loc"][0])
        if key not in cls.model_fields:
            return f"{cls.title} has no key {key!r}. {cls._hint(key)}"
        hint = cls.model_fields[key].description or ""
        if problem["type"] == "missing":
            return f"{cls.title} needs {'.'.join(map(str, problem['loc']))}. {hint}".strip()
        rule = str(cause) if cause else re.sub(r"^\w+ should", "must", problem["msg"])
        return f"{key} {rule}, got {given.get(key)!r}. {hint}".strip()

    @classmethod
    def _hint(cls, unknown: str) -> str:
        return suggest(unknown, cls.model_fields)


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a whole number")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


def _quantity(value: Any, units: Mapping[str, int]) -> int | None:
    match = re.fullmatch(r"\s*(\d{1,12}(?:\.\d*)?)\s*([a-z]+)\s*", str(value).lower())
    return round(float(match[1]) * units[match[2]]) if match and match[2] in units else None


def parse_bytes(value: Any) -> int:
    """A size such as '4GB' or '512 MiB', in bytes."""
    if not (size := _quantity(value, _BYTES)):
        raise ValueError("must be a size with its unit, such as '4GB'")
    return size


def parse_seconds(value: Any) -> int:
    """A duration such as '02:00:00', '1-12:00:00', '90m' or '2h', in seconds."""
    clock = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):([0-5]\d):([0-5]\d)", str(value).strip())
    if clock:
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        total: int | None = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    else:
        total = _quantity(value, _SECONDS)
    if not total:
        raise ValueError("must be a duration such as '02:00:00' or '2h'")
    return total


def _size(value: Any) -> str:
    parse_bytes(value)
    return value


def _duration(value: Any) -> str:
    parse_seconds(value)
    return str(value)  # TOML reads an unquoted 02:00:00 as a time of day.


Whole = Annotated[int, BeforeValidator(_whole)]
Size = Annotated[str, BeforeValidator(_size)]
Duration = Annotated[str, BeforeValidator(_duration)]
# Annotates a tuple that may be given as its only entry.
OneOrMore = BeforeValidator(_listed)
