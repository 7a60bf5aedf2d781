"""Splits a text file or a spreadsheet into cells, a block of rows at a time."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any, TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.runtime import storage

Row: TypeAlias = tuple[int, list[str]]  # the line on which it ends, and its cells

MAX_LINE_CHARACTERS = 1 << 22
MAX_SPREADSHEET_BYTES = 400_000_000  # unpacked, since a sheet is held whole
HEAD_ROWS = 200
_BLOCK_CHARACTERS = 1 << 24
_MOST_LINES_IN_A_CELL = 100
_DELIMITERS = ";\t|,"  # on a tie the first wins: decimal commas are as regular as the delimiter
_SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read in Windows' Western code page, however late in a file they appear."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("heatcast-windows", _as_western)


@dataclass(frozen=True)
class Block:
    columns: list[pa.Array]  # of text
    lines: Array


@contextmanager
def open_bytes(uri: str) -> Iterator[IO[bytes]]:
    """A file's content, unpacked if it is gzipped."""
    try:
        with storage.filesystem(uri).open(uri, "rb") as file:
            is_gzipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield gzip.GzipFile(fileobj=file) if is_gzipped else file  # type: ignore[misc]
    except FileNotFoundError as error:
        raise UserError(f"No such file: {uri}. Check the path.") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{uri} is damaged or cut off: {error}. Fetch it again.") from error
    except OSError as error:
        raise UserError(f"Cannot read {uri}: {error}. Check the path and your access to it.") from error


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Western accents stand alone among ASCII letters. Whole words of other bytes are another script.
        if re.search(rb"[\x80-\xff]{4}", head):
            from charset_normalizer import from_bytes

            if guess := from_bytes(head.rpartition(b"\n")[0] or head).best():
                return guess.encoding
        return "cp1252"
    return "utf-8-sig"


@contextmanager
def _open_text(uri: str) -> Iterator[IO[str]]:
    with open_bytes(uri) as file:
        encoding = _encoding(file.read(1 << 16))
        file.seek(0)
        yield io.TextIOWrapper(file, encoding, errors="heatcast-windows")


def _block_of(rows: Sequence[Row], width: int, uri: str) -> Block:
    """Short rows are filled up. A long one is refused, since its cells may have slipped."""
    for line, cells in rows:
        if len(cells) > width and any(cell.strip() for cell in cells[width:]) and cells[0][:1] != "#":
            raise UserError(
                f"{uri}, line {line}: it has {len(cells)} cells, but the header has {width}. Put quotes round "
                "text or numbers that hold the delimiter, and give every column a name."
            )
    columns = [
        pa.array([cells[at] if at < len(cells) else "" for _, cells in rows], pa.string())
        for at in range(width)
    ]
    return Block(columns, np.array([line for line, _ in rows], dtype=np.int64))


