"""A hindcast's last job: score each day whose truth has changed, publish what is new, and delete old members."""

import datetime as dt
from collections import defaultdict

import numpy as np

from heatcast.arrays import Array
from heatcast.config import Config, fingerprint
from heatcast.data.prepared.splits import Period
from heatcast.runtime import leases, storage
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.stages import Stage
from heatcast.times import hours
from heatcast.verify.results import Scores
from heatcast_pipelines.chain.delivery import Delivery, deliver
from heatcast_pipelines.operations.holdings import Holdings
from heatcast_pipelines.operations.ledger import Day, Ledger, Sums
from heatcast_pipelines.operations.outlook_scores import OutlookScorer
from heatcast_pipelines.operations.outlooks import remove_outlooks
from heatcast_pipelines.operations.rolling import day_sums
from heatcast_pipelines.operations.starting import Hindcast
from heatcast_pipelines.operations.station_scores import on_the_grid, score_ledger
from heatcast_pipelines.planning.inference import open_for
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.dispatch import live_step


class Settled(Config):
    lines: list[str]
    sums: dict[dt.date, Sums]
    data_kind: str


def _truth_of(record: Day) -> tuple[tuple[str, ...], Array]:
    """The variables and the times that a day is scored on."""
    request = record.inference.request
    targets = request.store.targets
    variables = tuple(name for name in request.variables if name in targets) or tuple(targets)
    return variables, request.starts[0] + hours(request.lead_hours)


def _named(ledger: Ledger, day: dt.date) -> str:
    return f"{day}, live from {ledger.live}" if ledger.live else str(day)


class _Settling:
    def __init__(self, hindcast: Hindcast) -> None:
        self.name, self.today = hindcast.experiment.name, hindcast.today
        self.recipe, self.analysis = open_for(hindcast.experiment, hindcast.model)
        self.holdings = Holdings(self.recipe, self.analysis, self.today, steps.tasks())
        self.ledger = Ledger(self.name)
        self.lines: list[str] = []

    def read_truth(self, records: list[Day]) -> None:
        """Reads at once all that is new to any of the days."""
        times = defaultdict(list)
        for variables, valid_times in (_truth_of(record) for record in records if record.has_members):
            times[variables].append(valid_times)
        self.holdings.recall(self.ledger.uri)
        for variables, parts in times.items():
            self.holdings.read(variables, np.unique(np.concatenate(parts)))
        self.holdings.remember(self.ledger.uri)

    def settle(self, ledger: Ledger, day: dt.date, record: Day) -> Day:
        """Score it if its truth has changed, and publish whatever is new. It stays with the model that made it."""
        if not record.has_members:
            return record
        digest = self.holdings.truth_digest(*_truth_of(record))
        is_news = digest not in (None, record.truth_digest) and self.today >= (record.scored_on or day)
        if record.is_published and not is_news:
            return record
        if is_news:
            self.lines.append(f"{_named(ledger, day)}: {'scored again' if record.scores_uri else 'scored'}")
            record = self._with_truth(day, record)
        inference = record.inference
        delivery = Delivery(
            ledger.name,
            inference.products,
            on_the_grid(inference.scores) if is_news else None,
            record.classifier_uri,
            forecast_id=lambda _: ledger.forecast_id(day),
        )
        outcome = deliver(record.forecast(), delivery)
        ledger.fill_folder(day, {"forecast.zarr": record.files.uri, **outcome.outputs})

        changes: dict[str, object] = {"is_published": True}
        if outcome.scores_uri:
            changes |= {
                "scores_uri": outcome.scores_uri,
                "sums": day_sums(Scores(outcome.scores_uri).tally()),
            }
        if is_news:
            changes |= {"truth_digest": digest, "scored_on": self.today}
        leases.check(strict=True)
        ledger.write(day, record := record.model_copy(update=changes))
        return record

    def _with_truth(self, day: dt.date, record: Day) -> Day:
        store = record.inference.request.store
        assert store.recipe.period is not None
        last = min(self.today, day + dt.timedelta(record.inference.forecast.days))
        changes = {key: getattr(self.recipe, key) for key in ("sources", "names", "units")}
        changes["period"] = Period(first=store.recipe.period.first, last=last)
        # A forecast from a feed has a store with no land mask and no name for the truth.
        if store.spec.credit:
            changes |= {"static": self.recipe.static, "label": self.recipe.label}
        recipe = store.recipe.model_copy(update=changes)
        truth_uri = steps.prepare(recipe, self.analysis.source.fingerprint, store.spec.climate_uri)
        inference = record.inference.model_copy(update={"truth_uri": truth_uri})
        return record.model_copy(update={"inference": inference})


def remove_members(ledger: Ledger, before: dt.date) -> list[dt.date]:
    """Deletes the members of the published days before this one, and returns those days. A summary stays."""
    removed = []
    for day in ledger.days():
        published = f"{ledger.folder(day)}/forecast.zarr"
        if day >= before or not storage.exists(published):
            continue
        record = ledger.read(day)
        if record.is_published and record.inference.forecast.output == "members":
            # In this order, a run that is killed here is finished by the next.
            ledger.write(day, record.model_copy(update={"has_members": False}))
            Stage.at(record.files.uri.rsplit("/", 1)[0]).remove()
            storage.remove(published)
            removed.append(day)
    return removed


@live_step("cpu")
def settle_days(hindcast: Hindcast) -> Settled:
    config, today = hindcast.experiment.hindcast, hindcast.today
    oldest = min(today - dt.timedelta(config.rescore_days), hindcast.first or today)
    # The flow's own lock is not enough, since a job outlives an evicted flow.
    with exclusive_everywhere(fingerprint("settle", hindcast.experiment.name), "hindcast scores"):
        settling = _Settling(hindcast)
        records = {
            (ledger, day): ledger.read(day)
            for ledger in settling.ledger.with_live()
            for day in ledger.days()
            if oldest <= day <= today
        }
        settling.read_truth(list(records.values()))
        records = {key: settling.settle(*key, record) for key, record in records.items()}
        scorer = OutlookScorer(
            hindcast, settling.recipe, settling.analysis, settling.holdings, list(records.values())
        )
        settling.lines += scorer.score_due(oldest)
        for ledger in settling.ledger.with_live():
            settling.lines += score_ledger(ledger, hindcast.experiment)
        settling.holdings.remember(settling.ledger.uri)
        for ledger in settling.ledger.with_live() if config.keep_members_days else ():
            removed = remove_members(ledger, today - dt.timedelta(config.keep_members_days or 0))
            settling.lines += [f"{_named(ledger, day)}: members deleted" for day in removed]
        if config.keep_members_days:
            settling.lines += remove_outlooks(today - dt.timedelta(config.keep_members_days))
    sums = {day: record.sums for (ledger, day), record in records.items() if not ledger.live}
    return Settled(
        lines=settling.lines, sums=sums, data_kind=settling.recipe.label or settling.analysis.source.data_kind
    )
