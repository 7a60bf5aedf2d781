"""Tables as people save them give the clean one's result, or a message that names the cell."""

import datetime
import gzip
import random

import numpy as np
import openpyxl
import pytest

from heatcast import table_rows
from heatcast.errors import UserError
from heatcast.tables import TableFile, read_table

CLEAN = "id,name,date,tmax\n01,Orléans,2015-07-01,38.5\n2A,Ajaccio,2015-07-13,-1.25\n03,NA,2015-07-02,\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def with_dates(*dates):
    text = SEMICOLONS
    for clean, other in zip(("2015-07-01", "2015-07-13", "2015-07-02"), dates, strict=True):
        text = text.replace(clean, other)
    return text


SAVED = {
    "clean": CLEAN,
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("38.5", '"38,5"').replace("-1.25", '"\u22121,25"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", ", ").replace("Ajaccio", '"Ajaccio"'),
    "title": f"Heat, July 2015;;;\nExported;today\n\n{SEMICOLONS}",
    "told the delimiter": f"sep=;\n{SEMICOLONS}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "units and totals": CLEAN.replace("tmax\n", "tmax\n,,,°C\n") + "Total,,,37.25\n",
    "no units": CLEAN.replace("tmax\n", "tmax\n,,-,-\n"),
    "joined files": CLEAN.replace("\n03", "\nid,name,date,tmax\n03"),
    "other names": CLEAN.replace("id,name,date,tmax", "ID, Name ,DATE,T_max (°C)"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "Windows": SEMICOLONS.replace("\n", ";\r\n").encode("cp1252"),
    "marked": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "day first": with_dates("01/07/2015", "13/07/2015", "02/07/2015"),
    "month first": with_dates("7/1/2015", "7/13/2015 12:00 AM", "7/2/2015"),
    "dots": with_dates("01.07.2015", "13.07.2015", "2.7.2015"),
    "named months": with_dates("1 Jul 2015", "July 13, 2015", "Thu, 02-Jul-2015"),
    "digits": with_dates("20150701", "2015071300", "42187"),
    "offsets": with_dates("2015-07-01T02:00+02:00", "2015-07-12 24:00", "2015/07/02 00:00:00Z"),
}


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def assert_is_the_clean_one(table):
    assert table.text(table.require("id")) == ["01", "2A", "03"]
    assert table.text(table.require("name")) == ["Orléans", "Ajaccio", "NA"]
    dates = np.array(["2015-07-01", "2015-07-13", "2015-07-02"], "M8[s]")
    np.testing.assert_array_equal(table.times(table.require("date")), dates)
    np.testing.assert_array_equal(table.numbers(table.require("tmax")), [38.5, -1.25, np.nan])


@pytest.mark.parametrize("expected", [(), ("id", "date")])
@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it(tmp_path, form, expected):
    assert_is_the_clean_one(read_table(saved(tmp_path, SAVED[form]), expected))


def test_a_spreadsheet_gives_the_sheet_with_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    for row in (
        ["Heat in July"],
        [],
        ["id", "name", "date", "tmax"],
        ["01", "Orléans", datetime.date(2015, 7, 1), 38.5],
        ["2A", "Ajaccio", datetime.datetime(2015, 7, 13), "-1,25"],
        ["03", "NA", "02.07.2015", None],
    ):
        sheet.append(row)
    book.save(tmp_path / "table.xlsx")
    table = read_table(str(tmp_path / "table.xlsx"), ["id"])
    assert_is_the_clean_one(table)
    assert table.lines.tolist() == [4, 5, 6]


def test_notes_as_wide_as_the_table_are_set_aside(tmp_path):
    table = read_table(saved(tmp_path, "Source;Météo\nYear;2024\n\ncode;tx\n01;35\n02;33,5\n"))
    assert table.columns == ("code", "tx")
    assert table.numbers("tx").tolist() == [35, 33.5]


def test_bounds_or_other_cells_settle_a_mark(tmp_path):
    table = read_table(saved(tmp_path, "lat\tpeople\n48,857\t2,161\n"))
    assert table.numbers("lat", within=(-90, 90)).tolist() == [48.857]
    with pytest.raises(
        UserError, match=r"line 2: '2,161' in column 'people' could have decimals or thousands"
    ):
        table.numbers("people")
    assert read_table(saved(tmp_path, "lat;people\n48,85;2.161\n")).numbers("people").tolist() == [2161]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("38.5", "about 38"), "line 2: 'about 38' in column 'tmax' is no number"),
        (CLEAN.replace("38.5", "inf"), "line 2: 'inf' in column 'tmax' is no number"),
        (CLEAN.replace("-1.25", "-1,25"), "line 3: it has 5 cells, but the header has 4"),
        (CLEAN.replace("Ajaccio", '"Ajaccio'), "line 3: a quote"),
        (CLEAN.replace("07-13", "02-30"), "line 3: '2015-02-30' in column 'date' is no date"),
        (with_dates("01/07/2015", "03/07/2015", "02/07/2015"), "line 2: .* the day or the month first"),
        (with_dates("14/07/2015", "07/13/2015", "02/07/2015"), "line 3: .* no date with the day first"),
        (with_dates("01/07/15", "13/07/15", "02/07/15"), "a year of two digits"),
        (CLEAN.replace("tmax", "tmx"), "no column 'tmax'. Did you mean 'tmx'"),
        ("id,date,tmax\n", "no rows below its header"),
        ("\n", "is empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut off"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    def read():
        table = read_table(saved(tmp_path, content), ["id"])
        return table.times("date"), table.numbers(table.require("tmax"))

    with pytest.raises(UserError, match=message):
        read()


def test_blocks_keep_their_lines_and_share_the_order_of_dates(tmp_path, monkeypatch):
    monkeypatch.setattr(table_rows, "_BLOCK_CHARACTERS", 30)
    rows = [f'{day}/1/2020,"two\nlines"' if day == 3 else f"{day}/1/2020,one" for day in range(1, 15)]
    blocks = list(TableFile(saved(tmp_path, "\n".join(["date,note", *rows]))).blocks())
    assert len(blocks) > 3
    assert np.concatenate([block.lines for block in blocks]).tolist() == [2, 3, *range(5, 17)]
    times = np.concatenate([block.times("date") for block in blocks])
    np.testing.assert_array_equal(times, np.datetime64("2020-01-01") + np.arange(14))


def test_damaged_tables_are_read_or_refused_and_never_crash(tmp_path):
    generator, refused = random.Random(0), 0
    for _ in range(600):
        content = generator.choice(list(SAVED.values()))
        content = bytearray(content if isinstance(content, bytes) else content.encode())
        for _ in range(generator.randint(1, 4)):
            at = generator.randrange(len(content))
            content[at : at + generator.randint(0, 3)] = generator.choices(b'\0\n\r",;.-/:9e#\xff\xd8 ', k=2)
        try:
            table = read_table(saved(tmp_path, bytes(content)), ["id"])
            assert len(table.times(table.require("date"))) == len(table.numbers(table.require("tmax")))
        except UserError:
            refused += 1
    assert 100 < refused < 590
