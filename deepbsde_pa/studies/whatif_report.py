"""The outcome of `whatif`, as text, as a report and as a folder."""

from __future__ import annotations

import io
import json
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from deepbsde_pa.core.atomic import DAMAGE, write_text
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.rounding import rounded, with_error
from deepbsde_pa.reports.html import Section, page
from deepbsde_pa.reports.labels import Reader, plain
from deepbsde_pa.reports.readable import BY_PERIOD, Table, aligned
from deepbsde_pa.reports.tables import write_records
from deepbsde_pa.result import Result
from deepbsde_pa.store.folder import claim
from deepbsde_pa.store.ownership import CHECKPOINT, read_record
from deepbsde_pa.store.run_folder import refuse_clashes, save_result, write_json, write_run
from deepbsde_pa.store.writer import Writer, unused

FILES = "whatif.csv", "whatif.json", "whatif.png", "whatif.html"
SIDES = "before", "after"
_UNFINISHED = ".first-solve"  # Marks a run that a comparison saved on its way.
_WORDS = BY_PERIOD | {
    "agent_cost": ("cost of the average firm", "money"),
    "cost": ("cost", "money"),
    "principal_loss": ("regulator's loss", ""),
}
_NOTE = (
    "Amounts are those of the average firm. Costs are discounted totals over the whole horizon, "
    "and a period's figures are in the money of that time. A "
    "difference that is smaller than its error may be none at all."
)


def at(tables: Any, place: str) -> str:
    """The value at a place such as `period[2].weights[1]`."""
    for part in re.findall(r"[^.\[\]]+", place):
        tables = tables[int(part) - 1 if isinstance(tables, list) else part]
    return "none" if tables is None else f"{plain(tables):.60}"


def _tables(found: Any, sign: str) -> list[Table]:
    read, rows = Reader(found.before.summary(), sign), [["", *SIDES, "difference"]]
    shown = {row["figure"] for row in found.rows if row["before"] or row["after"]}
    shown -= {"penalty_paid"} if "sold" not in shown else set()  # It is all of the revenue.
    for row in (row for row in found.rows if row["figure"] in shown):
        words, unit = _WORDS[row["figure"]]
        where = row["population"] or (row["period"] and read.period_name(row["period"] - 1))
        label = f"{words} (%)" if unit == "%" else read.heading(words, unit)
        scale = 100.0 if unit == "%" else 1.0
        before, after, error = (scale * float(row[key] or 0) for key in (*SIDES, "error"))
        error = error and max(error, 1e-5 * max(abs(before), abs(after)))
        cells = (
            rounded(before, error),
            rounded(after, error),
            with_error(after - before, error, sign),
        )
        rows.append([f"{label}, {where}" if where else label, *cells])
    runs = [getattr(found, side) for side in SIDES]
    pairs = [*zip(SIDES, runs, strict=True)]
    return [
        Table("Changes", [[change] for change in found.changes or ["none"]]),
        Table("Differences, for the average firm", rows, _NOTE),
        Table(
            "The two solves",
            [[side, one.status.replace("_", " "), one.training.message] for side, one in pairs],
        ),
        Table("Warnings", [[side, warning] for side, one in pairs for warning in one.warnings]),
    ]


