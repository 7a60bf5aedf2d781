"""Gathers the sums of several systems on the same cases. A task scores one tile of one start, and the sums add.

A member that is not finite in part of a field is left out of the whole case, which no tile can tell by itself.
So each tile says which members it dropped. Where tiles disagree, the case is scored again without all of them.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.parallel import Mapper, serial_map
from heatcast.sphere.tiles import Tiling
from heatcast.times import HOUR
from heatcast.verify.cases import EFI_SUFFIX, REFERENCE_SYSTEM, Dropped, Roll, TileInputs, score_case
from heatcast.verify.statistics import Sums
from heatcast.verify.tally import Tally
from heatcast.verify.thresholds import Threshold

__all__ = ["EFI_SUFFIX", "REFERENCE_SYSTEM", "Scorer", "TileInputs"]


class _CaseKey(NamedTuple):
    variable: str
    start: int  # positions on the tally's axes
    lead: int


class _Task(NamedTuple):
    rows: range
    start: np.datetime64
    cases: Mapping[_CaseKey, Dropped]  # in order of lead, with the members that other tiles dropped


class _Scored(NamedTuple):
    case: _CaseKey
    roll: Roll
    sums: dict[str, Sums]  # by system


@dataclass(frozen=True)
class Scorer:
    inputs: Callable[[str, range], TileInputs]  # for a variable and a tile; workers call it
    tiling: Tiling
    lead_hours: Sequence[int]
    region_names: Sequence[str]
    thresholds: Mapping[str, Sequence[Threshold]]  # for each variable to score

    def gather(self, starts: Array, mapper: Mapper = serial_map, skipped: Array | None = None) -> Tally:
        """`skipped` is (start, lead): the cases that are not to be scored."""
        tally = Tally(starts, self.lead_hours, self.region_names, self.thresholds)
        cases: dict[_CaseKey, Dropped] = {
            _CaseKey(variable, start, lead): frozenset()
            for variable in self.thresholds
            for start, lead in np.ndindex(len(starts), len(self.lead_hours))
            if skipped is None or not skipped[start, lead]
        }
        rolls, disputed = self._add(tally, cases, mapper, "score")
        for case in disputed:
            tally.clear(case.variable, (case.start, case.lead))
        again = {case: rolls[case].dropped for case in cases if case in disputed and rolls[case].is_enough}
        if again:
            self._add(tally, again, mapper, "score without incomplete members")

        for case in cases:
            _count_left_out(tally, case.variable, rolls.get(case))
        tally.sums = {key: sums for key, sums in tally.sums.items() if sums["weight"].any()}
        if not tally.sums:
            raise UserError("Nothing could be scored: the forecast or the truth is NaN at every common time.")
        return tally

    def _add(
        self, tally: Tally, cases: Mapping[_CaseKey, Dropped], mapper: Mapper, description: str
    ) -> tuple[dict[_CaseKey, Roll], set[_CaseKey]]:
        """Add these cases to the tally. Returns their rolls over all tiles, and those whose tiles disagreed."""
        by_start: defaultdict[int, dict[_CaseKey, Dropped]] = defaultdict(dict)
        for case, dropped in cases.items():
            by_start[case.start][case] = dropped
        # A tile's starts follow one another, so that a worker finds the tile's climate and regions in its caches.
        tasks = [
            _Task(rows, tally.starts[start], start_cases)
            for rows in self.tiling.tiles
            for start, start_cases in by_start.items()
        ]
        rolls: dict[_CaseKey, Roll] = {}
        disputed = set()
        for results in mapper(self._score_tile, tasks, description, memory_bytes=self.tiling.memory_bytes):
            for case, roll, by_system in results:
                earlier = rolls.setdefault(case, roll)
                if earlier.dropped != roll.dropped:
                    rolls[case] = roll._replace(dropped=earlier.dropped | roll.dropped)
                    disputed.add(case)
                for system, sums in by_system.items():
                    tally.add((system, case.variable), (case.start, case.lead), sums)
        return rolls, disputed

    def _score_tile(self, task: _Task) -> list[_Scored]:
        """One variable after another, so that their number costs no memory."""
        return [scored for variable in self.thresholds for scored in self._score_variable(task, variable)]

    def _score_variable(self, task: _Task, variable: str) -> list[_Scored]:
        cases = [case for case in task.cases if case.variable == variable]
        lead_hours = [self.lead_hours[case.lead] for case in cases]
        inputs = self.inputs(variable, task.rows)
        observed = inputs.truth.rollout(task.start, lead_hours)
        rollouts = {name: system.rollout(task.start, lead_hours) for name, system in inputs.systems.items()}
        results = []
        for case, lead in zip(cases, lead_hours, strict=True):
            roll, sums = score_case(
                inputs,
                variable,
                self.thresholds[variable],
                time=task.start + lead * HOUR,
                truth=next(observed)[variable][0],
                fields={name: next(rollout) for name, rollout in rollouts.items()},
                dropped_elsewhere=task.cases[case],
            )
            if roll is not None:
                results.append(_Scored(case, roll, sums))
        return results


def _count_left_out(tally: Tally, variable: str, roll: Roll | None) -> None:
    if roll is None or not roll.is_enough:
        tally.left_out[f"cases of {variable} with no truth or no forecast"] += 1
        return
    for system in roll.sizes:
        if dropped := roll.dropped_from(system):
            tally.left_out[f"non-finite member fields of {variable} in {system}"] += len(dropped)
