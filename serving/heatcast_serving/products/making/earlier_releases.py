"""Reads what the summaries of earlier releases saved for their products."""

import numpy as np

from heatcast.histogram import CellHistogram
from heatcast.runtime.stages import Journal
from heatcast.sphere.tiles import as_slice
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast.tensors import load_arrays
from heatcast_serving.products.counting.counts import layers_from_counts
from heatcast_serving.products.counting.kernels import Distribution, summed_forecast_index
from heatcast_serving.products.counting.local_climate import LocalClimate
from heatcast_serving.products.counting.reduction import Reduced, plume_layers
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.events import EVENTS
from heatcast_serving.products.definitions.layers import COOLING, PLUME_LEVELS, Layer
from heatcast_serving.stored_forecast import StoredForecast

DAYS_RECORD = "days"  # is in the journal of a summary that has counted by the days and highs of its settings


def as_counted(forecast: StoredForecast, config: ProductsConfig) -> ProductsConfig:
    """An early summary has counted by lead, and has no members to count again."""
    if forecast.is_summary and DAYS_RECORD not in Journal(f"{forecast.folder}/heat").finished():
        return config.model_copy(update={"days": "lead", "estimate_highs": False})
    return config


def may_lack(name: str, layer: Layer) -> bool:
    """Whether a summary may have been saved before this layer was counted."""
    return name in EVENTS or layer.kind in ("count", "degree_days")


def counts_uri(folder: str, position: int) -> str:
    return f"{folder}/counts/{position}.safetensors"


def from_saved_counts(uri: str, local_climate: LocalClimate, anomalies_shape: tuple[int, int]) -> Reduced:
    """One band's layers. The file is read whole, as the release that wrote it had to hold it."""
    saved, product_set, rows = load_arrays(uri), local_climate.product_set, as_slice(local_climate.rows)
    names = *product_set.chances, "onset", "factor", "length", "peak", *({COOLING} & set(product_set.layers))
    not_counted = np.full(saved["counts/hot_day"].shape, np.nan)
    counts = {name: saved.get(f"counts/{name}", not_counted)[..., rows, :] for name in names}
    layers = layers_from_counts(product_set, counts, int(saved["counts/members"].item()))
    for name in product_set.variables:
        plumes, hottest, indices = [], [], []
        mean, std, anomalies = local_climate.usual_highs[name]
        for day in range(product_set.days):
            prefix = f"reduced/{name}_peak/{day}"
            parts = [saved[f"{prefix}/{part}"][rows].copy() for part in ("lowest", "highest", "counts")]
            histogram = CellHistogram(*parts)
            plumes.append(histogram.quantiles(np.array(PLUME_LEVELS)))
            hottest.append(saved[f"{prefix}/highest_member"][rows])
            samples = histogram.quantiles(DISTRIBUTION_LEVELS)
            climate = Distribution(mean[day, None], std[day, None], anomalies)
            index = summed_forecast_index(climate, samples[None])[0] / len(samples)
            indices.append(np.where(np.isnan(samples[0]), np.nan, index))
        layers |= plume_layers(name, np.stack(plumes), np.stack(hottest))
        layers[f"{name}_efi"] = np.stack(indices)
        layers[f"{name}_members"] = np.full(layers[f"{name}_efi"].shape, saved["counts/members"].item())

    event_anomalies = np.full(anomalies_shape, np.nan)
    if product_set.event_days:
        is_counted, values = saved["counts/event_anomalies"]
        # They are saved for the whole grid, so the first band brings them and the others add nothing.
        event_anomalies = np.where(is_counted, values * (local_climate.rows.start == 0), np.nan)
    return Reduced(layers, event_anomalies)