def _findings(found: Any) -> str:
    """The largest change of a price and of delivery, that of the penalties, and who gains."""
    read = Reader(found.before.summary(), "±")
    sentences = [read.note] * bool(read.note)
    subjects = {
        "price": "The price",
        "delivered": "The share of the quota that is delivered",
        "penalty_paid": "The average firm's penalty",
        "agent_cost": "The average firm's whole cost",
    }
    for figure, subject in subjects.items():
        own = [row for row in found.rows if row["figure"] == figure]
        clear = [row for row in own if abs(row["difference"]) > (row["error"] or 0)]
        if not clear:
            sentences.append(f"{subject} changes by less than its error.")
            continue
        row, unit = max(clear, key=lambda row: abs(row["difference"])), _WORDS[figure][1]
        scale = 100.0 if unit == "%" else 1.0
        before, after, error = (scale * (row[key] or 0) for key in (*SIDES, "error"))
        error = max(error, 1e-3 * max(abs(before), abs(after)))  # A sentence needs few digits.
        ends = [rounded(value, error) + "%" * (unit == "%") for value in (before, after)]
        period = (
            f"{'period ' * (read.first_year is None)}{read.period_name((row['period'] or 1) - 1)}"
        )
        when = f" most in {period}," * (len(own) > 1)
        verb, end = "rises" if after > before else "falls", read.amount(ends[1], unit.strip("%"))
        sentences.append(f"{subject} {verb}{when} from {ends[0]} to {end}.")
    for row in (row for row in found.rows if row["figure"] == "cost"):
        if abs(change := row["difference"]) > (row["error"] or 0):
            amount = read.amount(rounded(abs(change), digits=3), "money")
            sentences.append(
                f"A firm of {row['population']} {'loses' if change > 0 else 'gains'} {amount}."
            )
    if read.firms:
        totals = (
            read.firms * sum(one.period_figures["revenue"]) for one in (found.before, found.after)
        )
        first, second = (rounded(total, digits=3) for total in totals)
        revenue = f"from {first} to {read.amount(second, 'money')}"
        sentences.append(f"The regulator's revenue from the whole market goes {revenue}.")
    return " ".join(sentences)


def as_text(found: Any) -> str:
    return aligned(_tables(found, "+/-"))


def refuse_clashes_in(folder: Path, problem: Any) -> None:
    Writer(folder, "whatif").refuse_clashes(FILES)
    for side in SIDES:
        if not _may_replace(folder, side):
            raise InputError(
                f"{folder}: no earlier comparison wrote its {side}, which would be lost; choose "
                "another folder"
            )
        refuse_clashes(folder / side, problem)


def _may_replace(folder: Path, side: str) -> bool:
    """Whether it holds no run, or the very one that the comparison in `folder` reports on."""
    place = folder / side
    if place.is_file() or (place / CHECKPOINT).exists():
        return False
    run = read_record(place).get("run")
    with suppress(*DAMAGE):
        if run and _UNFINISHED not in run:
            rows = json.loads((folder / "whatif.json").read_bytes())["differences"]
            cost = json.loads((place / "summary.json").read_bytes())["agent_cost"]
            return any(row["figure"] == "agent_cost" and row[side] == cost for row in rows)
        return True
    return False


@contextmanager
def keeping_first(folder: Path, say: Callable[[str], None]) -> Iterator[Callable[[Result], None]]:
    """Yields a function that saves the first solve, beside any earlier comparison.

    The block writes the new comparison, which makes that copy needless.
    """
    place = unused(folder / "before")

    def keep(result: Result) -> None:
        with claim(place, may_exist=False):
            write_run(result, place, lambda draft: (draft / _UNFINISHED).touch(), draw=False)
        say(f"The first solve is in {place}")

    yield keep
    if place.name != "before":
        shutil.rmtree(place, ignore_errors=True)


def write(found: Any, folder: Path) -> None:
    """Into a folder that the caller has claimed."""
    refuse_clashes_in(folder, found.before.problem)
    with (writer := Writer(folder, "whatif")).replacing() as draft:
        write_records(draft / "whatif.csv", found.rows)
        record = {"status": found.status, "changes": found.changes, "differences": found.rows}
        write_json(draft / "whatif.json", record)
        for side in SIDES:
            save_result(getattr(found, side), folder / side, overwrite=True, draw=False)

    def draw(draft: Path) -> None:
        found.plot().savefig(image := io.BytesIO(), format="png", dpi=130)
        (draft / "whatif.png").write_bytes(image.getvalue())
        sections = [
            Section(title, note, *(((), rows) if rows[0][0] else (rows[0], rows[1:])))
            for title, rows, note in _tables(found, "±")
            if rows
        ]
        sections.insert(1, Section("Before and after", png=image.getvalue()))
        sections.insert(0, Section("Findings", _findings(found)))
        notice = (
            "Both solves converged."
            if found.converged
            else "A solve did not converge: do not rely on these figures."
        )
        title = found.before.summary().get("market", {}).get("title") or "A certificate market"
        write_text(
            draft / "whatif.html", page(f"{title}: what if", sections, notice, found.converged)
        )

    writer.add_figures(draw)
