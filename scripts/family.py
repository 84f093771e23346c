"""Scores the default solver on random markets, against the grid solver; or on random games.

Each is solved from the command line, in a process of its own. The defaults were chosen on markets
and games below number 6000, so report on others.
"""

import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer
from processes import ENVIRONMENT, OURS, ROOT, Row, checked_out

import deepbsde_pa as dp
from deepbsde_pa.files.market_file import market_text
from deepbsde_pa.files.tables import markdown
from deepbsde_pa.rec.family import random_market

NEAR_ZERO = 0.04  # Of the total weight: 0.5% of that is the least error that counts.
UNUSED = r"(common_volatility|price_variance_cost) = 0.0\n"  # The first release refuses them.
GAME = "from deepbsde_pa.catalogue import random_game\ngame = random_game({})\n"


class Run(NamedTuple):
    seconds: float
    result: dp.Result | None
    status: str
    message: str


def solved(problem: dp.Market | int, limit: float, source: Path = ROOT) -> Run:
    """A market, or the game with this number, by the package in `source`."""
    if isinstance(problem, dp.Market):
        # Without a [solver] table, each revision uses its own defaults.
        target, text = "m.toml", re.sub(UNUSED, "", market_text(problem).partition("[solver]")[0])
    else:
        target, text = "g.py:game", GAME.format(problem)
    with tempfile.TemporaryDirectory() as name:
        Path(name, target.partition(":")[0]).write_text(text, encoding="utf-8")
        command, started = [*OURS, "solve", target, "--out", "run"], time.perf_counter()
        variables = ENVIRONMENT | {"PYTHONPATH": str(source)}
        try:
            run = subprocess.run(
                command, cwd=name, env=variables, capture_output=True, check=False, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return Run(limit, None, "timed out", "")
        seconds = time.perf_counter() - started
        try:
            result = dp.load_result(Path(name) / "run")
        except dp.InputError:
            last = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            return Run(seconds, None, "exception", last)
    # The solver is scored as if no reference could overrule it.
    overruled = "reference" in result.diagnostics.get("failed_checks", ())
    return Run(
        seconds, result, "converged" if overruled else result.status, result.training.message
    )


def score(number: int, limit: float, other: Path | None) -> Row:
    market = random_market(number)
    grid = dp.solve(market, solver="grid", settings=dp.SolverSettings(grid_tolerance=1e-4))
    truth, (seconds, result, status, message) = grid.prices[0], solved(market, limit)
    row: Row = {"market": number, "price_over_weight": truth / float(grid.weights.sum())}
    row |= {"grid": grid.status, "status": status, "error": np.inf, "estimate": np.inf}
    if result and result.errors:
        row["error"] = result.prices[0] / truth - 1
        row["estimate"] = result.errors["prices"][0] / truth
        row["y0_inside"] = bool(np.abs(result.y0 - grid.y0).max() <= result.errors["y0"])
        miss = abs(result.summary()["principal_loss"] - grid.summary()["principal_loss"])
        row["loss_inside"] = miss <= result.errors["principal_loss"]
    row["seconds"] = seconds
    if other:
        row["its_seconds"], theirs, *_ = solved(market, limit, other)
        row["its_error"] = theirs.prices[0] / truth - 1 if theirs else np.inf
    print(row, message, file=sys.stderr, flush=True)
    return row


def tally(rows: list[Row]) -> list[Row]:
    def column(name: str) -> np.ndarray:
        return np.array([row.get(name, False) for row in rows])

    error, estimate, converged = (
        abs(column("error")),
        column("estimate"),
        column("status") == "converged",
    )
    unit = np.maximum(1, NEAR_ZERO / column("price_over_weight"))
    counts = {
        "converged": converged,
        "converged, and within 0.5% or 2e-4 of the weight": converged & (error <= 0.005 * unit),
        "converged, and off by over 1% and 2e-4 of the weight": converged
        & (error > np.maximum(0.01, 0.005 * unit)),
        "converged, and off by over 1%": converged & (error > 0.01),
        "the price's error is inside the estimate": (error <= estimate) & np.isfinite(error),
        "and the estimate is under 2%": (error <= estimate) & (estimate < 0.02),
        "the error of Y0 is inside its estimate": column("y0_inside"),
        "the error of the loss is inside its estimate": column("loss_inside"),
        "the grid solver reached 1e-4": column("grid") == "converged",
    }
    lines = [{"what": k, "found": f"{v.sum()} of {len(rows)}"} for k, v in counts.items()]
    for name in ("seconds", "its_seconds")[: 1 + ("its_seconds" in rows[0])]:
        median = f"{np.median(column(name)):.1f}"
        lines.append({"what": f"median of {name.replace('_', ' ')}", "found": median})
    return lines


def score_game(number: int, limit: float) -> Row:
    """Errors and their bars are relative to the exact values."""
    from deepbsde_pa.catalogue import random_game

    game, (seconds, result, status, message) = random_game(number), solved(number, limit)
    row: Row = {"game": number, "horizon": game.horizon / game.time_unit, "status": status}
    row |= dict.fromkeys(("y0_error", "y0_bar", "cost_error", "cost_bar"), np.nan)
    if result and result.errors:
        for name, found, bar, exact in (
            ("y0", result.y0.item(), "y0", game.exact_y0()),
            ("cost", result.populations[0].running_cost, "agent_cost", game.exact_cost()),
        ):
            row[f"{name}_error"] = found / exact - 1
            row[f"{name}_bar"] = (result.errors[bar] or np.nan) / exact
    row |= {"steps": result.paths.grid.steps[0] if result else 0, "seconds": seconds}
    cells = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
    print(*cells, message, sep=", ", file=sys.stderr, flush=True)
    return row


def tally_games(rows: list[Row], market_seconds: float) -> list[Row]:
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    y0, cost = abs(column["y0_error"]), abs(column["cost_error"])
    error, converged = np.maximum(y0, cost), column["status"] == "converged"
    counts = {
        "converged": converged,
        "converged, with Y0 and the cost within 1%": converged & (error <= 0.01),
        "converged, and off by over 3%": converged & (error > 0.03),
        "the error of Y0 is inside its bar": y0 <= column["y0_bar"],
        "the error of the cost is inside its bar": cost <= column["cost_bar"],
        "ended in an exception": column["status"] == "exception",
        "timed out": column["status"] == "timed out",
    }
    found = {what: f"{hits.sum()} of {len(rows)}" for what, hits in counts.items()}
    found["seconds of the one-knot market"] = f"{market_seconds:.1f}"
    for what, level in (("median", 0.5), ("90% quantile", 0.9)):
        ratio = np.quantile(column["seconds"], level) / market_seconds
        found[f"{what} of the seconds, over that"] = f"{ratio:.2f}"
    return [{"what": what, "found": value} for what, value in found.items()]


def main(
    *,
    games: Annotated[bool, typer.Option("--games", help="Linear-quadratic games.")] = False,
    first: Annotated[int, typer.Option(min=0)] = 6000,
    count: Annotated[int, typer.Option(min=1)] = 40,
    workers: Annotated[int, typer.Option(min=1)] = 1,
    limit: Annotated[float, typer.Option(min=1, help="The most seconds for one solve.")] = 3600,
    against: Annotated[str | None, typer.Option(help="A git revision to time as well.")] = None,
) -> None:
    if games and against:
        sys.exit("--against is for markets only")
    with (
        checked_out(against) if against else nullcontext() as other,
        ThreadPoolExecutor(workers) as pool,
    ):
        numbers = range(first, first + count)
        if games:
            rows = list(pool.map(lambda n: score_game(n, limit), numbers))
            summary = tally_games(rows, solved(dp.example_market("single-knot"), limit).seconds)
        else:
            rows = list(pool.map(lambda n: score(n, limit, other), numbers))
            summary = tally(rows)
    print(markdown(rows, ".3g"), markdown(summary), sep="\n\n")


if __name__ == "__main__":
    dp.configure_tensorflow()
    typer.run(main)
