"""The checkpoints' errors after 48 hours, which set the size of the perturbations."""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from heatcast.arrays import Array
from heatcast.data.prepared.store import shared_store
from heatcast.errors import UserError
from heatcast.parallel import Mapper
from heatcast.times import hours
from heatcast_serving.config import ForecastConfig
from heatcast_serving.engine.member_block import computing
from heatcast_serving.forecasters.loaded_model import loaded_model
from heatcast_training.spec import Checkpoint

_ERROR_LEAD_HOURS = 48


def errors_48h(
    store_uri: str, checkpoints: Sequence[Checkpoint], starts: Array, settings: ForecastConfig, mapper: Mapper
) -> Array:
    """The RMSE of each input channel, as the network sees it, over the checkpoints and the starts."""
    measure = partial(_squared_errors, store_uri, starts, settings)
    errors = np.sqrt(np.mean(list(mapper(measure, checkpoints, "48-hour errors")), axis=0))
    if not np.isfinite(errors).all():
        raise UserError(
            "A checkpoint's forecasts are not finite after 48 hours. Train longer, or at a lower rate."
        )
    return np.asarray(errors)


def _squared_errors(store_uri: str, starts: Array, settings: ForecastConfig, checkpoint: Checkpoint) -> Array:
    """For each input channel. One that the model does not predict gets its typical change over a step."""
    store, lead_hours = shared_store(store_uri), min(_ERROR_LEAD_HOURS, 24 * settings.days)
    with computing:
        model = loaded_model(checkpoint.uri, settings.precision)
        spec, areas = model.spec, store.grid.areas()
        weights = model.tensor(areas.ravel() / areas.sum())
        total = model.tensor(np.zeros(len(spec.outputs)))
        for clocks in starts[:, None]:
            steps = model.steps(model.analyses(store, clocks), clocks)
            predicted = next(islice(steps, lead_hours // spec.step_hours - 1, None))[0]
            valid = np.searchsorted(store.times, clocks + hours(lead_hours))
            truth = model.tensor(
                model.encoding.encode(spec.outputs, store, valid, keep_gaps=True)[0]
            ).flatten(1)
            known_weights = weights * truth.isfinite()
            squares = (predicted.flatten(1) - truth.nan_to_num()).square()
            total += (squares * known_weights).sum(dim=1) / (known_weights.sum(dim=1) if spec.has_gaps else 1)
        measured = dict(zip(spec.outputs, total.cpu().numpy() / len(starts), strict=True))
        changes = model.encoding.typical_change(spec.inputs) ** 2
        del model, steps  # or its weights would stay on the device while the next checkpoint's arrive
    return np.array(
        [measured.get(channel, change) for channel, change in zip(spec.inputs, changes, strict=True)],
        dtype=float,
    )
