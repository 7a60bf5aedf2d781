"""The scheduled refit of a correction, as its archive grows."""

import datetime as dt

from prefect import flow
from prefect.runtime import flow_run

from heatcast.config import fingerprint
from heatcast.runtime.locks import exclusive_everywhere
from heatcast_pipelines.chain.stage import Outcome
from heatcast_pipelines.flows.common import narrated, say_all
from heatcast_pipelines.operations.corrections import refit


@flow(name="refit-correction", persist_result=False)
def refit_correction(correction: str, date: dt.date | None = None) -> Outcome:
    """Fit a correction again, and promote it if it does as well as the champion on the last 30 days.

    Args:
        correction: Its registered name. The archive and the truth are those of its champion.
        date: Today; by default the date of the run's scheduled time, in UTC.
    """
    today = date or flow_run.scheduled_start_time.astimezone(dt.UTC).date()
    with narrated(), exclusive_everywhere(fingerprint("refit", correction), "refit"):
        outcome = refit(correction, today)
        say_all(outcome.lines)
        return outcome
