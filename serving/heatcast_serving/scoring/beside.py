"""Scores a stored outlook against a prepared truth, beside one of our own forecasts from the same start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast.data.prepared.store import shared_store
from heatcast.forecaster import Fields
from heatcast.sphere.regions import RegionSet, RegionWeights
from heatcast.verify.cases import TileInputs
from heatcast.verify.scorer import Scorer
from heatcast.verify.thresholds import thresholds_of
from heatcast_serving.config import ScoresConfig
from heatcast_serving.forecasters.baselines import Observed, PreparedRecord, baselines
from heatcast_serving.scoring.memory import case_bytes_per_cell, climate_cache_bytes, fitted_tiling
from heatcast_serving.scoring.systems import System, stored_size
from heatcast_serving.store.outside import Comparison, Files
from heatcast_serving.store.outside_options import Options
from heatcast_serving.stored_forecast import StoredForecast

_VARIABLE = "t2m"


@dataclass(frozen=True)
class _Remapped:
    files: Files
    rows: range

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        for lead in lead_hours:
            yield {_VARIABLE: self.files.read(_VARIABLE, np.array([start]), lead, self.rows)[0]}


@dataclass(frozen=True)
class _Inputs:
    system: str
    files: Files
    ours: StoredForecast | None
    record: PreparedRecord
    regions: RegionSet

    def __call__(self, variable: str, rows: range) -> TileInputs:
        record = self.record.within(rows)
        systems: dict[str, System] = {
            self.system: _Remapped(self.files, rows),
            **baselines(record, [variable]),
        }
        if self.ours:
            systems["ensemble"] = self.ours.stored([variable], rows)
        weights = RegionWeights(self.regions, self.regions.grid, record.land(), rows)
        return TileInputs(systems, Observed(record, [variable]), record.climate, weights)


def scorer_beside(
    system: str, outlook: StoredForecast, ours: StoredForecast | None, config: ScoresConfig
) -> Scorer:
    """On the truth's grid, at the leads that all have. Our forecast must cover that whole grid."""
    record = outlook.truth
    store = shared_store(record.store_uri)
    grid, request = store.source_grid, Comparison(forecast=(outlook.uri,), truth=(), variables=(_VARIABLE,))
    files = replace(Files.open(request, "forecast", Options({}, {})), grid=grid)
    leads = [lead for lead in files.lead_hours.tolist() if lead and lead % store.step_hours == 0]
    leads = [lead for lead in leads if lead in ours.lead_hours] if ours else leads
    thresholds = {_VARIABLE: thresholds_of(store.recipe.percentiles, ())}
    regions = RegionSet.of(config.regions, grid, lambda rows: record.within(rows).land())

    per_cell = 4 * files.members * (2 * files.fineness + 2)
    per_cell += case_bytes_per_cell(len(regions.names), len(thresholds[_VARIABLE]), True)
    if ours:
        per_cell += stored_size(ours, _VARIABLE).bytes_per_cell
    tiling = fitted_tiling(
        grid.shape, per_cell, files.chunk_bytes + climate_cache_bytes(grid.shape), grid.shape[0]
    )
    return Scorer(_Inputs(system, files, ours, record, regions), tiling, leads, regions.names, thresholds)
