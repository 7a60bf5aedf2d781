"""What `mlflow.pyfunc.load_model` gives for an ensemble. Registered versions name this module, so it must stay."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
import yaml

from heatcast.errors import UserError
from heatcast.runtime import tracking
from heatcast.times import HOUR
from heatcast_pipelines.interface.loaded import LoadedEnsemble, load
from heatcast_pipelines.interface.places import at_nearest_cell, check_place


def _at_place(forecast: xr.Dataset, latitude: float, longitude: float) -> pd.DataFrame:
    point = at_nearest_cell(forecast.isel(time=0), latitude, longitude).reset_coords(drop=True)
    table = point.to_dataframe(["prediction_timedelta", "realization"]).reset_index()
    table.insert(0, "lead_hours", table.pop("prediction_timedelta") // HOUR)
    return table


class PointForecasts:
    def __init__(self, ensemble: LoadedEnsemble) -> None:
        self._ensemble = ensemble

    def get_raw_model(self) -> LoadedEnsemble:
        return self._ensemble

    def predict(self, model_input: pd.DataFrame, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """For each start and place in the input, a row for every lead and member at the nearest cell."""
        for latitude, longitude in model_input[["latitude", "longitude"]].to_numpy():
            check_place(latitude, longitude)  # before the forecasts, which may take minutes
        days, source = (params or {}).get("days"), (params or {}).get("source")
        forecasts = {
            start: self._ensemble.forecast(start, days=days, sources=source or None)
            for start in model_input["start"].unique()
        }
        tables = [
            _at_place(forecasts[asked["start"]], asked["latitude"], asked["longitude"]).assign(**asked)
            for asked in model_input.to_dict("records")
        ]
        return pd.concat(tables, ignore_index=True)


def _load_pyfunc(folder: str) -> PointForecasts:
    described = yaml.safe_load(Path(folder, "MLmodel").read_text())["metadata"]
    if not (version := tracking.keyed_version(described["name"], described["key"])):
        raise UserError(
            f"This ensemble's checkpoints are in the registry that holds {described['name']}, which "
            f"{tracking.public_uri()} is not. Call mlflow.set_tracking_uri first."
        )
    return PointForecasts(load(str(version)))
