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

# Names in everyday use that are neither a country's own nor its code.
_OTHER_COUNTRY_NAMES = {
    "GB": ("uk", "great britain", "britain"),
    "US": ("usa", "united states of america", "america"),
    "NL": ("holland",),
    "AE": ("uae",),
    "CZ": ("czech republic",),
    "TR": ("turkiye",),
    "CI": ("cote d ivoire",),
    "CD": ("drc", "dr congo"),
    "KR": ("korea",),
}
_MOST_WORDS = 12  # of a search


class City(NamedTuple):
    name: str
    country: str
    country_code: str
    latitude: float
    longitude: float
    population: int
    time_zone: str
    province: str = ""  # or state
    part_of: str | None = None  # the larger city whose population holds this one's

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
    rows = (City(name, names[code], code, *facts) for name, code, *facts, _, _ in _stored()["cities"])
    return tuple(city for city in rows if city.population >= least_population)


class _Spellings(NamedTuple):
    """A city's folded names. A bar stands on both sides of each."""

    main: str
    others: str
    surroundings: str  # its province and its country


@cache
def _spellings() -> list[_Spellings]:
    def barred(*names: str) -> str:
        return f"|{'|'.join(names)}|"

    @cache
    def surroundings(code: str, *names: str) -> str:
        plain_names = (folded(name).removeprefix("the ") for name in (code, *names))
        return barred(*plain_names, *_OTHER_COUNTRY_NAMES.get(code, ()))

    return [
        _Spellings(
            barred(folded(city.name)),
            barred(*others),
            surroundings(city.country_code, city.country, city.province, province_code),
        )
        for city, (*_, province_code, others) in zip(cities(), _stored()["cities"], strict=True)
    ]


def _name_weight(spellings: _Spellings, name: str) -> float:
    """A whole name counts for more than its beginning, and the city's main name for more than another."""
    if f"|{name}" in spellings.main:
        return 200 if f"|{name}|" == spellings.main else 4
    if f"|{name}" in spellings.others:
        return 4 if f"|{name}|" in spellings.others else 0.2
    return 0


def _lies_in(spellings: _Spellings, words: list[str]) -> bool:
    """Whether these words name its province, its country or both. The last name may be unfinished."""
    words = words[1:] if words[:1] == ["the"] else words
    text = " ".join(words)
    is_code = len(text) == 2  # "CA" is not the beginning of Cameroon, nor "UK" of Ukraine
    if f"|{text}{'|' * is_code}" in spellings.surroundings or f"|{''.join(words)}|" in spellings.surroundings:
        return True
    return any(
        f"|{' '.join(words[:count])}|" in spellings.surroundings and _lies_in(spellings, words[count:])
        for count in range(1, len(words))
    )


def _matches(name: str, where: list[str]) -> list[City]:
    ranked = [
        (weight * city.population, city)
        for city, spellings in zip(cities(), _spellings(), strict=True)
        if (weight := _name_weight(spellings, name)) and _lies_in(spellings, where)
    ]
    return [city for _, city in sorted(ranked, key=lambda pair: -pair[0])]


def search(text: str, limit: int = 10) -> list[City]:
    """The cities whose name begins so, in any of its spellings. A province, a country or both may follow."""
    name, _, where = (folded(part).split()[:_MOST_WORDS] for part in text.partition(","))
    # Without a comma, the name is the longest beginning that leaves a match.
    for count in range(len(name), 0, -1):
        if matches := _matches(" ".join(name[:count]), name[count:] + where):
            return matches[:limit]
    return []
