"""The hindcast's scores of stored outlooks, beside the champion's forecast from the same start."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heatcast.config import chosen
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.splits import Period
from heatcast.data.preparing.analysis import Analysis
from heatcast.runtime import storage
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.times import hours
from heatcast_pipelines.chain.delivery import Delivery, deliver
from heatcast_pipelines.operations.holdings import Holdings
from heatcast_pipelines.operations.ledger import Day, Ledger
from heatcast_pipelines.operations.outlooks import StoredOutlook, stored_outlooks
from heatcast_pipelines.operations.starting import Hindcast
from heatcast_pipelines.operations.station_scores import on_the_grid
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.publish import publish
from heatcast_serving.stored_forecast import StoredForecast


@dataclass(frozen=True)
class OutlookScorer:
    hindcast: Hindcast
    recipe: DataConfig
    analysis: Analysis
    holdings: Holdings
    records: Sequence[Day]  # our own forecasts, the hindcasts first

    def score_due(self, oldest: dt.date) -> list[str]:
        """A line for each outlook that was scored. Daily data cannot verify an outlook's instants."""
        if self.analysis.is_daily or "t2m" not in chosen(self.recipe.targets):
            return []
        due = (
            outlook for outlook in stored_outlooks() if oldest <= outlook.start.date() <= self.hindcast.today
        )
        return [line for outlook in due if (line := self._score(outlook))]

    def _ours(self, start: np.datetime64) -> StoredForecast | None:
        for record in (record for record in self.records if record.has_members):
            request = record.inference.request
            if request.starts[0] == start and "t2m" in request.variables and not request.config.region:
                return record.forecast()
        return None

    def _score(self, outlook: StoredOutlook) -> str | None:
        start, today = np.datetime64(outlook.start, "ns"), self.hindcast.today
        truth = self.holdings.truth_digest(
            ("t2m",), start + hours([lead for lead in outlook.lead_hours if lead])
        )
        ours = self._ours(start)
        folder = f"{Ledger(self.hindcast.experiment.name).uri}/outlooks/{outlook.name}"
        before = storage.read_json(f"{folder}.json") if storage.exists(f"{folder}.json") else {}
        inputs = lasting_fingerprint(truth, outlook.forecast_uri, ours and ours.uri)
        # Neither a run for an earlier date nor the deletion of our members may take anything away again.
        would_lose = before.get("scored_on", "") > str(today) or (before.get("is_paired") and not ours)
        if truth is None or inputs == before.get("inputs") or would_lose:
            return None

        last = min(today, (outlook.start + dt.timedelta(hours=outlook.lead_hours[-1])).date())
        only_t2m = {"variables": ("t2m",), "targets": ("t2m",), "daily": ()}
        recipe = self.recipe.model_copy(
            update={**only_t2m, "period": Period(first=outlook.start.date(), last=last)}
        )
        truth_uri = steps.prepare(
            recipe, self.analysis.source.fingerprint, f"{self.hindcast.model.uri}/climate"
        )
        experiment = self.hindcast.experiment
        delivery = Delivery(outlook.feed, experiment.products, on_the_grid(experiment.scores), beside=ours)
        outputs = deliver(outlook.forecast().with_(truth_uri=truth_uri), delivery).outputs
        publish(folder, {name: outputs[name] for name in ("scores.csv", "comparisons.csv")})
        storage.write_json(
            f"{folder}.json", {"inputs": inputs, "scored_on": str(today), "is_paired": bool(ours)}
        )
        return f"{outlook.name}: scored{' beside our own forecast' if ours else ''}"
