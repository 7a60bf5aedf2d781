"""Plans a forecast by a registered ensemble from a live feed."""

from dataclasses import replace

from heatcast.config import chosen
from heatcast.data.canonical.derived import derivation
from heatcast.data.climate.climatology import Climate
from heatcast.data.feeds.cycles import named_cycle
from heatcast.data.feeds.host import Host
from heatcast.data.feeds.initial_state import RequiredInputs, initial_state
from heatcast.data.feeds.providers import ANALYSES, feed_named
from heatcast.data.feeds.reader import Reader
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.climate import plan_observed_in_feed
from heatcast_pipelines.planning.data import open_data
from heatcast_pipelines.planning.inference import InferencePlan, plan_inference, with_asked_perturbation
from heatcast_pipelines.planning.plan import check_reachable
from heatcast_pipelines.planning.products import check_temperatures
from heatcast_pipelines.running.registry import Registered
from heatcast_serving.engine.starts import history_hours


def _holds_highs(experiment: Experiment, model: Registered) -> bool:
    """Whether a daily model's t2m is the day's highest."""
    stated = experiment.products.daily_values
    is_means = stated == "means" or (stated == "auto" and model.ensemble.trained_on.recipe.daily_mean)
    return model.ensemble.trained_on.is_daily and not is_means


def needs_of(experiment: Experiment, model: Registered) -> RequiredInputs:
    trained, layout = model.ensemble.trained_on, model.layout
    forecast = experiment.with_("forecast", perturbation=model.ensemble.perturbation).forecast
    recipe = trained.recipe
    inputs = {channel.variable for channel in layout.inputs}
    is_derived = {
        name: name not in inputs and derivation(name, inputs) is not None for name in recipe.variables
    }
    first_hour = 0
    if model.ensemble.has_climate:  # which knows the times of day of the record that it was fitted to
        side = "model" if recipe.grid == "source" else "source"
        climate = Climate.open(f"{model.uri}/climate/{side}/{chosen(recipe.targets)[0]}.safetensors")
        first_hour = int(climate.hours[0])
    return RequiredInputs(
        tuple(name for name in recipe.variables if not is_derived[name]),
        trained.source_grid,
        layout.step_hours,
        history_hours(layout, forecast),
        first_hour,
        _holds_highs(experiment, model),
    )


def plan_live(experiment: Experiment, model: Registered, start: str) -> InferencePlan:
    """Fetches the analyses that the model needs, and plans the forecast from them."""
    feed, cycle = feed_named(experiment.live.feed, ANALYSES), named_cycle(start)
    check_reachable(experiment)
    check_temperatures(experiment)
    experiment = experiment.with_("scores", diagnostics=()).with_("model_climate", enabled=False)
    needs = needs_of(experiment, with_asked_perturbation(experiment, model))
    with Host(feed.root) as host:
        reader = Reader(feed, host)
        state = initial_state(reader, needs, cycle)
        has_products = experiment.products.enabled and model.ensemble.has_climate
        last_hour = (
            state.start.replace(hour=23) if needs.step_hours == 24 else state.start
        )  # of a daily model's day
        observed = (
            plan_observed_in_feed(reader, needs.grid, last_hour, experiment.products)
            if has_products
            else None
        )
    trained = model.ensemble.trained_on
    if trained.is_daily:
        experiment = experiment.with_("products", daily_values="highs" if needs.is_daily_high else "means")
    changes: dict[str, object] = {
        "sources": (state.uri,),
        "names": {},
        "units": {},
        "label": None,
        "period": None,
        "static": (),
        "t2m_is_tasmax": False,
    }
    opened = open_data(trained.recipe.model_copy(update=changes))
    plan = plan_inference(experiment.with_("forecast", starts=(state.start,)), model, opened)
    plan.notes.append(feed.credit)
    if days := max(model.layout.model.memory_days, default=0):
        plan.notes.append(
            f"The model remembers {days} days. Those that the feed does not give count as normal."
        )
    return replace(plan, observed=observed)
