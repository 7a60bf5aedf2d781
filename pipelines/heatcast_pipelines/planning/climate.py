"""Plans the store that gives an outlook its climate."""

import datetime as dt

from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.splits import Period, Splits
from heatcast.data.preparing.analysis import Analysis, open_analysis
from heatcast.errors import UserError
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.data import open_data, present_static, present_variables
from heatcast_pipelines.planning.products import holds_daily_means
from heatcast_serving.products.counting.counts import daily_climates

_FEWEST_DAYS = 45
_STEP_HOURS = 6


def _all_for_the_climate(analysis: Analysis) -> Splits:
    """A store must have a validation and a test period. They get two days each, and nothing reads them."""
    days = sorted(set(analysis.times.astype("datetime64[D]").tolist()))
    if len(days) < _FEWEST_DAYS:
        raise UserError(
            f"The climate holds {len(days)} days, and {_FEWEST_DAYS} are the least. Give a longer record."
        )

    def span(dates: list[dt.date]) -> tuple[Period]:
        return (Period(first=dates[0], last=dates[-1]),)

    return Splits(train=span(days[:-4]), validation=span(days[-4:-2]), test=span(days[-2:]))


def plan_climate(experiment: Experiment, notes: list[str]) -> tuple[DataConfig, Analysis]:
    """The recipe of the temperature and the heat index on the source's own grid, with their daily climates."""
    data, products = experiment.data, experiment.products
    given = data.model_dump(include={"sources", "names", "units", "label", "period", "harmonics"})
    recipe, analysis = open_data(
        DataConfig(**given, variables=("t2m", "d2m"), static=("lsm",), skip_absent=True)
    )
    if _STEP_HOURS % analysis.step_hours == 0:
        recipe, analysis = open_data(recipe.model_copy(update={"step_hours": _STEP_HOURS}))
    held = present_variables(recipe, analysis, notes)
    if "t2m" not in held:
        raise UserError(f"The climate has no t2m. It holds: {', '.join(analysis.variables[:20])}.")
    if holds_daily_means(recipe, analysis):
        raise UserError(
            "The climate holds daily means, but an outlook is of daily highs. Give highs, or finer steps."
        )

    targets = ("t2m", "heat_index") if "d2m" in held and not analysis.is_daily else ("t2m",)
    daily = (
        ("t2m_daily_max",) if analysis.is_daily else daily_climates(targets, products, analysis.step_hours)
    )
    chosen = {
        "variables": targets,
        "targets": targets,
        "daily": daily,
        "static": present_static(recipe, analysis),
        "grid": "source",
        "splits": _all_for_the_climate(analysis),
        "percentiles": tuple(sorted({*products.percentiles, products.heatwave_percentile})),
    }
    recipe = recipe.model_copy(update=chosen)
    notes.append(f"Climate: {recipe.label or analysis.source.data_kind}, {Period.spanning(analysis.times)}")
    return recipe, open_analysis(recipe)
