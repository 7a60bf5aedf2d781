"""Numbers and times as people and spreadsheets write them in a cell."""

import calendar
import re
import unicodedata
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Literal, TypeAlias

DateOrder: TypeAlias = Literal["day first", "month first"]

MISSING = frozenset(
    ("", "-", "--", ".", "?", "na", "n/a", "n.a.", "nan", "nd", "null", "none", "missing", "#n/a")
)
FIRST_YEAR, LAST_YEAR = 1680, 2250  # what times in nanoseconds can hold
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+") for mark in ".,"}
_CLOCK = re.compile(
    r"[t ,_]+(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)? ?(?P<offset>[+-]\d\d(?::?\d\d)?)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)(?!\d)|(\d{4})(\d\d)(\d\d)(?!\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_NAMED_MONTH = re.compile(
    r"(?:[a-z]+,? )??(?:(?P<before>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]+)\.?"
    r"|(?P<first>[a-z]+)\.? (?P<after>\d\d?)(?:st|nd|rd|th)?),?[- /]?(?P<year>\d{4})"
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def _tidy_number(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    text = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", text).removeprefix("'").rstrip("° ")
    return re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)


def readings(text: str) -> dict[str, float]:
    """The number that a text is, for each decimal mark that it allows. `1,234` has two, and a word none."""
    text, numbers = _tidy_number(text), {}
    for decimal, grouping in (".,", ",."):
        whole, mark, fraction = text.partition(decimal)
        if _GROUPED[grouping].fullmatch(whole):
            whole = whole.replace(grouping, "")
        plain = f"{whole}{'.' * len(mark)}{fraction}"
        if grouping not in whole and _PLAIN_NUMBER.fullmatch(plain):
            numbers[decimal] = float(plain)
    return numbers


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some of these texts can only have as their decimal one."""
    return {next(iter(numbers)) for numbers in map(readings, texts) if len(numbers) == 1}


def date_order(text: str) -> DateOrder | None:
    """The order that a date such as 31/01/2024 proves. Nobody writes the month first with dots."""
    match = _YEAR_LAST.match(text)
    if match is None:
        return None
    if int(match[1]) > 12 or (match[2] == "." and int(match[3]) <= 12):
        return "day first"
    return "month first" if int(match[3]) > 12 else None


def needs_date_order(text: str) -> bool:
    return _YEAR_LAST.match(text) is not None


def _date(text: str, order: DateOrder | None) -> tuple[datetime, str]:
    """The date that a text begins with, and the rest of the text."""
    if match := _YEAR_FIRST.match(text):
        year, month, day = (int(part) for part in match.groups() if part)
    elif match := _YEAR_LAST.match(text):
        if len(match[4]) == 2:
            raise ValueError("has a year of two digits, which leaves the century open")
        if order is None:
            raise ValueError("could have the day or the month first, and no other date settles it")
        first, second, year = int(match[1]), int(match[3]), int(match[4])
        day, month = (first, second) if order == "day first" else (second, first)
    elif (match := _NAMED_MONTH.match(text)) and len(name := match["month"] or match["first"]) >= 3:
        month = next((number for number, full in enumerate(_MONTHS, 1) if full.startswith(name)), 0)
        year, day = int(match["year"]), int(match["before"] or match["after"])
    else:
        raise ValueError("is no date")
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(f"lies outside the years {FIRST_YEAR} to {LAST_YEAR}")
    if not (1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        raise ValueError(
            "is no date" + (f" with the {order}, as others are" if needs_date_order(text) else "")
        )
    return datetime(year, month, day), text[match.end() :]


def clock_time(text: str) -> tuple[timedelta, timedelta]:
    """The time of day in what follows a date, and its offset from UTC."""
    clock = _CLOCK.fullmatch(re.sub(r"^([t ])(\d\d)(\d\d)(\d\d)?(?![\d:])", r"\1\2:\3", text))
    if clock is None:
        raise ValueError("has no readable time of day")
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    if (hour, minute) > (24, 0) or minute > 59 or second > 60:
        raise ValueError("has no readable time of day")
    offset = (clock["offset"] or "+00").replace(":", "")
    ahead = timedelta(hours=int(offset[1:3]), minutes=int(offset[3:] or 0))
    return timedelta(hours=hour, minutes=minute, seconds=second), -ahead if offset[0] == "-" else ahead


def moment(text: str, order: DateOrder | None) -> tuple[datetime, timedelta]:
    """A time as it is written, and its offset from UTC. A ValueError says what is wrong with it."""
    text = unicodedata.normalize("NFKC", text).lower().removeprefix("'")
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's count of days
        minutes = round(float(text.replace(",", ".")) * 1440)
        return _SPREADSHEET_EPOCH + timedelta(minutes=minutes), timedelta()
    date, rest = _date(re.sub(r"^(\d{8})(\d\d|\d{4}|\d{6})$", r"\1t\2", text), order)
    time, offset = clock_time(rest) if rest else (timedelta(), timedelta())
    return date + time, offset
