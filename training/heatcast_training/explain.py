"""Integrated gradients with the baseline of Lopez-Gomez et al. (2022)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from heatcast.arrays import Array
from heatcast.data.prepared.store import shared_store
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.runtime import storage
from heatcast.sphere.land import continents, covered_fraction
from heatcast.sphere.remap import remapper
from heatcast.times import hours, month_of, spread_evenly
from heatcast_training.predictor import Predictor, advanced
from heatcast_training.saved import SavedModel

EXTREME_ANOMALY = 2.0  # in standard deviations, as in the paper
TOLERANCE = 0.01
_FEWEST_STEPS, _MOST_STEPS = 32, 2048
_BASELINE_CANDIDATES = 17
_RANGE_SAMPLES = 64


def integrated_gradients(
    output: Callable[[Tensor], Tensor], inputs: Tensor, baseline: Tensor
) -> tuple[Tensor, float]:
    """Contributions shaped like one sample's inputs, and by what share they miss the change in the output.

    The steps double until that is within the tolerance.
    """
    from captum.attr import IntegratedGradients

    with torch.no_grad():
        change = float(output(inputs[None]) - output(baseline[None]))
    steps = _FEWEST_STEPS
    while True:
        parts: Tensor = IntegratedGradients(output).attribute(
            inputs[None], baseline[None], n_steps=steps, internal_batch_size=16
        )
        miss = abs(float(parts.sum()) - change) / max(abs(change), 1e-12)
        if miss <= TOLERANCE or steps >= _MOST_STEPS:
            return parts[0].detach(), miss
        steps *= 2


def _weighted_mean(field: Callable[[Tensor], Tensor], shares: Tensor, inputs: Tensor) -> Tensor:
    return (field(inputs) * shares).flatten(1).sum(dim=1)


@dataclass(frozen=True)
class Explainer:
    model_uri: str
    store_uri: str
    variable: str = "t2m"

    def _inputs(self, model: SavedModel, predictor: Predictor, start: np.datetime64) -> Tensor:
        store, spec = shared_store(self.store_uri), model.spec
        index = np.searchsorted(store.times, start + hours(spec.input_hours))
        state = model.encoding.states(store, index[None])
        forcings = model.encoding.forcings(start + hours(spec.forcing_hours))
        return predictor.inputs(torch.from_numpy(state), torch.from_numpy(forcings)[None])[0]

    def _anomaly(
        self, model: SavedModel, predictor: Predictor, start: np.datetime64, lead_hours: int, inputs: Tensor
    ) -> Tensor:
        """The forecast standardised anomaly. A stepper is followed through as many calls as the lead takes."""
        spec, times = model.spec, start + hours([lead_hours])
        calls, step = divmod(lead_hours // spec.step_hours - 1, spec.model.output_times)
        predicted = predictor.from_inputs(inputs)
        slots = len(spec.state_names)
        state = inputs[:, : slots * len(spec.inputs)].unflatten(1, (slots, -1))
        for call in range(1, calls + 1):
            forcings = model.encoding.forcings(
                start + hours(call * spec.output_hours[-1]) + hours(spec.forcing_hours)
            )
            state = advanced(state, predicted, spec.memory_steps)
            predicted = predictor(state, torch.from_numpy(forcings).expand(len(state), *forcings.shape))
        number = [channel.variable for channel in spec.outputs].index(self.variable)
        centre, scale = model.encoding.centre_and_scale(spec.outputs[number], times)
        climate = shared_store(self.store_uri).climate(self.variable)
        factor, offset = (
            torch.from_numpy(part / climate.std(times)) for part in (scale, centre - climate.mean(times))
        )
        return predicted[:, step, number] * factor + offset

    def _weights(self, time: Array) -> dict[str, Array]:
        """Summer land, and the part of it where the truth was extreme."""
        store = shared_store(self.store_uri)
        land = (
            store.static("lsm")
            if "lsm" in store.recipe.static
            else remapper(store.source_grid, store.grid)(covered_fraction(continents(), store.source_grid))
        )
        if store.recipe.has_gaps:
            land = land * np.isfinite(store.climate(self.variable).typical_std())
        summer = np.sign(store.grid.centres()[0]) == (1 if month_of(time)[0] in (6, 7, 8) else -1)
        climate, weights = store.climate(self.variable), store.grid.areas() * land * summer
        observed = ((store.at(self.variable, time) - climate.mean(time)) / climate.std(time))[0]
        return {"all": weights, "extreme": weights * (observed > EXTREME_ANOMALY)}

    def _case(self, extent: tuple[Array, Array], item: tuple[np.datetime64, int]) -> list[dict[str, object]]:
        (start, lead), model = item, SavedModel(self.model_uri)
        predictor = Predictor(model.network(), model.encoding).requires_grad_(False)
        anomaly, inputs = (
            partial(self._anomaly, model, predictor, start, lead),
            self._inputs(model, predictor, start),
        )
        lowest, highest = (
            torch.from_numpy(bound).reshape(-1, *[1] * (inputs.ndim - 1)).expand_as(inputs)
            for bound in extent
        )
        line = torch.stack(
            [torch.lerp(lowest, highest, share) for share in torch.linspace(0, 1, _BASELINE_CANDIDATES)]
        )
        with torch.no_grad():
            baseline = line[anomaly(line).square().flatten(1).mean(dim=1).argmin()]
        records: list[dict[str, object]] = []
        for cases, weights in self._weights(start + hours([lead])).items():
            if weights.any():
                shares = torch.from_numpy(weights / weights.sum()).float()
                parts, miss = integrated_gradients(partial(_weighted_mean, anomaly, shares), inputs, baseline)
                for name, contribution in zip(
                    model.spec.input_names, parts.flatten(1).sum(dim=1).tolist(), strict=True
                ):
                    channel, _, hour = name.partition("@")
                    described = {
                        "cases": cases,
                        "lead_hours": lead,
                        "variable": channel,
                        "input_day": int(hour or 0) / 24,
                    }
                    records.append(
                        {**described, "attribution": abs(contribution), "completeness_error": miss}
                    )
        return records

    def table(self, lead_hours: Sequence[int], cases: int, mapper: Mapper = serial_map) -> pd.DataFrame:
        """The mean size of each input's contribution to the mean anomaly, over summer starts in the test period."""
        model, store = SavedModel(self.model_uri), shared_store(self.store_uri)
        spec = model.spec
        if self.variable not in {channel.variable for channel in spec.outputs}:
            raise UserError(
                f"The model does not predict {self.variable}. It predicts {', '.join(map(str, spec.outputs))}."
            )
        if self.variable not in store.verifiable and not storage.exists(store.climate_uri(self.variable)):
            raise UserError(
                f"This ensemble keeps no climate of {self.variable}: on so fine a grid it keeps only those of "
                f"its data.targets. Explain one of {', '.join(store.targets)}."
            )
        if any(lead % spec.step_hours or lead < 1 for lead in lead_hours) or (
            spec.model.task == "direct" and max(lead_hours) > spec.output_hours[-1]
        ):
            raise UserError(
                f"The leads must be positive multiples of {spec.step_hours} hours that the model reaches."
            )
        starts = store.times[store.windows("test", [0, spec.input_hours[0], max(lead_hours)])[:, 0]]
        summers = (6, 7, 8, 12, 1, 2)
        items = [
            (start, lead)
            for lead in lead_hours
            for start in spread_evenly(starts[np.isin(month_of(starts + hours(lead)), summers)], cases)
        ]
        if not items:
            raise UserError(
                "The test period holds no summer day at these leads. Choose shorter leads or other splits."
            )
        predictor = Predictor(model.network(), model.encoding)
        samples = (
            self._inputs(model, predictor, start).flatten(1).aminmax(dim=1)
            for start in spread_evenly(starts, _RANGE_SAMPLES)
        )
        lows, highs = zip(*samples, strict=True)
        extent = np.min(lows, axis=0), np.max(highs, axis=0)
        records = pd.DataFrame(
            [record for part in mapper(partial(self._case, extent), items, "explain") for record in part]
        )
        groups = records.groupby(["cases", "lead_hours", "variable", "input_day"], sort=False, as_index=False)
        return groups.agg(
            attribution=("attribution", "mean"), completeness_error=("completeness_error", "max")
        )
