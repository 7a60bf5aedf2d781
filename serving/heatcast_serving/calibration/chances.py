"""Fits the chances of heat, on the validation members after their correction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

from heatcast.arrays import Array
from heatcast.parallel import Mapper, for_cpu_work
from heatcast.runtime import storage
from heatcast.tensors import load_arrays, save_arrays
from heatcast_serving.calibration.corrected import CorrectedStart
from heatcast_serving.calibration.trials import validation_members, validation_waves
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.ensemble.chances import ChanceFit, fit_chances
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.store.stored import StartMembers


class Events(Protocol):
    """Knows the events whose chances are published."""

    def identity(self) -> object:
        """What they depend on, for the ensemble's key."""

    def cases(
        self, request: ForecastRequest, members: Mapping[int, StartMembers], scratch: str, mapper: Mapper
    ) -> dict[str, Array]:
        """For each event, the `binned_cases` of these starts, which are given by position."""


def fitted_chances(
    trial: ForecastRequest, number: int, corrected: Ensemble, events: Events, scratch: str, mapper: Mapper
) -> dict[str, ChanceFit]:
    """`trial` is the validation forecast of this number. Its members are made again, unless scratch still has them."""
    request, totals = replace(trial, ensemble=corrected), dict[str, Array]()
    for wave in validation_waves(trial):
        saved_uri = f"{scratch}/chances/{wave[0]}.safetensors"
        if not storage.exists(saved_uri):
            starts = validation_members(trial, number, wave, scratch, mapper)
            members = {start.position: CorrectedStart(request, start) for start in starts}
            save_arrays(saved_uri, events.cases(request, members, f"{scratch}/chances", for_cpu_work(mapper)))
        for folder in (number, "controls"):
            storage.remove(f"{scratch}/{folder}")
        for name, sums in load_arrays(saved_uri).items():
            totals[name] = totals.get(name, 0) + sums
    return {
        name: fit_chances(sums, len(trial.starts), len(trial.roster)) for name, sums in sorted(totals.items())
    }
