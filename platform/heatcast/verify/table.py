"""The tidy score table, and paired differences in the same form."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from heatcast.arrays import Array
from heatcast.csv_text import csv_bytes, read_csv
from heatcast.verify.intervals import IntervalEstimate, interval, resamples
from heatcast.verify.metrics import bounds, field_metrics
from heatcast.verify.statistics import Sums
from heatcast.verify.tally import Tally

COLUMNS = ("system", "variable", "metric", "region", "threshold", "lead_hours", "value", "ci_low", "ci_high")

_ROWS_AT_ONCE = 100_000
_CURVES_ONLY = ("ranks", "probabilities")


def resampled_metrics(sums: Sums) -> dict[str, Array]:
    def metrics(counts: Array) -> dict[str, Array]:
        return field_metrics(
            {
                name: np.tensordot(counts, by_start, 1)
                for name, by_start in sums.items()
                if name not in _CURVES_ONLY
            }
        )

    return resamples(metrics, len(sums["weight"]))


@np.errstate(invalid="ignore")
def score_tables(
    tally: Tally, system: str, *, regions_apart: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every system's scores, and those of `system` minus each other's, named `system - other`.

    Two systems differ at the 5% level where the interval of their difference excludes zero.

    Args:
        regions_apart: Whether each region is a whole domain, as a station is, and not a part of the first one.
    """

    def metrics_of(sums: Sums) -> dict[str, Array]:
        if not regions_apart:
            return resampled_metrics(sums)
        apart = resampled_metrics({name: values[:, :, :, None] for name, values in sums.items()})
        return {name: values[:, :, :, 0] for name, values in apart.items()}

    scores, differences, starts = list[pd.DataFrame](), list[pd.DataFrame](), len(tally.starts)
    for variable in tally.thresholds:
        names = [name for name, scored in tally.sums if scored == variable]
        first = metrics_of(tally.sums[system, variable]) if system in names else {}
        for name in names:
            metrics = first if name == system else metrics_of(tally.sums[name, variable])
            estimates = {
                metric: _bounded(metric, interval(values, starts)) for metric, values in metrics.items()
            }
            scores += _rows(tally, name, variable, estimates)
            if name != system:
                estimates = {
                    metric: interval(first[metric] - metrics[metric], starts)
                    for metric in first
                    if metric in metrics
                }
                differences += _rows(tally, f"{system} - {name}", variable, estimates)
    paired = pd.concat(differences, ignore_index=True) if differences else pd.DataFrame(columns=COLUMNS)
    return pd.concat(scores, ignore_index=True), paired


def _bounded(metric: str, estimate: IntervalEstimate) -> IntervalEstimate:
    least, most = bounds(metric)
    return IntervalEstimate(estimate.value, np.maximum(estimate.low, least), np.minimum(estimate.high, most))


def _rows(
    tally: Tally, system: str, variable: str, estimates: Mapping[str, IntervalEstimate]
) -> Iterator[pd.DataFrame]:
    for metric, estimate in estimates.items():
        labels = (
            [threshold.label for threshold in tally.thresholds[variable]]
            if estimate.value.ndim == 3
            else [None]
        )
        value, low, high = (np.atleast_3d(part).transpose(1, 2, 0) for part in estimate)
        region, threshold, lead = at = np.nonzero(np.isfinite(value))
        columns = (
            np.array(tally.regions, dtype=object)[region],
            np.array(labels, dtype=object)[threshold],
            np.array(tally.lead_hours)[lead],
            value[at],
            low[at],
            high[at],
        )
        yield pd.DataFrame(dict(zip(COLUMNS, (system, variable, metric, *columns), strict=True)))


def select(
    table: pd.DataFrame,
    system: str,
    variable: str,
    metric: str,
    region: str = "global",
    threshold: str | None = None,
) -> pd.DataFrame:
    """One curve, in order of lead."""
    wanted = {
        "system": system,
        "variable": variable,
        "metric": metric,
        "region": region,
        "threshold": threshold or "",
    }
    for column, value in wanted.items():
        table = table[table[column].fillna("") == value]
    return table.sort_values("lead_hours")


def to_csv(table: pd.DataFrame) -> bytes:
    parts = [csv_bytes(part) for part in in_parts(table)]
    return b"".join([parts[0], *(part.partition(b"\r\n")[2] for part in parts[1:])])


def in_parts(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Thousands of stations give millions of rows, which would not fit in memory as Python's objects."""
    return (
        table.iloc[first : first + _ROWS_AT_ONCE] for first in range(0, max(len(table), 1), _ROWS_AT_ONCE)
    )


def from_csv(content: bytes) -> pd.DataFrame:
    return read_csv(content, COLUMNS[:5])


def to_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """With null for what is missing, and an absolute threshold as a number."""
    records: list[dict[str, Any]] = json.loads(table.to_json(orient="records", double_precision=15))
    for record in records:
        if record["threshold"] is not None and not record["threshold"].startswith("p"):
            record["threshold"] = float(record["threshold"])
    return records
