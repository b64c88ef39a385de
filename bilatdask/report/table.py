"""Tables as CSV that a spreadsheet opens without running any of it."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bilatdask.report.targets import put_file

Row = Mapping[str, Any]

# Where a cell can start: also after a semicolon or tab, on which some spreadsheets split.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def columns_of(rows: Iterable[Row]) -> list[str]:
    """Every key of the rows, in order of first appearance."""
    return list(dict.fromkeys(key for row in rows for key in row))


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))


def printable(text: Any) -> str:
    """Text that UTF-8 can hold: a file's name may have bytes that are no characters."""
    return str(text).encode(errors="backslashreplace").decode().replace("\0", "\\0")


def csv_text(rows: Iterable[Row], columns: Sequence[str] | None = None) -> str:
    """Rows with a header. Numbers keep every digit, and a missing value is an empty cell.

    Text that a spreadsheet would take for a formula gets an apostrophe before it.

    >>> csv_text([{"name": "=1+1.png", "snr": -3.5}]).splitlines()
    ['name,snr', "'=1+1.png,-3.5"]
    """
    if columns is None:
        rows = list(rows)
        columns = columns_of(rows)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(key)) for key in columns] for row in rows)
    return text.getvalue()


def write_csv(
    path: str | os.PathLike, rows: Iterable[Row], columns: Sequence[str] | None = None
) -> None:
    """Store `csv_text` in UTF-8, whole or not at all, on a disk or at an fsspec address."""
    put_file(path, csv_text(rows, columns).encode())


def _cell(value: Any) -> Any:
    if is_missing(value):
        return ""
    if isinstance(value, int | float | np.number | np.bool_):
        return value
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    return _FORMULA.sub(r"\1'", printable(value))
