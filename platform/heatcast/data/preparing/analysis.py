"""A source seen as a record of analyses: at the wanted step, with daily means and derived variables."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from heatcast.arrays import Array
from heatcast.config import chosen, fingerprint
from heatcast.data.canonical import variables
from heatcast.data.canonical.axes import MEMBER
from heatcast.data.canonical.derived import Derivation, derivation, ingredients
from heatcast.data.prepared.recipe import DataConfig
from heatcast.data.source import Source
from heatcast.errors import UserError
from heatcast.heat.variables import DERIVED_HEAT
from heatcast.runtime.settings import Settings
from heatcast.sphere.cropping import GridCrop, cropped_to
from heatcast.times import DAY, HOUR, hour_of_day, hours, positions

_POINTWISE_DERIVED = ("tau300_700", *DERIVED_HEAT, "si10", "ivt")


def read_limit_bytes() -> int:
    """How much of a source is decoded at once, unless a single time takes more."""
    return int(Settings().task_memory_bytes / 7)


def family(name: str) -> str:
    """The variable without its level. A source often keeps all the levels of one in the same chunks."""
    variable, level = variables.lookup(name)
    return variable.name if variable and level else name


def usual_step(times: Array) -> np.timedelta64 | None:
    if len(times) < 2:
        return None
    steps, counts = np.unique(np.diff(times).astype("timedelta64[ns]"), return_counts=True)
    return np.timedelta64(steps[counts.argmax()])


def standard_times(times: Array) -> Array:
    """Dates of a 360-day year move to the same fraction of a real one, which leaves five or six days out."""
    if times.dtype.kind == "M":
        return times
    if times[0].calendar != "360_day" or not 1678 < times[0].year <= times[-1].year < 2262:
        raise UserError(
            f"Times from {times[0]} on the {times[0].calendar} calendar cannot be placed on real dates. "
            "Relabel them with years between 1679 and 2261 on a standard, no-leap or 360-day calendar."
        )
    years = np.array([time.year - 1970 for time in times]).astype("datetime64[Y]")
    lengths = ((years + 1).astype("datetime64[D]") - years) // DAY
    days = ((np.array([time.dayofyr for time in times]) - 0.5) * lengths / 360).astype(np.int64)
    return np.asarray(years + hours(24 * days + np.array([time.hour for time in times])))


class Analysis:
    def __init__(self, source: Source, recipe: DataConfig) -> None:
        source = (
            source.daily_highs() if recipe.t2m_is_tasmax else source.as_analysis(by_date=recipe.daily_mean)
        )
        source.refuse_if_faulty((*recipe.variables, *recipe.static))
        if len(source.coords.get(MEMBER, [0])) > 1:
            raise UserError("The source holds several members. Training and truth need one: select it first.")
        self.source, self._region = source, recipe.region
        self._window, self._is_inside = GridCrop(source.grid), np.ones((), dtype=bool)
        if recipe.region:
            self._window, self._is_inside = cropped_to(source.grid, recipe.region, "data.region")
        self.grid = self._window.grid
        self.source_times = times = standard_times(source.times)
        is_at_any_step = recipe.step_hours != "auto" and not recipe.daily_mean  # true of a single state
        step = usual_step(times) or np.timedelta64(chosen(recipe.step_hours) if is_at_any_step else 24, "h")
        if step % HOUR or step > DAY or DAY % step:
            raise UserError(
                f"The source's time step is {step / HOUR:g} hours. It must be whole hours that divide a day."
            )
        source_hours = int(step // HOUR)
        wanted = 24 if recipe.daily_mean else recipe.step_hours
        self.step_hours = source_hours if wanted == "auto" else wanted
        if self.step_hours % source_hours or 24 % self.step_hours:
            raise UserError(
                f"data.step_hours is {self.step_hours}, but the source has a step of {source_hours} hours. "
                "Choose a multiple of that which divides a day, or 'auto'."
            )
        self.is_daily = recipe.daily_mean or source_hours == 24
        phase = int(np.bincount(hour_of_day(times) % source_hours, minlength=1).argmax())
        if source_hours == 24:  # daily files are stamped at any hour, and not always at the same one
            self.source_times = times = times.astype("datetime64[D]") + hours(phase)
        self._offsets = hours(np.arange(0, 24, source_hours) if recipe.daily_mean else [0])
        times = np.unique(
            times[(times - hours(phase) - np.datetime64(0, "ns")) % hours(self.step_hours) == 0 * HOUR]
        )
        times = times[(positions(self.source_times, times[:, None] + self._offsets) >= 0).all(axis=1)]
        self.times = times[recipe.period.contains(times)] if recipe.period else times
        self._from_means = derived_from_means(recipe, self)

    @property
    def fingerprint(self) -> str:
        """ARCO's metadata changes daily, but the days that it calls final do not. Work on those alone stays valid."""
        source, final = self.source, self.source.attrs.get("valid_time_stop")
        if (
            source.is_known_by_metadata
            and final
            and len(self.times)
            and self.times[-1] < np.datetime64(final, "D") + DAY
        ):
            return fingerprint(sorted(source.files), str(self.times[-1]), *filter(None, [source.choices]))
        return source.fingerprint

    @property
    def times_per_step(self) -> int:
        return len(self._offsets)

    @property
    def variables(self) -> list[str]:
        """Those in the source, and those that follow from them at a single time."""
        held = self.source.fields
        return [*held, *(name for name in _POINTWISE_DERIVED if name not in held and derivation(name, held))]

    def static(self, name: str) -> Array:
        return self._window.cut(self.source.static(name))

    def chunk_fields(self, names: Sequence[str]) -> int:
        """The most fields that one time of a chunk holds, among the sources of these variables: 37 for ARCO."""
        return max((self.source.chunk_shape(raw)["level"] for raw in self._ingredients(names)), default=1)

    def read(self, names: Sequence[str], times: Array) -> dict[str, Array]:
        """(time, latitude, longitude) for each name; NaN at times that the source lacks."""
        fields = dict(self.stream(names, times))
        return {name: fields[name] for name in names}

    def stream(self, names: Sequence[str], times: Array) -> Iterator[tuple[str, Array]]:
        """The items of `read`, in any order, holding only those that come from the same chunks."""
        for group in self._sharing_chunks(names):
            fields = self._read_group(group, times)
            while fields:
                yield fields.popitem()

    def _ingredients(self, names: Sequence[str]) -> list[str]:
        return sorted(
            {part for name in self._behind(names) for part in ingredients(name, self.source.fields)}
        )

    def _behind(self, names: Sequence[str]) -> list[str]:
        """The variables to average: these, or their inputs for those that are derived from the averages."""
        inputs = (self._from_means[name].inputs if name in self._from_means else [name] for name in names)
        return list(dict.fromkeys(part for parts in inputs for part in parts))

    def _sharing_chunks(self, names: Sequence[str]) -> list[list[str]]:
        """The names in groups, no two of which need the same family of the source."""
        groups: dict[frozenset[str], list[str]] = {}
        for name in dict.fromkeys(names):
            families = frozenset(map(family, self._ingredients([name])))
            sharing = [other for other in groups if other & families]
            members = [member for other in sharing for member in groups.pop(other)]
            groups[families.union(*sharing)] = [*members, name]
        return list(groups.values())

    def _read_group(self, names: list[str], times: Array) -> dict[str, Array]:
        at = positions(self.source_times, times[:, None] + self._offsets)  # (time, source time within it)
        held = np.flatnonzero((at >= 0).all(axis=1))
        decoded_fields = max(len(self._ingredients(names)), self.chunk_fields(names))
        per_read = max(1, read_limit_bytes() // (4 * decoded_fields * math.prod(self.source.grid.shape)))
        times_per_read = max(1, per_read // self.times_per_step)
        result = {name: np.full((len(times), *self.grid.shape), np.nan, dtype=np.float32) for name in names}
        for start in range(0, len(held), times_per_read):
            part = held[start : start + times_per_read]
            means = self._means(self._behind(names), at[part], per_read)
            for name in names:
                rule = self._from_means.get(name)
                result[name][part] = rule.function(*map(means.get, rule.inputs)) if rule else means[name]
        return result

    def _means(self, names: list[str], at: Array, per_read: int) -> dict[str, Array]:
        """(time, *grid): the mean over each row of the source's positions, reading so many columns at once."""
        if self.times_per_step == 1:
            return self._instants(names, at.ravel())
        means = {name: np.zeros((len(at), *self.grid.shape)) for name in names}
        for first in range(0, self.times_per_step, per_read):
            for name, values in self._instants(names, at[:, first : first + per_read].ravel()).items():
                means[name] += values.reshape(len(at), -1, *self.grid.shape).sum(axis=1, dtype=np.float64)
        for values in means.values():
            values /= self.times_per_step
        return means

    def _instants(self, names: list[str], at: Array) -> dict[str, Array]:
        """(position, *grid) for each name, as the source holds it or as it is derived."""
        fields = self.source.read(
            self._ingredients(names), self.index(at), rows=self._window.rows, dry_sea=True
        )
        for name in fields if self._region else ():
            fields[name] = np.where(
                self._is_inside, self._window.cut_columns(fields[name]), np.float32(np.nan)
            )
        for name in names:
            if name not in fields and (rule := derivation(name, self.source.fields)):
                fields[name] = rule.function(*(fields[needed] for needed in rule.inputs))
        return {name: fields[name] for name in names}

    def index(self, at: Array) -> dict[str, Array]:
        """What `Source.read` takes for these positions of `source_times`."""
        return {"time": at} | ({MEMBER: np.zeros(1, dtype=int)} if MEMBER in self.source.coords else {})


def derived_from_means(recipe: DataConfig, analysis: Analysis) -> dict[str, Derivation]:
    """The variables of daily data that are derived from the daily values of others in the recipe.

    A daily model knows nothing of the hours, so its members can only be derived that way. The truth must follow
    suit: the mean of a wind's speed is more than the speed of the mean wind.
    """
    if not analysis.is_daily:
        return {}
    rules = {}
    for name in recipe.variables:
        rule = derivation(name, set(recipe.variables) - {name})
        would_be_averaged = analysis.times_per_step > 1 and name not in analysis.source.fields
        is_linear = name == "tau300_700"
        if rule and not rule.is_daily and not is_linear and (would_be_averaged or name in recipe.derived):
            rules[name] = rule
    return rules


def open_analysis(recipe: DataConfig) -> Analysis:
    return Analysis(Source(recipe.sources, recipe.names, recipe.units), recipe)


@lru_cache(maxsize=2)
def reopen_analysis(recipe_json: str, source_fingerprint: str) -> Analysis:
    """For workers, which open a source once for all their tasks. The fingerprint keeps a changed one apart."""
    return open_analysis(DataConfig.model_validate_json(recipe_json))
