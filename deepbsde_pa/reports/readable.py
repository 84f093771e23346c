"""A run's summary as tables: the same for a terminal, a notebook or a page."""

from __future__ import annotations

from collections.abc import Mapping
from textwrap import indent
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

from deepbsde_pa.core.rounding import rounded, with_error
from deepbsde_pa.reports.checks import check_rows
from deepbsde_pa.reports.labels import Reader

_FIGURES = {
    "principal_loss": "principal's loss",
    "phi0": "flat part of the contract, phi0",
    "agent_cost": "average agent's cost, without it",
}
BY_PERIOD = {
    "price": ("price", "price"),
    "price_std": ("its std at the end", "price"),
    "delivered": ("quota delivered", "%"),
    "in_compliance": ("firms in compliance", "%"),
    "shortfall": ("shortfall", "certificates"),
    "penalty_paid": ("penalty paid", "money"),
    "banked": ("banked", "certificates"),
    "capacity": ("capacity added so far", "certificates"),
    "sold": ("sold by the regulator", "certificates"),
    "revenue": ("regulator's revenue", "money"),
}
_RANGES = "The best value is expected in the range, over which the search cannot tell losses apart."


class Table(NamedTuple):
    title: str
    rows: list[list[str]]
    """If the first begins with an empty cell, it is the header."""
    note: str = ""


def headline(read: Reader) -> Table:
    summary = read.summary
    rows = [[f"{summary['solver']} solver", summary["message"]]]
    rows += [["contract", "the best of all"]] * read.is_best_contract
    rows += [["note", read.note]] * bool(read.note)
    if search := summary.get("search"):
        rows.append([f"{search['method']} search", search["message"]])
    if not read.whole:
        rows.append(
            ["error bars", "they cover sampling alone" if read.errors else "there are none"]
        )
    return Table(f"Result: {summary['status'].replace('_', ' ')}", rows)


def periods(read: Reader) -> Table:
    shown = [name for name in BY_PERIOD if any(period.get(name) for period in read.periods)]
    if read.is_market:  # That nobody falls short is a finding too.
        shown = [n for n in BY_PERIOD if n in shown or n not in ("price_std", "banked", "sold")]
        # Capacity has a table of its own, and without sales the revenue is the penalty paid.
        shown = [n for n in shown if n != "capacity" and (n != "revenue" or "sold" in shown)]
        shown = [name for name in shown if name in read.periods[0]]
    rows = [["", *(read.heading(*BY_PERIOD[name]) for name in shown)]]
    for index in range(len(read.periods)):
        cells = (read.of_period(name, index, BY_PERIOD[name][1] == "%") for name in shown)
        rows.append([read.period_name(index), *cells])
    note = (
        "The price is the period's average. Amounts are those of the average firm, at the "
        "deadline, in the money of that time. In a last period without a quota, the "
        "highest knot counts as one."
    )
    return Table("Periods", rows if shown else [], note * read.is_market)


def whole_market(read: Reader) -> Table:
    if not (read.firms and "due" in read.periods[0]):
        return Table("", [])
    words = {"due": ("obligation", "certificates")} | BY_PERIOD
    shown = ["due", "shortfall", "penalty_paid", "banked"]
    shown += ["sold", "revenue"] * any(period["sold"] for period in read.periods)
    rows = [["", *(read.heading(*words[name]) for name in shown)]]
    for index, period in enumerate(read.periods):
        cells = (read.of_period(name, index, times=read.firms) for name in shown[1:])
        rows.append([read.period_name(index), f"{read.firms * period['due']:,.7g}", *cells])
    note = (
        f"The totals of all {read.firms:,} firms. The penalties include those of firms without an "
        "obligation that have sold more than they hold."
    )
    return Table("The whole market", rows, note)


def fit(read: Reader) -> list[Table]:
    """A calibration's factors, and its data beside the model's figures."""
    if not (found := read.summary["diagnostics"].get("calibration")):
        return []
    factors = [["", "factor", "its range"]]
    for key, factor in found["factors"].items():
        error = found["errors"][key]
        ends = (rounded(max(factor + side * error, 0), error) for side in (-1, 1) if error)
        factors.append([key, rounded(factor, error), " to ".join(ends) or "not determined"])
    data = [["", "observed", "fitted"]]
    for row in found["data"]:
        index, name = row["period"] - 1, row["figure"]
        label = f"{read.heading(*BY_PERIOD[name])}, {read.period_name(index)}"
        data.append([label, rounded(row["observed"]), read.of_period(name, index)])
    note = (
        "Each multiplies its key's value in the file. Over its range, prices move by no more than "
        "the accuracy, or the fit's own misfit. It is no confidence interval."
    )
    return [Table("Factors", factors, note), Table("Model against data", data)]


