"""Scores the default solver on random markets, against the grid solver.

Each market is solved from the command line, in a process of its own. The defaults were chosen on
markets below number 1040, so report on others.
"""

import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from processes import ENVIRONMENT, OURS, ROOT, Row, checked_out

import deepbsde_pa as dp
from deepbsde_pa.cli.terminal import BAD_INPUT
from deepbsde_pa.files.market_file import market_text
from deepbsde_pa.files.tables import markdown
from deepbsde_pa.rec.family import random_market

NEAR_ZERO = 0.04  # Of the total weight: 0.5% of that is the least error that counts.
UNUSED = r"(common_volatility|price_variance_cost) = 0.0\n"  # The first release refuses them.


def solved(market: dp.Market, source: Path) -> tuple[float, dp.Result | None]:
    """The seconds that the package in `source` takes, and its result unless it diverged."""
    with tempfile.TemporaryDirectory() as name:
        # Without a [solver] table, each revision uses its own defaults.
        text = market_text(market).partition("[solver]")[0]
        text = re.sub(UNUSED, "", text)
        (Path(name) / "m.toml").write_text(text, encoding="utf-8")
        command, started = [*OURS, "solve", "m.toml", "--out", "run"], time.perf_counter()
        variables = ENVIRONMENT | {"PYTHONPATH": str(source)}
        run = subprocess.run(command, cwd=name, env=variables, capture_output=True, check=False)
        if run.returncode == BAD_INPUT:
            sys.exit(f"{source} refused a market: {run.stderr.decode()}")
        seconds = time.perf_counter() - started
        try:
            return seconds, dp.load_result(Path(name) / "run")
        except dp.InputError:
            return seconds, None


def score(number: int, other: Path | None) -> Row:
    market = random_market(number)
    grid = dp.solve(market, solver="grid", settings=dp.SolverSettings(grid_tolerance=1e-4))
    truth, (seconds, result) = grid.prices[0], solved(market, ROOT)
    row: Row = {"market": number, "price_over_weight": truth / float(grid.weights.sum())}
    row |= {"grid": grid.status, "status": "diverged", "error": np.inf, "estimate": np.inf}
    if result and result.errors:
        row |= {"status": result.status, "error": result.prices[0] / truth - 1}
        row["estimate"] = result.errors["prices"][0] / truth
        row["y0_inside"] = bool(np.abs(result.y0 - grid.y0).max() <= result.errors["y0"])
        miss = abs(result.summary()["principal_loss"] - grid.summary()["principal_loss"])
        row["loss_inside"] = miss <= result.errors["principal_loss"]
    row["seconds"] = seconds
    if other:
        row["its_seconds"], theirs = solved(market, other)
        row["its_error"] = theirs.prices[0] / truth - 1 if theirs else np.inf
    print(row, result.training.message if result else "", file=sys.stderr, flush=True)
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


def main(
    first: int = 4000,
    count: Annotated[int, typer.Option(min=1)] = 40,
    workers: Annotated[int, typer.Option(min=1)] = 1,
    against: Annotated[str | None, typer.Option(help="A git revision to time as well.")] = None,
) -> None:
    with (
        checked_out(against) if against else nullcontext() as other,
        ThreadPoolExecutor(workers) as pool,
    ):
        numbers = range(first, first + count)
        rows = list(pool.map(lambda n: score(n, other), numbers))
    print(markdown(rows, ".3g"), markdown(tally(rows)), sep="\n\n")


if __name__ == "__main__":
    dp.configure_tensorflow()
    typer.run(main)
