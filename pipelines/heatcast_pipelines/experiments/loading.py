"""Reads an experiment from a file or by name, with what it extends and what the command line changes."""

import copy
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

from heatcast.errors import UserError, suggestion
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.text import read_text
from heatcast_pipelines.experiments import yaml_text
from heatcast_pipelines.experiments.messages import validated
from heatcast_pipelines.experiments.packaged import packaged_names, packaged_text
from heatcast_pipelines.experiments.schema import Experiment

_MOST_EXTENDS = 10
_REPLACED_WHOLE = ("splits", "period", "space")


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge key by key, and anything else is replaced. Another network does not inherit the options."""
    result = copy.deepcopy(dict(base))
    if changes.get("name", result.get("name")) != result.get("name"):
        result.pop("options", None)
    for key, value in changes.items():
        both = (
            isinstance(value, Mapping) and isinstance(result.get(key), Mapping) and key not in _REPLACED_WHOLE
        )
        result[key] = merged(result[key], value) if both else copy.deepcopy(value)
    return result


def _beside(path: Any, folder: str) -> Any:
    if isinstance(path, list):
        return [_beside(item, folder) for item in path]
    if not isinstance(path, str):
        return path
    return storage.absolute(path if "://" in path or path.startswith(("/", "~")) else f"{folder}/{path}")


def _anchored(value: Any, folder: str) -> Any:
    """With every relative path taken from the folder."""
    if isinstance(value, list):
        return [_anchored(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: _beside(item, folder) if key in ("sources", "geojson") else _anchored(item, folder)
        for key, item in value.items()
    }


def _mapping(text: str, origin: str) -> dict[str, Any]:
    values = yaml_text.parse(text, origin)
    if not isinstance(values, dict):
        raise UserError(
            f"{origin} must hold sections such as `data:` and `model:`, as the packaged experiments do."
        )
    sections = {name for name, field in Experiment.model_fields.items() if field.default is not None}
    return {key: value for key, value in values.items() if not (value is None and key in sections)}


def _read(reference: str, folder: str, depth: int = 0) -> dict[str, Any]:
    if depth > _MOST_EXTENDS:
        raise UserError(f"`extends` goes round in a circle at {reference}.")
    uri = _beside(reference, folder)
    if reference in packaged_names():
        values = {"name": reference, **_mapping(packaged_text(reference), reference)}
    elif re.fullmatch(r"[\w-]+", reference) and not storage.exists(uri):
        raise UserError(
            f"'{reference}' is neither a packaged experiment nor a file. {suggestion(reference, packaged_names())}"
        )
    else:
        folder, stem = (
            uri.rsplit("/", 1)[0],
            re.sub(r"[^A-Za-z0-9_.-]+", "-", PurePosixPath(uri).stem).strip("-._"),
        )
        values = {
            "name": stem[:80] or "experiment",
            **_anchored(_mapping(read_text(uri, yaml_text.MAX_BYTES), uri), folder),
        }
    base = values.pop("extends", None)
    return merged(_read(str(base), folder, depth + 1), values) if base else values


def with_setting(values: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """`key` is dotted, and a number in it picks an item of a list."""

    def changed(node: Any, parts: list[str]) -> Any:
        if not parts:
            return value
        if isinstance(node, list) and parts[0].isdecimal():
            if int(parts[0]) >= len(node):
                raise UserError(f"--set {key}: that list has only {len(node)} items, counted from 0.")
            return [
                changed(item, parts[1:]) if number == int(parts[0]) else item
                for number, item in enumerate(node)
            ]
        node = node if isinstance(node, Mapping) else {}
        return merged(node, {parts[0]: changed(node.get(parts[0]), parts[1:])})

    return dict(changed(values, key.split(".")))


def setting(key: str, value: object) -> str:
    """An override whose value stays what it is, whatever characters it holds."""
    return f"{key}={json.dumps(value, ensure_ascii=False)}"


def _with_sources(values: dict[str, Any], sources: Sequence[str]) -> dict[str, Any]:
    """They name the data that is forecast: that of the last fine-tune which brings its own."""
    finetunes = values.get("finetunes") if isinstance(values.get("finetunes"), list) else []
    changing = [
        n
        for n, own in enumerate(finetunes or [])
        if isinstance(own, dict) and "sources" in (own.get("data") or {})
    ]
    prefix = f"finetunes.{changing[-1]}.data" if changing else "data"
    values = with_setting(values, f"{prefix}.sources", [storage.absolute(source) for source in sources])
    return with_setting(values, f"{prefix}.label", None)


def load_values(
    reference: str | None, sources: Sequence[str] = (), overrides: Sequence[str] = ()
) -> dict[str, Any]:
    here = os.getcwd()  # noqa: PTH109
    values = _read(reference, here) if reference else {}
    if shared := Settings().execution:
        execution = _mapping(read_text(shared, yaml_text.MAX_BYTES), shared)
        values = merged(values, {"execution": execution.get("execution", execution)})
    if (address := os.environ.get("RAY_ADDRESS", "")).startswith("http"):
        values = merged({"execution": {"backend": "ray-jobs", "address": address}}, values)
    if sources:
        values = _with_sources(values, sources)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise UserError(f"--set needs key=value, as in --set training.epochs=3, not '{override}'.")
        values = with_setting(values, key.strip(), yaml_text.parse(text, f"The value of --set {key}"))
    return dict(_anchored(values, here))


def rounds_of(values: Mapping[str, Any]) -> list[Experiment]:
    """The experiment, and then each of its fine-tunes as a whole experiment of its own."""
    rounds = [validated(Experiment, values)]
    for number, finetune in enumerate(rounds[0].finetunes):
        if "sources" in finetune.data:  # other data has its own periods and spellings
            own = ("label", "names", "units", "period", "splits")
            values = {
                **values,
                "data": {key: value for key, value in values.get("data", {}).items() if key not in own},
            }
        values = merged(values, finetune.model_dump())
        rounds.append(validated(Experiment, values, f"In finetunes.{number}: "))
    return rounds


def load(
    reference: str | None, sources: Sequence[str] = (), overrides: Sequence[str] = ()
) -> list[Experiment]:
    return rounds_of(load_values(reference, sources, overrides))
