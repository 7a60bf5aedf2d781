"""A region's chance of a long-lasting heatwave: from the ensemble, and from the classifier beside it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.store import PreparedStore, shared_store
from heatcast.heat.events import EventConfig, forward_means
from heatcast.parallel import Mapper
from heatcast.runtime import storage
from heatcast.sphere.remap import remapper
from heatcast.sphere.tiles import as_slice, bands, tiling
from heatcast.times import DAY, hour_of_day, label, month_of
from heatcast.verify.intervals import estimates
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.products.counting.weights import read_weights
from heatcast_serving.products.definitions.metadata import LongLastingChance, LongLastingSkill
from heatcast_serving.products.verifying.skill import verdict
from heatcast_serving.products.verifying.verification import listed

_DAYS_AT_ONCE = 64
_CLASSIFIER_BYTES_PER_CELL = 200  # the remapping's weights, and a few fields


def _climatology_days(store: PreparedStore) -> Array:
    """The end of each whole day of the climatology's period, all at one time of day."""
    ends = store.times[store.windows("climatology", [0, store.step_hours - 24])[:, 0]]
    return np.asarray(ends[hour_of_day(ends) == hour_of_day(ends[0])])


def _anomaly_series(request: ForecastRequest, weights_uri: str, rows: range) -> Array:
    """(day, region): one tile's part of each region's mean anomaly, through the ensemble's climatology."""
    record = replace(request.record, store_uri=request.ensemble.store_uri).within(rows)
    days, weights = _climatology_days(shared_store(record.store_uri)), read_weights(weights_uri, rows).event
    series = np.zeros((len(days), len(weights)))
    if weights.any():
        for block in map(as_slice, bands(len(days), _DAYS_AT_ONCE)):
            normal = record.climate("t2m_daily_mean").mean(days[block])
            anomalies = record.observed("t2m_daily_mean", days[block]) - normal
            series[block] = np.tensordot(anomalies, weights, axes=((1, 2), (1, 2)))
    return series


