"""The formats of GHCN-Daily, of NOAA's hourly ISD, and of ECA&D. Values that failed their checks are left out."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heatcast.arrays import Array
from heatcast.data.reading.stations.records import Records, Wanted
from heatcast.data.reading.stations.sites import SITE_COLUMNS, Site, sites_in
from heatcast.errors import UserError
from heatcast.table_rows import open_bytes
from heatcast.table_values import FIRST_YEAR, LAST_YEAR
from heatcast.tables import Table, TableFile

GHCN_LIST = "ghcnd-stations.txt"
GHCN_COLUMNS = ("ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME")
DLY_LINE = re.compile(rb"(\xef\xbb\xbf)?[A-Z]{2}[\w-]{9}\d{6}[A-Z][A-Z0-9*]{3}[ -][ \d-]{3}\d")
GHCN_ROW = re.compile(rb"[A-Z]{2}[\w-]{9},\d{8},[A-Z][A-Z0-9*]{3},")
_TENTHS = "0.1 degC"
_GHCN_ELEMENTS = ("TMAX", "TMIN", "TAVG")
_DLY_WIDTH = 269
_DLY_BLOCK_BYTES = 1 << 23
_ISD_FAILED = list("2367")  # suspect or wrong, by NOAA's checks or by those of the data's source
_ISD_SUMMARIES = ("SOD", "SOM")
# For each column: the variable, the pattern of its value and quality, its units, and its code for "missing".
_ISD_FIELDS = {
    "TMP": ("t2m", r"^(?P<value>[+-]?\d{1,4}),(?P<quality>\w)$", _TENTHS, 9999),
    "DEW": ("d2m", r"^(?P<value>[+-]?\d{1,4}),(?P<quality>\w)$", _TENTHS, 9999),
    "SLP": ("msl", r"^(?P<value>\d{1,5}),(?P<quality>\w)$", "0.1 hPa", 99999),
    "WND": ("si10", r"^\d+,\w,\w,(?P<value>\d{1,4}),(?P<quality>\w)$", "0.1 m/s", 9999),
}


def _integers(characters: Array) -> tuple[Array, Array]:
    """The right-aligned integers along the last axis, and whether each is one."""
    is_digit = (characters >= ord("0")) & (characters <= ord("9"))
    is_minus = characters == ord("-")
    values = np.zeros(characters.shape[:-1], np.int32)
    is_valid, has_begun = is_digit[..., -1].copy(), np.zeros(values.shape, bool)
    is_negative = np.zeros(values.shape, bool)
    for at in range(characters.shape[-1]):
        values = 10 * values + is_digit[..., at] * (characters[..., at] - ord("0"))
        is_valid &= is_digit[..., at] | (~has_begun & (is_minus[..., at] | (characters[..., at] == ord(" "))))
        has_begun |= is_digit[..., at] | is_minus[..., at]
        is_negative |= is_minus[..., at]
    return np.where(is_negative, -values, values), is_valid


def dly_records(uri: str, wanted: Wanted) -> Iterator[Records]:
    """A line is one month of one element: 21 characters, and then a value and three flags for each of 31 days."""
    quantities = wanted.quantities(_GHCN_ELEMENTS, uri, _TENTHS)
    lines_before = 0
    with open_bytes(uri) as file:
        while content := file.read(_DLY_BLOCK_BYTES) + file.readline(2 * _DLY_WIDTH):
            lines = content.removeprefix(b"\xef\xbb\xbf").splitlines()
            for quantity in quantities:
                element = quantity.name_in_file.encode()
                if numbers := [at for at, line in enumerate(lines) if line[17:21] == element]:
                    months = [lines[at] for at in numbers]
                    ids, station, days, values = _dly_days(months, lines_before + 1 + np.array(numbers), uri)
                    yield Records(dict.fromkeys(ids, Site()), station, days, {quantity: values})
            lines_before += len(lines)


def _dly_days(lines: list[bytes], line_numbers: Array, uri: str) -> tuple[list[str], Array, Array, Array]:
    padded = b"".join(line.ljust(_DLY_WIDTH)[:_DLY_WIDTH] for line in lines)
    characters = np.frombuffer(padded, np.uint8).reshape(-1, _DLY_WIDTH)
    by_day = characters[:, 21:].reshape(-1, 31, 8)
    (year, has_year), (month, has_month) = _integers(characters[:, 11:15]), _integers(characters[:, 15:17])
    values, has_value = _integers(by_day[..., :5])
    is_sound = has_year & has_month & has_value.all(axis=1)
    is_sound &= (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    if not is_sound.all():
        at = int(is_sound.argmin())
        raise UserError(
            f"{uri}, line {line_numbers[at]}: '{lines[at][:21].decode(errors='replace')}' does not have a month "
            "and 31 values in GHCN-Daily's columns. If the file was cut off or edited, fetch it again."
        )
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")[:, None]
    days = months.astype("datetime64[D]") + np.arange(31)
    is_kept = (days < (months + 1)) & (values != -9999)
    passed = np.where(by_day[..., 6] == ord(" "), values, np.nan)
    ids, station = np.unique([line[:11].decode(errors="replace") for line in lines], return_inverse=True)
    return ids.tolist(), np.repeat(station, is_kept.sum(axis=1)), days[is_kept], passed[is_kept]


def stations_of(table: Table, column: str, site_columns: dict[str, str]) -> tuple[dict[str, Site], Array]:
    """Each station's site, from its first row that has a latitude, and the station of each row."""
    texts, codes = table.distinct(column)
    if "" in texts:
        raise table.error(column, int(np.argmax(codes == texts.index(""))), "should name a station.")
    rank = np.arange(len(table))
    if "latitude" in site_columns:
        is_empty = pc.equal(table.cells[site_columns["latitude"]], "").to_numpy(zero_copy_only=False)
        rank = rank + len(table) * is_empty
    firsts = np.full(len(texts), 2 * len(table))
    np.minimum.at(firsts, codes, rank)
    sites = dict(zip(texts, sites_in(table.rows(firsts % len(table)), site_columns), strict=True))
    positions = {station: at for at, station in enumerate(sites)}  # two spellings of an accent are one id
    return sites, np.array([positions[text] for text in texts])[codes]


