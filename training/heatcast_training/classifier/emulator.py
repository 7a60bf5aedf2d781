"""A fold's emulator. It sees only the fold's training years, and makes as many more as are wanted."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np
import torch
from scipy.special import log_ndtr

from heatcast.arrays import Array
from heatcast.data.climate.climatology import Climate, fit_climate
from heatcast.data.prepared.splits import Splits
from heatcast.data.prepared.store import Moments, PreparedStore, shared_store
from heatcast.errors import UserError
from heatcast.runtime.stages import Stage
from heatcast.sphere.noise import RegionalNoise, SphericalNoise, noise_on
from heatcast.times import DAY, hours
from heatcast_training.classifier.config import EmulatorConfig
from heatcast_training.device import compute_device, to_device
from heatcast_training.encoding import Encoding
from heatcast_training.networks import build_network
from heatcast_training.predictor import Predictor, advanced
from heatcast_training.saved import SavedModel, save_model
from heatcast_training.spec import Channel, ModelSpec
from heatcast_training.tasks.fields import FieldTask
from heatcast_training.trainer import Session, Trainer

RUNS_AT_ONCE = 16


def _sum_and_area(fields: Array, areas: Array) -> tuple[float, float]:
    """Over the cells that have a value."""
    return np.tensordot(np.nan_to_num(fields), areas).sum(), np.tensordot(np.isfinite(fields), areas).sum()


def _moments(store: PreparedStore, name: str, climate: Climate) -> Moments:
    areas, times = store.grid.areas() / store.grid.areas().sum(), store.times[store.in_split("train")]
    sums = np.zeros((3, 2))  # of the values, their squares and their squared changes
    for at, values in store.blocks(name, times):
        changes = np.diff(values, axis=0)[np.diff(at) == DAY]
        for total, field in zip(sums, (values, values.astype(np.float64) ** 2, changes**2), strict=True):
            total += _sum_and_area(field, areas)
    mean, square, squared_change = sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], 1)
    squared_anomaly = np.divide(*_sum_and_area(climate.typical_std() ** 2, areas))
    variances = square - mean**2, squared_anomaly, squared_change
    std, anomaly_std, change_std = (
        float(np.sqrt(variance)) if variance > 0 else 1.0 for variance in variances
    )
    return Moments(mean=mean, std=std, anomaly_std=anomaly_std, change_std=change_std)


def _seen_by_fold(store_uri: str, splits: Splits, folder: str) -> PreparedStore:
    """The store with the fold's periods. Its climate and moments know the test years, so they are refitted."""
    whole = shared_store(store_uri).spec
    spec = whole.model_copy(
        update={"recipe": whole.recipe.model_copy(update={"splits": splits}), "climate_uri": folder}
    )
    store, moments = PreparedStore(store_uri, spec), {}
    for name in store.recipe.variables:
        times = store.times[store.in_split("climatology")]
        climate = fit_climate(partial(store.blocks, name), times, store.recipe.harmonics)
        climate.save(store.climate_uri(name))
        moments[name] = _moments(store, name, climate)
    return PreparedStore(store_uri, spec.model_copy(update={"moments": moments}))


def trained_emulator(store_uri: str, splits: Splits, config: EmulatorConfig, seed: int) -> "Emulator":
    stage = Stage.keyed("emulator", store_uri, splits, config.model, config.training.what_is_learnt(), seed)

    def build() -> None:
        store = _seen_by_fold(store_uri, splits, f"{stage.uri}/climate")
        channels = tuple(str(Channel(name, "anomaly")) for name in store.recipe.variables)
        spec = ModelSpec.on(store, config.model.model_copy(update={"inputs": channels, "outputs": channels}))
        encoding, session = Encoding(spec, store), Session()
        session.device = compute_device()
        torch.manual_seed(seed)
        task = FieldTask(store, encoding, config.training.loss, config.training.cache_gb)
        save_model(
            f"{stage.uri}/model",
            encoding,
            Trainer(task, build_network(spec), config.training, seed, session).fit(),
        )

    stage.run(build, quiet=True)
    return Emulator(f"{stage.uri}/model", store_uri)


@dataclass(frozen=True)
class Emulator:
    uri: str
    store_uri: str

    @cached_property
    def saved(self) -> SavedModel:
        return SavedModel(self.uri)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.saved.network(), self.saved.encoding).to(compute_device())

    @cached_property
    def _noises(self) -> list[SphericalNoise | RegionalNoise]:
        return [noise_on(self.saved.spec.grid, km) for km in self.saved.spec.model.noise_km]

    def can_start(self, starts: Array, allowed: Array) -> Array:
        """Whether each start's inputs all lie at allowed positions of the store."""
        return np.asarray(np.isin(starts[:, None] + hours(self.saved.spec.input_hours), allowed).all(axis=1))

    @torch.inference_mode()
    def anomalies(self, starts: Array, rng: np.random.Generator) -> Iterator[dict[str, Array]]:
        """Each variable's (run, *grid), day after day without end, from the day after each start."""
        spec, encoding, device = self.saved.spec, self.saved.encoding, compute_device()
        store, clocks = shared_store(self.store_uri), starts
        at = np.searchsorted(store.times, starts[:, None] + hours(spec.input_hours))
        state = to_device(encoding.states(store, at), device)
        while True:
            forcings = encoding.forcings(clocks[:, None] + hours(spec.forcing_hours))
            noise = [
                source.fields(np.stack([source.coefficients(rng) for _ in starts])) for source in self._noises
            ]
            predicted = self._predictor(
                state, to_device(forcings, device), to_device(np.stack(noise, 1), device)
            )
            for fields in predicted.cpu().numpy().swapaxes(0, 1):
                if not np.isfinite(fields).all():
                    raise UserError(
                        "The emulator's run is not finite. Train it longer, in classifier.emulator.training."
                    )
                yield {
                    channel.variable: fields[:, number]
                    * np.float32(spec.moments[channel.variable].anomaly_std)
                    for number, channel in enumerate(spec.outputs)
                }
            state = advanced(state, predicted, spec.memory_steps)
            clocks = clocks + hours(spec.output_hours[-1])

    def regional_means(self, starts: Array, days: int, weights: Array, members: int, seed: int) -> Array:
        """(start, member, day, region): the mean t2m anomalies of an ensemble, from the day after each start."""
        runs, rng, parts = np.repeat(starts, members), np.random.default_rng(seed), []
        for batch in np.split(runs, range(RUNS_AT_ONCE, len(runs), RUNS_AT_ONCE)):
            by_day = islice(self.anomalies(batch, rng), days)
            parts.append(np.stack([day["t2m"].reshape(len(batch), -1) @ weights for day in by_day], axis=1))
        return np.concatenate(parts).reshape(len(starts), members, days, -1)


def log_odds_above(means: Array, threshold: float) -> Array:
    """From (start, member), as a normal distribution with the members' mean, and their spread over all starts."""
    members = means.shape[1]
    spread = np.sqrt(means.var(axis=1, ddof=1).mean() * (members + 1) / members)
    excess = (means.mean(axis=1) - threshold) / spread
    return np.asarray(log_ndtr(excess) - log_ndtr(-excess))
