"""Scores a stored outlook against a prepared truth, beside one of our own forecasts from the same start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast.data.prepared.store import shared_store
from heatcast.forecaster import Fields
from heatcast.parallel import Mapper
from heatcast.runtime.stages import Stage
from heatcast.sphere.regions import RegionSet, RegionWeights
from heatcast.verify.cases import TileInputs
from heatcast.verify.results import Scores, write_scores
from heatcast.verify.scorer import Scorer
from heatcast.verify.tally import SCORES_FORMAT
from heatcast.verify.thresholds import thresholds_of
from heatcast_serving.config import ScoresConfig
from heatcast_serving.engine.location import Forecast
from heatcast_serving.forecasters.baselines import Observed, PreparedRecord, baselines
from heatcast_serving.scoring.memory import case_bytes_per_cell, climate_cache_bytes, fitted_tiling
from heatcast_serving.scoring.systems import System, stored_size
from heatcast_serving.store.outside import Comparison, Files
from heatcast_serving.store.outside_options import Options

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
    ours: Forecast | None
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


def score_beside(
    system: str, outlook_uri: str, truth_uri: str, ours: Forecast | None, config: ScoresConfig, mapper: Mapper
) -> Scores:
    """On the truth's grid, at the leads that all have. Our forecast must cover the whole globe."""
    identities = [region.identity() for region in config.regions]
    stage = Stage.keyed(
        "outlook-scores", SCORES_FORMAT, system, outlook_uri, truth_uri, ours and ours.uri, identities
    )

    def build() -> None:
        store, record = shared_store(truth_uri), PreparedRecord(truth_uri)
        grid, request = (
            store.source_grid,
            Comparison(forecast=(outlook_uri,), truth=(), variables=(_VARIABLE,)),
        )
        files = replace(Files.open(request, "forecast", Options({}, {})), grid=grid)
        leads = [lead for lead in files.lead_hours.tolist() if lead and lead % store.step_hours == 0]
        leads = [lead for lead in leads if lead in ours.request.lead_hours] if ours else leads
        thresholds = {_VARIABLE: thresholds_of(store.recipe.percentiles, ())}
        regions = RegionSet.of(config.regions, grid, lambda rows: record.within(rows).land())

        per_cell = 4 * files.members * (2 * files.fineness + 2)
        per_cell += case_bytes_per_cell(len(regions.names), len(thresholds[_VARIABLE]), True)
        if ours:
            per_cell += stored_size(ours, _VARIABLE).bytes_per_cell
        tiling = fitted_tiling(
            grid.shape, per_cell, files.chunk_bytes + climate_cache_bytes(grid.shape), grid.shape[0]
        )
        scorer = Scorer(
            _Inputs(system, files, ours, record, regions), tiling, leads, regions.names, thresholds
        )
        write_scores(stage.uri, scorer.gather(files.times, mapper), system, store.spec.data_kind)

    stage.run(build, f"score {system}")
    return Scores(stage.uri)