def _noaa_rows(table: Table) -> tuple[dict[str, Site], Array, Array]:
    columns = {role: column for role in SITE_COLUMNS if (column := table.find(role))}
    sites, station = stations_of(table, table.require("station", "id"), columns)
    return sites, station, table.times(table.require("date"))


def _has(table: Table, column: str, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(table.cells[column], pattern).to_numpy(zero_copy_only=False))


def ghcn_long_records(file: TableFile, wanted: Wanted) -> Iterator[Records]:
    """NOAA's files by year and by station, with a row for each element."""
    for table in file.blocks():
        for quantity in wanted.quantities(_GHCN_ELEMENTS, file.uri, _TENTHS):
            rows = table.rows(
                np.flatnonzero(_has(table, file.require("element"), f"^{quantity.name_in_file}$"))
            )
            if len(rows):
                has_failed = _has(rows, file.require("q_flag"), ".")
                values = np.where(has_failed, np.nan, rows.numbers(file.require("data_value", "value")))
                yield Records(*_noaa_rows(rows), {quantity: values})


def ghcn_wide_records(file: TableFile, wanted: Wanted) -> Iterator[Records]:
    """A column for each element, beside its flags. An order from Climate Data Online is in whole units, not tenths."""
    is_order = file.columns[1:2] == ("NAME",)
    quantities = wanted.quantities(_GHCN_ELEMENTS, file.uri, "" if is_order else _TENTHS)
    for table in file.blocks():
        values = {}
        for quantity in quantities:
            if (column := quantity.name_in_file) in file.columns:
                has_failed = _has(table, file.require(f"{column}_ATTRIBUTES"), r"^[^,]*,[^, ]")
                values[quantity] = np.where(has_failed, np.nan, table.numbers(column))
        yield Records(*_noaa_rows(table), values)


def _isd_values(table: Table, column: str) -> Array:
    _, pattern, _, missing = _ISD_FIELDS[column]
    parts = pc.extract_regex(table.cells[column], pattern)
    is_read = parts.is_valid().to_numpy(zero_copy_only=False)
    if (is_wrong := ~is_read & _has(table, column, ".")).any():
        raise table.error(
            column, int(is_wrong.argmax()), "is no value with its quality code, as ISD writes them."
        )
    values = pc.struct_field(parts, "value").cast(pa.float64()).to_numpy(zero_copy_only=False)
    has_failed = pc.is_in(pc.struct_field(parts, "quality"), pa.array(_ISD_FAILED))
    return np.where(has_failed.to_numpy(zero_copy_only=False) | (values == missing), np.nan, values)


def isd_records(file: TableFile, wanted: Wanted) -> Iterator[Records]:
    quantities = {
        column: wanted.quantity(name, file.uri, units, "point")
        for column, (name, _, units, _) in _ISD_FIELDS.items()
        if column in file.columns
    }
    for block in file.blocks():
        table = block.rows(np.flatnonzero(~_has(block, "REPORT_TYPE", "|".join(_ISD_SUMMARIES))))
        if len(table):
            values = {quantity: _isd_values(table, name) for name, quantity in quantities.items() if quantity}
            yield Records(*_noaa_rows(table), values, are_reports=True)


def ecad_records(file: TableFile, wanted: Wanted) -> Iterator[Records]:
    """The preamble names the station. Where it lies is only in ECA&D's stations.txt."""
    named = re.search(r"series of station (.+?) ?\(STAID", " ".join(file.notes))
    site = Site(name=named[1].replace(",", ", ") if named else "")
    quantities = wanted.quantities(
        [name for name in ("TX", "TN", "TG") if name in file.columns], file.uri, _TENTHS
    )
    for table in file.blocks():
        values = {}
        for quantity in quantities:
            is_valid = table.numbers(file.require(f"Q_{quantity.name_in_file}")) == 0
            values[quantity] = np.where(is_valid, table.numbers(quantity.name_in_file), np.nan)
        sites, station = stations_of(table, file.require("STAID", "SOUID"), {})
        yield Records(dict.fromkeys(sites, site), station, table.times(file.require("DATE")), values)
