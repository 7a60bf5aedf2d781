"""Turns what pydantic finds wrong with an experiment into a message that names the key and the fix."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from heatcast.errors import UserError, suggestion

Model = TypeVar("Model", bound=BaseModel)

_MOST_PROBLEMS = 5


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


def _walk(model: type[BaseModel], location: Sequence[str | int]) -> tuple[list[str], type[BaseModel]]:
    """The keys in a location, without the names that pydantic gives to a union's branches; and the last section."""
    path, in_mapping = [], False
    for part in location:
        field = None if in_mapping else model.model_fields.get(str(part))
        if field or in_mapping or isinstance(part, int):
            path.append(str(part))
        in_mapping = field is not None and getattr(field.annotation, "__origin__", None) is dict
        if field:
            model = next(_models_in(field.annotation), model)
    return path, model


def all_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        for inner in _models_in(field.annotation):
            yield from all_keys(inner, f"{prefix}{name}.")


def validated(model: type[Model], values: Mapping[str, Any], origin: str = "") -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems: dict[str, str] = {}
        # A value that fits no branch of a union fails in each; "should be 'auto'" is the least helpful of those.
        for found in sorted(
            error.errors(),
            key=lambda found: (found["type"] != "extra_forbidden", found["type"] == "literal_error"),
        ):
            if found["type"] == "extra_forbidden":
                (path, section), name = _walk(model, found["loc"][:-1]), str(found["loc"][-1])
                key, advice = ".".join([*path, name]), suggestion(name, section.model_fields)
                if (
                    elsewhere := [other for other in all_keys(model) if other.endswith(f".{name}")]
                ) and advice.startswith("Choose"):
                    advice = f"Did you mean '{elsewhere[0]}'?"
                elif path and advice.startswith("Did"):
                    advice = advice.replace("'", f"'{'.'.join(path)}.", 1)
                problems[key] = f"Unknown key '{key}'. {advice}"
                continue
            key = ".".join(_walk(model, found["loc"])[0])
            shown = "" if isinstance(found["input"], dict) else f" (got {str(found['input'])[:60]!r})"
            if not any(f"{other}.".startswith(f"{key}.") for other in problems):
                problems[key] = (
                    f"{key or 'The experiment'}: {found['msg'].removeprefix('Value error, ').rstrip('.')}{shown}."
                )
        raise UserError(origin + "\n".join(list(problems.values())[:_MOST_PROBLEMS])) from None
