"""How the prepare stage cuts up its work, and the memory and storage that this takes. It opens no file."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from heatcast.config import chosen
from heatcast.data.climate.climatology import fitting_bytes_per_cell, stored_fields
from heatcast.data.climate.records import RECORD_FIELDS
from heatcast.data.climate.tiles import JOINED_FIELDS
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.prepared.shards import chunk_shape, steps_within
from heatcast.data.prepared.store import Side, block_bytes, climate_owner
from heatcast.data.preparing.analysis import family, read_limit_bytes
from heatcast.data.preparing.records import climates_with_records
from heatcast.sphere.tiles import Tiling, bands, tiling

_MOST_BLOCKS = 4096
_REMAP_BYTES_PER_CELL = 150  # of the source's grid, while the matrix is built


class ClimateToFit(NamedTuple):
    side: Side
    name: str
    has_tails: bool


@dataclass(frozen=True)
class PrepareSizes:
    """For a planned recipe, in which nothing is left automatic. Memory is that of a task's arrays."""

    recipe: DataConfig
    source_shape: tuple[int, ...]
    times: int  # that are prepared
    source_chunk_fields: int = 1  # as `Analysis.chunk_fields` gives them

    @property
    def sides(self) -> dict[Side, tuple[str, ...]]:
        """The variables that are stored on each grid."""
        if self.recipe.grid == "source":
            return {"model": self.recipe.variables}
        return {"model": self.recipe.variables, "source": chosen(self.recipe.targets)}

    def shape(self, side: Side) -> tuple[int, ...]:
        if side == "model" and self.recipe.grid != "source":
            return self.recipe.remapped_grid().shape
        return self.source_shape

    def field_bytes(self, side: Side) -> int:
        return 4 * math.prod(self.shape(side))

    @property
    def _step_bytes(self) -> int:
        """Of all the variables at one time, on the source's grid."""
        return len(self.recipe.variables) * self.field_bytes("source")

    @property
    def blocks(self) -> tuple[range, ...]:
        """The times of each task: whole shards. No budget enters, so a run can resume under another."""
        shard_steps = max(chunk_shape(self.shape(side))[0] for side in self.sides)
        steps = max(shard_steps, steps_within(1 << 26, self._step_bytes, 512))
        while self.times > steps * _MOST_BLOCKS:
            steps *= 2
        return bands(self.times, steps)

    @property
    def read_steps(self) -> int:
        """How many of its times a task works on at once."""
        return steps_within(read_limit_bytes(), self._step_bytes, 512)

    @property
    def remap_bytes(self) -> int:
        return _REMAP_BYTES_PER_CELL * math.prod(self.source_shape) if self.recipe.grid != "source" else 0

    @property
    def block_task_bytes(self) -> int:
        """The source's chunks, one family of variables in a few copies, and the unfinished shards."""
        field = self.field_bytes("source")
        steps = min(self.read_steps, self.times)
        family_bytes = steps * field * max(Counter(map(family, self.recipe.variables)).values())
        chunk_bytes = field * self.source_chunk_fields
        if self.recipe.daily_mean:
            family_bytes = max(family_bytes, read_limit_bytes())
        shard_bytes = sum(
            len(names) * self.field_bytes(side) * max(steps, chunk_shape(self.shape(side))[0])
            for side, names in self.sides.items()
        )
        return self.remap_bytes + 2 * chunk_bytes + 3 * family_bytes + shard_bytes

    @property
    def climates(self) -> list[ClimateToFit]:
        """Those to fit. What is verified on the source's grid also gets thresholds and a distribution."""
        recipe = self.recipe
        daily = [name for name in recipe.daily if climate_owner(name, recipe) == name]
        verifiable = (*chosen(recipe.targets), *daily)
        if recipe.grid == "source":
            return [ClimateToFit("model", name, name in verifiable) for name in (*recipe.variables, *daily)]
        on_model = [ClimateToFit("model", name, False) for name in recipe.variables]
        return on_model + [ClimateToFit("source", name, True) for name in verifiable]

    def _climate_layout(self, climate: ClimateToFit) -> tuple[int, int, int | None]:
        percentiles = len(self.recipe.percentiles) if climate.has_tails else None
        return 24 // chosen(self.recipe.step_hours), self.recipe.harmonics, percentiles

    def _record_fields(self, climate: ClimateToFit) -> int:
        return RECORD_FIELDS * (climate.has_tails and climate.name in climates_with_records(self.recipe))

    def climate_tiling(self, climate: ClimateToFit) -> Tiling:
        """Tiles are no taller than a chunk, since a taller one would save no reading."""
        rows, *row_shape = shape = self.shape(climate.side)
        row_cells = math.prod(row_shape)
        bytes_per_cell = fitting_bytes_per_cell(*self._climate_layout(climate))
        bytes_per_cell += 3 * 4 * self._record_fields(climate)  # saving makes two copies
        height = min(len(tiling((rows, row_cells), bytes_per_cell).tiles[0]), chunk_shape(shape)[1])
        tile_cells = height * row_cells
        block = min(block_bytes(), 8 * tile_cells * self.times)
        return Tiling(bands(rows, height), tile_cells * bytes_per_cell + 3 * block)

    @property
    def joining_task_bytes(self) -> int:
        return 2 * JOINED_FIELDS * max(map(self.field_bytes, self.sides))

    @property
    def climate_task_bytes(self) -> int:
        return max(
            self.joining_task_bytes, *(self.climate_tiling(climate).memory_bytes for climate in self.climates)
        )

    @property
    def climate_tasks(self) -> int:
        return sum(len(self.climate_tiling(climate).tiles) for climate in self.climates)

    @property
    def uncompressed_field_bytes(self) -> int:
        """Of the stored fields. Temperature at 0.25 degrees compresses to 0.54 of this."""
        static = len(self.recipe.static)
        return sum(
            (self.times * len(names) + static) * self.field_bytes(side) for side, names in self.sides.items()
        )

    def climate_bytes(self, climate: ClimateToFit) -> int:
        """As stored, with no compression. Its tiles take as much again until they are joined."""
        fields = stored_fields(*self._climate_layout(climate)) + self._record_fields(climate)
        return fields * self.field_bytes(climate.side)
