"""Plans the case of one event: forecasts by a registered ensemble from each day before it, or stored outlooks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heatcast.arrays import Array
from heatcast.config import chosen
from heatcast.data.prepared.splits import Period, Splits
from heatcast.data.prepared.store import shared_store
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.times import DAY, hour_of_day
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.climate import plan_record
from heatcast_pipelines.planning.data import calendar_for
from heatcast_pipelines.planning.inference import InferencePlan, Opened, open_for, plan_inference
from heatcast_pipelines.planning.lineage import ancestors_of
from heatcast_pipelines.planning.named_place import place_named
from heatcast_pipelines.planning.plan import check_reachable
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.engine.starts import Calendar, history_hours
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.days import dates_of
from heatcast_serving.products.making.sources import product_set_of
from heatcast_serving.report.case.definition import Case, days_around
from heatcast_serving.stored_forecast import StoredForecast

Outlook = tuple[StoredForecast, ProductsConfig]
_SEEN_SPLITS = {"train": "training", "validation": "validation", "climatology": "climatology"}


@dataclass(frozen=True)
class OutlookCasePlan:
    case: Case
    outlooks: Sequence[Outlook]
    truth: Opened | None


def _foresees(
    dates: Period, start: np.datetime64, days: int, day_kind: str, days_to_first_date: int = 1
) -> bool:
    """Whether a forecast starts on a day before the event, and reaches it."""
    forecast_dates = dates_of(start, days, day_kind, days_to_first_date)
    assert forecast_dates is not None
    return bool(start < np.datetime64(dates.first) <= forecast_dates[-1])


def _starts_before(dates: Period, calendar: Calendar, history: int, experiment: Experiment) -> Array:
    """One on each day: the one nearest to the hour at which the hindcast starts."""
    possible, days = calendar.anchors(calendar.usable, -history, 0), experiment.forecast.days
    starts = []
    for day in np.datetime64(dates.first) - np.arange(days, 0, -1) * DAY:
        if len(times := possible[possible.astype("datetime64[D]") == day]):
            starts.append(times[np.abs(hour_of_day(times) - experiment.hindcast.hour).argmin()])
    day_kind = "data" if calendar.step_hours == 24 else "local"
    return np.array([start for start in starts if _foresees(dates, start, days, day_kind)])


def _seen_notes(model: Registered, dates: Period, data_kind: str) -> Iterator[str]:
    """In data of another name, such as a climate model's, the same dates are only labels."""
    trained = model.ensemble.trained_on
    learnt: list[Splits] = [chosen(trained.recipe.splits)]
    learnt += [
        ancestor.splits
        for ancestor in ancestors_of(model.ensemble.checkpoints)
        if ancestor.data_kind in (trained.data_kind, data_kind)
    ]
    for split, name in _SEEN_SPLITS.items():
        periods = (period for splits in learnt for period in splits.periods(split))
        if seen := next(filter(dates.overlaps, periods), None):
            yield (
                f"This event lies in the model's {name} period ({seen}). "
                "Its forecasts may look better than those of new weather would."
            )
            return


def _left_out_of(products: ProductsConfig) -> dict[str, object]:
    """Settings about other places than the case's. Districts stay if an event takes its limits from them."""
    sites = {} if products.own_columns else {"districts": None, "places": None}
    return {"regions": (), "area": None, "population": None, "event": None, "classifier": None, **sites}


