"""The stage that scores one of our stored forecasts at the stations of `scores.stations`."""

from collections.abc import Iterator, Sequence

import pandas as pd

from heatcast import progress
from heatcast.data.reading.stations.records import NoMatchError
from heatcast.data.reading.stations.source import StationSource, holds_stations
from heatcast.data.source import Source
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.verify import table
from heatcast_serving.config import StationsConfig
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.stations.cases import StationCases
from heatcast_serving.stations.forecast import EXTREMES, ForecastFiles, GriddedFiles
from heatcast_serving.stations.observed import observed_for
from heatcast_serving.stations.scoring import score_cases
from heatcast_serving.store.outside import Comparison
from heatcast_serving.store.outside_options import Options
from heatcast_serving.stored_forecast import StoredForecast

SCORES_FILE = "station_scores.csv"


def checked_stations(config: StationsConfig) -> StationSource:
    if not holds_stations(config.sources):
        raise UserError(f"scores.stations: {', '.join(config.sources)} holds a grid, and no stations.")
    return StationSource(config.sources, config.names, config.units)


def open_ours(uri: str, products: ProductsConfig) -> GriddedFiles:
    """Our stores do not say what one value a day is, and the products' settings do."""
    return GriddedFiles(Source(uri), {"t2m": "mean"} if products.daily_values == "means" else {})


def _each_variable(files: ForecastFiles, config: StationsConfig) -> Iterator[tuple[str, StationCases]]:
    """Those that both the forecast and the stations have."""
    names = [*EXTREMES, "t2m", "d2m"] if files.has_steps("t2m") else ["t2m", "tasmin", "d2m"]
    reasons, has_any = [], False
    for name in (
        name for name in names if name in files.leads or (name in EXTREMES and files.has_steps("t2m"))
    ):
        try:
            observed = observed_for(files, name, config.sources, Options(config.names, config.units))
            cases = StationCases.of({"forecast": files}, observed.shifted(config.shifts), name, None)
        except NoMatchError as error:
            reasons.append(str(error))
            continue
        has_any = True
        yield name, cases
    if not has_any:
        raise NoMatchError(reasons[0] if reasons else "The forecast has no temperature near the ground.")


def station_table(
    files: ForecastFiles, config: StationsConfig, thresholds: Sequence[float]
) -> pd.DataFrame | None:
    """None, with the reason said, while the stations hold none of its truth."""
    request = Comparison(forecast=(), truth=config.sources, variables=(), thresholds=tuple(thresholds))
    try:
        scores, _ = score_cases(_each_variable(files, config), request).tables()
    except NoMatchError as error:
        progress.say(f"No scores at stations. {error}")
        return None
    return scores.replace({"system": {"forecast": "ensemble"}})


def score_stored(forecast: StoredForecast, config: StationsConfig, products: ProductsConfig) -> str | None:
    """Returns the table's URI, if there is one."""
    if forecast.is_summary:
        progress.say("No scores at stations: they need the members, and this forecast is a summary.")
        return None
    thresholds = products.thresholds.get("t2m", ())
    inputs = (
        forecast.uri,
        checked_stations(config).fingerprint,
        config.shifts,
        thresholds,
        products.daily_values,
    )
    stage = Stage.keyed("station-scores", *inputs)

    def build() -> bool:
        scores = station_table(open_ours(forecast.uri, products), config, thresholds)
        if scores is not None:
            storage.write_bytes(f"{stage.uri}/{SCORES_FILE}", table.to_csv(scores))
        return scores is not None

    return f"{stage.uri}/{SCORES_FILE}" if stage.run(build, "score at stations") else None
