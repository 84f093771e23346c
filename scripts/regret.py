"""Scores the default search on random markets, against the grid solver.

`short` is the true regret and `regret` its estimate, each as a share of what regulating gains.
Where it gains nothing, they are shares of what the market's own weights lose.
"""

import sys
import time
from typing import Annotated

import numpy as np
import typer
from processes import Row

import deepbsde_pa as dp
from deepbsde_pa.files.tables import markdown
from deepbsde_pa.rec.family import random_regulator


def true_loss(market: dp.Market, weights: np.ndarray) -> float:
    result = dp.solve(
        market.with_weights(weights), solver="grid", settings=dp.SolverSettings(evaluation_paths=2)
    )
    assert result.score
    return result.score.loss


def score(number: int, solver: str) -> Row:
    market, started = random_regulator(number), time.perf_counter()
    found = dp.optimize(market, solver=solver)
    assert found.search and found.errors and market.principal
    row: Row = {"market": number, "utility": market.principal.utility}
    row |= {"constraint": market.principal.constraint, "search": found.search.method}
    row |= {"status": found.search.convergence.status, "agents": found.training.status}
    row["seconds"] = time.perf_counter() - started
    # The best may be a hard quota, which only ever larger weights come near.
    starts = market, market.with_weights(found.weights), market.with_weights(10 * found.weights)
    rivals = [dp.optimize(start, solver="grid").weights for start in starts]
    own = true_loss(market, found.weights)
    least = min(own, *(true_loss(market, weights) for weights in rivals))
    gain = true_loss(market, 0 * found.weights) - least
    gain = gain or true_loss(market, market.periods[0].weight_vector()) - least
    row |= {"short": (own - least) / gain, "regret": found.errors["regret"] / gain}
    print(row, found.search.convergence.message, file=sys.stderr, flush=True)
    return row


def main(
    first: Annotated[int, typer.Option(min=0)] = 100,
    count: Annotated[int, typer.Option(min=1)] = 20,
    solver: str = "deep",
) -> None:
    print(markdown([score(number, solver) for number in range(first, first + count)], ".2g"))


if __name__ == "__main__":
    dp.configure_tensorflow()
    typer.run(main)
