"""The daily hindcast: forecast each day that the source now holds, and score each whose truth has arrived."""

import datetime as dt
import uuid

import numpy as np
from prefect import flow
from prefect.artifacts import create_table_artifact
from prefect.events import emit_event
from prefect.runtime import flow_run

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.data.splits import Period
from heatcast.errors import UserError
from heatcast.runtime import storage, tracking
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.times import hours
from heatcast.verify.results import Scores
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.flows.common import in_task, narrated, step_task
from heatcast_pipelines.flows.forecasting import Outcome, inference_of, window_store
from heatcast_pipelines.operations.holdings import Holdings, days_between
from heatcast_pipelines.operations.ledger import Day, Ledger
from heatcast_pipelines.operations.rolling import day_sums, rolling_skill
from heatcast_pipelines.planning.inference import InferencePlan, open_for, plan_inference
from heatcast_pipelines.running import registry, steps
from heatcast_pipelines.running.publish import publish
from heatcast_serving.api import catalogue
from heatcast_serving.engine.starts import history_hours
from heatcast_serving.products.export import exported
from heatcast_training.saved import SavedModel

SKILL_DROP_EVENT = "heatcast.skill.dropped"


def _until(plan: InferencePlan, last: dt.date) -> InferencePlan:
    period = plan.experiment.data.period
    assert period is not None
    experiment = plan.experiment.with_("data", period=Period(first=period.first, last=min(period.last, last)))
    return InferencePlan(experiment, plan.analysis, plan.model, plan.notes)


