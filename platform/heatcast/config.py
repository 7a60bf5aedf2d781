"""The base of every config section, and the hash that keys a stage's output."""

import hashlib
import json
import re
from typing import Any, Literal, TypeAlias, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from pydantic_core import to_jsonable_python

from heatcast.errors import UserError

Auto: TypeAlias = Literal["auto"]
T = TypeVar("T")


class Config(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=())


def added(default: Any, **limits: Any) -> Any:
    """A setting that a later release brought. At its default it is not dumped, so stages keep their keys."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


def matching(pattern: str, rule: str) -> AfterValidator:
    """A check of a text setting. Its message gives the rule in words, where pydantic's would quote the pattern."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(rule)
        return text

    return AfterValidator(check)


def chosen(value: T | Auto) -> T:
    """The value of a setting that planning has resolved."""
    if isinstance(value, str) and value == "auto":
        raise ValueError("This setting is still 'auto': plan the experiment before running a stage.")
    return value


def fingerprint(*parts: object) -> str:
    """A short stable hash of configs and JSON-like values."""
    text = json.dumps(to_jsonable_python(parts), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def check_format(what: str, found: int, supported: int) -> None:
    """Refuse something stored by a later release."""
    if found > supported:
        raise UserError(
            f"{what} has format version {found}, but this heatcast reads up to {supported}. "
            "Upgrade heatcast to open it."
        )
