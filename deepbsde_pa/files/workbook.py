"""The cells of an .xlsx workbook, as the text that a reader of it sees."""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.files.numerals import currencies, looks_like_number

_MOST_UNPACKED_BYTES, _MOST_ROWS, _MOST_COLUMNS = 2**25, 2000, 256
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^-\]]*)[^\]]*\]|\[[^\]]*\]|[_*].')
_SCALE = re.compile(r"(?i)\b(k|mn?|bn?|bps?|c|cents?|thousands?|millions?|billions?)\b|[¢‰]")


def read_workbook(data: bytes) -> dict[str, list[tuple[int, list[str]]]]:
    """By each visible sheet's name, the number and the cells of each row that is not empty."""
    try:
        stale = _examine(zipfile.ZipFile(io.BytesIO(data)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions, which we do not read.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False)
            )
        return {
            sheet.title: _rows(sheet, formulas[sheet.title], stale)
            for sheet in values.worksheets
            if sheet.sheet_state == "visible"
        }
    except Exception as error:
        raise InputError(f"is not an .xlsx workbook that can be read: {error}") from None


def _examine(archive: zipfile.ZipFile) -> bool:
    """Refuses what would not fit in memory. Returns whether the formulas await calculation."""
    if sum(part.file_size for part in archive.infolist()) > _MOST_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to over {_MOST_UNPACKED_BYTES // 2**20} MiB")
    text = b"".join(map(archive.read, archive.namelist()))
    merged = 0
    for cells in re.findall(rb"""mergeCell [^>]*?ref=["']([^"']+)""", text):
        left, top, right, bottom = range_boundaries(cells.decode())
        merged += (right - left + 1) * (bottom - top + 1)
    if merged > _MOST_ROWS * _MOST_COLUMNS:
        raise ValueError(f"it has {merged:,} merged cells")
    return bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", text))


def _rows(values: Any, formulas: Any, stale: bool) -> list[tuple[int, list[str]]]:
    height, width = min(values.max_row, _MOST_ROWS), min(values.max_column, _MOST_COLUMNS)
    cells = [
        [_text(values.cell(r, c), formulas.cell(r, c).value, stale) for c in range(1, width + 1)]
        for r in range(1, height + 1)
    ]
    for merged in values.merged_cells.ranges:  # A number holds for all its cells; a title does not.
        rows = range(merged.min_row - 1, min(merged.max_row, height))
        places = [*itertools.product(rows, range(merged.min_col - 1, min(merged.max_col, width)))]
        for r, c in places[1:]:
            first = cells[places[0][0]][places[0][1]]
            cells[r][c] = first * looks_like_number(first)
    return [(number, row) for number, row in enumerate(cells, start=1) if any(row)]


def _text(cell: Any, formula: Any, stale: bool) -> str:
    """A formula that was never calculated stays a formula. Some writers store a 0 for it."""
    value = formula if cell.value is None or (stale and cell.value == 0) else cell.value
    if type(value) not in (int, float):
        return "" if value is None else str(getattr(value, "text", value)).strip()
    layout = cell.number_format.partition(";")[0]
    words, codes = "".join(map("".join, _LITERAL.findall(layout))), _LITERAL.sub("", layout)
    text = f"{value * 100:.15g}" if "%" in codes else repr(value)
    # With an exponent, 1.250 cannot be taken for a thousand and a quarter.
    text += "e0" * (len(text.partition(".")[2]) == 3 and "e" not in text)
    # A format's own words say what the number means, unless its last comma scales it as well.
    if _SCALE.search(words) and not re.search(r"[0#],+(?![0#])", codes):
        return f"{text} {words.strip()}"
    return "".join(currencies([words, codes])) + text + "%" * ("%" in words + codes)
