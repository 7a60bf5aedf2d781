"""Reads the tables that users bring, as people and spreadsheets really save them.

A table is delimited text in any usual encoding, gzipped or not, or a spreadsheet. Titles, notes, empty rows, a row
of units and a row of totals are set aside. Every cell stays text until it is asked for as a number or a time, so
an id keeps its leading zeros. An error names the line, the column and the value.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heatcast import table_values
from heatcast.arrays import Array
from heatcast.errors import UserError, suggestion
from heatcast.runtime import storage
from heatcast.table_rows import Block, Row, SheetRows, TextRows, open_rows
from heatcast.table_values import DateOrder, is_missing, readings

MAX_CELLS = 20_000_000  # of a table that is read whole
_UNITS_IN_NAME = re.compile(r"(?P<name>.*\S)\s*[(\[](?P<units>[^()\[\]]*)[)\]]")
_UNITS = re.compile(
    r"[(\[].*[)\]]|[°º℃℉%].{0,2}|deg\w*( ?\w+)?|[cfkm]|celsius|fahrenheit|kelvin|units?|utc|h?pa|[ymd/.\-]{8,10}"
    r"|k?m ?/ ?[sh]|m s-1|w/m2|w m-2|mm|kg|cm|km",
    re.IGNORECASE,
)
_NOT_DATA = r"(?i)^(```.*|#\s.*|(grand )?totals?:?|sum|summe|gesamt)$"
_SIMPLE_NUMBER = r"^-?[0-9]{1,15}(\.[0-9]{1,20})?$"
_ISO_TIME = r"^(1[7-9]|2[01])[0-9]{2}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2})?)?$"


def plain_name(name: str) -> str:
    """A column's name without case, accents, punctuation, or units in brackets: `Température (°C)` is `temperature`."""
    match = _UNITS_IN_NAME.fullmatch(name.strip())
    letters = unicodedata.normalize("NFKD", match["name"] if match else name).casefold()
    return "".join(letter for letter in letters if letter.isalnum())


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b")


def _header_position(rows: Sequence[Row], expected: Collection[str]) -> int:
    """The row with the most of the expected names. Without any, the first that names every column."""
    filled = [[cell for cell in cells if cell] for _, cells in rows]
    widths = Counter(len(cells) for cells in filled if cells and not cells[0].startswith(("#", "```")))
    usual_width = max(widths, key=lambda width: (widths[width], width), default=1)
    wide = [
        at for at, cells in enumerate(filled) if len(cells) >= max(1, min(2, usual_width), usual_width / 2)
    ]
    hits = {at: len(set(map(plain_name, filled[at])).intersection(expected)) for at in wide}
    if any(hits.values()):
        return max(wide, key=lambda at: (hits[at], len(filled[at])))

    def is_all_words(at: int) -> bool:
        return not any(map(readings, filled[at]))

    full = [
        at
        for at in wide
        if len(set(filled[at])) >= usual_width - (not rows[at][1][0]) and not filled[at][0].startswith("# ")
    ]
    # Notes above a narrow table can be as wide as it is. An empty row then sets them apart.
    after_notes = (
        at
        for at in full[1:10]
        if not filled[at - 1] and is_all_words(at) and at + 1 in full and not is_all_words(at + 1)
    )
    return next(after_notes, (full or wide or [0])[0])


