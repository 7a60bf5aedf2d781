"""A hindcast's last job: score each day whose truth has changed, publish what is new, and delete old members."""

import datetime as dt
from collections import defaultdict

import numpy as np

from heatcast.arrays import Array
from heatcast.config import Config, fingerprint
from heatcast.data.prepared.splits import Period
from heatcast.runtime import leases, storage
from heatcast.runtime.cluster import ray_map
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.stages import Stage
from heatcast.times import hours
from heatcast.verify.results import Scores
from heatcast_pipelines.operations.holdings import Holdings
from heatcast_pipelines.operations.ledger import Day, Ledger, Sums
from heatcast_pipelines.operations.outlook_scores import OutlookScorer
from heatcast_pipelines.operations.outlooks import remove_outlooks
from heatcast_pipelines.operations.rolling import day_sums
from heatcast_pipelines.operations.starting import Hindcast
from heatcast_pipelines.planning.inference import open_for
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.dispatch import live_step
from heatcast_pipelines.running.publish import publish
from heatcast_serving.api import catalogue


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
        self.holdings = Holdings(self.recipe, self.analysis, self.today, ray_map)
        self.ledger = Ledger(self.name)
        self.lines: list[str] = []

    def read_truth(self, records: list[Day]) -> None:
        """Reads at once all that is new to any of the days."""
        times = defaultdict(list)
        for variables, own in (_truth_of(record) for record in records if record.has_members):
            times[variables].append(own)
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
        if is_news:
            self.lines.append(f"{_named(ledger, day)}: {'scored again' if record.scores_uri else 'scored'}")
            record = self._scored(day, record)
            record = record.model_copy(update={"truth_digest": digest, "scored_on": self.today})
        if is_news or not record.is_published:
            publish_day(ledger, day, record)
            record = record.model_copy(update={"is_published": True})
            leases.check(strict=True)
            ledger.write(day, record)
        return record

    def _scored(self, day: dt.date, record: Day) -> Day:
        store = record.inference.request.store
        assert store.recipe.period is not None
        last = min(self.today, day + dt.timedelta(record.inference.forecast.days))
        changes = {key: getattr(self.recipe, key) for key in ("sources", "names", "units")}
        changes["period"] = Period(first=store.recipe.period.first, last=last)
        if (
            store.spec.credit
        ):  # it started from a feed, whose store has no land mask and no name for the truth
            changes |= {"static": self.recipe.static, "label": self.recipe.label}
        recipe = store.recipe.model_copy(update=changes)
        truth_uri = steps.prepare(recipe, self.analysis.source.fingerprint, store.spec.climate_uri)
        inference = steps.Inference.model_validate(record.inference.model_dump() | {"truth_uri": truth_uri})
        scores_uri = steps.score(inference, record.made)
        sums = day_sums(Scores(scores_uri).tally())
        return record.model_copy(update={"inference": inference, "scores_uri": scores_uri, "sums": sums})


def publish_day(ledger: Ledger, day: dt.date, record: Day, *, is_in_ledger: bool = True) -> dict[str, str]:
    """Makes the products, offers them in the API, and fills the day's folder. Returns the URI of each result."""
    outputs = {"forecast.zarr": record.made.uri}
    if record.scores_uri:
        outputs["scores.csv"] = f"{record.scores_uri}/scores.csv"
    if record.inference.products.enabled:
        products_uri = steps.products(record.inference, record.made, record.classifier_uri)
        outputs |= steps.export(products_uri, 1)
        forecast_id = ledger.forecast_id(day) if is_in_ledger else None
        catalogue.add(ledger.name, record.model, products_uri, record.scores_uri, forecast_id)
    if is_in_ledger:
        publish(ledger.folder(day), outputs)
    return outputs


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
            Stage.at(record.made.uri.rsplit("/", 1)[0]).remove()
            storage.remove(published)
            removed.append(day)
    return removed


@live_step("cpu")
def settle_days(hindcast: Hindcast) -> Settled:
    config, today = hindcast.experiment.hindcast, hindcast.today
    oldest = min(today - dt.timedelta(config.rescore_days), hindcast.first or today)
    # The flow's own lock is not enough, since a job outlives an evicted flow.
    with exclusive_everywhere(fingerprint("settle", hindcast.experiment.name), "hindcast scores"):
        work = _Settling(hindcast)
        records = {
            (ledger, day): ledger.read(day)
            for ledger in work.ledger.with_live()
            for day in ledger.days()
            if oldest <= day <= today
        }
        work.read_truth(list(records.values()))
        records = {key: work.settle(*key, record) for key, record in records.items()}
        scorer = OutlookScorer(hindcast, work.recipe, work.analysis, work.holdings, list(records.values()))
        work.lines += scorer.score_due(oldest)
        work.holdings.remember(work.ledger.uri)
        for ledger in work.ledger.with_live() if config.keep_members_days else ():
            removed = remove_members(ledger, today - dt.timedelta(config.keep_members_days or 0))
            work.lines += [f"{_named(ledger, day)}: members deleted" for day in removed]
        if config.keep_members_days:
            work.lines += remove_outlooks(today - dt.timedelta(config.keep_members_days))
    sums = {day: record.sums for (ledger, day), record in records.items() if not ledger.live}
    return Settled(lines=work.lines, sums=sums, data_kind=work.recipe.label or work.analysis.source.data_kind)
