"""Scores the default solver on random markets of several periods.

No exact solver covers them. So each is solved again at a third of the accuracy, with another seed,
to see whether that falls inside the first run's bar. One without noise is held to the planner's
convex programme instead.
"""

import sys
import time
from typing import Annotated

import numpy as np
import typer
from planner import prices_without_noise
from processes import Row

import deepbsde_pa as dp
from deepbsde_pa.files.tables import markdown
from deepbsde_pa.rec.family import random_long_market


def score(number: int, limit: float) -> Row:
    market, started = random_long_market(number), time.perf_counter()
    noise = "weather" if market.column("common_volatility").any() else "own"
    noise = noise if market.column("volatility").any() else "none"
    settings = market.solver.replace(time_limit=limit)
    result = dp.solve(market, settings=settings)
    row: Row = {"market": number, "periods": len(market.periods), "noise": noise}
    row |= {"populations": len(market.populations), "status": result.status}
    row["seconds"] = time.perf_counter() - started
    if noise == "none":
        wanted, row["against"] = prices_without_noise(market), "the programme"
    else:
        finer = dp.solve(market, settings=settings.replace(accuracy=settings.accuracy / 3), seed=1)
        wanted, row["against"] = np.array(finer.prices), f"a finer run, {finer.status}"
    errors = result.errors or {}
    gaps, bars = np.abs(result.prices - wanted), np.array(errors["prices"], dtype="float64")
    size = np.maximum(wanted, 0.02 * result.weights.max())
    row |= {"gap": np.max(gaps / size), "bar": np.max(bars / size), "inside": all(gaps <= bars)}
    print(row, result.training.message, file=sys.stderr, flush=True)
    return row


def main(
    first: Annotated[int, typer.Option(min=0)] = 100,
    count: Annotated[int, typer.Option(min=1)] = 12,
    limit: Annotated[float, typer.Option(min=1, help="The time limit of one solve.")] = 3600,
) -> None:
    print(markdown([score(number, limit) for number in range(first, first + count)], ".3g"))


if __name__ == "__main__":
    dp.configure_tensorflow()
    typer.run(main)
