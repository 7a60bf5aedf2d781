"""Turns what pydantic finds wrong with an experiment into a message that names the key and the fix."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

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


def _unknown_key(model: type[BaseModel], location: Sequence[str | int]) -> tuple[str, str]:
    """The key in full, and a message that suggests a similar one, or the same one in another section."""
    path, section = _walk(model, location[:-1])
    name = str(location[-1])
    advice = suggestion(name, section.model_fields)
    elsewhere = [other for other in all_keys(model) if other.endswith(f".{name}")]
    if elsewhere and advice.startswith("Choose"):
        advice = f"Did you mean '{elsewhere[0]}'?"
    elif path and advice.startswith("Did"):
        advice = advice.replace("'", f"'{'.'.join(path)}.", 1)
    key = ".".join([*path, name])
    return key, f"Unknown key '{key}'. {advice}"


def _bad_value(key: str, problem: ErrorDetails) -> str:
    cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
    given = "" if isinstance(problem["input"], dict) else f" (got {str(problem['input'])[:60]!r})"
    return f"{key or 'The experiment'}: {cause}{given}."


def _helpfulness(problem: ErrorDetails) -> int:
    """Lowest first. A value that fits no branch of a union fails in each, and "should be 'auto'" helps least."""
    return {"extra_forbidden": 0, "literal_error": 2}.get(problem["type"], 1)


def validated(model: type[Model], values: Mapping[str, Any], origin: str = "") -> Model:
    """Builds the model, or raises a UserError with one line for each key that is wrong."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in sorted(error.errors(), key=_helpfulness):
            if problem["type"] == "extra_forbidden":
                key, message = _unknown_key(model, problem["loc"])
                problems[key] = message
                continue
            key = ".".join(_walk(model, problem["loc"])[0])
            is_explained = any(f"{other}.".startswith(f"{key}.") for other in problems)
            if not is_explained:
                problems[key] = _bad_value(key, problem)
        raise UserError(origin + "\n".join(list(problems.values())[:_MOST_PROBLEMS])) from None
