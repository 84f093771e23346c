"""Numbers as spreadsheets write them: with grouping, decimal commas, percent and currency signs."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from decimal import Decimal

from babel.numbers import parse_decimal

CURRENCY = re.compile(r"US\$|[$€£¥₩₹₽]|(?i:(?<![a-z])(?:USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD)(?![a-z]))")
_LOCALES = {".": "en", ",": "de"}
_NUMERAL = re.compile(
    r"\+?(-?[.,]?\d[\d.,]*(?:[eE][-+]?\d{1,3})?)\s*(%?|/.+|(?<= )(?:per .+|[kMGT]Wh.*))"
)
_MARKS = re.compile(r"[*†‡§]|(?i:(?<=.)[(\[]([\daer]|(est|prel|prov|rev)[a-z.]*)[)\]]$)")


def unmarked(cell: str) -> str:
    """Without footnote marks, and with plain forms for full-width ones. 10² does not become 102."""
    cell = re.sub("[\uff00-\uffef]+", lambda run: unicodedata.normalize("NFKC", run[0]), cell)
    return _MARKS.sub("", cell).strip()


def number_and_unit(cell: str) -> tuple[str, str]:
    """Such as `1,250` and `/MWh`, less any currency. Both are empty if the cell is no number."""
    bare = CURRENCY.sub("", unmarked(cell)).replace("−", "-").strip()
    found = _NUMERAL.fullmatch(re.sub(r"(?<=\d)[\s'’](?=\d{3})|(?<=-)\s+", "", bare))
    return (found[1], found[2]) if found else ("", "")


def is_number(cell: str) -> bool:
    return bool(number_and_unit(cell)[0])


def readings(cell: str) -> dict[str, Decimal]:
    """Its value under each decimal mark that it allows. `1,250` has two, which differ."""
    found = {}
    for mark, locale in _LOCALES.items():
        with suppress(ValueError, ArithmeticError):
            found[mark] = parse_decimal(number_and_unit(cell)[0], locale, strict=True)
    return found


def numeral(value: float) -> str:
    """The cell for a stored number. With an exponent, 1.250 is no thousand and a quarter."""
    text = repr(float(value)).removesuffix(".0")
    return f"{text}e0" if re.search(r"\.\d{3}$", text) else text
