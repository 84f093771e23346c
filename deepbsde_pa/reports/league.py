"""A league's table, as a paper would print it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from deepbsde_pa.reports.tables import Latex

_RANKED = {
    "y0_error": ("Y0 error", "$Y_0$ error"),
    "y_path_error": ("Y error", "$Y$ error"),
    "z_error": ("Z error", "$Z$ error"),
    "cpu_seconds": ("time", "time"),
}
"""The columns in which the least is best, with their headings in text and in LaTeX."""


def league_rows(table: Sequence[Mapping[str, Any]], latex: bool) -> list[dict[str, Any]]:
    """A problem and its reference are named once. In LaTeX, its best figures are bold."""
    kind, rows = Latex if latex else str, []
    for _, group in groupby(table, lambda row: row["problem"]):
        own = [*group]
        reference = next((row["reference"] for row in own if row["reference"] is not None), 0.0)
        digits = max(4 - math.floor(math.log10(abs(reference) or 1)), 0)
        for row in own:
            y0 = [f"{row[k]:.{digits}f}" for k in ("y0", "y0_std") if row[k] is not None]
            cells = {"problem": row["problem"] * (row is own[0])}
            cells["reference"] = kind(_math(f"{reference:.{digits}f}", latex) * (row is own[0]))
            cells["solver"] = row["solver"]
            joined = (r" \pm " if latex else " ± ").join(y0)
            cells[kind("$Y_0$" if latex else "Y0")] = kind(_math(joined, latex))
            for name, headings in _RANKED.items():
                known = [other[name] for other in own if other[name] is not None]
                text = _shown(name, row[name])
                is_best = latex and text and len(own) > 1 and text == _shown(name, min(known))
                cells[kind(headings[latex])] = kind(rf"\textbf{{{text}}}" if is_best else text)
            cells["compiling"] = kind(_shown("compile_seconds", row["compile_seconds"]))
            rows.append(cells | ({} if latex else {"converged": row["converged"]}))
    return rows


def _shown(name: str, value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.1f}" if name.endswith("seconds") else f"{100 * value:.2f}"


def _math(text: str, latex: bool) -> str:
    return f"${text}$" if latex and text else text
