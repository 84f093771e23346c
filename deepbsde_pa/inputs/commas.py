"""In a CSV file, a number such as 1,750 without quotes becomes two cells, and shifts the rest."""

from __future__ import annotations

import re
from itertools import pairwise

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.inputs.layout import REMARK, Table
from deepbsde_pa.inputs.numerals import CURRENCY, is_number, readings
from deepbsde_pa.inputs.sheets import Row

_THOUSANDS = re.compile(r"\D*[1-9]\d{0,2},\d{3}(\.\d+)?\D*")
_DECIMALS = re.compile(r"\D?\d{1,3},\d+%?")
_FAR = 20  # A price this many times below another, or below its deviation, is in doubt.


def rejoined(table: Table) -> list[Row]:
    """The rows, with split amounts of money made whole. Any other split number is refused.

    Two cells are taken for one number only in a row that does not fit the table otherwise.
    """
    if table.sheet.delimiter != ",":
        return table.rows
    if table.header.place.startswith("column"):
        _refuse_longer_lines(table.sheet.rows)
        return table.rows
    keys, rows = table.header.cells, []
    records = [dict(zip(keys, row.cells, strict=False)) for row in table.rows]
    dearest = max((_size(record.get("price", "")) for record in records), default=0)
    width = max(len(keys), _second_most([len(row.cells) for row in table.rows]))
    fullest = _second_most([_numbers(row.cells) for row in table.rows]) or len(keys)
    for (place, cells), record in zip(table.rows, records, strict=True):
        pairs = _pairs(cells, keys)
        groups = {index: pair for index, pair in pairs.items() if _THOUSANDS.fullmatch(pair)}
        spill = sum(map(bool, cells[len(keys) :]))
        if "price" in keys:
            usual = max(dearest, _size(record.get("price_std", "")))
            is_odd = keys.index("price") in groups and _FAR * _size(record["price"]) < usual
        else:
            is_odd = bool(groups) and _numbers(cells) > fullest
        later = [*zip(keys, cells, strict=False)][min(pairs, default=0) + 1 :]
        in_text = any(is_number(cell) for key, cell in later if key in (REMARK, "name"))
        is_money = all(CURRENCY.search(cells[index]) for index in pairs) and pairs == groups
        has_cents = len(groups) == 1 and "." in "".join(groups.values())
        if is_money and (spill == len(groups) or (is_odd and has_cents)):
            cells = [groups.get(i, cell) for i, cell in enumerate(cells) if i - 1 not in groups]
        elif pairs and (spill or len(cells) > width or in_text or is_odd):
            raise _split(place, groups or pairs)
        rows.append(Row(place, cells))
    return rows


def _pairs(cells: list[str], keys: list[str]) -> dict[int, str]:
    """Neighbours that could be one number, by the first one's column."""
    texts = {index for index, key in enumerate(keys) if key in (REMARK, "name", "period")}
    pairs = {i: ",".join(pair) for i, pair in enumerate(pairwise(cells)) if i not in texts}
    return {i: p for i, p in pairs.items() if _THOUSANDS.fullmatch(p) or _DECIMALS.fullmatch(p)}


def _refuse_longer_lines(rows: list[Row]) -> None:
    """Where each line holds a key, most have as many numbers as any has."""
    counts = [count for row in rows if (count := _numbers(row.cells))]
    longest = max(rows, key=lambda row: _numbers(row.cells))
    pairs = _pairs(longest.cells, [])
    is_grouped = any(map(_THOUSANDS.fullmatch, pairs.values()))  # That decides a tie.
    if pairs and 2 * counts.count(max(counts, default=0)) < len(counts) + is_grouped:
        raise _split(longest.place, pairs)


def _split(place: str, pairs: dict[int, str]) -> InputError:
    return InputError(
        f"{place}: a comma seems to split a number such as {' or '.join(pairs.values())}, which "
        "shifts the cells after it; put that number in quotes. If these are two numbers, write "
        "the first with a decimal point"
    )


def _numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _size(cell: str) -> float:
    return abs(float(readings(cell).get(".", 0)))


def _second_most(counts: list[int]) -> int:
    """A row exceeds all the others if it exceeds this."""
    return sorted([0, 0, *counts])[-2]
