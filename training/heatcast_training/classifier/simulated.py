"""The emulator's free runs, as samples for the classifier, and its ensembles from the test days."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.store import PreparedStore, shared_store
from heatcast.errors import UserError
from heatcast.runtime.stages import Stage
from heatcast.tensors import load_arrays, save_arrays
from heatcast.times import DAY, month_of
from heatcast_training.classifier.emulator import RUNS_AT_ONCE, Emulator, trained_emulator
from heatcast_training.classifier.features import region_weights, spectra_of_anomalies
from heatcast_training.classifier.saved import ClassifierSpec

_HELD_OUT_EVERY = 6  # seasons


def _season_days(months: tuple[int, ...]) -> tuple[int, int]:
    """The month in which the event's season begins, and how many days it lasts."""
    first = next((month for month in months if (month - 2) % 12 + 1 not in months), months[0])
    days = np.datetime64(f"2001-{first:02}-01") + np.arange(365)
    return first, int(np.flatnonzero(np.isin(month_of(days), months))[-1]) + 1


def _spin_up_starts(
    store: PreparedStore, emulator: Emulator, spec: ClassifierSpec, fold: int, lead_days: int
) -> Array:
    """The fold's training days that lie so long before a season begins."""
    allowed = store.times[store.usable & spec.in_period(fold, "train", store.times)]
    begins = (allowed + lead_days * DAY).astype("datetime64[D]")
    is_first = (begins == begins.astype("datetime64[M]")) & (
        month_of(begins) == _season_days(spec.event.months)[0]
    )
    starts = allowed[is_first & emulator.can_start(allowed, allowed)]
    if not len(starts):
        raise UserError(
            f"No training year holds the day {lead_days} days before the event's season, from which the emulator "
            "starts. Lower classifier.emulator.spin_up_days."
        )
    return np.asarray(starts)


def _free_runs(
    store: PreparedStore, emulator: Emulator, spec: ClassifierSpec, fold: int, seed: int
) -> dict[str, Array]:
    """Spectra (season, day, ...) and regional anomalies (season, day, region), from the longest delay before."""
    config, longest_delay = spec.settings.emulator, max(spec.settings.delays_days)
    assert config is not None
    starts = np.resize(
        _spin_up_starts(store, emulator, spec, fold, config.spin_up_days + longest_delay + 1), config.seasons
    )
    days, weights = longest_delay + _season_days(spec.event.months)[1], region_weights(store, spec.event)
    climates = {name: emulator.saved.climate(name) for name in spec.variables}
    size, rng = spec.settings.spectrum_size, np.random.default_rng([seed, fold])
    spectra = np.empty((len(starts), days, 2 * len(spec.variables), size, size), dtype=np.float32)
    series = np.empty((len(starts), days + spec.event.duration_days - 1, weights.shape[1]))
    for first in range(0, len(starts), RUNS_AT_ONCE):
        runs = slice(first, first + RUNS_AT_ONCE)
        by_day = islice(
            emulator.anomalies(starts[runs], rng), config.spin_up_days, config.spin_up_days + series.shape[1]
        )
        for day, fields in enumerate(by_day):
            series[runs, day] = fields["t2m"].reshape(len(starts[runs]), -1) @ weights
            if day < days:
                spectra[runs, day] = spectra_of_anomalies(fields, climates, store.source_grid, spec.settings)
    return {"spectra": spectra, "anomalies": series}


def _test_ensembles(
    store: PreparedStore, emulator: Emulator, spec: ClassifierSpec, fold: int, seed: int
) -> dict[str, Array]:
    config, delays = spec.settings.emulator, np.array(spec.settings.delays_days)
    assert config is not None
    usable = store.times[store.usable]
    in_season = np.isin(month_of(usable[:, None] + delays * DAY), spec.event.months).any(axis=1)
    starts = usable[in_season & spec.in_period(fold, "test", usable) & emulator.can_start(usable, usable)]
    days, weights = int(delays.max()) + spec.event.duration_days - 1, region_weights(store, spec.event)
    means = emulator.regional_means(starts, max(days, 1), weights, config.members, seed)
    return {"positions": np.searchsorted(store.times, starts), "anomalies": means}


def simulate(store_uri: str, spec: ClassifierSpec, seed: int, fold: int) -> str:
    """The folder with a fold's free runs and ensembles. The event's level does not enter, so all levels share it."""
    config, event = spec.settings.emulator, spec.event
    assert config is not None
    settings = spec.settings.model_dump(include={"protocol", "delays_days", "latitude_edge", "spectrum_size"})
    emulation = config.model_dump(exclude={"pretraining"})
    what = event.months, event.duration_days, [region.identity() for region in event.regions]
    stage = Stage.keyed("simulated", store_uri, spec.folds[fold], emulation, settings, what, seed, fold)

    def build() -> None:
        store, emulator = shared_store(store_uri), trained_emulator(store_uri, spec.folds[fold], config, seed)
        save_arrays(f"{stage.uri}/seasons.safetensors", _free_runs(store, emulator, spec, fold, seed))
        if config.members:
            save_arrays(
                f"{stage.uri}/ensembles.safetensors", _test_ensembles(store, emulator, spec, fold, seed)
            )

    stage.run(build, quiet=True)
    return stage.uri


@dataclass(frozen=True)
class SimulatedDays:
    """One row for each simulated day after which an event could begin."""

    spectra: Array
    region_anomalies: Array  # the region's, on that day
    event_anomalies: Array  # its mean over the event's days
    is_held_out: Array

    @classmethod
    def load(cls, folder: str, spec: ClassifierSpec, region: int, delay_days: int) -> "SimulatedDays":
        arrays = load_arrays(f"{folder}/seasons.safetensors")
        series, longest_delay = arrays["anomalies"][..., region], max(spec.settings.delays_days)
        means = np.lib.stride_tricks.sliding_window_view(series, spec.event.duration_days, axis=1).mean(
            axis=-1
        )
        season_days = means.shape[1] - longest_delay
        days = slice(longest_delay - delay_days, longest_delay - delay_days + season_days)
        spectra = arrays["spectra"][:, days]
        is_held_out = np.repeat(np.arange(len(series)) % _HELD_OUT_EVERY == 0, season_days)
        region_anomalies, outcomes = series[:, days].ravel(), means[:, longest_delay:].ravel()
        return cls(spectra.reshape(-1, *spectra.shape[2:]), region_anomalies, outcomes, is_held_out)

    def labels(self, level: float) -> Array:
        """By the emulator's own threshold, since its climate is not quite the record's."""
        return np.asarray(
            self.event_anomalies > np.quantile(self.event_anomalies[~self.is_held_out], 1 - level), np.int64
        )
