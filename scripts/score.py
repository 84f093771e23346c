"""Scores the package with default settings, on problems whose answers are known.

Each case runs in a process of its own, and adds a line to its commit's record. A case that is in
the record is not run again, so a run can be stopped and taken up. `suites.py` has the cases.
"""

import json
import signal
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from processes import ENVIRONMENT, RECORDS, ROOT, Row, checked_out

from deepbsde_pa.reports.tables import markdown

RELEASED = ROOT / "scripts" / "scores"
"""The records of releases are kept here, so that a change can be compared with them at once."""
RIGHT = 0.01

TUNING, FRESH = 7000, 8000
"""The first random draws of the short suite, which guides changes, and of the full one."""
SHORT: dict[str, Sequence[Any]] = {
    "markets": range(TUNING, TUNING + 5),
    "games": range(TUNING, TUNING + 4),
    "hard": ["1, rho 3", "3, sigma 0.2", "5, T 10", "7, T 1.5"],
    "searches": [TUNING],
    "common": ["weather 1"],
}
FULL: dict[str, Sequence[Any]] = {
    "markets": range(FRESH, FRESH + 60),
    "games": range(FRESH, FRESH + 20),
    "hard": [
        *("1, rho 1", "1, rho 3", "1, rho 6", "2, rho 3.5", "2, rho 5", "2, rho 10"),
        *("3, sigma 0.1", "3, sigma 0.2", "3, sigma 0.3", "4", "5, T 10", "5, T 20"),
        *("6, gap 0", "6, gap 0.1", "7, T 1.5", "7, T 2", "8", "9", "10", "11"),
        *("flock", "sellers", "exponential", "savers", "banks", "crowd", "producers"),
        *("smooth producers", "wells"),
    ],
    "searches": range(FRESH, FRESH + 20),
    "periods": range(FRESH, FRESH + 12),
    "common": ["weather 0.2", "weather 1", "squared mean"],
    "volatility": [
        *("merton", "long merton", "exponential", "long exponential", "effort", "long effort"),
        *("investors", "prize", "planned prize", "long prize"),
        *("targets", "three targets", "uneven targets"),
    ],
    "boundaries": [
        *("default", "mild default", "averse default", "recession", "race", "dividends", "hedging"),
        *("producers", "rivals", "cartel"),
        *("storage", "rough storage", "averse storage", "planned storage"),
    ],
    "contracts": [
        *("bonus", "team", "fading", "turbulent", "market", "two types", "common noise", "bounded"),
        *("discounted", "two tasks", "congested", "careful", "steep", "at a moving bound"),
    ],
    "classical": [
        *("AllenCahn", "HJBLQ", "PricingDefaultRisk", "PricingDiffRate"),
        *("BurgersType", "QuadraticGradient", "ReactionDiffusion"),
    ],
}
Key = tuple[str, str]
"""A suite and a case."""

app = typer.Typer(add_completion=False, help=__doc__)


@app.command()
def run(
    suites: Annotated[
        list[str], typer.Argument(help=f"short, full, any of {', '.join(FULL)}, or SUITE:CASE.")
    ],
    commit: Annotated[str, typer.Option(help="Uncommitted changes are not scored.")] = "HEAD",
    workers: Annotated[int, typer.Option(min=1)] = 1,
    limit: Annotated[int, typer.Option(min=1, help="The most CPU seconds for one solve.")] = 1800,
) -> None:
    """Runs the cases that the commit's record lacks, and prints all that were asked for."""
    wanted, name = [key for suite in suites for key in _cases(suite)], _short_name(commit)
    RECORDS.mkdir(parents=True, exist_ok=True)

    def score(key: Key) -> None:
        if key not in _record(name):
            row = {"suite": key[0], "case": key[1]} | _scored(key, source, limit)
            with (RECORDS / f"{name}.jsonl").open("a", encoding="utf-8") as file:
                print(json.dumps(row), file=file)
            print(row, file=sys.stderr, flush=True)

    with checked_out(name) as source, ThreadPoolExecutor(workers) as pool:
        list(pool.map(score, wanted))
    rows = [_record(name)[key] for key in wanted]
    cases = [{k: v for k, v in row.items() if k != "message"} for row in rows]
    print(markdown(cases, ".3g"), markdown(_tally(rows), ".3g"), sep="\n\n")


