"""Tables as CSV and as booktabs LaTeX, in which text stays text."""

from __future__ import annotations

import csv
import io
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from deepbsde_pa.core.atomic import write_text


class Latex(str):
    """Text that `write_latex` leaves as it is."""


def escaped(text: str) -> Latex:
    """For plain pdflatex. After a line break, `[` and `*` would be read as options."""
    from pylatexenc.latexencode import unicode_to_latex

    plain = unicodedata.normalize("NFKC", " ".join(text.splitlines()))
    found = unicode_to_latex(plain, unknown_char_policy="unihex", unknown_char_warning=False)
    return Latex("{}" * found.startswith(("[", "*")) + found)


NARROW = r"\footnotesize\setlength{\tabcolsep}{3pt}"
"""An `opening` for a table of many columns."""


def _inert(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in [header, *rows])
    # Without a byte-order mark, a spreadsheet garbles accents.
    write_text(path, ("" if text.getvalue().isascii() else "\ufeff") + text.getvalue())


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """A CSV with a column for every key of any record."""
    header = list(dict.fromkeys(key for record in records for key in record))
    write_csv(path, header, ([record.get(key) for key in header] for record in records))


def write_latex(
    path: Path,
    records: Sequence[Mapping[str, Any]],
    caption: str,
    symbols: Mapping[str, str] | None = None,
    number_format: str = ".4g",
    columns: str = "",
    opening: str = "",
) -> None:
    """`symbols` gives LaTeX for column names, `columns` their format, and `opening` more commands.

    All else is escaped.
    """
    import pandas as pd

    def cell(value: Any) -> str:
        if isinstance(value, float):
            mantissa, _, exponent = format(value, number_format).partition("e")
            return rf"${mantissa}\times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"
        return value if isinstance(value, Latex) else escaped("" if value is None else str(value))

    names = list(records[0])
    align = columns or "".join("l" if type(value) is str else "r" for value in records[0].values())
    header = [(symbols or {}).get(name) or cell(_heading(name)) for name in names]
    cells = [[cell(record.get(name)) for name in names] for record in records]
    body = pd.DataFrame(cells, columns=header).to_latex(index=False, column_format=align)
    table = rf"{opening}{body}\caption{{{cell(caption)}}}"
    write_text(path, "\n".join([r"\begin{table}[ht]", r"\centering", table, r"\end{table}", ""]))


def _heading(name: str) -> str:
    return name if isinstance(name, Latex) else name.replace("_", " ")


def markdown(records: Sequence[Mapping[str, Any]], number_format: str = ".4g") -> str:
    """A table for a terminal or for the docs."""

    def cell(value: Any) -> str:
        text = format(value, number_format) if isinstance(value, float) else str(value)
        return "" if value is None else text.replace("|", r"\|")

    rows = [{key.replace("_", " "): cell(one) for key, one in row.items()} for row in records]
    return tabulate(rows, "keys", "github", disable_numparse=True)
