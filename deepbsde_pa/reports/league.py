"""A league's table, as a paper would print it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from deepbsde_pa.reports.tables import NARROW, Latex, escaped, write_latex

Table = Sequence[Mapping[str, Any]]
CAPTION = (
    "Y0 is the mean and the standard deviation over the seeds. Errors are in percent: for Y0 the "
    "mean size of a seed's error, and for Y and Z the root mean square along the paths. Times are "
    "CPU seconds, with compiling apart."
)
_ERRORS = {"y0_error": "Y0", "y_path_error": "Y", "z_error": "Z"}
_RANKED = {name: f"{symbol} error" for name, symbol in _ERRORS.items()} | {"cpu_seconds": "time"}


def league_rows(table: Table) -> list[dict[str, str]]:
    """As text, without the columns that no run has."""
    rows = []
    for row in table:
        digits = max(4 - math.floor(math.log10(abs(row["reference"] or 1))), 0)
        y0, deviation, reference = (
            "" if row[key] is None else f"{row[key]:.{digits}f}"
            for key in ("y0", "y0_std", "reference")
        )
        cells = {"problem": row["problem"], "reference": reference, "solver": row["solver"]}
        cells["Y0"] = " ± ".join(filter(None, [y0, deviation]))
        for name, heading in (_RANKED | {"compile_seconds": "compiling"}).items():
            shown = "{:.2%}" if name in _ERRORS else "{:.1f}"
            cells[heading] = "" if row[name] is None else shown.format(row[name]).rstrip("%")
        falsely = f" ({row['falsely_converged']} falsely)" * bool(row["falsely_converged"])
        rows.append(cells | {"converged": row["converged"] + falsely})
    return [{key: row[key] for key in row if any(other[key] for other in rows)} for row in rows]


def write_league(path: Path, table: Table) -> None:
    """With a heading for each problem, under which the best figures are bold."""
    rows = [*_latex_rows(league_rows(table))]
    symbols = {key: _symbols(key).replace(" error", " err.") for key in rows[0]}
    caption = Latex(_symbols(CAPTION) + rf"\label{{tab:{path.stem}}}")
    write_latex(path, rows, caption, symbols, columns="l".ljust(len(rows[0]), "r"), opening=NARROW)


def _latex_rows(rows: list[dict[str, str]]) -> Iterator[dict[str, str]]:
    keys = [key for key in rows[0] if key not in ("problem", "reference")]
    for problem, group in groupby(rows, lambda row: row["problem"]):
        own = [*group]
        reference = max(row.get("reference", "") for row in own)
        title = rf"\textit{{{_label(problem)}}}" + f", reference ${reference}$" * bool(reference)
        yield dict.fromkeys(keys, "") | {"solver": Latex(rf"\rlap{{{title}}}")}
        for row in own:
            cells = {key: row[key] for key in keys} | {
                "solver": Latex(rf"\quad {_label(row['solver'])}")
            }
            if row.get("Y0"):
                cells["Y0"] = Latex("${}$".format(row["Y0"].replace("±", r"\pm")))
            for key in _RANKED.values():
                known = [float(other[key]) for other in own if other.get(key)]
                if row.get(key) and known[1:] and float(row[key]) == min(known):
                    cells[key] = Latex(rf"\textbf{{{row[key]}}}")
            yield cells


def _label(text: str) -> str:
    """What stands between two dollar signs is mathematics."""
    parts = re.split(r"(\$[^$]+\$)", text)
    return "".join(part if i % 2 else escaped(part) for i, part in enumerate(parts))


def _symbols(text: str) -> str:
    return re.sub(r"\b(Y0|Y|Z)\b", r"$\1$", text).replace("Y0", "Y_0")