def plan_case(
    experiment: Experiment, model: Registered, region: str, dates: Period
) -> tuple[InferencePlan, Case]:
    """The forecast keeps its members, but only on the cells that the case's maps show."""
    recipe, analysis = opened = open_for(experiment, model)
    notes = list(_seen_notes(model, dates, recipe.label or analysis.source.data_kind))
    place = place_named(region, experiment, analysis.grid, notes)
    check_reachable(experiment, place.region.geojson)

    perturbed = experiment.forecast.model_copy(update={"perturbation": model.ensemble.perturbation})
    calendar = calendar_for(analysis, chosen(recipe.splits))
    starts = _starts_before(dates, calendar, history_hours(model.layout, perturbed), experiment)
    if not len(starts):
        raise UserError(
            f"No forecast of {experiment.forecast.days} days can start before {dates.first} and reach it. "
            f"The source holds {Period.spanning(analysis.times)}. Check --from, --source and forecast.days."
        )
    experiment = (
        experiment.with_(
            "forecast",
            starts=tuple(starts.astype("datetime64[s]").tolist()),
            region=place.focus(analysis.grid).frame,
            output="members",
        )
        .with_("products", enabled=True, days="local", **_left_out_of(experiment.products))
        .with_("scores", regions=(), diagnostics=())
        .with_("model_climate", enabled=False)
    )
    plan = plan_inference(experiment, model, opened)
    if not plan.experiment.products.enabled:
        raise UserError(
            f"A case needs heat products, so t2m at every step and a climate of it in {model.version}. "
            "Check forecast.variables and forecast.every_hours."
        )

    needed, around = plan.experiment.data.period, days_around(dates, experiment.forecast.days)
    assert needed is not None
    period = Period(first=min(needed.first, around.first), last=max(needed.last, around.last))
    plan = replace(plan, experiment=plan.experiment.with_("data", period=period), notes=[*plan.notes, *notes])
    return plan, Case(place=place, dates=dates, notes=tuple(notes))


def _outlooks_before(dates: Period, name: str, stored: Sequence[Outlook]) -> list[Outlook]:
    """With calendar dates as their days, and the earliest first."""
    outlooks = []
    for forecast, config in sorted(stored, key=lambda outlook: outlook[0].start_times):
        product_set = product_set_of(
            forecast.with_(climate_uri=None), config.model_copy(update={"days": "local"})
        )
        if _foresees(
            dates, forecast.starts[0], forecast.days, product_set.day_kind, product_set.days_to_first_date
        ):
            outlooks.append((forecast, product_set.config))
    if not outlooks:
        started = Period.spanning(np.sort([forecast.starts[0] for forecast, _ in stored]))
        raise UserError(
            f"No stored outlook of {name} starts before {dates.first} and reaches it. Their starts span {started}."
        )
    return outlooks


def _climate_notes(forecast: StoredForecast, dates: Period) -> Iterator[str]:
    if forecast.climate_uri is None:
        yield "These outlooks were made with no climate, so a day is hot above a fixed limit."
    elif not storage.exists(forecast.climate_uri):
        raise UserError(
            "The climate of these outlooks has been cleaned away. Make them again with `heatcast outlook`."
        )
    elif any(map(dates.overlaps, shared_store(forecast.climate_uri).splits.periods("climatology"))):
        yield "This event lies in the period of the outlooks' climate, so it has raised its own limits."


def plan_outlook_case(
    experiment: Experiment, name: str, stored: Sequence[Outlook], region: str, dates: Period
) -> OutlookCasePlan:
    """Each outlook keeps the climate and the limits that it was made with. The experiment's source is the truth."""
    reaching = _outlooks_before(dates, name, stored)
    latest, config = reaching[-1]
    outlooks = [
        (forecast, settings)
        for forecast, settings in reaching
        if (forecast.grid, forecast.climate_uri) == (latest.grid, latest.climate_uri)
        and settings.counts_identity() == config.counts_identity()
    ]
    notes = list(_climate_notes(latest, dates))
    if left_out := len(reaching) - len(outlooks):
        notes.append(
            f"Left out, for another grid, climate or limit than the latest has: {left_out} of the outlooks."
        )
    place = place_named(region, experiment, latest.grid, notes)

    truth = None
    if experiment.data.sources:
        is_means = latest.days_to_first_date is not None and config.daily_values == "means"
        around = days_around(dates, max(forecast.days for forecast, _ in outlooks))
        truth = plan_record(
            experiment.data,
            latest.grid,
            around,
            "--source",
            "round the event",
            is_means=is_means,
            area=config.area,
        )
    return OutlookCasePlan(Case(place=place, dates=dates, notes=tuple(notes)), outlooks, truth)
