"""Validation members as the forecast would store them: corrected, and with their derived variables."""

from dataclasses import dataclass, field

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.derived import derivation
from heatcast.sphere.tiles import as_slice
from heatcast.times import hours
from heatcast_serving.calibration.moments import Validation
from heatcast_serving.engine.corrections import centre_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.store.forecast_store import Chunk


@dataclass(frozen=True)
class CorrectedStart:
    """Corrects one start's raw members as they are read, so that they need not be made a second time."""

    request: ForecastRequest  # whose ensemble has the corrections
    raw: Validation
    _latest: dict[str, tuple[range, Array]] = field(default_factory=dict)

    @property
    def chunk(self) -> Chunk:
        return self.raw.members.chunk

    def read(self, variable: str, leads: range, members: range, rows: range) -> Array:
        outputs = self.request.ensemble.outputs
        if variable not in outputs and (rule := derivation(variable, outputs)):
            return np.asarray(rule.function(*(self.read(name, leads, members, rows) for name in rule.inputs)))
        offset, scale = self._affine(variable, rows)[:, as_slice(leads), None]
        return np.asarray(offset + scale * self.raw.members.read(variable, leads, members, rows))

    def _affine(self, variable: str, rows: range) -> Array:
        """(offset or scale, lead, row, column). It is kept for the next block of members on these rows."""
        if variable in self._latest and self._latest[variable][0] == rows:
            return self._latest[variable][1]
        request = self.request
        climate, correction = (
            request.record.within(rows).climate(variable),
            request.ensemble.corrections[variable],
        )
        checkpoints = range(len(request.ensemble.checkpoints))
        affine = np.empty((2, len(request.lead_hours), len(rows), request.grid.shape[1]), dtype=np.float32)
        for lead, lead_hours in enumerate(request.lead_hours):
            valid = request.starts[self.raw.position] + hours([lead_hours])
            centre = centre_of(self.raw.controls.read(variable, range(lead, lead + 1), checkpoints, rows)[0])
            new_centre, scale = correction.at(
                lead_hours, centre, climate.mean(valid)[0], climate.std(valid)[0]
            )
            affine[:, lead] = new_centre - scale * centre, scale
        self._latest[variable] = rows, affine
        return affine
