"""Scores anyone's forecast against a grid or at stations, whichever the truth is."""

import tempfile
from dataclasses import dataclass

import pandas as pd

from heatcast.data.reading.stations.source import holds_stations
from heatcast.parallel import Mapper, serial_map
from heatcast.verify.results import write_scores
from heatcast.verify.table import score_tables
from heatcast.verify.tally import Tally
from heatcast_pipelines.running.publish import publish
from heatcast_serving.archive.pairs import with_stores
from heatcast_serving.scoring.outside import compare
from heatcast_serving.scoring.treatment import UNTREATED, Treatment
from heatcast_serving.stations.scoring import score_at_stations
from heatcast_serving.store.outside import Comparison

SCORE_FILES = ("scores.csv", "comparisons.csv", "diagnostics.zarr")


@dataclass(frozen=True)
class Scored:
    tally: Tally  # at stations, of all of them together
    tables: tuple[pd.DataFrame, pd.DataFrame]  # the scores, and the paired differences
    data_kind: str
    starts: int

    def publish(self, folder: str) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            write_scores(scratch, self.tally, "forecast", self.data_kind, tables=self.tables)
            publish(folder, {name: f"{scratch}/{name}" for name in SCORE_FILES})


def scored(
    request: Comparison, treatment: Treatment = UNTREATED, mapper_for_large: Mapper = serial_map
) -> Scored:
    """Against stations or a grid."""
    if holds_stations(request.truth):
        result = score_at_stations(request, treatment)
        return Scored(result.tally, result.tables(), result.data_kind, result.starts)
    tally, data_kind = compare(with_stores(request), mapper_for_large, treatment)
    tally.report_left_out()
    return Scored(tally, score_tables(tally, "forecast"), data_kind, len(tally.starts))
