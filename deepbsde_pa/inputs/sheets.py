"""The cells of a CSV file or of a workbook, as text, before any of them has a meaning."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import NamedTuple

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.inputs.numerals import is_number

MAX_ROWS, MAX_COLUMNS = 2000, 256
_LONGEST_CELL = 256  # Only a remark is longer.


class Hidden(str):
    """A cell that a reader of the workbook does not see."""


class Row(NamedTuple):
    place: str
    """Such as `line 3`."""
    cells: list[str]


class Sheet(NamedTuple):
    rows: list[Row]
    """Those that are not empty."""
    delimiter: str = ""
    name: str = ""
    is_cut: bool = False
    """Whether it goes on past the limits."""

    @property
    def is_hidden(self) -> bool:
        return all(isinstance(c, Hidden) for row in self.rows for c in filter(None, row.cells))


def sheet_of(rows: Iterator[Row], delimiter: str = "", name: str = "") -> Sheet:
    """Takes no more of the rows than the limits allow."""
    taken = [*islice((row for row in rows if any(row.cells)), MAX_ROWS + 1)]
    is_cut = len(taken) > MAX_ROWS or any(any(row.cells[MAX_COLUMNS:]) for row in taken)
    for _, cells in taken:
        cells[:] = [c[:_LONGEST_CELL] if c[_LONGEST_CELL:] else c for c in cells[:MAX_COLUMNS]]
    return Sheet([row for row in taken if any(row.cells)], delimiter, name, is_cut)


def text_sheets(text: str) -> list[Sheet]:
    """A text's cells under each delimiter that it might use."""
    return [sheet_of(_lines(text, delimiter), delimiter) for delimiter in ",;\t|，"]


def transposed(sheet: Sheet) -> Sheet:
    columns = enumerate(zip_longest(*(row.cells for row in sheet.rows), fillvalue=""), start=1)
    return sheet._replace(rows=[Row(f"column {n}", [*cells]) for n, cells in columns if any(cells)])


def _lines(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            place = f"line {reader.line_num}"
            quoted = (line for cell in cells if "\n" in cell for line in cell.split("\n"))
            if any(sum(map(is_number, line.split(delimiter))) > 1 for line in quoted):
                raise InputError(f"{place}: a quotation mark before it is not closed on its line")
            yield Row(place, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: is not CSV: {error}") from None
