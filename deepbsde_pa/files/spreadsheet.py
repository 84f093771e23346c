"""Tables from a CSV file or a workbook, and that of the populations."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Iterable
from decimal import Decimal, InvalidOperation
from itertools import zip_longest
from pathlib import Path

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import Validated
from deepbsde_pa.files.layout import REMARK, Table, find_table, refuse_shifted_rows
from deepbsde_pa.files.numerals import decimal_marks, plain_number
from deepbsde_pa.files.sheets import read_sheets
from deepbsde_pa.files.units import is_percent, refuse_unclear_units
from deepbsde_pa.rec.records import Population
from deepbsde_pa.text import blaming

TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|all|average|mean)( of)?( \w+)?:?")
_MOST_DIGITS = 300  # Of an exponent.
_MOST_ROUNDING = Decimal("0.02")  # In the sum of the shares.

Records = dict[str, dict[str, str]]
"""Each row's keys, by its place in the file."""


def read_populations(
    path: Path, encoding: str | None = None, sheet: str | None = None
) -> list[dict[str, str]]:
    """Each population's keys, with numbers respelled plainly. Empty cells take defaults."""
    with blaming(path):
        table = read_table(path, Population.model_fields, "populations", encoding, sheet)
        records = _without_totals(respelled(table, records_of(table)))
        if not records:
            raise InputError(f"{table.header.place}: no population follows this header")
        if wrong := [*faults(records)]:
            raise InputError("\n".join(wrong))
    return _with_whole_shares([*records.values()], path)


def read_table(
    path: Path,
    keys: Collection[str],
    noun: str,
    encoding: str | None = None,
    name: str | None = None,
) -> Table:
    """The one table of `noun` in a file, or in its sheet of this `name`."""
    sheets = read_sheets(path, encoding)
    if name is not None:
        names = ", ".join(filter(None, (sheet.name for sheet in sheets))) or "none"
        if not (sheets := [sheet for sheet in sheets if sheet.name.lower() == name.lower()]):
            raise InputError(f"has no sheet {name!r}; its sheets are: {names}")
    is_firms = noun == "populations"
    if not (tables := [table for sheet in sheets if (table := find_table(sheet, keys))]):
        usual = "share and volatility" if is_firms else " and ".join([*keys][:2])
        raise InputError(f"has no header row with keys such as {usual}")
    if tables[1:] and tables[0].sheet.name:
        advice = f'write populations = {{ file = "{path.name}", sheet = "NAME" }}'
        raise InputError(
            f"the sheets {' and '.join(table.sheet.name for table in tables)} all hold {noun}; "
            + (advice if is_firms else "keep one")
        )
    table = max(tables, key=lambda table: table.known)
    own = [key for key in table.header.cells if key and key != REMARK]
    if twice := {key for key in own if own.count(key) > 1}:
        raise InputError(f"{table.header.place}: {', '.join(twice)} is given twice")
    refuse_shifted_rows(table)
    return table


def records_of(table: Table) -> Records:
    records = {}
    for place, cells in table.rows:
        pairs = zip_longest(table.header.cells, cells, fillvalue="")
        records[place] = record = {key: cell for key, cell in pairs if cell and key != REMARK}
        if "" in record:
            raise InputError(f"{place}: {record['']!r} stands in a column with no header")
        if "name" not in record and TOTAL.fullmatch(cells[0]):  # In an index's column.
            record["name"] = cells[0]
    return records


def respelled(table: Table, records: Records, beside: str = "") -> Records:
    """With plain numbers. `beside` names units that the table's must agree with."""
    cells = [cell for record in records.values() for key, cell in record.items() if key != "name"]
    pairs = zip(table.header.cells, table.units, strict=True)
    units = {key: unit for key, unit in pairs if key not in (REMARK, "name")}
    refuse_unclear_units(table.header.place, units, cells, beside)
    marks = decimal_marks(cells)

    def number(place: str, key: str, cell: str) -> str:
        # Where commas part the cells, points are the custom, unless this file departs from it.
        custom = table.sheet.delimiter == "," and not (marks and "," in cell)
        mark = next(iter(marks)) if len(marks) == 1 else "." * custom
        percent = is_percent(units.get(key, ""))
        try:
            if cell.startswith("=") and key != "name":
                raise InputError(
                    f"the formula {cell:.40} has not been calculated; open the file in a "
                    "spreadsheet program and save it, or write the number"
                )
            return cell if key == "name" else plain_number(cell, mark, percent)
        except InputError as error:
            raise InputError(f"{place}, {key}: {error}") from None

    return {
        place: {key: number(place, key, cell) for key, cell in record.items()}
        for place, record in records.items()
    }


def _share(record: dict[str, str]) -> Decimal:
    try:
        share = Decimal(record.get("share", 0))
    except InvalidOperation:
        return Decimal(0)
    return share if share.is_finite() and abs(share.adjusted()) < _MOST_DIGITS else Decimal(0)


def _total(records: Iterable[dict[str, str]]) -> Decimal:
    return sum(map(_share, records), Decimal(0))


def _without_totals(records: Records) -> Records:
    """A row that is called a total is one, if the other rows' shares leave no room for it."""
    rest = {p: r for p, r in records.items() if not TOTAL.fullmatch(r.get("name", ""))}
    whole = abs(_total(records.values()) - 1) < Decimal("1e-6")
    complete = not any(faults({p: r for p, r in records.items() if p not in rest}))
    is_full = abs(_total(rest.values()) - 1) <= _MOST_ROUNDING
    return rest if is_full and not (whole and complete) else records


def faults(records: Records, kind: type[Validated] = Population) -> Iterable[str]:
    for place, record in records.items():
        try:
            kind.of(record)
        except InputError as error:
            yield from (f"{place}, {line}" for line in str(error).splitlines())


def _with_whole_shares(records: list[dict[str, str]], path: Path) -> list[dict[str, str]]:
    """Shares that miss 1 by no more than their rounding are rescaled."""
    shares = [_share(record) for record in records]
    digit = Decimal(10) ** min(int(share.normalize().as_tuple().exponent) for share in shares)
    total = _total(records)
    if not Decimal("1e-6") < abs(total - 1) <= min(len(shares) * digit / 2, _MOST_ROUNDING):
        return records
    warnings.warn(f"{path}: the shares sum to {total}, and were rescaled to 1", stacklevel=2)
    return [r | {"share": repr(float(s / total))} for r, s in zip(records, shares, strict=True)]
