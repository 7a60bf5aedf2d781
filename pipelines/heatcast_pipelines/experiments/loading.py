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
from heatcast_pipelines.experiments.daily import overruled
from heatcast_pipelines.experiments.messages import validated
from heatcast_pipelines.experiments.packaged import packaged_names, packaged_text
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_serving.products.definitions.territory import names_a_file

ERA5 = "era5"  # as a source, names a public climate
_PATH_KEYS = ("geojson", "table", "places", "population", "file", "out")
_MOST_EXTENDS = 10
_REPLACED_WHOLE = ("splits", "period", "space", "area")
_OF_ONE_SOURCE = ("label", "names", "units", "period", "splits")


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


def _holds_paths(key: str, value: Any) -> bool:
    if key == "stations":
        return not isinstance(value, dict)
    if key == "sources":
        return value not in (ERA5, [ERA5])
    return isinstance(value, str) and (key in _PATH_KEYS or (key == "area" and names_a_file(value)))


def _anchored(value: Any, folder: str) -> Any:
    """With every relative path taken from the folder."""
    if isinstance(value, list):
        return [_anchored(item, folder) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: _beside(item, folder) if _holds_paths(key, item) else _anchored(item, folder)
        for key, item in value.items()
    }


def _mapping(text: str, origin: str) -> dict[str, Any]:
    values = yaml_text.parse(text, origin)
    if not isinstance(values, dict):
        raise UserError(
            f"{origin} must hold sections such as `data:` and `model:`, as the packaged experiments do."
        )
    # A heading with nothing under it reads as None, and means the defaults.
    sections = {name for name, field in Experiment.model_fields.items() if field.default is not None}
    return {key: value for key, value in values.items() if not (value is None and key in sections)}


def _name_after(uri: str) -> str:
    """An experiment's default name: that of its file, as far as a name allows."""
    stem = re.sub(r"[^A-Za-z0-9_.-]+", "-", PurePosixPath(uri).stem)
    return stem.strip("-._")[:80] or "experiment"


def _read(reference: str, folder: str, depth: int = 0) -> dict[str, Any]:
    """The values of a packaged experiment or a file, merged over those that it extends."""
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
        folder = uri.rsplit("/", 1)[0]
        written = _mapping(read_text(uri, yaml_text.MAX_BYTES), uri)
        values = {"name": _name_after(uri), **_anchored(written, folder)}
    base = values.pop("extends", None)
    if not base:
        return values
    inherited = _read(str(base), folder, depth + 1)
    if isinstance(values.get("data"), dict) and "sources" in values["data"]:
        inherited = _without_recent_source(inherited)
    return merged(overruled(inherited, values), values)


def _without_recent_source(values: Mapping[str, Any]) -> dict[str, Any]:
    """hindcast.sources continues data.sources, so it no longer holds once those are replaced."""
    return with_setting(values, "hindcast.sources", [])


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


def with_starts(overrides: Sequence[str] | None, starts: Sequence[str] | None) -> list[str]:
    """The overrides, and one more for the start times if any are given."""
    more = [setting("forecast.starts", starts)] if starts else []
    return [*(overrides or ()), *more]


def _with_sources(values: dict[str, Any], sources: Sequence[str]) -> dict[str, Any]:
    """Replaces the data that is forecast: that of the last fine-tune which brings its own, or else the first's."""
    section, finetunes = "data", values.get("finetunes")
    for number, finetune in enumerate(finetunes if isinstance(finetunes, list) else ()):
        if isinstance(finetune, dict) and "sources" in (finetune.get("data") or {}):
            section = f"finetunes.{number}.data"
    values = with_setting(
        values,
        f"{section}.sources",
        [source if source == ERA5 else storage.absolute(source) for source in sources],
    )
    values = with_setting(values, f"{section}.label", None)
    return _without_recent_source(values)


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
        key, value = key.strip(), yaml_text.parse(text, f"The value of --set {key}")
        if key == "data.sources" or (key == "data" and isinstance(value, dict) and "sources" in value):
            values = _without_recent_source(values)
        values = with_setting(overruled(values, with_setting({}, key, value)), key, value)
    return dict(_anchored(values, here))


def rounds_of(values: Mapping[str, Any]) -> list[Experiment]:
    """The experiment, and then each of its fine-tunes as a whole experiment of its own."""
    rounds = [validated(Experiment, values)]
    for number, finetune in enumerate(rounds[0].finetunes):
        if "sources" in finetune.data:  # other data has its own periods and spellings
            data = values.get("data", {})
            values = {**values, "data": {key: data[key] for key in data if key not in _OF_ONE_SOURCE}}
        values = merged(overruled(values, finetune.model_dump()), finetune.model_dump())
        rounds.append(validated(Experiment, values, f"In finetunes.{number}: "))
    return rounds


def load(
    reference: str | None, sources: Sequence[str] = (), overrides: Sequence[str] = ()
) -> list[Experiment]:
    return rounds_of(load_values(reference, sources, overrides))
