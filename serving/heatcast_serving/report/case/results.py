"""Sets each forecast of a case beside what happened, over the region: by start and date, and by start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from heatcast.arrays import Array
from heatcast.times import DAY, hour_of_day
from heatcast_serving.products.counting.counts import enough
from heatcast_serving.products.stored.reading import UNKNOWN
from heatcast_serving.report.case.averages import Area, Reference, Run, member_excess
from heatcast_serving.report.case.definition import event_product
from heatcast_serving.report.case.spells import Spells, median

PLUME_COLUMNS = {
    "lowest_kelvin": 0,
    "p10_kelvin": 0.1,
    "median_kelvin": 0.5,
    "p90_kelvin": 0.9,
    "highest_kelvin": 1,
}


@dataclass(frozen=True)
class Observed:
    """The climate and what happened. Each array is by date."""

    dates: Array
    is_named: Array
    limit: Array
    normal: Array
    high: Array
    hot_share: Array  # of the area
    climate_chance: Array

    @classmethod
    def of(cls, reference: Reference, area: Area, is_named: Array) -> "Observed":
        mean = partial(area.mean, band_rows=reference.band_rows)
        limit = mean(reference.limit)
        normal = limit + mean(lambda rows: reference.normal(rows) - reference.limit(rows))
        high = limit + mean(lambda rows: reference.truth(rows) - reference.limit(rows))
        return cls(
            reference.dates,
            is_named,
            limit,
            normal,
            high,
            mean(reference.was_hot),
            mean(reference.climate_chance),
        )

    @property
    def named_dates(self) -> Array:
        return np.asarray(self.dates[self.is_named])

    @cached_property
    def spell(self) -> Spells:
        return Spells((self.high - self.limit)[:, None], self.is_named)

    @property
    def peak_day(self) -> int | None:
        """The position of the highest high on the named dates, if all of them are known."""
        highs = np.where(self.is_named, self.high, -np.inf)
        return None if np.isnan(highs).any() else int(highs.argmax())

    @property
    def peak(self) -> float:
        return float(self.high[self.is_named].max())

    def date_at(self, position: float | None) -> np.datetime64 | None:
        return None if position is None or np.isnan(position) else self.dates[int(position)]

    def by_date(self) -> dict[str, Array]:
        return {
            "climate_chance": self.climate_chance,
            "observed_hot_share": self.hot_share,
            "observed_kelvin": self.high,
            "normal_kelvin": self.normal,
            "limit_kelvin": self.limit,
        }


@dataclass(frozen=True)
class Foreseen:
    """One forecast on the dates of the observations. It is NaN on those that it does not know."""

    run: Run
    observed: Observed
    chances: dict[str, Array]  # each published one, by date
    highs: Array  # (date, member)
    levels: Array  # by date

    @classmethod
    def of(cls, run: Run, area: Area, observed: Observed) -> "Foreseen":
        def on_all_dates(by_day: Array) -> Array:
            values = np.full((len(observed.dates), *by_day.shape[1:]), np.nan)
            values[np.searchsorted(observed.dates, run.dates)] = by_day
            return values

        chances = {
            name: on_all_dates(area.mean(partial(run.layer, name), run.products.bands[0].stop))
            for name in run.products.probabilities
        }
        highs = on_all_dates(member_excess(run, area)) + observed.limit[:, None]
        highs[np.isnan(enough(run.product_set, np.isfinite(highs).sum(axis=1), highs.shape[1]))] = np.nan
        levels = np.array(
            [day["level"] for day in run.products.region_warnings(run.position, area.share)], float
        )
        return cls(run, observed, chances, highs, on_all_dates(levels))

    @property
    def chance(self) -> Array:
        """Of a hot day."""
        return self.chances[event_product(self.run.product_set)]

    @property
    def lead_days(self) -> float:
        """From the start to the first named date. Daily data starts from a whole day, whatever its stamp."""
        start = self.run.start
        hours = 0 if self.run.product_set.is_daily else int(hour_of_day(np.asarray(start)))
        return float((self.observed.named_dates[0] - start.astype("datetime64[D]")) / DAY - hours / 24)

    @cached_property
    def is_known(self) -> Array:
        """By date."""
        return np.asarray(np.isfinite(self.highs).any(axis=1))

    @cached_property
    def _whole_members(self) -> Array:
        """(date, member): the highs of those with no gap of their own, after the observed days before the start."""
        observed, is_whole = self.observed, np.isfinite(self.highs[self.is_known]).all(axis=0)
        is_whole &= np.isfinite(enough(self.run.product_set, is_whole.sum(), is_whole.size))
        is_past = observed.dates < self.run.dates[0]
        return np.where(is_past[:, None], observed.high[:, None], self.highs[:, is_whole])

    @cached_property
    def spells(self) -> Spells:
        return Spells(self._whole_members - self.observed.limit[:, None], self.observed.is_named)

    @property
    def had_begun(self) -> bool:
        """Whether the spell was under way at the start, so that its onset was no forecast."""
        onset = self.observed.date_at(self.observed.spell.onset)
        return onset is not None and bool(onset < self.run.dates[0])

    def _peak(self) -> dict[str, Any]:
        """Over the named dates that it knows. They must be all of them, or include the day of the true peak."""
        observed, is_seen = self.observed, self.is_known & self.observed.is_named
        sees_true_peak = observed.peak_day is not None and is_seen[observed.peak_day]
        sees_all = is_seen[observed.is_named].all()
        if not (sees_true_peak or sees_all) or not self._whole_members.size:
            return {}
        highs = np.where(is_seen[:, None], self._whole_members, -np.inf)
        low, middle, high = np.quantile(highs.max(axis=0), [0.1, 0.5, 0.9], method="inverted_cdf")
        day = median(highs.argmax(axis=0)) if sees_all else np.nan
        return {
            "peak_kelvin": middle,
            "peak_p10_kelvin": low,
            "peak_p90_kelvin": high,
            "peak_error_kelvin": middle - observed.peak,
            "peak_date": observed.date_at(day),
            "peak_date_error_days": np.nan if observed.peak_day is None else day - observed.peak_day,
        }

    def _level_name(self, level: float) -> str:
        return UNKNOWN if np.isnan(level) else self.run.products.metadata.level_names[int(level)]

    def summary(self) -> dict[str, Any]:
        observed, spells = self.observed, self.spells
        chances, levels = self.chance[observed.is_named], self.levels[observed.is_named]
        known = chances[np.isfinite(chances)]
        onset = np.nan if self.had_begun else spells.onset
        return {
            "start": self.run.start,
            "lead_days": self.lead_days,
            "days_known": len(known),
            "chance": chances.mean(),
            "chance_on_days_known": known.mean() if len(known) else np.nan,
            # No warning on some of the dates says nothing of the others.
            "highest_level": self._level_name(np.fmax.reduce(levels) or levels.max()),
            "spell_share": spells.share,
            "had_begun": self.had_begun,
            "onset": observed.date_at(onset),
            "onset_error_days": onset - observed.spell.onset,
            **self._peak(),
            "length_days": spells.length,
            "least_length_days": spells.least_length,
            "length_error_days": spells.length - observed.spell.length,
        }

    def by_date(self) -> pd.DataFrame:
        """The named dates, and all that the forecast has."""
        observed = self.observed
        plume = np.full((len(PLUME_COLUMNS), len(observed.dates)), np.nan)
        if self.is_known.any():
            levels = list(PLUME_COLUMNS.values())
            plume[:, self.is_known] = np.nanquantile(
                self.highs[self.is_known], levels, axis=1, method="inverted_cdf"
            )
        columns = {
            "start": self.run.start,
            "date": observed.dates,
            "is_named": observed.is_named,
            "chance": self.chance,
            "level": list(map(self._level_name, self.levels)),
            **dict(zip(PLUME_COLUMNS, plume, strict=True)),
            **observed.by_date(),
            **{f"chance_of_{name}": chance for name, chance in self.chances.items()},
        }
        return pd.DataFrame(columns)[observed.is_named | np.isin(observed.dates, self.run.dates)]


_START_COLUMNS = (
    *(
        "start",
        "lead_days",
        "days_known",
        "chance",
        "chance_on_days_known",
        "climate_chance",
        "observed_hot_share",
    ),
    *("highest_level", "spell_share", "had_begun", "onset", "observed_onset", "onset_error_days"),
    *("peak_kelvin", "peak_p10_kelvin", "peak_p90_kelvin", "observed_peak_kelvin", "peak_error_kelvin"),
    *("peak_date", "observed_peak_date", "peak_date_error_days"),
    *("length_days", "least_length_days", "observed_length_days", "length_error_days"),
)


def _days_without_forecast(foreseen: Sequence[Foreseen]) -> Iterator[dict[str, Any]]:
    """Those of the days before the event from which a forecast would have reached it."""
    first_named, started = (
        foreseen[0].observed.named_dates[0],
        [one.run.start.astype("datetime64[D]") for one in foreseen],
    )
    reach_days = max((one.run.dates[-1] - day) // DAY for one, day in zip(foreseen, started, strict=True))
    for lead in range(1, reach_days + 1):
        if (day := first_named - lead * DAY) not in started:
            yield {
                "start": day,
                "lead_days": lead,
                "days_known": 0,
                "highest_level": UNKNOWN,
                "had_begun": False,
            }


def by_start(foreseen: Sequence[Foreseen]) -> pd.DataFrame:
    """The earliest first. A day with no forecast has a row too."""
    observed = foreseen[0].observed
    table = pd.DataFrame([*(one.summary() for one in foreseen), *_days_without_forecast(foreseen)]).assign(
        climate_chance=observed.climate_chance[observed.is_named].mean(),
        observed_hot_share=observed.hot_share[observed.is_named].mean(),
        observed_onset=observed.date_at(observed.spell.onset),
        observed_peak_kelvin=observed.peak,
        observed_peak_date=observed.date_at(observed.peak_day),
        observed_length_days=observed.spell.length,
    )
    return table.reindex(columns=_START_COLUMNS).sort_values("lead_days", ascending=False, ignore_index=True)