class TableFile:
    """A table's header, and its rows a block at a time, for files that are too large to hold.

    Args:
        expected: Names that the header may hold, in any spelling. They tell it from titles, and choose the sheet.
        header: The names of the columns, for a file that has none.
    """

    def __init__(self, uri: str, expected: Collection[str] = (), header: Sequence[str] = ()) -> None:
        self.uri = storage.absolute(uri)
        wanted = {plain_name(name) for name in expected}
        self._rows = self._sheet_with(wanted)
        head = [(line, [_tidy(cell) for cell in cells]) for line, cells in self._rows.head]
        head = [(0, list(header)), *head] if header else head
        at = 0 if header else _header_position(head, wanted)
        self._header_line, self._header = head[at]
        self.notes = [self._rows.delimiter.join(cells) for _, cells in head[:at] if any(cells)]
        self._positions = self._name_columns()
        self.columns = tuple(self._positions)
        matches = {name: _UNITS_IN_NAME.fullmatch(name) for name in self.columns}
        self.units = {name: match["units"] for name, match in matches.items() if match}
        self._sample = [cells for _, cells in head[at + 1 :]]
        if self._sample and self._is_row_of_units(self._sample[0]):
            self._header_line, cells = head[at + 1]
            below = {name: cells[at].strip("()[]") for name, at in self._positions.items() if at < len(cells)}
            self.units |= {name: units for name, units in below.items() if not is_missing(units)}
        self._date_orders: dict[str, DateOrder | None] = {}

    def _sheet_with(self, wanted: set[str]) -> TextRows | SheetRows:
        sheets = [
            sheet for sheet in open_rows(self.uri) if any(any(map(_tidy, row)) for _, row in sheet.head)
        ]
        if not sheets:
            raise UserError(f"{self.uri} is empty. Save the table again.")
        if len(sheets) == 1:
            return sheets[0]
        return max(
            sheets, key=lambda sheet: max(len(wanted & set(map(plain_name, row))) for _, row in sheet.head)
        )

    def _name_columns(self) -> dict[str, int]:
        names = [name.lstrip("# ") if at == 0 else name for at, name in enumerate(self._header)]
        repeated = [name for name, count in Counter(filter(None, names)).items() if count > 1]
        if repeated:
            raise UserError(
                f"{self.uri}, line {self._header_line}: two columns are named '{repeated[0][:80]}'. Rename one."
            )
        return {name: at for at, name in enumerate(names) if name}

    @staticmethod
    def _is_row_of_units(cells: Sequence[str]) -> bool:
        stated = [cell for cell in cells if not is_missing(cell)]
        if not stated:  # dashes alone, for columns that have no units
            return True
        is_units = [bool(_UNITS.fullmatch(cell)) for cell in stated]
        return not any(map(readings, stated)) and sum(is_units) > len(stated) / 2

    def find(self, *spellings: str) -> str | None:
        """The column with the first of these names that the table has, whatever its case and punctuation."""
        exact = (spelling for spelling in spellings[:1] if spelling in self._positions)
        alike = (self._by_plain_name.get(plain_name(spelling)) for spelling in spellings)
        return next(exact, None) or next(filter(None, alike), None)

    @cached_property
    def _by_plain_name(self) -> dict[str, str]:
        return {plain_name(name): name for name in reversed(self.columns)}

    def require(self, *spellings: str) -> str:
        if column := self.find(*spellings):
            return column
        shown = [name[:40] for name in self.columns[:30]]
        raise UserError(f"{self.uri} has no column '{spellings[0]}'. {suggestion(spellings[0], shown)}")

    @cached_property
    def decimal_mark(self) -> str | None:
        """That of the first rows. Where they do not show it, semicolons go with commas."""
        marks = table_values.decimal_marks({cell for cells in self._sample for cell in cells[:100]})
        if len(marks) == 1:
            return marks.pop()
        return None if marks else {";": ",", ",": ".", "": "."}.get(self._rows.delimiter)

    def date_order(self, column: str) -> DateOrder | None:
        """The order that the column's first telling date proves, however far down it is."""
        if column not in self._date_orders:
            texts = (text for block in self.blocks() for text in block.distinct(column)[0])
            self._date_orders[column] = next(filter(None, map(table_values.date_order, texts)), None)
        return self._date_orders[column]

    def blocks(self) -> Iterator["Table"]:
        for block in self._rows.blocks(self._header_line, len(self._header)):
            if len(table := self._data_rows(block)):
                yield table

    def _data_rows(self, block: Block) -> "Table":
        """Without empty rows, comments, totals, and the header where joined files repeat it."""
        cells = {name: pc.utf8_trim_whitespace(block.columns[at]) for name, at in self._positions.items()}
        if not cells:
            return Table(self, cells, block.lines[:0])
        first_name, first = next(iter(cells.items()))
        is_other = pc.or_(pc.match_substring_regex(first, _NOT_DATA), pc.equal(first, first_name))
        if pc.any(pc.equal(first, "")).as_py():
            is_other = pc.or_(is_other, reduce(pc.and_, (pc.equal(column, "") for column in cells.values())))
        if not pc.any(is_other).as_py():
            return Table(self, cells, block.lines)
        is_data = pc.invert(is_other)
        kept = {name: column.filter(is_data) for name, column in cells.items()}
        return Table(self, kept, block.lines[is_data.to_numpy(zero_copy_only=False)])

    def read(self) -> "Table":
        blocks, rows = [], 0
        for block in self.blocks():
            blocks.append(block)
            rows += len(block)
            if rows * len(self.columns) > MAX_CELLS:
                raise UserError(f"{self.uri} has over {MAX_CELLS:,} cells, the limit for such a table.")
        if not blocks:
            raise UserError(f"{self.uri} has no rows below its header. Save the table again.")
        cells = {name: pa.concat_arrays([block.cells[name] for block in blocks]) for name in self.columns}
        return Table(self, cells, np.concatenate([block.lines for block in blocks]))


