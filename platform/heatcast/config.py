"""The base of every config section, and the hash that keys a stage's output."""

import hashlib
import json
import re
from typing import Any, Literal, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, Field, GetPydanticSchema
from pydantic_core import core_schema, to_jsonable_python

from heatcast.errors import UserError

Auto: TypeAlias = Literal["auto"]
T = TypeVar("T")


class Config(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=())


def added(default: Any, **limits: Any) -> Any:
    """A setting that a later release brought. At its default it is not dumped, so stages keep their keys."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


def matching(pattern: str, rule: str) -> GetPydanticSchema:
    """A check of a text setting. Its message gives the rule in words, where pydantic's would quote the pattern.

    Editors get the pattern in the JSON schema. They match it anywhere in the text, so anchor it with ^ and $.
    """

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(rule)
        return text

    return GetPydanticSchema(
        lambda source, handler: core_schema.no_info_after_validator_function(check, handler(source)),
        lambda schema, handler: handler(schema) | {"pattern": pattern},
    )


def chosen(value: T | Auto) -> T:
    """The value of a setting that planning has resolved."""
    if isinstance(value, str) and value == "auto":
        raise ValueError("This setting is still 'auto': plan the experiment before running a stage.")
    return value


def fingerprint(*parts: object) -> str:
    """A short stable hash of configs and JSON-like values."""
    text = json.dumps(to_jsonable_python(parts), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def check_format(what: str, stored: int, supported: int) -> None:
    """Refuse something stored by a later release."""
    if stored > supported:
        raise UserError(
            f"{what} has format version {stored}, but this heatcast reads up to {supported}. "
            "Upgrade heatcast to open it."
        )