class TextRows:
    """Delimited text."""

    def __init__(self, uri: str) -> None:
        self.uri = uri
        with _open_text(uri) as file:
            lines = list(islice(iter(lambda: self._next_line(file), ""), HEAD_ROWS))
        text = "".join(lines)
        stated = re.match(r'"?sep=(.)"?\s*$', lines[0], re.IGNORECASE) if lines else None
        self.delimiter = stated[1] if stated and stated[1] in _DELIMITERS else self._likeliest_delimiter(text)
        self.head = self._split(text, self.delimiter, 0, strict=False)

    def _next_line(self, file: IO[str]) -> str:
        line = file.readline(MAX_LINE_CHARACTERS)
        if len(line) == MAX_LINE_CHARACTERS:
            raise UserError(f"{self.uri} is no table: a line has over {MAX_LINE_CHARACTERS:,} characters.")
        return line

    def _likeliest_delimiter(self, text: str) -> str:
        def rows_of_one_width(delimiter: str) -> int:
            rows = self._split(text, delimiter, 0, strict=False)
            widths = Counter(len(cells) for _, cells in rows if len(cells) > 1 and cells[0][:1] != "#")
            return max(widths.values(), default=0)

        return max(_DELIMITERS, key=rows_of_one_width)

    def _split(self, text: str, delimiter: str, lines_before: int, *, strict: bool = True) -> list[Row]:
        reader = csv.reader(io.StringIO(text.replace("\0", "")), delimiter=delimiter, skipinitialspace=True)
        rows: list[Row] = []
        try:
            rows.extend((lines_before + reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            if strict:
                raise self._open_quote(rows[-1][0] + 1 if rows else lines_before + 1) from error
        # A quote that is never closed takes in all the lines after it.
        if strict and rows and rows[-1][1] and rows[-1][1][-1].endswith("\n") and text.count('"') % 2:
            raise self._open_quote(rows[-2][0] + 1 if len(rows) > 1 else lines_before + 1)
        return rows

    def _open_quote(self, line: int) -> UserError:
        return UserError(
            f'{self.uri}, line {line}: a quote (") opens and is never closed. Close or remove it.'
        )

    def blocks(self, after_line: int, width: int) -> Iterator[Block]:
        with _open_text(self.uri) as file:
            for _ in range(after_line):
                self._next_line(file)
            while text := self._next_text(file):
                lines = text.count("\n")
                yield self._regular(text, after_line, lines, width) or _block_of(
                    self._split(text, self.delimiter, after_line), width, self.uri
                )
                after_line += lines

    def _next_text(self, file: IO[str]) -> str:
        """Whole lines, which do not end inside quotes."""
        parts = [file.read(_BLOCK_CHARACTERS), self._next_line(file)]
        quotes = sum(part.count('"') for part in parts)
        while quotes % 2 and len(parts) < _MOST_LINES_IN_A_CELL:
            parts.append(self._next_line(file))
            quotes += parts[-1].count('"')
        text = "".join(parts).rstrip("\x1a")
        return text if not text or text.endswith("\n") else f"{text}\n"

    def _regular(self, text: str, lines_before: int, lines: int, width: int) -> Block | None:
        """Arrow's reader is ten times as fast as Python's, but needs each line to be one full row."""
        if "\0" in text or ' "' in text or text.count('"') % 2:
            return None
        names = [str(at) for at in range(width)]
        content = text.encode(errors="replace")
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(content),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
                arrow_csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != lines:
            return None
        return Block(
            [column.combine_chunks() for column in table.columns], lines_before + 1 + np.arange(lines)
        )


class SheetRows:
    """One sheet of a spreadsheet."""

    delimiter = ""

    def __init__(self, uri: str, values: list[list[Any]]) -> None:
        self.uri, self._values = uri, values
        self.head = self._rows(0, HEAD_ROWS)

    def _rows(self, first: int, count: int) -> list[Row]:
        def text(value: object) -> str:
            return str(int(value) if isinstance(value, float) and value.is_integer() else value)

        rows = enumerate(self._values[first : first + count], start=first + 1)
        return [(line, [text(value) for value in values]) for line, values in rows]

    def blocks(self, after_line: int, width: int) -> Iterator[Block]:
        count = max(1, 1_000_000 // width)
        for first in range(after_line, len(self._values), count):
            yield _block_of(self._rows(first, count), width, self.uri)


def _sheets(uri: str, file: IO[bytes]) -> list[SheetRows]:
    from python_calamine import CalamineError, CalamineWorkbook

    content = io.BytesIO(file.read(MAX_SPREADSHEET_BYTES + 1))
    try:
        size = content.getbuffer().nbytes
        if zipfile.is_zipfile(content):
            size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
        if size > MAX_SPREADSHEET_BYTES:
            raise UserError(f"{uri} unpacks to over {MAX_SPREADSHEET_BYTES / 1e6:g} MB. Save it as CSV.")
        content.seek(0)
        book = CalamineWorkbook.from_filelike(content)
        sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise UserError(f"Cannot open {uri} as a spreadsheet: {error}. Save it again, or as CSV.") from error
    return [SheetRows(uri, values) for values in sheets]


def open_rows(uri: str) -> Sequence[TextRows | SheetRows]:
    """The text of a file, or each of its sheets."""
    with open_bytes(uri) as file:
        is_spreadsheet = file.read(4) in _SPREADSHEET_MARKS
        file.seek(0)
        return _sheets(uri, file) if is_spreadsheet else [TextRows(uri)]
