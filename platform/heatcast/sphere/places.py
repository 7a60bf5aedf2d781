"""The world's cities of 50,000 people or more, and its capitals, from GeoNames."""

import datetime as dt
import gzip
import json
import re
import unicodedata
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

# Letters that are no other letter with an accent, as people type them without their own keyboard.
_PLAIN_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "æ": "ae", "œ": "oe"})


class City(NamedTuple):
    name: str
    country: str
    country_code: str
    latitude: float
    longitude: float
    population: int
    time_zone: str

    def civil_date(self, solar_date: dt.date) -> dt.date:
        """What its people call that day. It differs where the date line bends round them, as in Samoa."""
        solar_noon = dt.datetime.combine(solar_date, dt.time(12), dt.UTC) - dt.timedelta(
            hours=self.longitude / 15
        )
        return solar_noon.astimezone(ZoneInfo(self.time_zone)).date()


def folded(text: str) -> str:
    """In lower case, with no accents and no punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_PLAIN_LETTERS))
    return " ".join(
        re.findall(r"[^\W_]+", "".join(letter for letter in letters if not unicodedata.combining(letter)))
    )


@cache
def _stored() -> Any:
    return json.loads(gzip.decompress(files("heatcast.sphere").joinpath("cities.json.gz").read_bytes()))


def country_names() -> dict[str, str]:
    """By ISO code."""
    return dict(_stored()["countries"])


@cache
def cities(least_population: int = 0) -> tuple[City, ...]:
    """The largest first."""
    names = country_names()
    rows = (City(name, names[code], code, *facts) for name, code, *facts, _ in _stored()["cities"])
    return tuple(city for city in rows if city.population >= least_population)


@cache
def _spellings() -> list[tuple[str, str]]:
    """For each city its own name, and its other names in one text. A bar stands on both sides of each."""
    return [
        (f"|{folded(row[0])}|", f"|{'|'.join(row[-1])}|".lower().replace("-", " "))
        for row in _stored()["cities"]
    ]


def search(text: str, limit: int = 10) -> list[City]:
    """The cities whose name begins so, in any of its spellings. A country may follow after a comma."""
    name, _, country = (folded(part) for part in text.partition(","))
    if not name:
        return []
    ranked = []
    for city, (main_name, others) in zip(cities(), _spellings(), strict=True):
        # A whole name counts for more than its beginning, and the city's own name for more than another.
        matches = (
            (main_name, f"|{name}|", 20),
            (others, f"|{name}|", 4),
            (main_name, f"|{name}", 4),
            (others, f"|{name}", 0.2),
        )
        weight = next((weight for names, wanted, weight in matches if wanted in names), 0)
        if weight and (folded(city.country).startswith(country) or city.country_code.lower() == country):
            ranked.append((weight * city.population, city))
    return [city for _, city in sorted(ranked, reverse=True)[:limit]]
