"""The hindcast's scores at stations: one table over all its days, made again as forecasts and reports arrive."""

from functools import partial

from heatcast.runtime import storage
from heatcast.runtime.relocation import lasting_fingerprint
from heatcast.verify import table
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.operations.ledger import Ledger
from heatcast_serving.config import ScoresConfig
from heatcast_serving.stations.kept import KeptForecasts
from heatcast_serving.stations.stage import SCORES_FILE, checked_stations, open_ours, station_table


def on_the_grid(config: ScoresConfig) -> ScoresConfig:
    """For a single day, which says too little at a station."""
    return config.model_copy(update={"stations": None})


def score_ledger(ledger: Ledger, experiment: Experiment) -> list[str]:
    """It keeps each day's members at the stations, so reports may arrive after those on the grid are deleted."""
    config, products = experiment.scores.stations, experiment.products
    if config is None or not ledger.days():
        return []
    marker, thresholds = f"{ledger.uri}/stations/scored.json", products.thresholds.get("t2m", ())
    inputs = lasting_fingerprint(
        checked_stations(config).fingerprint, config.shifts, thresholds, sorted(ledger.days())
    )
    if storage.exists(marker) and storage.read_json(marker) == inputs:
        return []
    records = (ledger.read(day) for day in ledger.days())
    stores = {
        record.inference.request.starts[0]: partial(open_ours, record.files.uri, products)
        for record in records
        if record.has_members and record.inference.forecast.output == "members"
    }
    if not (stores or storage.exists(marker)):
        return []
    scores = station_table(KeptForecasts(f"{ledger.uri}/stations", stores), config, thresholds)
    if scores is not None:
        storage.write_bytes(f"{ledger.uri}/{SCORES_FILE}", table.to_csv(scores))
    storage.write_json(marker, inputs)
    return [] if scores is None else [f"Scored at stations: {ledger.uri}/{SCORES_FILE}"]
