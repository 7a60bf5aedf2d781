"""A small service in the middle of France: three districts, their limits, and a forecast for them."""

import json

import numpy as np
import pandas as pd
import shapely

from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.operations.outlooks import make_outlook
from outlook_inputs import START, ensemble, saved

GRID = LatLonGrid.at(np.arange(42.0, 52), np.arange(-6.0, 9))
NAMES = {"01": "<b>Ain</b> & Süd", "2A": "=Côte-d'Or", "10": "Hamlet"}
# West, south, east and north. One district has two features, and one is smaller than a cell.
BOXES = [
    ("01", (0.5, 45.5, 2.5, 46.5)),
    ("2A", (2.5, 45.5, 3.5, 46.5)),
    ("2A", (2.5, 46.5, 4, 47.5)),
    ("10", (4.1, 48.1, 4.2, 48.2)),
]
LIMITS = "code,tx,tn\n01,31.5,19\n2A,33,20\n10,30,21.5\n"
SERVICE = """
name: {name}
products:
  area: France
  temperatures: degC
  districts: {{geojson: districts.geojson, id: code, name: nom, table: limits.csv}}
  events:
    canicule: {{high_above: tx, low_above: 18 degC, days: 3}}
  warnings: [{{level: 1, product: canicule, probability: 0.2}}, {{level: 2, product: canicule, probability: 0.5}}]
"""


def write_service(folder):
    features = [
        {
            "type": "Feature",
            "properties": {"code": code, "nom": NAMES[code]},
            "geometry": shapely.box(*box).__geo_interface__,
        }
        for code, box in BOXES
    ]
    (folder / "districts.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    (folder / "limits.csv").write_text(LIMITS)
    (path := folder / "service.yaml").write_text(SERVICE.format(name=folder.name))
    return path


def daily_forecast(high=305.0, noise=2.0, days=6, later=0, members=10):
    """Its values are whole eighths of a kelvin, which the store's rounding keeps."""
    start = START + np.timedelta64(later, "D")
    forecast = ensemble(range(24, 24 * days + 1, 24), range(members), GRID, start, tasmax=high, tasmin=293)
    rng = np.random.default_rng(later)
    for field in forecast.values():
        field += (
            np.round(8 * noise * (rng.normal(size=field.shape) + rng.normal(size=(members, 1, 1, 1))) / 2) / 8
        )
    return forecast


def run_service(folder, forecast, *overrides, climate=None, observed=None, **options):
    if not (path := folder / "service.yaml").exists():
        write_service(folder)
    climates = [] if climate is None else [saved(folder, "climate", climate)]
    observations = [] if observed is None else [saved(folder, "observed", observed)]
    settings = load(str(path), climates, overrides)[-1]
    return make_outlook(
        settings, None, [saved(folder, "forecast", forecast)], observed=observations, **options
    )


def by_district(files, column):
    """A row for each id, and a column for each date."""
    return pd.read_csv(files["districts.csv"], dtype={"id": str}).pivot(
        index="id", columns="date", values=column
    )


def in_run(holds, days):
    """For a list of days, by the plainest loop."""
    runs = [range(first, first + days) for first in range(len(holds) - days + 1)]
    return [
        any(day in run and all(holds[other] for other in run) for run in runs) for day in range(len(holds))
    ]
