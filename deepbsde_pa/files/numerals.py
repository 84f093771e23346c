"""Numbers as spreadsheets write them: with grouping, decimal commas, percent and currency signs."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from deepbsde_pa.core.errors import InputError

_GROUP_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 could be either.
_SPACES = re.compile(r"[\s'’]")
_SIGNS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "CNY": "¥"}
_CURRENCY = re.compile(r"US\$|[$€£¥₩₹₽]|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD")


def _digits(cell: str) -> str:
    bare = _CURRENCY.sub("", _narrow(cell))
    return _SPACES.sub("", bare).replace("−", "-").removesuffix("%")


def _narrow(cell: str) -> str:
    """Full-width forms become plain ones. A raised digit does not, since 10² is not 102."""
    return re.sub("[\uff00-\uffef]+", lambda run: unicodedata.normalize("NFKC", run[0]), cell)


def looks_like_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?", _digits(cell)))


def currencies(cells: Iterable[str]) -> set[str]:
    found = {sign for cell in cells for sign in _CURRENCY.findall(_narrow(cell))}
    return {_SIGNS.get(sign, sign) for sign in found}


def without_currencies(text: str) -> str:
    return _CURRENCY.sub(" ", _narrow(text))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that the unambiguous numbers use."""
    found = set()
    for cell in map(_digits, cells):
        marks = re.findall("[.,]", cell)
        if marks and not _GROUP_OR_DECIMAL.fullmatch(cell) and marks.count(marks[-1]) == 1:
            found.add(marks[-1])
    return found


def plain_number(cell: str, mark: str, percent: bool = False) -> str:
    """`mark` is the decimal mark if the cell leaves it open, and empty if that is unknown."""
    digits = _digits(cell)
    if _GROUP_OR_DECIMAL.fullmatch(digits) and not mark:
        raise InputError(
            f"{cell} could have a decimal mark or a thousands separator; "
            "write it with no separator, or with another number of decimals"
        )
    if not _GROUP_OR_DECIMAL.fullmatch(digits):  # Then the number speaks for itself.
        last, other = (",", ".") if digits.rfind(",") > digits.rfind(".") else (".", ",")
        mark = last if digits.count(last) <= 1 else other
    whole, _, fraction = digits.partition(mark)
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", whole):
        whole = re.sub("[.,]", "", whole)
    number = whole + (f".{fraction}" if fraction else "")
    try:
        is_number = math.isfinite(float(number))
    except ValueError:
        is_number = False
    if not is_number:
        return cell  # The market's own checks name the key.
    return str(Decimal(number).scaleb(-2)) if percent or "%" in _narrow(cell) else number
