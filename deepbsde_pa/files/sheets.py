"""The cells of a CSV file or of a workbook, as text, before any of them has a meaning."""

from __future__ import annotations

import csv
import io
from pathlib import Path
from typing import NamedTuple

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.text import read_bytes, read_text


class Row(NamedTuple):
    place: str
    """Such as `line 3`."""
    cells: list[str]


class Sheet(NamedTuple):
    rows: list[Row]
    """Those that are not empty."""
    delimiter: str = ""
    name: str = ""


def read_sheets(path: Path, encoding: str | None = None) -> list[Sheet]:
    """A workbook's sheets, or a text file's cells under each delimiter that it might use."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a locked workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        from deepbsde_pa.files.workbook import read_workbook

        sheets = read_workbook(data).items()
        return [
            Sheet([Row(f"row {n}", row) for n, row in rows], name=name) for name, rows in sheets
        ]
    text = read_text(path, encoding)
    return [Sheet(_split(text, delimiter), delimiter) for delimiter in ",;\t|，"]


def transposed(sheet: Sheet) -> Sheet:
    width = max((len(row.cells) for row in sheet.rows), default=0)
    padded = [row.cells + [""] * (width - len(row.cells)) for row in sheet.rows]
    columns = [Row(f"column {n}", [*c]) for n, c in enumerate(zip(*padded, strict=True), start=1)]
    return sheet._replace(rows=[column for column in columns if any(column.cells)])


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(f"line {reader.line_num}", [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return []
    return [row for row in rows if any(row.cells)]
