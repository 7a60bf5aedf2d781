"""The tidy score table, and paired differences in the same form."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from heatcast.arrays import Array
from heatcast.csv_text import csv_bytes, read_csv
from heatcast.verify.intervals import Estimate, estimates
from heatcast.verify.metrics import bounds, field_metrics
from heatcast.verify.statistics import Sums
from heatcast.verify.tally import Tally

COLUMNS = ("system", "variable", "metric", "region", "threshold", "lead_hours", "value", "ci_low", "ci_high")


def merged(sums: Sums, counts: Array) -> Sums:
    """The sums over starts, with each start counted as often as each row of `counts` says."""
    return {name: np.tensordot(counts, values, axes=1) for name, values in sums.items()}


def score_table(tally: Tally) -> pd.DataFrame:
    frames: list[pd.DataFrame] = []
    for (system, variable), sums in tally.sums.items():
        found = estimates(lambda counts, sums=sums: field_metrics(merged(sums, counts)), len(tally.starts))  # type: ignore[misc]
        bounded = {
            metric: Estimate(value, np.maximum(low, bounds(metric)[0]), np.minimum(high, bounds(metric)[1]))
            for metric, (value, low, high) in found.items()
        }
        frames += _rows(tally, system, variable, bounded)
    return pd.concat(frames, ignore_index=True)


def paired_table(tally: Tally, system: str, other: str) -> pd.DataFrame:
    """Each metric of `system` minus that of `other`. They differ at the 5% level where the interval excludes zero."""
    frames: list[pd.DataFrame] = []
    for variable in tally.thresholds:
        if (system, variable) in tally.sums and (other, variable) in tally.sums:
            found = paired_estimates(tally.sums[system, variable], tally.sums[other, variable])
            frames += _rows(tally, f"{system} - {other}", variable, found)
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=COLUMNS)


def paired_estimates(first: Sums, second: Sums) -> dict[str, Estimate]:
    @np.errstate(invalid="ignore")
    def differences(counts: Array) -> dict[str, Array]:
        own, others = (field_metrics(merged(sums, counts)) for sums in (first, second))
        return {metric: value - others[metric] for metric, value in own.items() if metric in others}

    return estimates(differences, len(first["weight"]))


def _rows(tally: Tally, system: str, variable: str, found: Mapping[str, Estimate]) -> Iterator[pd.DataFrame]:
    for metric, estimate in found.items():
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
    return csv_bytes(table)


def from_csv(content: bytes) -> pd.DataFrame:
    return read_csv(content, COLUMNS[:5])


def to_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """With null for what is missing, and an absolute threshold as a number."""
    records: list[dict[str, Any]] = json.loads(table.to_json(orient="records", double_precision=15))
    for record in records:
        if record["threshold"] is not None and not record["threshold"].startswith("p"):
            record["threshold"] = float(record["threshold"])
    return records
