"""A run's summary as people read it: the same tables for a terminal, a notebook or a page."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_FIGURES = {
    "principal_loss": "principal's loss",
    "phi0": "phi0",
    "agent_cost": "average agent's cost",
    "y0": "mean Y0",
    "y_rms": "root mean square of Y",
}
_DIAGNOSTICS = {
    "terminal_loss": ("terminal loss on fresh paths", ".2e"),
    "terminal_mismatch": ("its root, relative to Y", ".2%"),
    "clearing_residual": ("net trade at the reported price", ".2%"),
    "price_drift": ("drift of the price", ".2%"),
    "price_martingale_gap": ("foreseeable change of the price", ".2%"),
    "price_gap": ("price less realised value", "+.2%"),
    "price_minus_grid": ("price less the grid's", "+.1e"),
    "loss_minus_grid": ("loss less the grid's", "+.1e"),
    "percentiles_from_grid": ("percentiles from the grid's", ".1e"),
    "exact_y0": ("exact Y0", ".6g"),
    "y0_error": ("error of Y0", "+.3%"),
    "y_path_error": ("error of Y along paths", ".2%"),
    "z_error": ("error of Z along paths", ".1%"),
    "social_cost": ("average cost under the planner", ".6g"),
    "equilibrium_cost": ("average cost in the game", ".6g"),
    "price_of_anarchy": ("price of anarchy", ".4f"),
    "price_of_anarchy_error": ("its error", ".2g"),
    "loss_above_first_best": ("loss above the first best", ".2e"),
}


class Table(NamedTuple):
    title: str
    rows: list[list[str]]


def _numbers(values: Any, spec: str = ".5g") -> str:
    flat = np.ravel(values)
    shown = "  ".join(format(value, spec) for value in flat[:12])
    return shown + ("  ..." if len(flat) > 12 else "")


def _with_error(summary: Mapping[str, Any], value: str, name: str, index: int | None = None) -> str:
    """A figure with its whole error, or else with as much of it as was measured."""
    if errors := summary.get("errors"):
        for part, note in ((errors, ""), (errors["parts"]["sampling"], " (from sampling alone)")):
            error = part.get(name) if index is None or not part.get(name) else part[name][index]
            if np.any(error):
                return f"{value} +/- {_numbers(error, '.2g')}{note}"
    return value


def _error_parts(errors: Mapping[str, Any] | None) -> Table:
    if not errors or errors["y0"] is None:
        return Table("Errors", [])
    parts = {name.replace("_", " "): part for name, part in errors["parts"].items()}
    if errors["fixed_steps"]:
        parts["(your steps)"] = errors["fixed_steps"]
    labels = {"prices": "price", "price_stds": "its std", **_FIGURES}
    rows = [
        [label, *(_numbers(part[name], ".2g") for part in parts.values())]
        for name, label in labels.items()
        if errors.get(name) not in (None, [])
    ]
    return Table("Errors", [["", *parts], *rows])


def tables(summary: Mapping[str, Any]) -> list[Table]:
    """The sections of a summary, each as rows of a label and its values."""
    diagnostics = summary["diagnostics"]
    checks = [
        [label, _numbers(diagnostics[key], spec)]
        for key, (label, spec) in _DIAGNOSTICS.items()
        if diagnostics.get(key) is not None
    ]
    if (share := diagnostics.get("exploitability_share")) is not None:
        kind = "exact" if diagnostics["exploitability_method"] == "grid" else "a lower bound"
        gain = f"{diagnostics['exploitability']:.1e}, {share:.2%} of an agent's cost ({kind})"
        checks.append(["exploitability", gain])
    sections = [
        Table(f"Result: {summary['status'].replace('_', ' ')}", _headline(summary)),
        *(_period(summary, index) for index in range(len(summary["periods"]))),
        *_populations(summary["populations"]),
        _error_parts(summary.get("errors")),
        Table("Diagnostics", checks),
        Table("Warnings", [[warning] for warning in summary["warnings"]]),
    ]
    return [section for section in sections if section.rows]


def _headline(summary: Mapping[str, Any]) -> list[list[str]]:
    rows = [[f"{summary['solver']} solver", summary["message"]]]
    if search := summary.get("search"):
        rows.append([f"{search['method']} search", search["message"]])
    rows += [[name, f"{value:.6g}"] for name, value in summary.get("instruments", {}).items()]
    for key, label in _FIGURES.items():
        if summary[key] is not None:
            value = _numbers(summary[key], ".6g")
            shown = _with_error(summary, value, key)
            if shown != value or key not in ("agent_cost", "y_rms"):  # Those only with an error.
                rows.append([label, shown])
    return rows


def _period(summary: Mapping[str, Any], index: int) -> Table:
    period, rows = summary["periods"][index], []
    if "price" in period:
        rows.append(["price", _with_error(summary, f"{period['price']:.6g}", "prices", index)])
    if period.get("price_std"):
        spread = _with_error(summary, f"{period['price_std']:.4g}", "price_stds", index)
        rows.append(["its std at the deadline", spread])
        for name in ("price", "compliance"):
            if levels := period.get(f"{name}_percentiles"):
                cells = (f"{level}%: {value:.4g}" for level, value in levels.items())
                rows.append([f"{name} by scenario", "  ".join(cells)])
    if "mean_capacity" in period:
        rows.append(["mean capacity", _numbers(period["mean_capacity"])])
    if "knots" in period:
        pairs = [
            (f"{k:.6g}", f"{w:.4g}")
            for k, w in zip(period["knots"], period["weights"], strict=True)
        ]
        for first in range(0, len(pairs), 10):
            columns = [
                [text.ljust(max(map(len, p))) for text in p] for p in pairs[first : first + 10]
            ]
            knots, weights = zip(*columns, strict=True)
            rows += [["knots", "  ".join(knots)], ["weights", "  ".join(weights)]]
    return Table(f"Period {index + 1}", rows)


def _populations(populations: list[Mapping[str, Any]]) -> list[Table]:
    costs = ("running_cost", "expected_penalty", "net_trade")
    used = [key for key in costs if any(population[key] for population in populations)]
    levels = list(populations[0]["terminal_percentiles"])
    output = [["", "mean", "std", *(f"{level}%" for level in levels)]]
    paid = [["", *(key.replace("_", " ") for key in used)]]
    for p in populations:
        values = [p["terminal_mean"], p["terminal_std"], *p["terminal_percentiles"].values()]
        output.append([p["name"], *(f"{value:.5g}" for value in values)])
        paid.append([p["name"], *(f"{p[key]:.5g}" for key in used)])
    return [Table("Terminal state", output), Table("Per agent", paid if used else [])]


def as_text(summary: Mapping[str, Any]) -> str:
    """The tables, in aligned plain text."""
    lines = []
    for title, rows in tables(summary):
        printable = [["".join(filter(str.isprintable, cell)) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*printable, strict=True)]
        lines += ["", title]
        for row in printable:
            cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
            lines.append(f"  {'  '.join(cells)}".rstrip())
    return "\n".join(lines[1:])
