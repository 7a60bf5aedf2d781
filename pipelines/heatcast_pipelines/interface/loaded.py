"""A registered ensemble that forecasts in this process, with neither Ray nor Prefect."""

import sys
from collections.abc import Sequence
from datetime import date
from typing import TypeAlias

import numpy as np
import xarray as xr

from heatcast import progress
from heatcast.runtime import tracking
from heatcast_pipelines.chain.commands import request_for
from heatcast_pipelines.experiments import loading
from heatcast_pipelines.interface.arguments import Overrides, Places, as_settings, listed
from heatcast_pipelines.planning.inference import plan_inference
from heatcast_pipelines.running.registry import Registered, registered_ensemble
from heatcast_serving.engine.stage import forecast
from heatcast_serving.store.forecast_store import open_forecast

Time: TypeAlias = str | date | np.datetime64
# With the ensemble itself, these decide the members. The run that registered it has their values.
_AS_REGISTERED = ("days", "vectors", "seed", "precision", "batch_size")
_FORECAST_ALONE = ("products.enabled=false", "scores.diagnostics=[]")


class LoadedEnsemble:
    """Get one from `load`."""

    def __init__(self, model: Registered) -> None:
        self._model = model

    @property
    def version(self) -> str:
        """Such as "quick/1"."""
        return str(self._model.version)

    def __repr__(self) -> str:
        return f"<ensemble {self.version} of {len(self._model.ensemble.checkpoints)} checkpoints>"

    def _registered_settings(self) -> list[str]:
        logged = tracking.client().get_run(self._model.version.run_id).data.params
        keys = [f"forecast.{name}" for name in _AS_REGISTERED]
        return [f"{key}={logged[key]}" for key in keys if key in logged]

    def forecast(
        self,
        start: Time | Sequence[Time],
        *,
        days: int | None = None,
        sources: Places | None = None,
        overrides: Overrides | None = None,
    ) -> xr.Dataset:
        """The members from one or more starts. They are stored as a stage, and read when they are used.

        Args:
            start: A date, or a time in UTC.
            days: By default as many as in the run that registered the ensemble. So is the number of members.
            sources: Where the initial states are; by default in the data that it was trained on.
            overrides: Settings to change, such as {"forecast.vectors": 2}.
        """
        asked: dict[str, object] = {"forecast.starts": [start] if isinstance(start, Time) else start}
        if days is not None:
            asked["forecast.days"] = days
        settings = [
            *self._registered_settings(),
            *_FORECAST_ALONE,
            *as_settings({**(overrides or {}), **asked}),
        ]
        with progress.shown_on(sys.stderr):
            plan = plan_inference(loading.load(None, listed(sources), settings)[-1], self._model)
            for note in plan.notes:
                progress.say(note)
            stored = forecast(request_for(plan))
        return open_forecast(stored.uri)


def load(model: str) -> LoadedEnsemble:
    """The ensemble NAME, NAME/VERSION or NAME@ALIAS."""
    return LoadedEnsemble(registered_ensemble(model))
