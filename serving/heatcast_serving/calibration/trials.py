"""Runs the validation forecasts. Their members pass through scratch, and only the sums are kept."""

from collections.abc import Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.parallel import Mapper, for_cpu_work
from heatcast.runtime import storage
from heatcast.runtime.stages import Journal
from heatcast_serving.calibration.moments import Knots, Validation, start_moments
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.scratch import fill_scratch, start_bytes, waves
from heatcast_serving.ensemble.correction import MOMENTS


def validation_waves(trial: ForecastRequest) -> list[Sequence[int]]:
    """The positions of the starts that are on the disk together."""
    return list(waves(range(len(trial.starts)), start_bytes(trial.controls()) + start_bytes(trial)))


def validation_members(
    trial: ForecastRequest, number: int, positions: Sequence[int], scratch: str, mapper: Mapper
) -> list[Validation]:
    """Make these starts of the trial with this number, and their control runs, or find them in scratch."""
    controls, _ = fill_scratch(
        trial.controls(), f"{scratch}/controls", positions, mapper, "validation control runs"
    )
    title = "validation ensemble"
    if trial.ensemble.perturbation.method in ("bred", "noise"):
        title += f", amplitude {trial.ensemble.perturbation.amplitude:g}"
    members, _ = fill_scratch(trial, f"{scratch}/{number}", positions, mapper, title)
    return [Validation(at, members[at], controls[at]) for at in positions]


def trial_moments(
    trials: Sequence[ForecastRequest], knots: Knots, scratch: str, mapper: Mapper
) -> list[dict[str, Array]]:
    """For each trial and variable, the sums (start, lead, knot). The trials differ only in their amplitude.

    Members that all fit on the disk at once stay there, for the fit of the chances.
    """
    journal, all_waves = Journal(f"{scratch}/sums"), validation_waves(trials[0])
    positions, finished = range(len(trials[0].starts)), journal.finished()
    for wave in all_waves:
        for number, trial in enumerate(trials):
            if wanted := [at for at in wave if f"{number}-{at}" not in finished]:
                starts = validation_members(trial, number, wanted, scratch, mapper)
                moments = start_moments(trial, knots, starts, for_cpu_work(mapper))
                for at, sums in zip(wanted, moments, strict=True):
                    journal.record(
                        f"{number}-{at}", {name: values.tobytes().hex() for name, values in sums.items()}
                    )
            if len(all_waves) > 1 or len(trials) > 1:
                storage.remove(f"{scratch}/{number}")
        if len(all_waves) > 1:
            storage.remove(f"{scratch}/controls")

    def recorded(number: int) -> dict[str, Array]:
        by_start = [journal.read(f"{number}-{at}") for at in positions]
        content = {name: b"".join(bytes.fromhex(entry[name]) for entry in by_start) for name in knots}
        return {
            name: np.frombuffer(content[name], MOMENTS).reshape(len(positions), -1, len(knots[name]))
            for name in knots
        }

    return [recorded(number) for number in range(len(trials))]
