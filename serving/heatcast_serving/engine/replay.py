"""Makes one member of a forecast again, with all its variables."""

from dataclasses import replace

from heatcast.data.canonical.axes import MEMBER
from heatcast.errors import UserError
from heatcast.parallel import serial_map
from heatcast.runtime.stages import Stage
from heatcast_serving.engine.location import stage_of
from heatcast_serving.engine.member_block import BlockItem, packed_rollout
from heatcast_serving.engine.member_output import identities
from heatcast_serving.engine.packing import Packed
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.stage import make_corrections
from heatcast_serving.store.forecast_store import StoreWriter, chunk_for


def replay(request: ForecastRequest, number: int) -> str:
    """The URI of a store with that member alone. It runs in its own block, so it matches bit for bit."""
    if not 0 <= number < len(request.roster):
        raise UserError(
            f"There is no member {number}: this ensemble's members are 0 to {len(request.roster) - 1}."
        )
    variables = tuple(dict.fromkeys([*request.variables, *request.ensemble.outputs]))
    request = replace(request, config=request.config.model_copy(update={"variables": variables}))
    stage = Stage.keyed("member", stage_of(request).key, number)
    writer = StoreWriter(f"{stage.uri}/forecast.zarr")
    block = next(block for block in request.roster.blocks(request.config.batch_size) if number in block)
    in_block = slice(block.index(number), block.index(number) + 1)

    def build() -> None:
        make_corrections(request, serial_map)
        chunk = chunk_for(request.grid.shape, leads=1)
        writer.begin_members(
            request.frame(), variables, 1, chunk, identities([request.roster.member(number)])
        )
        writer.array(MEMBER)[:] = number
        for position in range(len(request.starts)):
            for lead, fields in enumerate(packed_rollout(request, BlockItem(position, block))):
                for name, (codes, scaling) in fields.items():
                    writer.array(name)[position, lead] = (
                        Packed(codes[in_block], scaling[in_block]).on_host().unpack()
                    )
        writer.finish()

    stage.run(build, f"replay member {number}")
    return writer.uri