@dataclass(frozen=True)
class Table:
    """Rows of a table. Columns go by their names in the file, which `find` and `require` give."""

    file: TableFile
    cells: dict[str, pa.Array]
    lines: Array  # of each row in the file, from 1

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.file.columns

    def find(self, *spellings: str) -> str | None:
        return self.file.find(*spellings)

    def require(self, *spellings: str) -> str:
        return self.file.require(*spellings)

    def rows(self, positions: Array) -> "Table":
        cells = {name: column.take(positions) for name, column in self.cells.items()}
        return Table(self.file, cells, self.lines[positions])

    def error(self, column: str, row: int, problem: str) -> UserError:
        """To raise for a cell. The problem continues a sentence about its value, as "is no district." does."""
        value = self.cells[column][int(row)].as_py()
        cell = f"'{value[:80]}'" if value else "the empty cell"
        return UserError(f"{self.file.uri}, line {self.lines[row]}: {cell} in column '{column}' {problem}")

    def distinct(self, column: str) -> tuple[list[str], Array]:
        """A column's different texts, and which of them each row has."""
        encoded = self.cells[column].dictionary_encode()
        return [_tidy(text) for text in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()

    def text(self, column: str) -> list[str]:
        texts, codes = self.distinct(column)
        return [texts[code] for code in codes]

    def _converted(
        self, column: str, simple: str, kind: pa.DataType, convert: Callable[[str], object]
    ) -> Array:
        """Arrow converts the texts that match `simple`, and `convert` each other one, once."""
        encoded = self.cells[column].dictionary_encode()
        texts, codes = encoded.dictionary, encoded.indices.to_numpy()
        try:
            values = pc.if_else(pc.match_substring_regex(texts, simple), texts, None).cast(kind)
        except pa.ArrowInvalid:  # such as 30 February, which `convert` will name
            values = pa.nulls(len(texts), kind)
        result = values.to_numpy(zero_copy_only=False, writable=True)
        for at in np.flatnonzero(values.is_null().to_numpy(zero_copy_only=False)):
            text = _tidy(texts[at].as_py())
            try:
                if not is_missing(text):
                    result[at] = convert(text)
            except ValueError as error:
                raise self.error(column, int(np.argmax(codes == at)), str(error)) from error
        return np.asarray(result[codes])

    def numbers(self, column: str, within: tuple[float, float] | None = None) -> Array:
        """As float64, with NaN for an empty cell or NA.

        Args:
            within: The least and the most that a value may be. This also settles whether 1,234 has decimals.
        """
        low, high = within or (-np.inf, np.inf)

        def convert(text: str) -> float:
            numbers = readings(text)
            if not numbers:
                raise ValueError("is no number. Correct it, or leave the cell empty.")
            possible = {mark: value for mark, value in numbers.items() if low <= value <= high} or numbers
            if len(set(possible.values())) == 1:
                return next(iter(possible.values()))
            if self.file.decimal_mark is None:
                raise ValueError("could have decimals or thousands. Write it without a mark for thousands.")
            return possible[self.file.decimal_mark]

        simple = _SIMPLE_NUMBER if self.file.decimal_mark == "." else r"^-?[0-9]{1,15}$"
        values = self._converted(column, simple, pa.float64(), convert)
        if (is_outside := (values < low) | (values > high)).any():
            raise self.error(column, int(is_outside.argmax()), f"is not between {low:g} and {high:g}.")
        return values

    def times(self, column: str, order: DateOrder | None = None, *, as_written: bool = False) -> Array:
        """As datetime64[s], with NaT for an empty cell.

        Args:
            order: That of dates such as 01/02/2024. Without it, some date of the column must prove it.
            as_written: Keep the clock's time where a cell gives its offset, instead of turning it into UTC.
        """

        def convert(text: str) -> np.datetime64:
            is_open = order is None and table_values.needs_date_order(text)
            try:
                time, offset = table_values.moment(text, self.file.date_order(column) if is_open else order)
            except UserError:
                raise
            except ValueError as error:
                raise ValueError(f"{error}. Write dates as in 2024-01-31 or 2024-01-31 12:00.") from error
            return np.datetime64(time if as_written else time - offset, "s")

        return self._converted(column, _ISO_TIME, pa.timestamp("s"), convert)


def read_table(uri: str, expected: Collection[str] = ()) -> Table:
    """A whole table. `expected` are names that its header may hold, which tell it from the titles above it."""
    return TableFile(uri, expected).read()
