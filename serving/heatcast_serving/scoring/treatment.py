"""What is done to a forecast's members before they are scored: several ensembles are pooled, and then corrected."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.forecaster import Fields, Forecaster
from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.calibration.from_archive import ArchiveCorrection
from heatcast_serving.calibration.pooling import pooled

RAW = "forecast_raw"


@dataclass(frozen=True)
class Treatment:
    correction: ArchiveCorrection | None = None
    rival: ArchiveCorrection | None = None  # a second one, for paired tests

    @property
    def corrections(self) -> dict[str, ArchiveCorrection]:
        """By the system that each gives."""
        by_system = {"forecast": self.correction, "other": self.rival}
        return {system: correction for system, correction in by_system.items() if correction}

    @property
    def raw_system(self) -> str:
        return RAW if self.correction else "forecast"

    @property
    def bytes_per_member(self) -> int:
        """For each cell: a member's rank and its corrected value, with the copies on the way."""
        return 32 * len(self.corrections)

    def scorable(self, variables: Sequence[str], starts: Array, lead_hours: Array, is_held: Array) -> Array:
        """(start, lead): the cases that no correction has seen. It refuses the period that one was fitted on."""
        for correction in self.corrections.values():
            is_held = correction.unseen(starts, lead_hours, is_held)
            for note in dict.fromkeys(
                note for name in variables for note in correction.doubts(name, starts, lead_hours)
            ):
                progress.say(note)
            if not correction.spec.gains:
                progress.say(f"{correction.version} gains nothing, so it leaves the members as they are.")
        if not is_held.any():
            raise UserError(
                "The correction was fitted on the truth of all these cases. Score a later period."
            )
        return is_held

    def systems(
        self,
        ensembles: Sequence[Array],
        variable: str,
        lead_hours: int,
        starts: Array,
        places_in: Callable[[ArchiveCorrection], Array],
    ) -> dict[str, Array]:
        """Each ensemble and each system is (start, member, place)."""
        systems = {}
        for name, correction in self.corrections.items():
            members = pooled(ensembles, correction.weights_of(len(ensembles)))
            systems[name] = correction.corrected(variable, lead_hours, starts, members, places_in(correction))
        return systems | {self.raw_system: pooled(ensembles)}

    def on_tile(
        self, ensembles: Sequence[Forecaster[Array]], variable: str, grid: LatLonGrid, rows: range
    ) -> dict[str, Forecaster[Array]]:
        if len(ensembles) == 1 and not self.corrections:
            return {"forecast": ensembles[0]}

        @lru_cache(maxsize=1)  # the systems advance together, and share one reading
        def treated(start: np.datetime64, lead: int) -> dict[str, Array]:
            fields = [next(ensemble.rollout(start, [lead]))[variable] for ensemble in ensembles]
            flat = [members.reshape(1, len(members), -1) for members in fields]
            systems = self.systems(
                flat, variable, lead, np.array([start]), lambda fit: fit.places_of_cells(grid, rows)
            )
            return {name: members.reshape(-1, *fields[0].shape[1:]) for name, members in systems.items()}

        return {name: _Treated(name, variable, treated) for name in (*self.corrections, self.raw_system)}


@dataclass(frozen=True)
class _Treated:
    system: str
    variable: str
    treated: Callable[[np.datetime64, int], dict[str, Array]]

    def rollout(self, start: np.datetime64, lead_hours: Sequence[int]) -> Iterator[Fields]:
        return ({self.variable: self.treated(start, lead)[self.system]} for lead in lead_hours)


UNTREATED = Treatment()
