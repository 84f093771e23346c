"""Finds the table in a sheet: its header, its units, and the rows that hold its records."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import plain_key
from deepbsde_pa.inputs.numerals import CURRENCY, is_number, unmarked
from deepbsde_pa.inputs.sheets import Row, Sheet, transposed

REMARK = "#"
"""The key of a column that is for people."""
_REMARKS = re.compile(r"(comment|description|note|remark|source)s?|index|id|#|no\.?")
_SPREAD = r"(std?\.?_?dev\w*|std|sd|standard_deviation)\.?"
_BOUNDS = "high|low|min|max|floor|cap|ceiling|reserve|penalty|s?acp|open|clos|change"
_OTHER_HEADINGS = (  # Each stands for its key only if no column has that key yet.
    ("name", r"(population|firm|group|type|label)s?(_name)?"),
    ("period", r"(\w+_)?(year|yr|period)s?|[cefr]y"),
    ("period", r"vintage|date"),
    ("price_std", rf"(\w*price_)?{_SPREAD}|{_SPREAD}_(of_)?price"),
    ("price", rf"(?!(.*_)?({_BOUNDS}))(.*_)?prices?(_(avg|average|mean))?"),
)
_UNIT = re.compile(rf"(?i)[(\[](.*)[)\]]$|((?:[%/¢]|\b(?:in|per) |(?<= )(?:{CURRENCY.pattern})).*)")
_NOTE = re.compile(r"(?i)(sources?|notes?|data|units?)\b([^:]*:|$)|[*#†‡§¹²³⁴]+|[(\[]?\w[)\]]")
_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # A spreadsheet's, such as #REF!.
_FIGURE = re.compile(r"\W*([A-Z]{1,3}\W*)?\d")  # A number or a year, however it goes on.


class Table(NamedTuple):
    header: Row
    """Its cells are keys."""
    units: list[str]
    rows: list[Row]
    above: list[Row]
    sheet: Sheet
    known: int
    """How many of its keys were looked for."""


def find_table(sheet: Sheet, keys: Collection[str]) -> Table | None:
    """With `keys` along a row or down a column. Titles and footnotes are left out."""
    upright = _by_rows(sheet, keys)
    rows = [row for row in sheet.rows if not (row.cells[0] and _is_prose(row))]
    turned = _by_rows(transposed(sheet._replace(rows=rows)), keys)
    if turned and (not upright or turned.known > upright.known):
        return turned._replace(sheet=sheet)
    return upright


def refuse_unclear_header(table: Table) -> None:
    place, keys = table.header
    if twice := {key for key in keys if key and key != REMARK and keys.count(key) > 1}:
        raise InputError(f"{place}: {', '.join(sorted(twice))} is given twice")
    for row in table.above:
        figures = [cell for cell in row.cells if _FIGURE.match(cell)]
        if len(figures) >= max(2, table.known / 2) and any(map(is_number, figures)):
            raise InputError(f"{row.place}: these numbers stand before the header in {place}")


def keys_of(cells: list[str], wanted: Collection[str]) -> list[str]:
    keys = [_heading(cell)[0] for cell in cells]
    for key, pattern in _OTHER_HEADINGS:
        if key not in keys and key in (*wanted, "name"):
            keys = [key if other and re.fullmatch(pattern, other) else other for other in keys]
    return keys


def _by_rows(sheet: Sheet, wanted: Collection[str]) -> Table | None:
    """The header has the most keys. Of equal ones it is the first, with any row of units."""
    rows, choices = sheet.rows, []
    for start, row in enumerate(rows):
        choices.append((_known(row.cells, wanted), -start, start + 1, row.cells))
        below = rows[start + 1].cells if start + 1 < len(rows) else []
        pairs = [*zip_longest(row.cells, below, fillvalue="")]
        if below and _may_be_heading(pairs, wanted):
            cells = [_joined(top, bottom, wanted) for top, bottom in pairs]
            known = _known(cells, wanted)
            is_title = known == _known(below, wanted)
            choices.append((known - is_title, -start, start + 2, cells))
    known, start, first, cells = max(choices, default=(0, 0, 0, []))
    if known < 2:
        return None
    header = rows[-start]
    body = [row for row in rows[first:] if not _is_prose(row) and row.cells != header.cells]
    keys, units = _with_names(keys_of(cells, wanted), body), [_heading(cell)[1] for cell in cells]
    return Table(header._replace(cells=keys), units, body, rows[:-start], sheet, known)


def _may_be_heading(pairs: list[tuple[str, str]], wanted: Collection[str]) -> bool:
    """Whether the lower cells are no record. A few units may be written 1, or as 1/year."""
    figures = [b for a, b in pairs if is_number(b) or (_FIGURE.match(b) and _known([a], wanted))]
    return len(figures) < len(wanted) // 2 and all(re.match("1($|/)", cell) for cell in figures)


def _joined(top: str, bottom: str, wanted: Collection[str]) -> str:
    """`bottom` is a unit, unless the two make a key together."""
    whole = f"{top} {bottom}".strip()
    is_unit = keys_of([top], wanted)[0] in (*wanted, REMARK) and not _known([whole], wanted)
    return f"{top} ({bottom.strip('()[]')})" if is_unit else whole


@lru_cache(maxsize=1024)
def _heading(cell: str) -> tuple[str, str]:
    """The key and the unit."""
    text = " ".join(unicodedata.normalize("NFKC", unmarked(cell)).replace("_", " ").split())
    unit = _UNIT.search(text)
    key = re.sub("_+", "_", plain_key(text[: unit.start() if unit else None].strip(", ")))
    key = "" if re.fullmatch(r"unnamed:.*|(parameter|key|variable)s?", key) else key
    return (REMARK if _REMARKS.fullmatch(key) else key), ("".join(unit.groups("")) if unit else "")


def _with_names(keys: list[str], rows: list[Row]) -> list[str]:
    """Before the first key, a column without a header is an index, or else holds the names."""
    for index, key in enumerate(keys):
        if key and key != REMARK:
            break
        cells = [row.cells[index] for row in rows if any(row.cells[index : index + 1])]
        if not key and cells:
            is_index = all(map(str.isdecimal, cells))
            keys[index] = REMARK if is_index else "" if "name" in keys else "name"
    return keys


def _known(cells: list[str], wanted: Collection[str]) -> int:
    return len({*keys_of([cell for cell in cells if not cell[:1].isdecimal()], wanted)} & {*wanted})


def _is_prose(row: Row) -> bool:
    """Whether it is a footnote or a subheading. A row with a figure of its own never is."""
    first, *rest = filter(None, row.cells)
    if _ERROR.match(first):
        return False
    note, words = _NOTE.match(first), re.findall(r"(?![A-Z]Y)\b[^\W\d]{2,}", first)
    if not rest:
        numbers = re.findall(r"\d+", first)
        return bool(note) or not numbers or len(words) > len(numbers)
    is_dated = re.search(r"\b(19|20)\d\d\b", rest[-1])  # As in "Source: the regulator, 2026".
    has_figure = any(map(_FIGURE.match, rest[:-1] if is_dated else rest))
    return bool(note) and not has_figure and (bool(words) or not re.search(r"\d", first))
