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


def trial_moments(
    trials: Sequence[ForecastRequest], knots: Knots, scratch: str, mapper: Mapper
) -> list[dict[str, Array]]:
    """For each trial and variable, the sums (start, lead, knot). The trials differ only in their amplitude."""
    controls, journal = trials[0].controls(), Journal(f"{scratch}/sums")
    positions, finished = range(len(controls.starts)), journal.finished()
    remaining = [
        at for at in positions if any(f"{number}-{at}" not in finished for number in range(len(trials)))
    ]
    for wave in waves(remaining, start_bytes(controls) + start_bytes(trials[0])):
        control_runs, _ = fill_scratch(
            controls, f"{scratch}/controls", wave, mapper, "validation control runs"
        )
        for number, trial in enumerate(trials):
            title = f"validation ensemble, amplitude {trial.ensemble.perturbation.amplitude:g}"
            wanted = [at for at in wave if f"{number}-{at}" not in finished]
            members, _ = fill_scratch(trial, f"{scratch}/{number}", wanted, mapper, title)
            starts = [Validation(at, members[at], control_runs[at]) for at in wanted]
            for at, sums in zip(
                wanted, start_moments(trial, knots, starts, for_cpu_work(mapper)), strict=True
            ):
                journal.record(f"{number}-{at}", {name: own.tobytes().hex() for name, own in sums.items()})
            storage.remove(f"{scratch}/{number}")
        storage.remove(f"{scratch}/controls")

    def recorded(number: int) -> dict[str, Array]:
        by_start = [journal.read(f"{number}-{at}") for at in positions]
        content = {name: b"".join(bytes.fromhex(own[name]) for own in by_start) for name in knots}
        return {
            name: np.frombuffer(content[name], MOMENTS).reshape(len(positions), -1, len(knots[name]))
            for name in knots
        }

    return [recorded(number) for number in range(len(trials))]
