"""What the classifier sees: Fourier transforms of anomalies poleward of a latitude, or of a whole region."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate, fit_climate
from heatcast.data.prepared.splits import Splits, within
from heatcast.data.prepared.store import PreparedStore, shared_store
from heatcast.heat.events import EventConfig, region_means
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.tensors import save_arrays
from heatcast.times import DAY, month_of
from heatcast_training.classifier.config import ClassifierConfig


def _lowest_waves(values: Array, size: int, axis: int) -> Array:
    """The `size` lowest wavenumbers, with zero in the middle. A shorter axis is padded with zeros first."""
    waves = np.fft.fft(values, max(size, values.shape[axis]), axis, norm="ortho")
    return np.take(waves, np.arange(size) - size // 2, axis)


def spectra(
    fields: Mapping[str, Array],
    times: Array,
    climates: Mapping[str, Climate],
    grid: LatLonGrid,
    config: ClassifierConfig,
) -> Array:
    """(time, channel, size, size): the real and the imaginary part for each variable."""
    anomalies = {name: fields[name] - climates[name].mean(times) for name in config.variables}
    return spectra_of_anomalies(anomalies, climates, grid, config)


def spectra_of_anomalies(
    anomalies: Mapping[str, Array],
    climates: Mapping[str, Climate],
    grid: LatLonGrid,
    config: ClassifierConfig,
) -> Array:
    is_poleward = np.copysign(1, config.latitude_edge) * np.array(grid.latitude) >= abs(config.latitude_edge)
    rows = is_poleward | (not grid.is_global)
    channels = []
    for name in config.variables:
        size = np.sqrt(np.nanmean(climates[name].typical_std()[rows] ** 2))
        scaled = np.nan_to_num(anomalies[name][:, rows] / size, copy=False)  # a gap counts as normal
        waves = _lowest_waves(_lowest_waves(scaled, config.spectrum_size, 2), config.spectrum_size, 1)
        channels += [waves.real, waves.imag]
    return np.stack(channels, axis=1).astype(np.float32)


def region_weights(store: PreparedStore, event: EventConfig) -> Array:
    """(cell, region)."""
    land = store.static("lsm") if "lsm" in store.recipe.static else None
    domain = np.isfinite(store.climate("t2m").typical_std()) if store.recipe.has_gaps else None
    return event.weights(store.source_grid, land, domain)


def fold_features(
    store_uri: str, event: EventConfig, config: ClassifierConfig, parent_climates: str | None, splits: Splits
) -> str:
    """A folder with a fold's climates, region anomalies and spectra. A fine-tune keeps its parent's scale."""
    inputs = config.model_dump(include={"protocol", "delays_days", "latitude_edge", "spectrum_size"})
    stage = Stage.keyed(
        "features",
        store_uri,
        splits,
        [r.identity() for r in event.regions],
        event.months,
        inputs,
        parent_climates,
    )

    def build() -> None:
        store = shared_store(store_uri)
        fitted = store.times[store.usable & within(splits.periods("climatology"), store.times)]
        climates = {
            name: fit_climate(partial(store.blocks, name), fitted, store.recipe.harmonics)
            for name in {"t2m", *config.variables}
        }
        for name, climate in climates.items():
            if parent_climates and name in config.variables:
                inherited = Climate.load(f"{parent_climates}/{name}.safetensors")
                climates[name] = climate = replace(climate, typical_variance=inherited.typical_variance)
            climate.save(f"{stage.uri}/climate/{name}.safetensors")
        weights = region_weights(store, event)
        series = [
            region_means(values - climates["t2m"].mean(at), weights)
            for at, values in store.blocks("t2m", store.times)
        ]
        needed = np.isin(
            month_of(store.times[:, None] + np.array(config.delays_days) * DAY), event.months
        ).any(axis=1)
        positions = np.flatnonzero(needed & store.usable)
        blocks = [
            spectra(
                {name: store.read(name, part) for name in config.variables},
                store.times[part],
                climates,
                store.source_grid,
                config,
            )
            for part in np.split(positions, range(64, len(positions), 64))
        ]
        arrays = {
            "anomalies": np.concatenate(series),
            "positions": positions,
            "spectra": np.concatenate(blocks),
        }
        save_arrays(f"{stage.uri}/features.safetensors", arrays)

    stage.run(build, quiet=True)
    return stage.uri