def scenarios(read: Reader) -> Table:
    if not any(period.get("price_std") for period in read.periods):
        return Table("", [])
    rows = [["", *(f"{level}%" for level in read.periods[0]["price_percentiles"])]]
    for index, period in enumerate(read.periods):
        cells = (
            rounded(value, period["price_std"]) for value in period["price_percentiles"].values()
        )
        rows.append([read.period_name(index), *cells])
    note = "Percentiles over the scenarios of the common noise."
    return Table(read.heading("The price at each deadline", "price"), rows, note)


def totals(read: Reader) -> Table:
    summary = read.summary
    rows = []
    for key, label in _FIGURES.items():
        if read.is_best_contract:  # Its pay holds the flat part.
            rows += [[label, read.figure(key)]] * (key == "principal_loss")
            continue
        # A problem without costs has a cost of zero.
        if summary[key] is not None and (key != "agent_cost" or summary[key]):
            label = label.removesuffix(", without it") if summary["phi0"] is None else label
            rows.append(
                [read.heading(label, "money" * (key != "principal_loss")), read.figure(key)]
            )
    if "regret" in (errors := summary["errors"] or {}):
        rows.append(["what the choices gain in all", rounded(errors["gain"], digits=3)])
        rows.append(["regret: what nearby ones may gain", rounded(errors["regret"], digits=2)])
    note = (
        "The principal, who in a market is the regulator, weighs what the agents produce against "
        "what it costs them, and wants this loss low. The flat part is a payment to or from every "
        "agent, which makes them just willing to take part."
    )
    return Table(
        "Over the whole horizon",
        rows,
        note * (summary["phi0"] is not None and not read.is_best_contract),
    )


def choices(read: Reader) -> Table:
    """The instruments, with the ranges that a search has found for them."""
    summary, errors = read.summary, read.summary["errors"] or {}
    rows = [["", "value", *["range"] * ("regret" in errors)]]
    for name, values in summary.get("instruments", {}).items():
        times = summary.get("schedule_times", {}).get(name)
        for index in np.ndindex(np.shape(values)):
            label = name + "".join(f"[{i}]" for i in index[bool(times) :])
            rows.append([label + (f" at t = {times[index[0]]:.3g}" if times else "")])
            rows[-1].append(rounded(float(np.array(values)[index]), digits=5))
            if "regret" in errors:
                rows[-1].append(_range(np.array(errors["instruments"][name])[index]))
    return Table("Instruments", rows if rows[1:] else [], _RANGES * ("regret" in errors))


def _range(ends: Any) -> str:
    return " to ".join(rounded(end, digits=3) for end in ends)


def contracts(read: Reader) -> Table:
    rows = [["", read.heading("knot", "certificates"), read.heading("weight", "price")]]
    for index, period in enumerate(read.periods):
        for knot, weight in zip(period.get("knots", ()), period.get("weights", ()), strict=True):
            rows.append([read.period_name(index), f"{knot:,.6g}", f"{weight:,.4g}"])
    if ranges := (read.summary["errors"] or {}).get("weights"):
        rows = [
            [*row, cell]
            for row, cell in zip(rows, ["its range", *map(_range, ranges)], strict=True)
        ]
    side = "above" if read.periods[0].get("kind") == "call" else "below"
    note = f"For each unit that an agent ends {side} a knot, it pays that knot's weight."
    return Table("The contract in each period", rows if rows[1:] else [], note)


def costs(read: Reader) -> Table:
    """Old folders and some baselines have running and terminal costs as one."""
    own, bars = read.populations, read.errors.get("costs") or [None] * len(read.populations)
    running, terminal, penalty, premium, payment = (
        np.array([one.get(key, 0.0) for one in own], float)
        for key in (
            "running_cost",
            "terminal_cost",
            "expected_penalty",
            "risk_premium",
            "expected_payment",
        )
    )
    columns = {"running cost": running - terminal - premium, "terminal cost": terminal}
    if np.isnan(terminal).any():
        columns = {"running and terminal cost": running - premium}
    columns |= {"risk premium": premium, "expected penalty": penalty + payment}
    columns["less payments"] = -payment
    size = np.abs([*columns.values()]).max()
    columns = {
        name: values for name, values in columns.items() if np.abs(values).max() > 1e-6 * size
    }
    trades = any(one["net_trade"] for one in own)
    rows = [["", *(read.heading(name, "money") for name in (*columns, "in all"))]]
    rows[0] += [read.heading("net purchases", "certificates")] * trades
    for k, (one, bar) in enumerate(zip(own, bars, strict=True)):
        cells = [rounded(values[k], bar) for values in columns.values()]
        cells.append(with_error(one["running_cost"] + one["expected_penalty"], bar, read.sign))
        rows.append([one["name"], *cells, *([rounded(one["net_trade"])] if trades else [])])
    return Table(
        "Costs of one agent", rows if columns else [], "Expected totals over the whole horizon."
    )


