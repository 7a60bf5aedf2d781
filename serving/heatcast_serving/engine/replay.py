"""Makes one member of a forecast again, with all its variables."""

from dataclasses import replace

import numpy as np

from heatcast.data.axes import MEMBER
from heatcast.errors import UserError
from heatcast.parallel import serial_map
from heatcast.runtime.stages import Stage
from heatcast_serving.engine.member_block import block_forecaster
from heatcast_serving.engine.member_output import identities
from heatcast_serving.engine.request import ForecastJob
from heatcast_serving.engine.stage import make_corrections
from heatcast_serving.store.forecast_store import StoreWriter


def replay(job: ForecastJob, number: int) -> str:
    """The URI of a store with that member alone. It runs in its own block, so it matches bit for bit."""
    if not 0 <= number < len(job.roster):
        raise UserError(
            f"There is no member {number}: this ensemble's members are 0 to {len(job.roster) - 1}."
        )
    variables = tuple(dict.fromkeys([*job.variables, *job.ensemble.outputs]))
    job = replace(job, config=job.config.model_copy(update={"variables": variables}))
    stage = Stage.keyed("member", job.stage().key, number)
    writer = StoreWriter(f"{stage.uri}/forecast.zarr")

    def build() -> None:
        make_corrections(job, serial_map)
        block = next(block for block in job.roster.blocks(job.config.batch_size) if number in block)
        writer.begin_members(job.frame(), variables, identities([job.roster.member(number)]), 1)
        writer.array(MEMBER)[:] = number
        for position, start in enumerate(job.starts):
            rollout = block_forecaster(job, block).rollout(start, job.lead_hours)
            leads = [
                {name: values[[block.index(number)]] for name, values in fields.items()} for fields in rollout
            ]
            for name in variables:
                writer.array(name)[position] = np.stack([fields[name] for fields in leads])
        writer.finish()

    stage.run(build, f"replay member {number}")
    return writer.uri
