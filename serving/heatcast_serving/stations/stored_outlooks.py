"""The outlooks that this home has stored, as an archive. `outlooks:ifs-ens` names those of one system."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from heatcast.data.source import Source
from heatcast.errors import UserError, suggestion
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.stations.forecast import GriddedFiles
from heatcast_serving.stations.kept import KeptForecasts
from heatcast_serving.store.forecast_store import open_forecast

PREFIX = "outlooks:"


def is_stored_outlooks(uris: Sequence[str]) -> bool:
    return len(uris) == 1 and uris[0].startswith(PREFIX)


def _kept_folder() -> str:
    return f"{Settings().storage_root}/archives"


def _stores() -> dict[str, dict[np.datetime64, str]]:
    """By system and start. Of several from one start the largest counts."""
    root, stores = f"{Settings().storage_root}/outlook", []
    for stage in (Stage.at(f"{root}/{key}") for key in storage.names_in(root)):
        if stage.is_complete:
            dataset = open_forecast(f"{stage.uri}/forecast.zarr")
            size = math.prod(LatLonGrid.of(dataset).shape), dataset["t2m"].size
            stores.append(
                (
                    size,
                    dataset.attrs["checkpoints"][0],
                    dataset["time"].values[0],
                    f"{stage.uri}/forecast.zarr",
                )
            )
    by_system: defaultdict[str, dict[np.datetime64, str]] = defaultdict(dict)
    for _, system, start, uri in sorted(stores):
        by_system[system][start] = uri
    return by_system


def stored_systems() -> list[str]:
    return sorted({*_stores(), *storage.names_in(_kept_folder())})


def _system(reference: str) -> str:
    system, systems = reference.removeprefix(PREFIX), stored_systems()
    if system not in systems:
        raise UserError(f"This home has stored no outlook of '{system}'. {suggestion(system, systems)}")
    return system


def store_uris(reference: str) -> tuple[str, ...]:
    """For a truth on a grid, which needs their members."""
    if not (stores := _stores().get(_system(reference))):
        raise UserError(f"The members of {reference} were deleted, and are kept only at stations.")
    return tuple(stores.values())


def open_store(uri: str) -> GriddedFiles:
    return GriddedFiles(Source(uri))


def kept_outlooks(reference: str) -> KeptForecasts:
    system = _system(reference)
    openers = {start: partial(open_store, uri) for start, uri in _stores().get(system, {}).items()}
    return KeptForecasts(f"{_kept_folder()}/{system}", openers)
