"""Python values as the command line takes them."""

import os
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
from pydantic_core import to_jsonable_python

Place: TypeAlias = str | os.PathLike[str]  # a path or a URI
Places: TypeAlias = Place | Iterable[Place]
Overrides: TypeAlias = Mapping[str, object]


def listed(places: Places | None) -> list[str]:
    if isinstance(places, str | os.PathLike):
        return [os.fspath(places)]
    return [os.fspath(place) for place in places or ()]


def _plain(value: object) -> object:
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[s]"))
    if isinstance(value, np.ndarray):
        return list(value)
    return value.item() if isinstance(value, np.generic) else str(value)


def as_settings(overrides: Overrides | None) -> list[str]:
    """Each as `key=value`."""
    from heatcast_pipelines.experiments.loading import setting

    return [
        setting(key, to_jsonable_python(value, fallback=_plain)) for key, value in (overrides or {}).items()
    ]


def flags(**given: object) -> list[str]:
    """A list repeats its flag, and None leaves it out."""
    lists = {
        name: value if isinstance(value, list) else [value]
        for name, value in given.items()
        if value is not None
    }
    return [f"--{name}={value}" for name, values in lists.items() for value in values]