def _thresholds(
    request: ForecastRequest, event: EventConfig, weights_uri: str, mapper: Mapper
) -> Array | str:
    """For each region, from the period of the ensemble's climatology; or why there are none."""
    if event.duration_days > request.config.days:
        return f"the event lasts {event.duration_days} days and the forecast only {request.config.days}"
    if not storage.exists(request.ensemble.store_uri):
        return "the prepared store that the ensemble was trained on, which the threshold comes from, is gone"
    store = shared_store(request.ensemble.store_uri)
    day_bytes = 8 * (24 // store.step_hours) + 20
    tiles = tiling(request.grid.shape, _DAYS_AT_ONCE * day_bytes + 8 * len(event.regions))
    of_tile = partial(_anomaly_series, request, weights_uri)
    series = sum(mapper(of_tile, tiles.tiles, "event thresholds", memory_bytes=tiles.memory_bytes))
    days = _climatology_days(store)
    means = forward_means(np.asarray(series), days, event.duration_days)[
        np.isin(month_of(days), event.months)
    ]
    if not np.isfinite(means).any():
        return "the training period does not hold the event's months"
    return np.asarray(np.nanquantile(means, 1 - event.level, axis=0))


def _classify(request: ForecastRequest, uri: str) -> Array | str:
    """(start, region), or why not. The classifier's one-day delay lines up with the ensemble's first day."""
    # It brings torch, which the other tasks are spared.
    from heatcast_training.classifier.saved import SavedClassifier

    classifier, store = SavedClassifier(uri), request.store
    if lacking := set(classifier.spec.needed_variables) - set(store.targets):
        return f"it needs {', '.join(sorted(lacking))} in data.targets"
    remap = remapper(store.source_grid, classifier.spec.grid)
    fields = {}
    for name in classifier.spec.needed_variables:
        blocks = store.blocks(f"{name}_daily_mean", request.starts, "source")
        fields[name] = np.concatenate([remap(values) for _, values in blocks])
    delay = min(classifier.spec.settings.delays_days, key=lambda days: abs(days - 1))
    return classifier.predict(fields, request.starts, delay)


def _from_classifier(request: ForecastRequest, uri: str | None, mapper: Mapper) -> Array | str:
    if uri is None:
        return "products.classifier names none"
    memory = _CLASSIFIER_BYTES_PER_CELL * math.prod(request.store.source_grid.shape)
    (classified,) = mapper(partial(_classify, request), [uri], "classifier", memory_bytes=memory)
    return classified


def _share_above(anomalies: Array, threshold: float) -> float | None:
    """Among the members that were not left out."""
    kept = anomalies[np.isfinite(anomalies)]
    return float(np.mean(kept > threshold)) if len(kept) else None


def long_lasting(
    request: ForecastRequest,
    event: EventConfig,
    by_start: Sequence[Mapping[str, Array]],
    weights_uri: str,
    classifier_uri: str | None,
    mapper: Mapper,
) -> list[LongLastingChance]:
    """One record for each start and region, from each start's anomalies. A missing chance has its reason."""
    thresholds = _thresholds(request, event, weights_uri, mapper)
    classified = _from_classifier(request, classifier_uri, mapper)
    reasons = {"ensemble": thresholds, "classifier": classified}
    note = " ".join(
        f"No chance from the {name}: {why}." for name, why in reasons.items() if isinstance(why, str)
    )
    records = []
    for position, start in enumerate(request.starts):
        is_in_season = month_of(start + DAY) in event.months
        for number, region in enumerate(event.regions):
            record: dict[str, Any] = {
                "start": label(start),
                "region": region.name,
                "duration_days": event.duration_days,
                "climatology": event.level,
                "ensemble": None,
                "classifier": None,
                "observed": None,
                "note": note if is_in_season else "The start is outside the event's months.",
            }
            if is_in_season and not isinstance(thresholds, str):
                sums, threshold = by_start[position], thresholds[number]
                record["ensemble"] = _share_above(sums["anomalies"][:, number], threshold)
                record["observed"] = _share_above(sums["true_anomalies"][number, None], threshold)
            if is_in_season and not isinstance(classified, str) and np.isfinite(classified[position, number]):
                record["classifier"] = float(classified[position, number])
            records.append(LongLastingChance(**record))
    return records


def long_lasting_skill(records: Sequence[LongLastingChance], test_starts: Array) -> list[LongLastingSkill]:
    """For each region and system, the Brier skill against the climate's chance. Both systems get the same cases."""
    tested, skills = set(map(label, test_starts)), []
    known = [
        record.model_dump() for record in records if record.start in tested and record.observed is not None
    ]
    for region in dict.fromkeys(record.region for record in records):
        cases = [case for case in known if case["region"] == region]
        systems = [
            name for name in ("ensemble", "classifier") if any(case[name] is not None for case in cases)
        ]
        cases = [case for case in cases if all(case[name] is not None for name in systems)]
        if not cases:
            continue
        errors = {
            name: np.array([(case[name] - case["observed"]) ** 2 for case in cases])
            for name in (*systems, "climatology")
        }
        for system, estimate in estimates(partial(_brier_skills, errors), len(cases)).items():
            value, low, high = listed(np.array(estimate))
            skills.append(
                LongLastingSkill(
                    region=region,
                    system=system,
                    cases=len(cases),
                    events=int(sum(case["observed"] for case in cases)),
                    value=value,
                    ci_low=low,
                    ci_high=high,
                    verdict=verdict(float(estimate.value), float(estimate.low)),
                )
            )
    return skills


def _brier_skills(errors: Mapping[str, Array], counts: Array) -> dict[str, Array]:
    reference = counts @ errors["climatology"]
    return {
        name: 1 - counts @ squares / reference for name, squares in errors.items() if name != "climatology"
    }
