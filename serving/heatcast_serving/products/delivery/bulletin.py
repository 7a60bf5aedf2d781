"""The bulletin: one page for people, which needs no network and prints well."""

import datetime as dt
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from heatcast.heat.temperatures import SYMBOLS, with_unit
from heatcast.times import label
from heatcast_serving.products.delivery.bulletin_maps import UNKNOWN_COLOUR, MapFrame, level_colours
from heatcast_serving.products.delivery.changes import WHOLE_AREA, Change, change_lines, date_text, dates_text
from heatcast_serving.products.delivery.site_tables import people_table
from heatcast_serving.products.stored.reading import Products

_WORST_PLACES = 10
_MOST_LISTED = 4


def people_text(count: float) -> str:
    """To two or three digits, since a population grid is no census."""
    if count >= 995_000:
        return f"{count / 1e6:,.{int(count < 1e7)}f} million"
    return f"{float(f'{count:.2g}'):,.0f}"


def headline_of(products: Products, position: int, places: pd.DataFrame) -> list[str]:
    """A sentence on the highest level, and then those on the people and on what is not known."""
    is_by_district = bool(products.territory.sites("district"))
    places = places if is_by_district else places[places["key"] == WHOLE_AREA]

    def where(rows: pd.DataFrame) -> str:
        count, total = rows["key"].nunique(), places["key"].nunique()
        districts = " and ".join(rows["name"].unique()) if count <= 2 else f"{count:,} of {total:,} districts"
        return f"{districts if is_by_district else 'places'}, {dates_text(rows['date'].unique())}"

    highest, unknown = places["level"].max(), places[places["level"].isna()]
    if highest > 0:
        level = f"level {highest:.0f} ({products.level_name(highest)})"
        sentences = [f"Heat warning, {level}, in {where(places[places['level'] == highest])}."]
    elif len(unknown):
        sentences = [
            "The warning level is not known."
            if np.isnan(highest)
            else "No heat warning where the level is known."
        ]
    else:
        sentences = [f"No heat warning, {dates_text(places['date'].unique())}."]
    if products.territory.fields:
        people = people_table(products, position)
        warned = people[people["warning_level"].fillna(0) > 0].groupby("date")["people"].sum()
        if warned.max() > 0:
            day = date_text(warned.idxmax(), in_full=True)
            sentences.append(f"The most people are under a warning on {day}: {people_text(warned.max())}.")
    if len(unknown):
        sentences.append(
            f"The level is unknown in {where(unknown)}. That does not mean that there is no danger."
        )
    if "days_before" in products.metadata.unavailable:
        sentences.append(
            "The days before the forecast are not known, so a spell that is under way may be missed."
        )
    return sentences


def _worst(places: pd.DataFrame, dates: Sequence[str]) -> list[dict[str, Any]]:
    """Those with the highest level on the most days. Where none has any, the likeliest to get one."""
    places = places[places["key"] != WHOLE_AREA]
    by_place = places.groupby("key", sort=False)
    summary = by_place.agg(
        name=("name", "first"),
        people=("people", "first"),
        highest=("level", "max"),
        total=("level", "sum"),
        chance=("chance", "max"),
        high=("high", "max"),
    )
    worst = summary.sort_values(["highest", "total", "chance", "people"], ascending=False).head(_WORST_PLACES)
    return [
        {**place, "levels": by_place.get_group(key).groupby("date")["level"].max().reindex(dates).tolist()}
        for key, place in worst.to_dict("index").items()
    ]


def _maps(products: Products, position: int) -> dict[str, Any]:
    frame, territory = MapFrame.of(products), products.territory
    if districts := territory.sites("district"):
        levels = territory.layers(position)["warning_level"][:, list(districts)]
        return {
            "frame": frame,
            "districts": [frame.path([site.land]) for site in districts.values()],
            "levels": levels.tolist(),
        }
    return {
        "frame": frame,
        "area": territory.area and frame.path([territory.area]),
        "lines": None if territory.area else frame.coasts_and_borders(),
        "pictures": [
            frame.picture(products, products.read("warning_level", position, day))
            for day in range(products.days)
        ],
    }


def _people_rows(products: Products, position: int) -> list[tuple[float, list[int]]]:
    """For each level above 0, and for `unknown`, that has any people: the level, and its people on each day."""
    if not products.territory.fields:
        return []
    by_level = people_table(products, position)["people"].to_numpy().reshape(products.days, -1).T
    levels = [*range(len(by_level) - 1), np.nan]
    return [
        (level, people.tolist())
        for level, people in zip(levels, by_level, strict=True)
        if level != 0 and people.any()
    ]


def bulletin_html(
    products: Products, name: str, places: pd.DataFrame, since: dt.datetime | str, changes: Sequence[Change]
) -> str:
    """Of the latest start. `since` is the start of the run before, or else a sentence on why there is none."""
    position, metadata, territory = len(products.starts) - 1, products.metadata, products.territory
    dates, colours = products.day_names(position), level_colours(len(metadata.level_names))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.tests["known"] = pd.notna
    environment.filters |= {
        "date": date_text,
        "people": people_text,
        "level_name": products.level_name,
        "colour": lambda level: UNKNOWN_COLOUR if np.isnan(level) else colours[int(level)],
        "title_of": lambda product: with_unit(products.attrs[product]["long_name"], products.unit),
    }
    template = files("heatcast_serving.products.delivery").joinpath("bulletin.html.jinja").read_text("utf-8")
    verdicts = [products.skill("warning_level", day + 1)["verdict"] for day in range(products.days)]
    return environment.from_string(template).render(
        name=name,
        start=label(products.starts[position]),
        provenance=products.provenance(),
        metadata=metadata,
        headline=headline_of(products, position, places),
        dates=dates,
        legend=[*sorted({0, *(rule.level for rule in metadata.rules)}), np.nan],
        maps=_maps(products, position),
        places_are="districts"
        if territory.sites("district")
        else "places"
        if territory.sites("place")
        else "large cities",
        worst=_worst(places, dates),
        chance_name=products.attrs["warning_level"]["verified_by"].replace("_", " "),
        unit=SYMBOLS[products.unit],
        people=_people_rows(products, position),
        since=since if isinstance(since, str) else None,
        previous_start=label(since),
        changes=change_lines(changes, metadata.level_names, _MOST_LISTED),
        skill={
            verdict: dates_text(
                [date for date, of_day in zip(dates, verdicts, strict=True) if of_day == verdict]
            )
            for verdict in verdicts
        },
        population_credit=territory.population_credit,
    )
