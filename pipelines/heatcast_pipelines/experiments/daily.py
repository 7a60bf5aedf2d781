"""The section `on_daily_data`: settings that hold only where the source has one value a day."""

from collections.abc import Mapping
from typing import Any

SECTION = "on_daily_data"


def _without(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in settings.items() if key not in changes}
    for key in settings.keys() & changes.keys():
        if isinstance(settings[key], Mapping) and isinstance(changes[key], Mapping):
            kept[key] = _without(settings[key], changes[key])
    return kept


def overruled(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """What is set later holds on daily data too, so it leaves the section. Another network drops all of it."""
    if not isinstance(settings := values.get(SECTION), Mapping):
        return dict(values)
    old_model, new_model = values.get("model"), changes.get("model")
    if isinstance(old_model, Mapping) and isinstance(new_model, Mapping):
        name = old_model.get("name")
        settings = settings if new_model.get("name", name) == name else {}
    if isinstance(training := changes.get("training"), Mapping) and "batch_size" in training:
        changes = {**changes, "training": {**training, "batch_cells": None}}  # which would enlarge it
    return {**values, SECTION: _without(settings, changes)}
