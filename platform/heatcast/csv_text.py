"""CSV in which a user's text stays text when a spreadsheet opens it."""

import io
import re
from collections.abc import Sequence

import pandas as pd

_FORMULA = re.compile(r"'*(?!-[0-9.]+$)[=+\-@\t\r]")


def _guarded(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _unguarded(value: str) -> str:
    return value[1:] if value.startswith("'") and _FORMULA.match(value) else value


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Text that would run as a formula gets an apostrophe in front."""
    text = {
        name: column.map(_guarded)
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    return str(table.assign(**text).to_csv(index=False, float_format="%.8g", lineterminator="\r\n")).encode()


def read_csv(content: bytes, text_columns: Sequence[str]) -> pd.DataFrame:
    """The inverse of `csv_bytes`."""
    table = pd.read_csv(
        io.BytesIO(content), dtype=dict.fromkeys(text_columns, object), keep_default_na=False, na_values=[""]
    )
    return table.assign(
        **{name: table[name].map(_unguarded, na_action="ignore").astype(object) for name in text_columns}
    )
