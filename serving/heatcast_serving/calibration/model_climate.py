"""The model's own climate from reforecasts, and how extreme a forecast is against it."""

from dataclasses import replace
from functools import partial

import numpy as np

from heatcast.arrays import Array
from heatcast.data.axes import LEAD
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime.stages import Stage
from heatcast.summary import Summary
from heatcast.times import DAY, label, year_of
from heatcast.verify.pointwise import extreme_forecast_index, upper_tail_shift
from heatcast.verify.scorer import EFI_SUFFIX
from heatcast_serving.config import ModelClimateConfig
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.stage import Forecast, forecast
from heatcast_serving.engine.starts import Calendar, history_hours
from heatcast_serving.store.forecast_store import StoreWriter, open_forecast
from heatcast_training.saved import SavedModel

SHIFT_SUFFIX = "_shift_of_tails"
_PERCENTILES = tuple(np.linspace(0, 1, 101).round(2).tolist())
_DAYS_BETWEEN_DATES = 3.5
_LABEL_YEAR = np.datetime64("2001", "Y")


def _into_year(start: np.datetime64) -> np.timedelta64:
    """The middle of the start's week of the year, at its time of day. All starts of that week share a climate."""
    day = (start - start.astype("datetime64[Y]")) // DAY
    return np.timedelta64((min(day // 7, 51) * 7 + 3) * DAY + (start - start.astype("datetime64[D]")))


def reforecast_starts(start: np.datetime64, possible: Array, config: ModelClimateConfig) -> Array:
    """Those of the dates around the start's that are possible, in the latest years that have any."""
    years = np.arange(int(year_of(possible[0])) - 1, int(year_of(possible[-1])) + 2) - 1970
    offsets = (
        np.round(_DAYS_BETWEEN_DATES * (np.arange(config.dates) - (config.dates - 1) / 2)).astype(np.int64)
        * DAY
    )
    wanted = years.astype("datetime64[Y]")[:, None] + _into_year(start) + offsets
    found = [held for dates in wanted if len(held := np.intersect1d(dates.astype(possible.dtype), possible))]
    if not found:
        raise UserError(
            f"No year outside the test period holds the season of {label(start)}, so it has no model climate."
        )
    return np.concatenate(found[-config.years :])


def model_climate(job: ForecastJob, start: np.datetime64, config: ModelClimateConfig, mapper: Mapper) -> str:
    """The URI of a summary store with the percentiles for that start, made unless an earlier forecast needed it."""
    calendar, spec = Calendar.of(job.store), SavedModel(job.ensemble.checkpoints[0].uri).spec
    per_vector = replace(job.roster, checkpoints=1, vectors=1).per_checkpoint
    checkpoints = max(
        n
        for n in range(1, len(job.ensemble.checkpoints) + 1)
        if n == 1 or config.members % (n * per_vector) == 0
    )
    settings = {
        "vectors": -(-config.members // (checkpoints * per_vector)),
        "output": "summary",
        "quantiles": _PERCENTILES,
        "thresholds": {},
        "bins": 256,
    }
    settings_used = job.config.model_copy(update={**settings, "perturbation": job.ensemble.perturbation})
    possible = calendar.anchors(~calendar.inside("test"), -history_hours(spec, settings_used), 0)
    pooled_as = (_LABEL_YEAR + _into_year(start)).astype("datetime64[ns]")
    reforecasts = ForecastJob(
        job.store_uri,
        job.ensemble,
        settings_used,
        reforecast_starts(start, possible, config),
        checkpoints,
        pooled_as,
    )
    return forecast(reforecasts, mapper, f"model climate for {label(pooled_as)[5:]}").uri


def extremes(made: Forecast, config: ModelClimateConfig, mapper: Mapper = serial_map) -> str:
    """The URI of a store with each variable's EFI and shift of tails."""
    job, stage = made.job, Stage.keyed("extremes", made.uri, config)
    writer = StoreWriter(f"{stage.uri}/extremes.zarr")

    def build() -> None:
        items = [
            (position, model_climate(job, start, config, mapper)) for position, start in enumerate(job.starts)
        ]
        writer.begin(job.frame(), {})
        for name in job.variables:
            for suffix, what in ((EFI_SUFFIX, "extreme forecast index"), (SHIFT_SUFFIX, "shift of tails")):
                writer.add(name + suffix, job.frame(), {"long_name": f"{what} of {name}", "units": "1"})
        list(mapper(partial(_write_extremes, made, writer.uri), items, "extreme forecast index"))
        writer.finish()

    stage.run(build, "extreme forecast index")
    return writer.uri


def _write_extremes(made: Forecast, uri: str, item: tuple[int, str]) -> None:
    (position, climate_uri), job = item, made.job
    climates, results = open_forecast(climate_uri).isel(time=0), dict[str, list[Array]]()
    for at, fields in enumerate(made.stored().rollout(job.starts[position], job.lead_hours)):
        for name, field in fields.items():
            values = field.distribution if isinstance(field, Summary) else np.asarray(field)
            finite = values[np.isfinite(values[:, 0, 0])]
            members = np.moveaxis(finite if len(finite) else values, 0, -1)
            climate = np.moveaxis(climates[f"{name}_quantile"].isel({LEAD: at}).values, 0, -1)
            results.setdefault(name + EFI_SUFFIX, []).append(extreme_forecast_index(members, climate))
            results.setdefault(name + SHIFT_SUFFIX, []).append(upper_tail_shift(members, climate))
    for name, by_lead in results.items():
        StoreWriter(uri).array(name)[position] = np.stack(by_lead)
