"""The cells of an .xlsx workbook, as the text that a reader of it sees."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import range_boundaries

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.inputs.numerals import CURRENCY, is_number, numeral
from deepbsde_pa.inputs.sheets import MAX_COLUMNS, MAX_ROWS, Hidden, Row, Sheet, sheet_of

_MOST_UNPACKED_BYTES = 2**25
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^-\]]*)[^\]]*\]|\[[^\]]*\]|[_*].')
_SCALE = re.compile(r"(?i)\b(k|mn?|bn?|bps?|c|cents?|thousands?|millions?|billions?)\b|[¢‰]")


def read_workbook(data: bytes) -> list[Sheet]:
    try:
        stale = _examine(zipfile.ZipFile(io.BytesIO(data)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which we do not read.
            values = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [
                sheet_of(_rows(sheet, values[sheet.title], stale), name=sheet.title)
                for sheet in load_workbook(io.BytesIO(data)).worksheets
            ]
    except Exception as error:
        advice = "save it as an ordinary Excel workbook (.xlsx), or as CSV"
        raise InputError(f"cannot be read as a workbook: {error}; {advice}") from None


def _examine(archive: zipfile.ZipFile) -> bool:
    """Refuses what openpyxl cannot hold or read. Returns whether the formulas await calculation."""
    if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to over {_MOST_UNPACKED_BYTES // 2**20} MiB")
    text = b"".join(map(archive.read, archive.namelist()))
    if b"purl.oclc.org/ooxml/spreadsheetml" in text:
        raise ValueError("it is in the format Strict Open XML")
    merged = 0
    for cells in re.findall(rb"""mergeCell [^>]*?ref=["']([^"']+)""", text):
        left, top, right, bottom = range_boundaries(cells.decode())
        merged += (right - left + 1) * (bottom - top + 1)
    if merged > MAX_ROWS * MAX_COLUMNS:
        raise ValueError(f"it has {merged:,} merged cells")
    return bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", text))


def _rows(sheet: Any, values: Any, stale: bool) -> Iterator[Row]:
    """`sheet` has the formulas and the layout, and `values` what the formulas gave."""
    values.reset_dimensions()  # Some writers misstate them.
    stored = (cell for row in values.iter_rows() for cell in row if hasattr(cell, "row"))
    texts = {(c.row, c.column): _text(c, sheet.cell(c.row, c.column).value, stale) for c in stored}
    for merged in sheet.merged_cells.ranges:  # A number holds for all its cells; a title does not.
        if is_number(first := texts.get((merged.min_row, merged.min_col), "")):
            texts |= dict.fromkeys(merged.cells, first)
    spans = [span for span in sheet.column_dimensions.values() if span.hidden]
    rows: dict[int, list[str]] = {}
    for (row, column), text in sorted(item for item in texts.items() if item[1]):
        hidden = sheet.sheet_state != "visible" or sheet.row_dimensions[row].hidden
        hidden = hidden or any(span.min <= column <= span.max for span in spans)
        cells = rows.setdefault(row, [])
        cells += [""] * (min(column - 1, MAX_COLUMNS) - len(cells))
        cells.append(Hidden(text) if hidden else text)
    return (Row(f"row {number}", cells) for number, cells in rows.items())


def _text(cell: Any, formula: Any, stale: bool) -> str:
    """A formula that was never calculated stays a formula. Some writers store a 0 for it."""
    is_lacking = cell.value is None and cell.data_type != "str"  # Or it gave an empty text.
    value = formula if is_lacking or (stale and cell.value == 0) else cell.value
    if type(value) not in (int, float):
        return "" if value is None else str(getattr(value, "text", value)).strip()
    layout = cell.number_format.partition(";")[0]
    words, codes = "".join(map("".join, _LITERAL.findall(layout))), _LITERAL.sub("", layout)
    text = numeral(float(f"{value * 100:.15g}") if "%" in codes else value)
    # A format's own words say what the number means, unless its last comma scales it as well.
    is_scaled = re.search(r"[0#],+(?![0#])", codes)
    if _SCALE.search(words) and not is_scaled:
        return f"{text} {words.strip()}"
    unit = "%" if "%" in words + codes else "".join(re.findall("[kMGT]Wh", words)[:1])
    return f"{''.join(CURRENCY.findall(words + codes))}{text} {'' if is_scaled else unit}".strip()
