"""A region's chance of a long-lasting heatwave: from the ensemble, and from the classifier beside it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data.store import shared_store
from heatcast.heat.events import EventConfig, forward_means
from heatcast.runtime import storage
from heatcast.sphere.remap import remapper
from heatcast.times import DAY, hour_of_day, label, month_of
from heatcast_serving.engine.request import ForecastRequest


def _thresholds(request: ForecastRequest, event: EventConfig) -> Array | str:
    """For each region, from the period of the ensemble's climatology; or why there are none."""
    if not storage.exists(request.ensemble.store_uri):
        return "the prepared store that the ensemble was trained on, which the threshold comes from, is gone"
    store = shared_store(request.ensemble.store_uri)
    days = store.times[store.windows("climatology", [0, store.step_hours - 24])[:, 0]]
    days = days[hour_of_day(days) == hour_of_day(days[0])]
    climate = store.climate("t2m_daily_mean", "source")
    weights = event.weights(request.grid, request.record.land())
    series = [
        request.record.cropped(values - climate.mean(at)).reshape(len(at), -1) @ weights
        for at, values in store.blocks("t2m_daily_mean", days, "source")
    ]
    means = forward_means(np.concatenate(series), days, event.duration_days)[
        np.isin(month_of(days), event.months)
    ]
    if not np.isfinite(means).any():
        return "the training period does not hold the event's months"
    return np.asarray(np.nanquantile(means, 1 - event.level, axis=0))


def _from_classifier(request: ForecastRequest, uri: str | None) -> Array | str:
    """(start, region), or why not. Its one-day delay lines up with the ensemble's first day."""
    if uri is None:
        return "products.classifier names none"
    from heatcast_training.classifier.saved import (
        SavedClassifier,  # and with it torch, which workers are spared
    )

    classifier = SavedClassifier(uri)
    if lacking := set(classifier.spec.variables) - set(request.store.targets):
        return f"it needs {', '.join(sorted(lacking))} in data.targets"
    remap = remapper(request.store.source_grid, classifier.spec.grid)
    fields = {
        name: remap(request.store.at(f"{name}_daily_mean", request.starts, "source"))
        for name in classifier.spec.variables
    }
    delay = min(classifier.spec.settings.delays_days, key=lambda days: abs(days - 1))
    return classifier.predict(fields, request.starts, delay)


def long_lasting(
    request: ForecastRequest,
    event: EventConfig | None,
    anomalies: Sequence[Array | None],
    classifier_uri: str | None,
) -> list[dict[str, Any]]:
    """One record for each start and region. Where a chance cannot be given, the record says why."""
    if event is None:
        return []
    fits = event.duration_days <= request.config.days
    thresholds = (
        _thresholds(request, event)
        if fits
        else f"the event lasts {event.duration_days} days and the forecast only {request.config.days}"
    )
    classified, records = _from_classifier(request, classifier_uri), []
    for position, (start, own) in enumerate(zip(request.starts, anomalies, strict=True)):
        for number, region in enumerate(event.regions):
            chances: dict[str, float | None] = {"ensemble": None, "classifier": None}
            notes = [
                f"No chance from the {name}: {why}."
                for name, why in (("ensemble", thresholds), ("classifier", classified))
                if isinstance(why, str)
            ]
            if month_of(start + DAY) not in event.months:
                notes = ["The start is outside the event's months."]
            else:
                if own is not None and not isinstance(thresholds, str) and own[0].any():
                    chances["ensemble"] = float(
                        np.mean(own[1, own[0, :, number] > 0, number] > thresholds[number])
                    )
                if not isinstance(classified, str) and np.isfinite(classified[position, number]):
                    chances["classifier"] = float(classified[position, number])
            described = {
                "start": label(start),
                "region": region.name,
                "duration_days": event.duration_days,
                "climatology": event.level,
            }
            records.append({**described, **chances, "note": " ".join(notes)})
    return records
