"""Plans the case of one event, for a registered ensemble or for the outlooks that are stored under a name."""

from functools import partial

from heatcast.data.prepared.splits import Period
from heatcast.errors import UserError
from heatcast.times import parse_time
from heatcast_pipelines.chain.case import case_chain, outlook_case_chain
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.operations.outlooks import stored_outlooks
from heatcast_pipelines.operations.planned import PlannedCommand, inference_run
from heatcast_pipelines.planning.case import Outlook, plan_case, plan_outlook_case
from heatcast_pipelines.running.registry import scorable_ensemble
from heatcast_serving.products.definitions.config import ProductsConfig

_MOST_DAYS = 92


def event_dates(first: str, last: str) -> Period:
    first_day, last_day = parse_time(first).date(), parse_time(last).date()
    if last_day < first_day:
        raise UserError(f"--to ({last_day}) lies before --from ({first_day}).")
    if (last_day - first_day).days >= _MOST_DAYS:
        raise UserError(
            f"A case is one event, of at most {_MOST_DAYS} days. To judge a season, use `heatcast report`."
        )
    return Period(first=first_day, last=last_day)


def _outlooks_by_name() -> dict[str, list[Outlook]]:
    by_name: dict[str, list[Outlook]] = {}
    for outlook in stored_outlooks(with_parts=True):
        forecast = outlook.issued or outlook.forecast().with_(model=outlook.feed)
        by_name.setdefault(outlook.feed, []).append((forecast, outlook.products or ProductsConfig()))
    return by_name


def planned_case(
    settings: Experiment, model: str, region: str, dates: Period, out: str | None
) -> PlannedCommand:
    """Where outlooks have an ensemble's name, NAME/3 or NAME@champion still means the ensemble."""
    outlooks = _outlooks_by_name()
    if model in outlooks:
        chain = outlook_case_chain(plan_outlook_case(settings, model, outlooks[model], region, dates), out)
        return PlannedCommand(chain, lambda: None)
    try:
        registered = scorable_ensemble(model)
    except UserError as error:
        if not outlooks:
            raise
        raise UserError(f"{error} Outlooks are stored under these names: {', '.join(outlooks)}.") from error
    plan, case = plan_case(settings, registered, region, dates)
    return PlannedCommand(case_chain(plan, case, out), partial(inference_run, plan, "case"))
