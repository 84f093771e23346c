"""Finds the table in a sheet: its header, its units, and the rows that hold its records."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from itertools import pairwise, zip_longest
from typing import NamedTuple

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import plain_key
from deepbsde_pa.files.numerals import looks_like_number
from deepbsde_pa.files.sheets import Row, Sheet, transposed

REMARK = "#"
"""The key of a column that is for people."""
_REMARKS = re.compile(r"(comment|description|note|remark|source)s?|index|id|#|no\.?")
_NAMES = re.compile(r"(population|firm|group|type|label)s?(_name)?")
_UNIT = re.compile(r"\s*(?:[(\[](.*)[)\]]|,?\s*(?:\bin\b)?\s*(%))$")
_FOOTNOTE = re.compile(r"(?i)(sources?|notes?|data|units?)\b[^:]*:|[*#†]|(sources?|notes?)$")


class Table(NamedTuple):
    header: Row
    """Its cells are keys."""
    units: list[str]
    rows: list[Row]
    sheet: Sheet
    keys: Collection[str]
    """Those that it may have."""

    @property
    def known(self) -> int:
        return _known(self.header.cells, self.keys)


def find_table(sheet: Sheet, keys: Collection[str]) -> Table | None:
    """With `keys` along a row or down a column. Titles and footnotes are dropped."""
    found = [table for own in (sheet, transposed(sheet)) if (table := _by_rows(own, keys))]
    best = max(found, key=lambda table: table.known, default=None)
    if best and best.sheet is not sheet:
        kept = [row for row in sheet.rows if not _is_footnote(row)]
        keyed = [row for row in kept if _known(row.cells, keys)]
        if sheet.delimiter == "," and len({_filled(row) for row in keyed}) > 1:
            longest = max(keyed, key=_filled)
            if sum(_filled(row) == _filled(longest) for row in keyed) < len(keyed) / 2:
                raise _shifted(longest)
        return _by_rows(transposed(sheet._replace(rows=kept)), keys)
    return best


def refuse_shifted_rows(table: Table) -> None:
    """A number such as 1,750 without quotes becomes two cells, and pushes the rest along."""
    keys = table.header.cells
    for row in table.rows if table.sheet.delimiter == "," else ():
        joins = [
            (index, len(b.partition(".")[0]) == 3)
            for index, (a, b) in enumerate(pairwise(row.cells[: len(keys) + 1]))
            if keys[index] in {*table.keys} - {"name", "period"}
            and re.fullmatch(r"\D?\d{1,3}", a)
            and re.fullmatch(r"\d+%?|\d{3}\.\d+", b)
        ]
        if not joins or not row.place.startswith("line"):
            continue
        others = [other for other in table.rows if other is not row]
        usual = max([len(keys), *(len(other.cells) for other in others)])
        in_text = any(
            looks_like_number(cell)
            for index, (key, cell) in enumerate(zip(keys, row.cells, strict=False))
            if index > joins[0][0] and key in (REMARK, "name")
        )
        fuller = others and _numbers(row) > max(map(_numbers, others))
        grouped = any(three and row.cells[index] != "0" for index, three in joins)
        if len(row.cells) > usual or in_text or (fuller and grouped):
            likely = [index for index, three in joins if three] or [index for index, _ in joins]
            raise _shifted(row, " or ".join(",".join(row.cells[i : i + 2]) for i in likely))


def _shifted(row: Row, number: str = "") -> InputError:
    return InputError(
        f"{row.place}: a comma seems to split a number{number and f' such as {number}'}, which "
        "shifts the cells after it; put that number in quotes. If these are two numbers, write "
        "the first with a decimal point"
    )


def _by_rows(sheet: Sheet, known: Collection[str]) -> Table | None:
    rows = sheet.rows
    choices = [(row, start + 1) for start, row in enumerate(rows)]
    for start, (top, bottom) in enumerate(pairwise(rows)):  # Wrapped, or with a row of units.
        if not any(looks_like_number(cell) and cell != "1" for cell in bottom.cells):
            pairs = zip_longest(top.cells, bottom.cells, fillvalue="")
            choices.append((Row(top.place, [_joined(*pair, known) for pair in pairs]), start + 2))
    if not choices:
        return None

    def merit(choice: tuple[Row, int]) -> tuple[int, int, int]:
        """Of equal headers the first; with the row below it, if that can be its units."""
        place = next(index for index, row in enumerate(rows) if row.place == choice[0].place)
        own = _known(rows[choice[1] - 1].cells, known)
        whole = _known(choice[0].cells, known)
        spare = choice[1] - place == 2 and own == whole  # The row above is then a title.
        return whole - spare, -place, choice[1]

    header, first = max(choices, key=merit)
    keys, units = map(list, zip(*map(_heading, header.cells), strict=True))
    body = [row for row in rows[first:] if not _is_footnote(row)]
    table = Table(header._replace(cells=_with_names(keys, body)), units, body, sheet, known)
    return table if table.known >= 2 else None


def _joined(top: str, bottom: str, keys: Collection[str]) -> str:
    is_unit = bottom and _heading(top)[0] in (*keys, REMARK)
    return f"{top} ({bottom.strip('()[]')})" if is_unit else f"{top} {bottom}".strip()


def _heading(cell: str) -> tuple[str, str]:
    """The key and the unit."""
    text = " ".join(unicodedata.normalize("NFKC", cell).split())
    unit = _UNIT.search(text)
    key = re.sub("_+", "_", plain_key(text[: unit.start()] if unit else text))
    key = (
        ""
        if key.startswith("unnamed:_") or re.fullmatch(r"(parameter|key|variable)s?", key)
        else key
    )
    key = "period" if re.fullmatch(r"(energy_|compliance_)?year", key) else key
    key = "name" if _NAMES.fullmatch(key) else REMARK if _REMARKS.fullmatch(key) else key
    return key, "".join(filter(None, unit.groups())) if unit else ""


def _with_names(keys: list[str], rows: list[Row]) -> list[str]:
    """Before the first key, a column without a header is an index, or else holds the names."""
    keys = [*keys]
    for index, key in enumerate(keys):
        if key and key != REMARK:
            break
        cells = [row.cells[index] for row in rows if any(row.cells[index : index + 1])]
        if not key and cells:
            is_index = all(map(str.isdecimal, cells))
            keys[index] = REMARK if is_index else "" if "name" in keys else "name"
    return keys


def _known(cells: list[str], keys: Collection[str]) -> int:
    return len({_heading(cell)[0] for cell in cells} & {*keys})


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _numbers(row: Row) -> int:
    return sum(map(looks_like_number, row.cells))


def _is_footnote(row: Row) -> bool:
    return bool(_FOOTNOTE.match(next(filter(None, row.cells)))) and _numbers(row) < 4
