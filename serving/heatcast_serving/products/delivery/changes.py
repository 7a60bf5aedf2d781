"""The levels that people are told of, and how they differ from one run to the next."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from heatcast.heat.temperatures import from_kelvin
from heatcast_serving.products.delivery.cities import city_table
from heatcast_serving.products.delivery.site_tables import site_table
from heatcast_serving.products.stored.reading import Products

WHOLE_AREA = "area"
# By a place's key and then by date, the levels above 0. One that is no longer known is kept as its negative.
Levels: TypeAlias = dict[str, dict[str, int]]
ChangeKind: TypeAlias = Literal["raised", "lowered", "lifted", "no longer known"]
_WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_MONTHS = "January February March April May June July August September October November December"
_KINDS: tuple[ChangeKind, ...] = ("raised", "no longer known", "lowered", "lifted")


def followed_places(products: Products, position: int) -> pd.DataFrame:
    """A row for each date and district. Without districts: each place or large city, and the area as a whole."""
    chance, territory = products.attrs["warning_level"]["verified_by"], products.territory
    if territory.sites("district"):
        table = site_table(products, position, "district")
        table["key"] = "district " + table["id"]
    elif territory.sites("place"):
        table = site_table(products, position, "place")
    else:
        table = city_table(products, position, [chance])
        table = table.rename(columns={"level": "warning_level", "population": "people"})
        table["name"] = table["city"].astype(str) + ", " + table["country"].astype(str)
        table["date"] = np.array(products.day_names(position))[table["day"] - 1]
        table["t2m_median"] = from_kelvin(table["t2m_median"], products.unit)
    if "key" not in table:
        table["key"] = table["latitude"].astype(str) + " " + table["longitude"].astype(str)
        table = pd.concat([_whole_area(products, position), table], ignore_index=True)
    table = table.rename(columns={"warning_level": "level", chance: "chance", "t2m_median": "high"})
    numbers = dict.fromkeys(("level", "people", "chance", "high"), float)
    return table[["key", "name", "date", *numbers]].astype(numbers)


def _whole_area(products: Products, position: int) -> pd.DataFrame:
    """Its level is the highest anywhere. That is 0 only if it is known everywhere."""
    highest, is_inside = [], products.in_area()
    for day in range(products.days):
        levels = products.read("warning_level", position, day)[is_inside]
        highest.append(np.nanmax(levels) if (levels > 0).any() else levels.max())
    dates = products.day_names(position)
    return pd.DataFrame(
        {"key": WHOLE_AREA, "name": "Anywhere on the map", "date": dates, "warning_level": highest}
    )


class Change(NamedTuple):
    kind: ChangeKind
    level: int  # now, or before if it is lifted or no longer known
    name: str
    dates: list[str]


def _kind_of(before: int, now: float) -> ChangeKind | None:
    if np.isnan(now):
        return "no longer known" if before > 0 else None
    if now == before:
        return None
    return "raised" if now >= abs(before) else "lowered" if now else "lifted"


def compared(before: Levels, places: pd.DataFrame, least_level: int = 1) -> tuple[list[Change], Levels]:
    """The changes that begin or end at this level or above, and the levels to compare with next time.

    A date that has passed is not lifted, and one that this forecast does not reach stays as it was.
    """
    first_date = places["date"].min()
    after: Levels = defaultdict(dict)
    for key, by_date in before.items():
        after[key] = {date: level for date, level in by_date.items() if date >= first_date}
    dates = defaultdict(list)
    is_of_interest = (places["level"] > 0) | places["key"].isin(list(before))
    for key, name, date, now in places.loc[is_of_interest, ["key", "name", "date", "level"]].itertuples(
        index=False
    ):
        earlier = after[key].pop(date, 0)
        level = -abs(earlier) if np.isnan(now) else int(now)
        if level:
            after[key][date] = level
        if (kind := _kind_of(earlier, now)) and max(abs(earlier), level) >= least_level:
            dates[kind, abs(level or earlier), name, key].append(date)
    changes = [Change(kind, level, name, on) for (kind, level, name, _), on in dates.items()]
    changes.sort(
        key=lambda change: (_KINDS.index(change.kind), -change.level, -len(change.dates), change.dates)
    )
    return changes, {key: by_date for key, by_date in after.items() if by_date}


def date_text(date: str, *, in_full: bool = False) -> str:
    """`Thu 2 Jul`, whatever the computer's language. A day by lead is named by its end."""
    day = dt.datetime.fromisoformat(date)
    weekday, month = (
        names.split()[at] for names, at in ((_WEEKDAYS, day.weekday()), (_MONTHS, day.month - 1))
    )
    text = f"{weekday} {day.day} {month}" if in_full else f"{weekday[:3]} {day.day} {month[:3]}"
    return text if len(date) == len("2000-01-01") else f"{text} up to {day:%H:%M} UTC"


def dates_text(dates: Sequence[str]) -> str:
    """With consecutive ones as a span."""
    numbered = enumerate(sorted(dates))
    runs = groupby(numbered, lambda day: dt.datetime.fromisoformat(day[1]).toordinal() - day[0])
    spans = ([date for _, date in run] for _, run in runs)
    return " and ".join(" to ".join(map(date_text, dict.fromkeys((span[0], span[-1])))) for span in spans)


def listed(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def change_lines(changes: Sequence[Change], level_names: Sequence[str], most: int) -> Mapping[str, list[str]]:
    """Under a heading for each kind and level, the places that changed on the same dates. Each has at most so many."""
    grouped: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for kind, level, name, dates in changes:
        level_text = f"level {level} ({level_names[level]})" if level < len(level_names) else f"level {level}"
        heading = f"{kind.capitalize()}{' to' if kind in ('raised', 'lowered') else ', was'} {level_text}"
        grouped[heading][dates_text(dates)].append(name)

    def lines(by_dates: dict[str, list[str]]) -> Iterator[str]:
        groups = list(by_dates.items())
        yield from (f"{dates}: {listed(names, most)}" for dates, names in groups[:most])
        if rest := [name for _, names in groups[most:] for name in names]:
            yield f"On other dates: {listed(rest, most)}"

    return {heading: list(lines(by_dates)) for heading, by_dates in grouped.items()}