class _Hindcast:
    def __init__(self, experiment: Experiment, reference: str, today: dt.date) -> None:
        self.experiment, self.config = experiment.with_("scores", diagnostics=()), experiment.hindcast
        self.model, self.ledger = registry.registered_ensemble(reference), Ledger(experiment.name)
        self.opened = open_for(experiment, self.model)
        self.holdings = Holdings(self.opened[1], today)
        self.lines: list[str] = []

    def _can_start(self, day: dt.date) -> bool:
        ensemble = self.model.ensemble
        config = self.experiment.forecast.model_copy(update={"perturbation": ensemble.perturbation})
        history = history_hours(SavedModel(ensemble.checkpoints[0].uri).spec, config)
        return self.holdings.can_start(
            self.holdings.start_on(day, self.config.hour), self.opened[0].variables, history
        )

    def due(self, first: dt.date | None, last: dt.date | None) -> list[dt.date]:
        """A range, or else the newest day and those missed since the first hindcast."""
        done, today = self.ledger.days(), self.holdings.today
        window = days_between(today - dt.timedelta(self.config.search_days), today)
        if first is None:
            newest = next((day for day in reversed(window) if day in done or self._can_start(day)), None)
            if newest is None:
                raise UserError(
                    f"The source holds no whole start in the {len(window)} days up to {today}. Check it, "
                    "or raise hindcast.search_days."
                )
            wanted = [day for day in window if min([*done, newest]) <= day <= newest]
        else:
            wanted = days_between(first, last or today)
        possible = [day for day in wanted if day not in done and self._can_start(day)]
        self.lines += [
            f"{day}: the source lacks data that this start needs"
            for day in wanted
            if day not in (*done, *possible)
        ]
        return possible

    def forecast(self, day: dt.date) -> None:
        start = self.holdings.start_on(day, self.config.hour).astype("datetime64[s]").item()
        plan = _until(
            plan_inference(self.experiment.with_("forecast", starts=(start,)), self.model, self.opened), day
        )
        inference, classifier_uri = inference_of(plan.experiment, window_store(plan), self.model.ensemble)
        made = step_task(self.experiment, steps.forecast, inference)
        self.ledger.write(
            day,
            Day(model=str(self.model.version), inference=inference, made=made, classifier_uri=classifier_uri),
        )
        self.lines.append(f"{day}: forecast by {self.model.version}")

    def settle(self, day: dt.date) -> Day:
        """Score it if its truth has changed, and publish whatever is new. It stays with the model that made it."""
        record = self.ledger.read(day)
        job = record.inference.request
        truth = [name for name in job.variables if name in job.store.targets] or list(job.store.targets)
        digest = self.holdings.truth_digest(truth, job.starts[0] + hours(job.lead_hours))
        is_news = (
            digest is not None
            and digest != record.truth_digest
            and self.holdings.today >= (record.scored_on or day)
        )
        if is_news:
            self.lines.append(f"{day}: {'scored again' if record.scores_uri else 'scored'}")
            record = self._scored(record, day).model_copy(
                update={"truth_digest": digest, "scored_on": self.holdings.today}
            )
        if is_news or not record.is_published:
            self._publish(record, day)
            self.ledger.write(day, record := record.model_copy(update={"is_published": True}))
        return record

    def _scored(self, record: Day, day: dt.date) -> Day:
        store, current = record.inference.request.store, self.opened[0]
        assert store.recipe.period is not None
        period = Period(
            first=store.recipe.period.first,
            last=min(self.holdings.today, day + dt.timedelta(record.inference.forecast.days)),
        )
        recipe = store.recipe.model_copy(
            update={
                "period": period,
                "sources": current.sources,
                "names": current.names,
                "units": current.units,
            }
        )
        truth_uri = step_task(
            self.experiment, steps.prepare, recipe, self.opened[1].source.fingerprint, store.spec.climate_uri
        )
        inference = steps.Inference.model_validate(
            {**dict(record.inference.model_dump()), "truth_uri": truth_uri}
        )
        scores_uri = step_task(self.experiment, steps.score, inference, record.made)
        return record.model_copy(
            update={
                "inference": inference,
                "scores_uri": scores_uri,
                "sums": day_sums(Scores(scores_uri).tally()),
            }
        )

    def _publish(self, record: Day, day: dt.date) -> None:
        outputs = {
            "forecast.zarr": record.made.uri,
            **({"scores.csv": f"{record.scores_uri}/scores.csv"} if record.scores_uri else {}),
        }
        if record.inference.products.enabled:
            products_uri = step_task(
                self.experiment, steps.products, record.inference, record.made, record.classifier_uri
            )
            outputs |= exported(products_uri, 1)
            catalogue.add(
                self.experiment.name,
                record.model,
                products_uri,
                record.scores_uri,
                f"{self.experiment.name}-{day}",
            )
        in_task("publish", lambda: publish(self.ledger.folder(day), outputs))

    def report(self, records: dict[dt.date, Day]) -> None:
        name, today = self.experiment.name, self.holdings.today
        found = list(
            rolling_skill({day: record.sums for day, record in records.items()}, self.config.rolling_days)
        )
        if not found:
            return
        tags = {
            "heatcast.kind": "hindcast",
            "data_kind": self.opened[0].label or self.opened[1].source.data_kind,
        }
        with tracking.Run.keyed(fingerprint(self.ledger.uri), f"{name} hindcast", {}, tags).active() as run:
            step = (today - dt.date(1970, 1, 1)).days
            values = {
                f"rolling/{own.variable}/{metric}/{own.lead_hours}h": value
                for own in found
                for metric, value in (("rmse", own.rmse), ("crps_skill", own.skill.value))
            }
            run.log_curves({key: {step: float(value)} for key, value in values.items()})
        rows = [
            {
                "variable": own.variable,
                "lead_hours": own.lead_hours,
                "days": own.days,
                "rmse": round(own.rmse, 4),
            }
            | {
                key: round(float(value), 4) if np.isfinite(value) else None
                for key, value in zip(("crps_skill", "ci_low", "ci_high"), own.skill, strict=True)
            }
            for own in found
        ]
        create_table_artifact(
            rows,
            key=f"rolling-skill-{fingerprint(name)[:8]}",
            description=f"Rolling skill of {name} on {tags['data_kind']}, up to {today}",
        )
        dropped, marker = (
            [row for row, own in zip(rows, found, strict=True) if own.has_dropped],
            f"{self.ledger.uri}/drops/{today}.json",
        )
        if dropped and not storage.exists(marker):
            emit_event(
                SKILL_DROP_EVENT,
                {"prefect.resource.id": f"heatcast.hindcast.{name}"},
                payload={"dropped": dropped},
                id=uuid.uuid5(uuid.NAMESPACE_URL, marker),
            )
            storage.write_json(marker, dropped)
            progress.say(f"Skill has dropped beyond its interval at {len(dropped)} variables and leads.")


@flow(name="daily-hindcast", persist_result=False)
def daily_hindcast(
    experiment: str,
    model: str | None = None,
    date: dt.date | None = None,
    first: dt.date | None = None,
    last: dt.date | None = None,
    sources: list[str] | None = None,
    overrides: list[str] | None = None,
) -> Outcome:
    """Safe to run twice, or twice at once.

    Args:
        model: A registered ensemble; by default the experiment's champion.
        date: Today; by default the date of the run's scheduled time, in UTC.
        first: The first day of a range to backfill.
        last: Its last day; by default today.
    """
    with narrated():
        settings = load(experiment, sources or (), overrides or ())[-1]
        today = date or flow_run.scheduled_start_time.astimezone(dt.UTC).date()
        if (last and not first) or (first and first > (last or today)):
            raise UserError("A backfill needs a first day that is not after its last.")
        with exclusive_everywhere(fingerprint("hindcast", settings.name), "hindcast"):
            work = _Hindcast(settings, model or settings.champion, today)
            due = work.due(first, last)
            for day in due:
                work.forecast(day)
            oldest = min(today - dt.timedelta(settings.hindcast.rescore_days), first or today)
            work.report({day: work.settle(day) for day in work.ledger.days() if oldest <= day <= today})
        for line in work.lines:
            progress.note(line)
        return Outcome(lines=[*(work.lines or ["Nothing new."]), f"Hindcasts: {work.ledger.uri}"])
