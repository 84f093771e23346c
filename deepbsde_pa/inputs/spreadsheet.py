"""The records of a table in a CSV file or a workbook, with their numbers spelled plainly."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import Validated
from deepbsde_pa.inputs.commas import rejoined
from deepbsde_pa.inputs.layout import REMARK, Table, find_table, refuse_unclear_header
from deepbsde_pa.inputs.numerals import CURRENCY, number_and_unit, readings, unmarked
from deepbsde_pa.inputs.sheets import MAX_COLUMNS, MAX_ROWS, Hidden, Sheet, text_sheets
from deepbsde_pa.inputs.units import is_percent, refuse_unclear_units
from deepbsde_pa.text import read_bytes, read_text

_LABELS = "name", "period"
_MISSING = re.compile(r"(?i)[#<]?n[./]? ?[ad][.>]?|nan|null|none|missing|tb[acd]|[-–—.…?]*")
_TOTAL = re.compile(
    r"(?i)(grand |sub-?|weighted )?(totals?|sum|all|overall|average|avg|mean)\b(?! other).*"
)
MOST_ROUNDING = 0.02  # Of a sum.

Records = dict[str, dict[str, str]]
"""Each row's keys, by its place in the file."""


def read_sheets(path: Path, encoding: str | None = None, name: str | None = None) -> list[Sheet]:
    """Those that may hold a table: all, or the one of this `name`."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a locked workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        from deepbsde_pa.inputs.workbook import read_workbook

        sheets = read_workbook(data)
    else:
        sheets = text_sheets(read_text(path, encoding))
    if named := [sheet for sheet in sheets if name is None or sheet.name.lower() == name.lower()]:
        return named
    names = ", ".join(filter(None, (sheet.name for sheet in sheets))) or "none"
    raise InputError(f"has no sheet {name!r}; its sheets are: {names}")


def table_in(sheets: list[Sheet], keys: list[str], advice: str = "keep one") -> Table:
    """The one table with these keys. `advice` is for when several sheets have one."""
    tables = [table for sheet in sheets if (table := find_table(sheet, keys))]
    tables = [table for table in tables if not table.sheet.is_hidden] or tables
    if tables[1:] and tables[0].sheet.name:
        names = " and ".join(table.sheet.name for table in tables)
        raise InputError(f"the sheets {names} all hold such a table; {advice}")
    table = max(tables, key=lambda table: table.known, default=None)
    if any(sheet.is_cut for sheet in ([table.sheet] if table else sheets)):
        raise InputError(f"is past the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS} columns")
    if not table:
        raise InputError(f"has no header row with keys such as {keys[0]} and {keys[1]}")
    refuse_unclear_header(table)
    return table._replace(rows=rejoined(table))


def records_of(table: Table) -> Records:
    """Without remarks, and without cells that are empty or say that they are."""
    records = {}
    for place, cells in table.rows:
        pairs = zip_longest(table.header.cells, cells, fillvalue="")
        records[place] = record = {key: cell for key, cell in pairs if cell and key != REMARK}
        for key in record.keys() - {*_LABELS, "obligation"}:  # No obligation is not the default.
            if _MISSING.fullmatch(unmarked(record[key])):
                del record[key]
        if "" in record:
            raise InputError(f"{place}: {record['']!r} stands in a column with no header")
        if "name" not in record and _TOTAL.fullmatch(cells[0]):  # In a column of remarks.
            record["name"] = cells[0]
    return records


def hidden(records: Records) -> str:
    """Names the numbers that a reader of the workbook does not see, if there are any."""
    cells = [
        f"{place}, {key}"
        for place, record in records.items()
        for key, cell in record.items()
        if key not in _LABELS and isinstance(cell, Hidden)
    ]
    more = f", and {len(cells) - 1} more" * (len(cells) > 1)
    return f"{cells[0]}{more}: hidden, or filtered out, in the workbook" if cells else ""


def respelled(
    table: Table, records: Records, fractions: Collection[str], beside: str = ""
) -> Records:
    """With plain numbers. Only `fractions` may be in percent, and units must fit `beside`."""
    cells = [(k, c) for record in records.values() for k, c in record.items() if k not in _LABELS]
    headed = zip(table.header.cells, table.units, strict=True)
    units = {key: unit for key, unit in headed if key not in (REMARK, *_LABELS)}
    own = {(key, " ".join([*CURRENCY.findall(c), number_and_unit(c)[1]])) for key, c in cells}
    refuse_unclear_units(table.header.place, [*units.items(), *sorted(own), ("", beside)])
    marks = {mark for _, cell in cells if len(found := readings(cell)) == 1 for mark in found}

    def plain(place: str, key: str, cell: str) -> str:
        where, values = f"{place}, {key}", readings(cell)
        if key == "name":
            return unicodedata.normalize("NFC", cell)
        if cell.startswith("="):
            raise InputError(
                f"{where}: the formula {cell:.40} has not been calculated; open the file in a "
                "spreadsheet program and save it, or write the number"
            )
        if key in _LABELS or not values:
            return cell  # The record's own checks name the key.
        # Where commas part the cells, points are the custom, unless this file departs from it.
        custom = table.sheet.delimiter == "," and not (marks and "," in cell)
        mark = next(iter(marks)) if len(marks) == 1 else "." * custom
        if len({*values.values()}) > 1 and not mark:
            raise InputError(
                f"{where}: {cell} could have a decimal mark or a thousands separator; "
                "write it with no separator, or with another number of decimals"
            )
        value = values.get(mark, next(iter(values.values())))
        percent = is_percent(f"{number_and_unit(cell)[1]} {units[key]}")
        if percent and key not in fractions:
            raise InputError(f"{where}: {cell} is in percent, but of what? Write the amount itself")
        return f"{value.scaleb(-2) if percent else value:f}"

    return {
        place: {key: plain(place, key, cell) for key, cell in r.items()}
        for place, r in records.items()
    }


def amounts(records: Records, key: str) -> dict[str, Decimal]:
    """The numbers in one column of respelled records."""
    found = {place: readings(record.get(key, "")) for place, record in records.items()}
    return {place: values["."] for place, values in found.items() if "." in values}


def totals(records: Records, key: str) -> set[str]:
    """The places of the rows that are called totals or means, and whose `key` bears that out.

    It is empty, or else the sum or the mean of all other rows, or of those since the last total.
    """
    values, found = amounts(records, key), set[str]()
    tallies = {p: np.array([value, rounding(value), 1], float) for p, value in values.items()}
    called = {place for place, r in records.items() if _TOTAL.fullmatch(r.get("name", ""))}
    rest, run = sum((tallies[p] for p in tallies if p not in called), np.zeros(3)), np.zeros(3)
    for place in records:
        own = tallies.get(place, np.zeros(3))
        if place in called and (key not in records[place] or _sums_up(own, rest, run)):
            found.add(place)
            run = np.zeros(3)
        else:
            run, rest = run + own, rest + own * (place in called)
    return found


def _sums_up(own: np.ndarray, *tallies: np.ndarray) -> bool:
    """Each array holds the sum of some numbers, that of their roundings, and their count."""
    return any(
        abs(own[0] - total / parts) < min(own[1] + error / parts, MOST_ROUNDING * abs(own[0]))
        for total, error, count in tallies
        for parts in ((1, count) if count else ())
    )


def rounding(value: Decimal) -> Decimal:
    """Half of its last digit, where a computer's own digits end at the ninth."""
    return Decimal("0.5").scaleb(max(int(value.as_tuple().exponent), value.adjusted() - 9))


def refuse_faults(records: Records, kind: type[Validated]) -> None:
    faults = []
    for place, record in records.items():
        try:
            kind.of(record)
        except InputError as error:
            faults += [f"{place}, {line}" for line in str(error).splitlines()]
    if faults:
        raise InputError("\n".join(faults))
