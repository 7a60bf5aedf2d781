"""The daily hindcast: forecast each day that the source now holds, and score each whose truth has arrived.

However many days there are, it is three jobs at most, since each job costs a new cluster.
"""

import datetime as dt
import uuid
from typing import Any

import numpy as np
from prefect import flow
from prefect.artifacts import create_table_artifact
from prefect.events import emit_event
from prefect.runtime import flow_run

from heatcast import progress
from heatcast.config import fingerprint
from heatcast.runtime import storage, tracking
from heatcast.runtime.locks import exclusive_everywhere
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.flows.common import FlowLauncher, narrated
from heatcast_pipelines.operations.ledger import Ledger
from heatcast_pipelines.operations.metrics import SKILL_DROP_EVENT
from heatcast_pipelines.operations.rolling import Rolling, rolling_skill
from heatcast_pipelines.operations.settling import Settled, settle_days
from heatcast_pipelines.operations.starting import Hindcast, forecast_days, plan_hindcast, prepare_days
from heatcast_pipelines.running import registry


def _row(rolling: Rolling) -> dict[str, Any]:
    row = {
        "variable": rolling.variable,
        "lead_hours": rolling.lead_hours,
        "days": rolling.days,
        "rmse": round(rolling.rmse, 4),
    }
    skill = [round(float(value), 4) if np.isfinite(value) else None for value in rolling.skill]
    return row | dict(zip(("crps_skill", "ci_low", "ci_high"), skill, strict=True))


def _log_skill(name: str, today: dt.date, data_kind: str, skills: list[Rolling]) -> None:
    step = (today - dt.date(1970, 1, 1)).days
    curves = {
        f"rolling/{rolling.variable}/{metric}/{rolling.lead_hours}h": {step: float(value)}
        for rolling in skills
        for metric, value in (("rmse", rolling.rmse), ("crps_skill", rolling.skill.value))
    }
    tags = {"heatcast.kind": "hindcast", "data_kind": data_kind}
    with tracking.Run.keyed(
        lasting_fingerprint(Ledger(name).uri), f"{name} hindcast", {}, tags
    ).active() as run:
        run.log_curves(curves)
    create_table_artifact(
        [_row(rolling) for rolling in skills],
        key=f"rolling-skill-{fingerprint(name)[:8]}",
        description=f"Rolling skill of {name} on {data_kind}, up to {today}",
    )


def _announce_drops(name: str, today: dt.date, skills: list[Rolling]) -> None:
    """Once a day at most."""
    dropped = [_row(rolling) for rolling in skills if rolling.has_dropped]
    marker = f"{Ledger(name).uri}/drops/{today}.json"
    if dropped and not storage.exists(marker):
        resource = {"prefect.resource.id": f"heatcast.hindcast.{name}"}
        event_id = uuid.uuid5(uuid.NAMESPACE_URL, marker)
        emit_event(SKILL_DROP_EVENT, resource, payload={"dropped": dropped}, id=event_id)
        storage.write_json(marker, dropped)
        progress.say(f"Skill has dropped beyond its interval at {len(dropped)} variables and leads.")


def _report(hindcast: Hindcast, settled: Settled) -> None:
    experiment = hindcast.experiment
    if skills := list(rolling_skill(settled.sums, experiment.hindcast.rolling_days)):
        _log_skill(experiment.name, hindcast.today, settled.data_kind, skills)
        _announce_drops(experiment.name, hindcast.today, skills)


def _carry_out(hindcast: Hindcast, classifier_uri: str | None) -> list[str]:
    """Returns a line for each thing that happened to a day."""
    experiment, version = hindcast.experiment, str(hindcast.model.version)
    launcher = FlowLauncher(execution=experiment.execution)
    due = launcher.step(prepare_days, hindcast)
    if due.inferences:
        launcher.step(forecast_days, experiment.name, version, due, classifier_uri)
    settled = launcher.step(settle_days, hindcast)
    _report(hindcast, settled)
    return [
        *(f"{day}: the source lacks data that this start needs" for day in due.lacking_data),
        *(f"{day}: forecast by {version}" for day in due.inferences),
        *settled.lines,
    ]


def carry_out_hindcast(hindcast: Hindcast, classifier_uri: str | None) -> Outcome:
    name = hindcast.experiment.name
    with exclusive_everywhere(fingerprint("hindcast", name), "hindcast"):
        lines = _carry_out(hindcast, classifier_uri)
    for line in lines:
        progress.note(line)
    return Outcome(lines=[*(lines or ["Nothing new."]), f"Hindcasts: {Ledger(name).uri}"])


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
        ensemble = registry.scorable_ensemble(model or settings.champion)
        return carry_out_hindcast(*plan_hindcast(settings, ensemble, today, first, last))
