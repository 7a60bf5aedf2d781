"""Makes a small source from a feed's latest analyses, in the form of the data that a model was trained on."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.canonical.derived import ingredients
from heatcast.data.feeds.cycles import cycle_before, published_cycles
from heatcast.data.feeds.messages import Wanted
from heatcast.data.feeds.parameters import offered
from heatcast.data.feeds.providers import CYCLE_HOURS, Feed
from heatcast.data.feeds.reader import Place, Reader
from heatcast.errors import UserError
from heatcast.heat.peaks import estimated_peak
from heatcast.parallel import thread_map
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import remapper
from heatcast.times import label

_CYCLES_A_DAY = 24 // CYCLE_HOURS


@dataclass(frozen=True)
class RequiredInputs:
    """What a model must be given."""

    variables: tuple[str, ...]
    grid: LatLonGrid
    step_hours: int
    history_hours: int
    hour: int = 0  # a time of day at which its data is stamped
    is_daily_high: bool = False  # whether a daily t2m is the day's highest, and not its mean

    def fields_of(self, feed: Feed) -> list[str]:
        """The feed's variables behind the model's. One that it lacks is named here, before anything is fetched."""
        held = offered(feed.centre)
        if lacking := [name for name in self.variables if not ingredients(name, held)]:
            raise UserError(
                f"The feed {feed.name} has no {', '.join(lacking)}, which the model needs. "
                "Start from a --source that has it, or train the model without it."
            )
        if self.step_hours % CYCLE_HOURS or (self.step_hours < 24 and self.hour % CYCLE_HOURS):
            raise UserError(
                f"The feeds have an analysis at 00, 06, 12 and 18 UTC, but the model needs one every "
                f"{self.step_hours} hours from {self.hour:02} UTC."
            )
        return list(dict.fromkeys(part for name in self.variables for part in ingredients(name, held)))

    def start_within(self, cycle: datetime) -> datetime | None:
        """The start that this cycle completes, if any. A day is complete with its cycle of 18 UTC."""
        if self.step_hours == 24:
            return cycle.replace(hour=self.hour) if cycle.hour == 24 - CYCLE_HOURS else None
        return None if (cycle.hour - self.hour) % self.step_hours else cycle

    def start_named_by(self, cycle: datetime) -> datetime:
        start = self.start_within(cycle.replace(hour=24 - CYCLE_HOURS) if self.step_hours == 24 else cycle)
        if start is None:
            raise UserError(
                f"The model starts every {self.step_hours} hours from {self.hour:02} UTC. Choose such a time."
            )
        return start

    def cycles_by_time(self, start: datetime) -> dict[datetime, list[datetime]]:
        """The analyses behind each time that is needed. There are two times at least, so that the step shows."""
        back = range(0, max(self.history_hours, self.step_hours) + 1, self.step_hours)
        times = [start - timedelta(hours=hours) for hours in reversed(back)]
        if self.step_hours < 24:
            return {time: [time] for time in times}
        return {time: [time.replace(hour=CYCLE_HOURS * n) for n in range(_CYCLES_A_DAY)] for time in times}


class State(NamedTuple):
    uri: str
    start: datetime


def _wanted(needs: RequiredInputs, fields: list[str], start: datetime) -> list[Wanted]:
    cycles = [cycle for cycles_of_time in needs.cycles_by_time(start).values() for cycle in cycles_of_time]
    return [Wanted(name, cycle) for cycle in reversed(cycles) for name in fields]


def _first_gap(reader: Reader, wanted: list[Wanted]) -> Wanted | None:
    located = reader.locate(wanted)
    return next((field for field in wanted if field not in located), None)


def _latest_start(reader: Reader, needs: RequiredInputs, fields: list[str]) -> datetime:
    """The newest start, or the one before it if the newest is incomplete."""

    def analysis(cycle: datetime) -> list[Wanted]:
        return [Wanted(name, cycle) for name in fields] if needs.start_within(cycle) else []

    starts = []
    for cycle in islice(published_cycles(reader, analysis), 2):
        starts.append(needs.start_within(cycle) or cycle)
        if (gap := _first_gap(reader, _wanted(needs, fields, starts[-1]))) is None:
            return starts[-1]
        progress.say(f"The start at {label(starts[-1])} UTC is incomplete: it lacks {gap}.")
    return starts[0]


def initial_state(reader: Reader, needs: RequiredInputs, cycle: datetime | None) -> State:
    """From this cycle, or from the latest. For a daily model, the cycle only names the date."""
    feed, fields = reader.feed, needs.fields_of(reader.feed)
    start = _latest_start(reader, needs, fields) if cycle is None else needs.start_named_by(cycle)
    stage = Stage.keyed("analyses", feed.name, feed.root, needs, start)
    state = State(f"{stage.uri}/analyses.zarr", start)

    def build() -> None:
        wanted = _wanted(needs, fields, state.start)
        places = reader.locate(wanted)
        if gap := next((field for field in wanted if field not in places), None):
            raise UserError(
                f"{feed.title} is incomplete for a start at {label(state.start)} UTC: it lacks {gap}. Choose another "
                f"--start, or try again later. {' '.join(reader.problems[-1:])}".strip()
            )
        reader.download(places)
        _write(state.uri, reader, needs, needs.cycles_by_time(start), places)

    stage.run(build, f"{feed.name} analyses")
    return state


def recent_analyses(reader: Reader, grid: LatLonGrid, start: datetime, days: int) -> str | None:
    """A source of the temperature in the cycles of so many days up to a start, or None if the host has no whole day.

    Hosts keep only a few days. The dewpoint comes too, if all those cycles have it.
    """
    newest = cycle_before(start)
    cycles = [newest - timedelta(hours=hours) for hours in range(24 * days, -1, -CYCLE_HOURS)]
    places = reader.locate(Wanted(name, cycle) for cycle in cycles for name in ("t2m", "d2m"))
    held = [cycle for cycle in cycles if Wanted("t2m", cycle) in places]
    if not any(
        set(cycles[at : at + _CYCLES_A_DAY]) <= set(held) for at in range(len(cycles) + 1 - _CYCLES_A_DAY)
    ):
        return None
    names = tuple(name for name in ("t2m", "d2m") if all(Wanted(name, cycle) in places for cycle in held))
    needs = RequiredInputs(names, grid, CYCLE_HOURS, 24 * days)
    stage = Stage.keyed("analyses", reader.feed.name, reader.feed.root, needs, held)

    def build() -> None:
        reader.download({wanted: place for wanted, place in places.items() if wanted.variable in names})
        _write(f"{stage.uri}/analyses.zarr", reader, needs, {cycle: [cycle] for cycle in held}, places)

    stage.run(build, f"{reader.feed.name}, the days before")
    return f"{stage.uri}/analyses.zarr"


def _write(
    uri: str,
    reader: Reader,
    needs: RequiredInputs,
    by_time: dict[datetime, list[datetime]],
    places: dict[Wanted, Place],
) -> None:
    feed, fields = reader.feed, needs.fields_of(reader.feed)
    coords = {"time": np.array(list(by_time), dtype="datetime64[ns]"), **needs.grid.coords}
    store = storage.zarr_store(uri, read_only=False)
    attrs = {"data_kind": f"analyses of {feed.title}", "credit": feed.credit}
    xr.Dataset(coords=coords, attrs=attrs).to_zarr(store, mode="w", zarr_format=2, consolidated=False)
    group = zarr.open_group(store, mode="r+", zarr_format=2)

    def on_model_grid(name: str, cycle: datetime) -> Array:
        grid, values = reader.read(Wanted(name, cycle), places[Wanted(name, cycle)])
        return remapper(grid, needs.grid)(values)

    def write_variable(name: str) -> None:
        attributes: dict[str, Any] = {
            **variables.cf_attributes(name),
            "_ARRAY_DIMENSIONS": ["time", *needs.grid.dims],
        }
        shape = len(by_time), *needs.grid.shape
        array = group.create_array(
            name,
            shape=shape,
            chunks=(1, *shape[1:]),
            dtype="float32",
            fill_value=np.nan,
            attributes=attributes,
        )
        is_high = needs.is_daily_high and name == "t2m"
        for position, cycles in enumerate(by_time.values()):
            analyses = np.stack(list(map(partial(on_model_grid, name), cycles)))
            array[position] = estimated_peak(analyses) if is_high else analyses.mean(axis=0)

    write_variable(fields[0])  # alone, so that the remapping is worked out once
    list(thread_map(write_variable, fields[1:], "decode", memory_bytes=200_000_000))
    zarr.consolidate_metadata(store, zarr_format=2)
