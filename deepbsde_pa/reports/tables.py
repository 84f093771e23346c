"""Tables as CSV and as booktabs LaTeX, in which text stays text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from deepbsde_pa.core.atomic import write_text

_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {"[": "{[}", "*": "{*}", "\n": " "}  # After a line break these would be read as options.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "−": "$-$"}
)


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
) -> None:
    """`symbols` gives LaTeX for column names; everything else is escaped."""
    import pandas as pd

    def cell(value: Any) -> str:
        if isinstance(value, float):
            mantissa, _, exponent = format(value, number_format).partition("e")
            return rf"${mantissa}\times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"
        return "" if value is None else str(value).translate(_LATEX)

    columns = list(records[0])
    align = "".join("l" if isinstance(value, str) else "r" for value in records[0].values())
    header = [(symbols or {}).get(name) or cell(name.replace("_", " ")) for name in columns]
    cells = [[cell(record.get(name)) for name in columns] for record in records]
    body = pd.DataFrame(cells, columns=header).to_latex(index=False, column_format=align)
    table = rf"{body}\caption{{{cell(caption)}}}"
    write_text(path, "\n".join([r"\begin{table}[ht]", r"\centering", table, r"\end{table}", ""]))


def markdown(records: Sequence[Mapping[str, Any]], number_format: str = ".4g") -> str:
    """A table for a terminal or for the docs."""

    def cell(value: Any) -> str:
        text = format(value, number_format) if isinstance(value, float) else str(value)
        return "" if value is None else text.replace("|", r"\|")

    rows = [{key.replace("_", " "): cell(one) for key, one in row.items()} for row in records]
    return tabulate(rows, "keys", "github", disable_numparse=True)