def final_states(read: Reader) -> Table:
    rows = [
        ["", "mean", "std", *(f"{level}%" for level in read.populations[0]["terminal_percentiles"])]
    ]
    capacity = read.periods[-1].get("mean_capacity")
    exits = "exited" in (read.summary["errors"] or {})
    rows[0] += ["mean capacity"] * bool(capacity) + ["have left (%)"] * exits
    for k, one in enumerate(read.populations):
        values = one["terminal_mean"], one["terminal_std"], *one["terminal_percentiles"].values()
        size = max(one["terminal_std"] / 10, 1e-6 * max(map(abs, values))) or None
        cells = [rounded(value, size) for value in values]
        rows.append([one["name"], *cells, *([rounded(capacity[k])] if capacity else [])])
        if exits:
            bar = read.errors.get("exited")
            rows[-1].append(with_error(100 * one["exited"], bar and 100 * bar[k], read.sign))
    title = f"{read.state(0)} at the horizon" + ", of those who remain" * exits
    title = title if title.startswith("x0") else title[0].upper() + title[1:]  # X0 is the start.
    return Table(read.heading(title, "certificates"), rows)


def adjoints(read: Reader) -> Table:
    count = len(read.summary["y_rms"])
    rows = [["", *["component"] * (count > 1), "mean Y0", "root mean square of Y"]]
    for k, one in enumerate(read.populations):
        for i in range(min(count, 12)):
            cells = (read.of_population(name, i, k) for name in ("y0", "y_rms"))
            rows.append([one["name"], *[read.state(i)] * (count > 1), *cells])
    if read.is_best_contract:
        return Table("The principal's Y", rows, "It is the slope of the loss to go in the state.")
    return Table("Y", rows, "In a game, Y is the slope of an agent's cost to go in its state.")


def error_parts(read: Reader) -> Table:
    errors = read.summary["errors"]
    if not errors or errors["parts"]["training"]["y0"] is None:
        return Table("", [])
    parts = {name.replace("_", " "): part for name, part in errors["parts"].items()}
    if errors["fixed_steps"]:
        parts["of which your fixed steps"] = errors["fixed_steps"]
    labels = {"prices": "price", "price_stds": "its std", "y0": "mean Y0"}
    labels |= {key: label.partition(",")[0] for key, label in _FIGURES.items()}
    rows = [
        [label, *(_largest(part[name]) for part in parts.values())]
        for name, label in labels.items()
        if np.any(errors["parts"]["training"].get(name) or errors.get(name))
    ]
    note = "An error bar is the sum of these parts. Of several periods, the largest is shown."
    return Table("Where the errors come from", [["", *parts], *rows], note)


def _largest(errors: Any) -> str:
    return "not measured" if None in np.ravel(errors) else rounded(np.max(errors), digits=2)


def as_text(summary: Mapping[str, Any]) -> str:
    """The tables, in aligned plain text."""
    read = Reader(summary, "+/-")
    parts = (
        headline,
        periods,
        whole_market,
        scenarios,
        totals,
        choices,
        contracts,
        costs,
        final_states,
        adjoints,
        error_parts,
    )
    tables = [part(read) for part in parts]
    tables.append(Table("Diagnostics", [row[:2] for row in check_rows(summary["diagnostics"])]))
    tables.append(Table("Warnings", [[warning] for warning in summary["warnings"]]))
    return aligned(tables)


def aligned(tables: list[Table]) -> str:
    blocks = []
    for title, rows, _ in (table for table in tables if table.rows):
        cells = [[*map(_printable, row)] for row in rows]
        body = tabulate(cells, tablefmt="plain", disable_numparse=True)
        blocks.append(f"{_printable(title)}\n{indent(body, '  ')}")
    return "\n\n".join(blocks)


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))
