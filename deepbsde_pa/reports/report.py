"""A run's report, for a reader who did not run it: findings first, and diagnostics last."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from deepbsde_pa.core.problem import preferences_of
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.reports import readable
from deepbsde_pa.reports.checks import check_rows
from deepbsde_pa.reports.findings import findings, status
from deepbsde_pa.reports.html import Picture, Section, page
from deepbsde_pa.reports.labels import Reader, plain
from deepbsde_pa.reports.readable import Table
from deepbsde_pa.verification.hooks import hooks_of


def run_report(result: Equilibrium, price: bytes, panels: Mapping[str, Picture]) -> str:
    """From the figure of the price, if there is one, and the overview's panels by their titles."""
    read = Reader(summary := result.summary(), "±")
    shown = [picture for title, picture in panels.items() if title not in ("Price", "Training")]
    sections = [Section("Findings", " ".join(findings(read)))]
    if summary["warnings"]:
        sections.append(Section("Warnings", rows=[[warning] for warning in summary["warnings"]]))
    sections += _sections(readable.fit(read))
    sections += [Section("The price", png=price)] * bool(price)
    sections += _sections([readable.whole_market(read), readable.periods(read)])
    sections.append(Section("Figures", pictures=shown))
    results = (
        readable.scenarios,
        readable.totals,
        readable.choices,
        readable.costs,
        readable.final_states,
    )
    sections += _sections([*(table(read) for table in results), readable.adjoints(read)])
    sections += _sections([readable.contracts(read)], part="")
    sections += _sections(_inputs(result, read), part="Inputs")
    checks = Table("Checks", [["", "value", "meaning"], *check_rows(summary["diagnostics"])])
    last = [readable.headline(read)._replace(title="The run"), readable.error_parts(read)]
    sections += _sections([*last, *[checks] * bool(checks.rows[1:])], part="Diagnostics")
    if "Training" in panels:
        sections.append(Section("", pictures=[panels["Training"]]))
    title = read.title or ("A certificate market" if read.is_market else _kind(result))
    return page(title, sections, status(read), is_good=result.converged)


def _kind(result: Equilibrium) -> str:
    if "observed" in result.diagnostics:
        return "The best of all contracts"
    return type(result.problem).__name__ if result.problem else "A run of deepbsde-pa"


def _sections(tables: Sequence[Table], part: str = "") -> list[Section]:
    """Under the heading of a `part`, if it has one."""
    found = [Section(part)] * bool(part)
    for title, rows, note in (table for table in tables if table.rows):
        header, body = ((), rows) if rows[0][0] else (rows[0], rows[1:])
        found.append(Section(title, note, header, body, is_minor=bool(part)))
    return found


def _inputs(result: Equilibrium, read: Reader) -> list[Table]:
    problem, settings = result.problem, result.settings
    run = [
        ["solver", result.solver],
        ["seed", str(result.seed)],
        ["accuracy", plain(settings.accuracy)],
    ]
    rate = preferences_of(problem).discount_rate
    run += [["discount rate", plain(rate)]] * bool(rate)
    if market := hooks_of(problem).source(result):
        tables = market.model_dump(by_alias=True)
        periods = [read.period_name(index) for index in range(len(read.periods))]
        firms = [one["name"] for one in read.populations]
        principal = {k: v for k, v in (tables["principal"] or {}).items() if v and not callable(v)}
        last = tables["period"][-1]
        last["banking"] = None  # Nothing follows it.
        if last["quota"] is None and result.contracts:
            stand_in = market.periods[-1].quota_under(result.contracts[-1])
            last["quota"] = f"{plain(stand_in)} (the highest knot)"
        units = " and ".join(filter(None, (read.units["certificates"], read.units["money"])))
        note = f"In {units}, and in the unit of time of the periods' lengths." * bool(units)
        return [
            Table(
                "Periods",
                _records(periods, tables["period"], ("steps", "weights", "knots", "kind")),
            ),
            Table("Populations", _records(firms, tables["population"], ("name",)), note),
            Table(
                "The regulator", [[_words(key), plain(value)] for key, value in principal.items()]
            ),
            Table("Settings", run),
        ]
    rows = [["horizon", plain(read.periods[-1]["end"])]]
    shares = zip(read.populations, result.shares if result.shares[1:] else (), strict=False)
    rows += [[f"share of {one['name']}", plain(share)] for one, share in shares]
    for name, value in vars(problem).items() if problem else ():
        if isinstance(value, int | float) and name != "horizon" and not name.startswith("_"):
            rows.append([name, plain(value)])
    if (preferences := preferences_of(problem)).is_averse:
        rows.append(["risk aversion", plain(preferences.risk_aversion)])
    return [Table("The problem", rows), Table("Settings", run)]


def _records(
    names: list[str], records: Sequence[Mapping[str, Any]], skip: Sequence[str]
) -> list[list[str]]:
    """A row for each record, without the keys that none of them uses."""
    unused = {
        "obligation": (1,),
        "price_floor": (None,),
        "price_cap": (None,),
        "banking_limit": (None,),
    }
    keys = [
        key
        for key in records[0]
        if key not in skip and any(one[key] not in unused.get(key, (None, 0)) for one in records)
    ]
    cells = [["" if one[key] is None else plain(one[key]) for key in keys] for one in records]
    return [
        ["", *map(_words, keys)],
        *([name, *row] for name, row in zip(names, cells, strict=True)),
    ]


def _words(key: str) -> str:
    return key.replace("_", " ")


def notebook_view(result: Equilibrium) -> str:
    """The summary and the figure, without styles that would leak into the notebook."""
    from deepbsde_pa.reports.plots.overview import overview
    from deepbsde_pa.reports.plots.style import png

    source = f"data:image/png;base64,{base64.b64encode(png(overview(result), dpi=70)).decode()}"
    figure = f'<img alt="Overview" style="max-width:100%" src="{source}">'
    return f"<pre>{escape(repr(result))}</pre>{figure}"
