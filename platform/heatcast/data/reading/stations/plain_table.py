"""A table of the user's own, with one column of values, or one for each variable, member, station or date."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from heatcast import progress, table_values
from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.reading.stations.agencies import stations_of
from heatcast.data.reading.stations.records import Quantity, Records, Wanted, canonical_name
from heatcast.data.reading.stations.sites import ID_NAMES, SITE_COLUMNS, STATION, Site, sites_in, words
from heatcast.errors import UserError
from heatcast.table_values import DateOrder
from heatcast.tables import Table, TableFile, plain_name
from heatcast.times import HOUR

_ROLES = {
    STATION: ID_NAMES,
    **SITE_COLUMNS,
    "start": words(
        "start start_time start_date init init_time init_date forecast_reference_time reference_time "
        "issue_time issued base_time"
    ),
    "valid_time": words("valid_time valid_date valid target_date"),
    "date": words("date datum fecha obs_date mess_datum aaaammjj yyyymmdd"),
    "time": words("time datetime timestamp time_utc datetime_utc utc zeit"),
    **{part: [part] for part in ("year", "month", "day", "hour")},
    LEAD: words(f"{LEAD} lead_hours lead lead_h lead_time step forecast_hour forecast_period fhr lead_days"),
    MEMBER: words(f"{MEMBER} member number ensemble_member member_id ens"),
    "variable": words("variable element parameter var"),
    "value": words("value values data_value"),
    "units": ["units", "unit"],
}
HEADER_NAMES = [name for names in _ROLES.values() for name in names] + words(
    "tmax tmin t2m tx tn temperature"
)
_TIME_ROLES = ("start", "valid_time", "date", "time", "year", "day")
_MEMBER_COLUMN = re.compile(
    r"(?P<name>.*?[^\W\d_])(?:[._ -]*(?:member|mem|ens|(?<=[._ -])m))?[._ -]*(?P<member>\d{1,4})"
)
_LEAD_IN_FILE_NAME = re.compile(r"(?<![\d.])(\d{1,3}) ?h(?:ours?|rs?)?(?![a-z\d])")
_LONGEST_LEAD_HOURS = 24 * 3660


def _date_in(header: str) -> np.datetime64 | None:
    try:
        is_date = not re.fullmatch(r"\d{5}", header)  # which is more likely a station's number
        return np.datetime64(table_values.moment(header, "day first")[0], "s") if is_date else None
    except ValueError:
        return None


@dataclass(frozen=True)
class PlainTable:
    file: TableFile
    wanted: Wanted

    @cached_property
    def roles(self) -> dict[str, str]:
        """The column that plays each role. `--name` goes before the usual spellings."""
        stated = {column: new for column in self.file.columns if (new := self.wanted.renamed(column))}
        roles = {}
        for role, spellings in _ROLES.items():
            usual = (
                column for name in spellings if (column := self.file.find(name)) and column not in stated
            )
            if column := next((old for old, new in stated.items() if new in spellings), next(usual, None)):
                roles[role] = column
        if "variable" not in roles:  # a lone column of values is named as any other
            roles.pop("value", None)
        if "day" in roles and not {"year", "date"} & set(roles):
            roles["date"] = roles.pop("day")
        return roles

    @cached_property
    def _site_columns(self) -> dict[str, str]:
        return {role: self.roles[role] for role in SITE_COLUMNS if role in self.roles}

    @cached_property
    def _other_columns(self) -> list[str]:
        return [column for column in self.file.columns if column not in self.roles.values()]

    @cached_property
    def _date_columns(self) -> list[str]:
        if any(role in self.roles for role in _TIME_ROLES):
            return []
        return [column for column in self._other_columns if _date_in(column) is not None]

    @property
    def has_times(self) -> bool:
        return bool(self._date_columns) or any(role in self.roles for role in _TIME_ROLES)

    @property
    def is_station_list(self) -> bool:
        return not self.has_times and {"latitude", "longitude"} <= set(self.roles) and bool(self._id_column)

    @property
    def _id_column(self) -> str | None:
        return self.roles.get(STATION) or self.roles.get("name")

    def listed_sites(self) -> dict[str, Site]:
        return self._stations(self.file.read())[0]

    def _stations(self, table: Table) -> tuple[dict[str, Site], Array]:
        """With no column of ids, a station goes by its coordinates, or else by the file's name."""
        if self._id_column:
            return stations_of(table, self._id_column, self._site_columns)
        ids = pa.repeat(PurePath(self.file.uri).name.partition(".")[0], len(table))
        if {"latitude", "longitude"} <= set(self.roles):
            ids = pc.binary_join_element_wise(
                *(table.cells[self.roles[r]] for r in ("latitude", "longitude")), " "
            )
        return stations_of(replace(table, cells={**table.cells, "": ids}), "", self._site_columns)

    def _stated_order(self, column: str) -> DateOrder | None:
        """`--units date=DD/MM/YYYY` settles it, and so does the same in the header."""
        given = {**self.wanted.unstated_units, **self.wanted.overrides.units}
        stated = {plain_name(name): units for name, units in given.items()}
        pattern = stated.get(plain_name(column)) or stated.get("date") or self.file.units.get(column, "")
        orders: dict[str, DateOrder] = {"d": "day first", "m": "month first"}
        return orders.get(pattern[:1].lower())

    def _dates(self, table: Table, column: str) -> Array:
        try:
            times = table.times(column, self._stated_order(column))
        except UserError as error:
            hint = (
                " Or state the order, as in --units date=DD/MM/YYYY." if "month first" in str(error) else ""
            )
            raise UserError(f"{error}{hint}") from error
        if np.isnat(times).any():
            raise table.error(column, int(np.isnat(times).argmax()), "should be a date.")
        if pc.any(pc.match_substring_regex(table.cells[column], r":00 ?[+-]\d\d(:?\d\d)?$")).as_py():
            written = table.times(column, self._stated_order(column), as_written=True)
            if (written == written.astype("datetime64[D]")).all():  # local midnights stand for their dates
                return written
        return times

    def _times(self, table: Table) -> Array:
        """From a date, a time, both, or a column for each part."""
        roles = self.roles
        if column := roles.get("date") or roles.get("time"):
            times = self._dates(table, column)
        else:
            parts = {part: table.numbers(table.require(part)) for part in ("year", "month", "day")}
            years = (table_values.FIRST_YEAR, table_values.LAST_YEAR)
            table.numbers(roles["year"], within=years)
            times = pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy().astype("datetime64[s]")
            if np.isnat(times).any():
                raise table.error(roles["day"], int(np.isnat(times).argmax()), "is no day of its month.")
        clock = roles.get("time") if "date" in roles else None
        if (clock := clock or roles.get("hour")) is None or (times != times.astype("datetime64[D]")).any():
            return times
        texts, codes = table.distinct(clock)
        if any(len(text) > 9 and text[:4].isdigit() for text in texts):  # it has the date as well
            return self._dates(table, clock)
        since_midnight = np.zeros(len(texts), "timedelta64[s]")
        for at, text in enumerate(texts):
            try:
                time, offset = table_values.clock_time(f" {text.lower()}")
            except ValueError as error:
                raise table.error(
                    clock, int(np.argmax(codes == at)), "is no time of day, as 12:00 is."
                ) from error
            since_midnight[at] = time - offset
        return np.asarray(times + since_midnight[codes])

    def _lead_hours(self, table: Table) -> Array:
        column = self.roles[LEAD]
        in_days = "day" in column.lower() or self.file.units.get(column, "").lower().startswith("d")
        texts, codes = table.distinct(column)
        leads = np.zeros(len(texts))
        for at, text in enumerate(texts):
            numbers = table_values.readings(text)
            try:
                leads[at] = (
                    min(numbers.values()) * (24 if in_days else 1) if numbers else pd.Timedelta(text) / HOUR
                )
            except (ValueError, OverflowError):
                leads[at] = np.nan
            if not (0 <= leads[at] <= _LONGEST_LEAD_HOURS and leads[at] % 1 == 0):
                raise table.error(column, int(np.argmax(codes == at)), "is no lead time in whole hours.")
        return leads.astype(np.int64)[codes]

    def _starts_and_leads(self, table: Table) -> tuple[Array, Array | None]:
        """Beside a lead, `time` is the start, as in the canonical form. Beside a start it is the valid time."""
        roles = self.roles
        start, valid = (self._dates(table, roles[r]) if r in roles else None for r in ("start", "valid_time"))
        plain = self._times(table) if {"date", "time", "year"} & set(roles) else None
        if plain is not None and start is None and (valid is not None or LEAD in roles):
            start = plain
        elif valid is None:
            valid = plain
        if start is not None and valid is not None:
            leads = (valid - start) / HOUR
            if (is_wrong := (leads < 0) | (leads % 1 != 0)).any():
                column = roles.get("start") or roles["valid_time"]
                raise table.error(column, int(is_wrong.argmax()), "leaves no lead time in whole hours.")
            return start, leads.astype(np.int64)
        if LEAD in roles:
            leads = self._lead_hours(table)
        elif self._lead_in_file_name is not None:
            leads = np.full(len(table), self._lead_in_file_name)
        else:
            leads = None
        times = start if start is not None else valid
        assert times is not None
        return (times if start is not None or leads is None else times - leads * HOUR), leads

    @cached_property
    def _lead_in_file_name(self) -> int | None:
        match = _LEAD_IN_FILE_NAME.search(PurePath(self.file.uri).name.lower())
        if match is None or self.wanted.as_truth or not (self._member_columns or MEMBER in self.roles):
            return None
        progress.say(
            f"{self.file.uri}: by its name, each date is the valid time of a lead of {match[1]} hours."
        )
        return int(match[1])

    @cached_property
    def _member_columns(self) -> dict[str, tuple[str, int]]:
        """The variable and the member of columns such as t2m_1 and t2m_2, or forc.1 and forc.2."""
        groups: defaultdict[str, dict[str, tuple[str, int]]] = defaultdict(dict)
        for column in self._other_columns:
            match = _MEMBER_COLUMN.fullmatch(column)
            if match and not self.wanted.name_of(column) and self.wanted.name_of(match["name"]):
                groups[match["name"]][column] = match["name"], int(match["member"])
        return {
            column: meaning
            for group in groups.values()
            if len(group) > 1
            for column, meaning in group.items()
        }

    def _quantity(self, name: str, column: str, units: str = "") -> Quantity | None:
        return self.wanted.quantity(name, self.file.uri, units or self.file.units.get(column, ""))

    @cached_property
    def _variable_columns(self) -> dict[str, Quantity]:
        """Beside members, a column of observations is the truth, and no part of the forecast."""
        columns: dict[str, Quantity] = {}
        for column in self._other_columns:
            is_observed = plain_name(column).startswith("obs")
            is_predicted = plain_name(column).startswith(("forc", "forec", "fc"))
            if (is_predicted if self.wanted.as_truth else is_observed and self._holds_forecasts) or not (
                quantity := self._quantity(column, column)
            ):
                continue
            if rival := next((old for old, held in columns.items() if held.name == quantity.name), None):
                if not (self.wanted.renamed(rival) or self.wanted.renamed(column)):
                    raise UserError(
                        f"{self.file.uri}: both '{rival}' and '{column}' could be {quantity.name}. "
                        f"Choose one, as in --name '{column}={quantity.name}'."
                    )
                if self.wanted.renamed(rival):
                    continue
                del columns[rival]
            columns[column] = quantity
        return columns

    @property
    def _holds_forecasts(self) -> bool:
        return bool(self._member_columns or {LEAD, MEMBER, "start"} & set(self.roles))

    @cached_property
    def _unnamed(self) -> Quantity | None:
        """What a table with a column for each station or date holds: by `--name value=...`, its name or its title."""
        words = re.findall(r"[^\W_]{2,}", " ".join([PurePath(self.file.uri).stem, *self.file.notes]))
        hinted = None if self.wanted.renamed("value") else next(filter(canonical_name, words), None)
        return self._quantity(hinted or "value", "")

    def records(self) -> Iterator[Records]:
        if not self.has_times:
            self.file.require("date", "time")
        is_station_a_column = not (self._id_column or "latitude" in self.roles or "variable" in self.roles)
        is_station_a_column &= not (
            self._member_columns or any(map(self.wanted.name_of, self._other_columns))
        )
        for table in self.file.blocks():
            if self._date_columns:
                yield from self._by_date_columns(table)
            elif is_station_a_column:
                yield from self._by_station_columns(table)
            else:
                yield from self._by_rows(table)

    def _by_rows(self, table: Table) -> Iterator[Records]:
        times, leads = self._starts_and_leads(table)
        members = np.array(table.text(self.roles[MEMBER]), dtype=object) if MEMBER in self.roles else None
        if self.wanted.as_truth and leads is not None:
            times, leads, members = times + leads * HOUR, None, None
        rows = Records(*self._stations(table), times, {}, leads, members)
        if "variable" in self.roles:
            values = self._one_column_of_values(table)
        else:
            values = {quantity: table.numbers(column) for column, quantity in self._variable_columns.items()}
        yield replace(rows, values=values)
        for column, (name, member) in () if self.wanted.as_truth else self._member_columns.items():
            if quantity := self._quantity(name, column):
                yield replace(
                    rows, values={quantity: table.numbers(column)}, members=np.full(len(table), member)
                )

    def _one_column_of_values(self, table: Table) -> dict[Quantity, Array]:
        column = self.roles.get("value") or table.require("value")
        names, name_codes = table.distinct(self.roles["variable"])
        units, unit_codes = table.distinct(self.roles["units"]) if "units" in self.roles else ([""], 0)
        kinds, values = name_codes * len(units) + unit_codes, dict[Quantity, Array]()
        for kind in np.unique(kinds):
            if quantity := self._quantity(names[kind // len(units)], column, units[kind % len(units)]):
                rows = np.flatnonzero(kinds == kind)
                values.setdefault(quantity, np.full(len(table), np.nan))[rows] = table.rows(rows).numbers(
                    column
                )
        return values

    def _by_date_columns(self, table: Table) -> Iterator[Records]:
        if quantity := self._unnamed:
            header = Table(
                self.file, {"": pa.array(self._date_columns)}, np.ones(len(self._date_columns), int)
            )
            proven = next(filter(None, map(table_values.date_order, self._date_columns)), None)
            order = self._stated_order("date") or proven
            if order is None and any(map(table_values.needs_date_order, self._date_columns)):
                raise UserError(
                    f"{self.file.uri}: '{self._date_columns[0]}' in the header could have the day or the month "
                    "first. State the order, as in --units date=DD/MM/YYYY."
                )
            sites, station = self._stations(table)
            values = np.concatenate([table.numbers(column) for column in self._date_columns])
            times = np.repeat(header.times("", order), len(table))
            yield Records(sites, np.tile(station, len(header)), times, {quantity: values})

    def _by_station_columns(self, table: Table) -> Iterator[Records]:
        """Rows that are labelled latitude, longitude, elevation or name, in place of a date, give the sites."""
        ids = self._other_columns
        labels = table.text(self.file.columns[0])[: len(SITE_COLUMNS)]
        site_rows = {
            role: row
            for row, label in enumerate(labels)
            for role, spellings in SITE_COLUMNS.items()
            if plain_name(label) in map(plain_name, spellings)
        }
        cells = {
            role: pa.array([table.cells[name][row].as_py() for name in ids])
            for role, row in site_rows.items()
        }
        listed = Table(self.file, cells, np.full(len(ids), table.lines[0]))
        sites = dict(zip(ids, sites_in(listed, {role: role for role in cells}), strict=True))
        table = table.rows(np.setdiff1d(np.arange(len(table)), list(site_rows.values())))
        if (quantity := self._unnamed) and ids and len(table):
            times, leads = self._starts_and_leads(table)
            yield Records(
                sites,
                np.repeat(np.arange(len(ids)), len(table)),
                np.tile(times, len(ids)),
                {quantity: np.concatenate([table.numbers(name) for name in ids])},
                None if leads is None else np.tile(leads, len(ids)),
                np.tile(table.text(self.roles[MEMBER]), len(ids)) if MEMBER in self.roles else None,
            )