@app.command()
def compare(old: str, new: Annotated[str, typer.Argument()] = "HEAD") -> None:
    """Sets two commits side by side, on the cases that both records hold."""
    records = {commit: _record(_short_name(commit)) for commit in (old, new)}
    if not (shared := sorted(records[old].keys() & records[new].keys())):
        sys.exit("the two records have no case in common; use `run` on each")
    cases = []
    for key in shared:
        a, b = records[old][key], records[new][key]
        row: dict[str, Any] = {"suite": key[0], "case": key[1]}
        row |= {"was": _outcome(a), "is": _outcome(b)}
        row |= {"error was": a.get("error"), "error is": b.get("error"), "bar is": b.get("bar")}
        cases.append(row | {"time ratio": b["seconds"] / a["seconds"]})
    totals = [
        {"commit": commit} | row
        for commit, record in records.items()
        for row in _tally([record[key] for key in shared])
    ]
    totals.sort(key=lambda row: row["suite"])
    print(markdown(cases, ".3g"), markdown(totals, ".3g"), sep="\n\n")


def _cases(name: str) -> list[Key]:
    suite, _, case = name.partition(":")
    if suite not in ("short", "full", *FULL):
        sys.exit(f"{suite}: the suites are short, full, {', '.join(FULL)}")
    chosen = {"short": SHORT, "full": FULL}.get(name) or {suite: [case] if case else FULL[suite]}
    return [(suite, str(case)) for suite, cases in chosen.items() for case in cases]


def _short_name(commit: str) -> str:
    command = ["git", "rev-parse", "--short=7", f"{commit}^{{commit}}"]
    return subprocess.check_output(command, cwd=ROOT, text=True).strip()


def _record(name: str) -> dict[Key, Row]:
    paths = [path for folder in (RELEASED, RECORDS) if (path := folder / f"{name}.jsonl").exists()]
    lines = (line for path in paths for line in path.read_text(encoding="utf-8").splitlines())
    return {(row["suite"], row["case"]): row for row in map(json.loads, lines)}


def _scored(key: Key, source: Path, limit: int) -> Row:
    command = [sys.executable, str(Path(__file__).with_name("suites.py")), *key, str(limit)]
    variables = ENVIRONMENT | {"PYTHONPATH": str(source)}
    process = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    if process.returncode == -signal.SIGXCPU:
        return {"status": "timed out", "seconds": limit}
    if process.returncode:
        last = process.stderr.strip().rpartition("\n")[2]
        return {"status": "crashed", "seconds": np.nan, "message": last}
    return json.loads(process.stdout.splitlines()[-1])


def _outcome(row: Row) -> str:
    """A converged run is right within 1%, and wrong beyond that unless its bar covers the error."""
    if row["status"] != "converged":
        return row["status"]
    return "right" if row["error"] <= RIGHT else "inside its bar" if row["covered"] else "wrong"


def _tally(rows: list[Row]) -> list[Row]:
    found = []
    for suite in dict.fromkeys(row["suite"] for row in rows):
        own = [row for row in rows if row["suite"] == suite]
        outcomes = [*map(_outcome, own)]
        found.append(
            {
                "suite": suite,
                "cases": len(own),
                "right": outcomes.count("right"),
                "wrong": outcomes.count("wrong"),
                "bar covers": sum(bool(row.get("covered")) for row in own),
                "median CPU seconds": float(np.nanmedian([row["seconds"] for row in own])),
                "most GiB": max(row.get("GiB", 0.0) for row in own),
            }
        )
    return found


if __name__ == "__main__":
    app()
