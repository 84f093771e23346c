"""The default search against COBYQA on one inner solver: the time to near the best loss.

Each search has a process of its own, and its clock includes imports and compiling. Its contracts
are scored afterwards: by the grid solver, or over several periods by a longer deep solve. If
one search never comes so near within its budget of solves, its last loss is the level for both.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import typer
from processes import Row, whole_process

import deepbsde_pa as dp
from deepbsde_pa.api import make_search
from deepbsde_pa.core.contract import with_weights
from deepbsde_pa.principal.direct import DerivativeFreeSearch
from deepbsde_pa.reports.tables import markdown

app = typer.Typer(add_completion=False, help=__doc__)
WITHIN, BUDGET, ROUNDS = 1e-4, 400, 30


def with_knots(count: int, periods: int = 1, rise: float = 0.0) -> dp.Market:
    """The paper's market with so many knots over the same range, and equal weights.

    Knots and quotas `rise` by so much in each period.
    """
    market = dp.example_market()
    first = market.periods[0]
    assert first.weights
    knots = np.linspace(first.knots[0], first.knots[-1], count)
    period = first.replace(knots=knots, weights=np.full(count, sum(first.weights) / count))
    later = [period.replace(knots=knots + rise * p, quota=0.9 + rise * p) for p in range(periods)]
    return market.replace(periods=later if periods > 1 else [period])


def of_size(size: str) -> dp.Market:
    """From `KNOTSxPERIODS`, or `KNOTSxPERIODS+RISE`."""
    shape, _, rise = size.partition("+")
    knots, periods = map(int, shape.split("x"))
    return with_knots(knots, periods, float(rise or 0))


@app.command(hidden=True)
def one(method: str, size: str, seed: int, started: float) -> None:
    """Prints the search's method, and each iterate's seconds, inner solves and weights."""
    dp.configure_tensorflow()
    times: list[tuple[float, int]] = []

    def clock(stage: str, *_: Any) -> None:
        if stage == "search":
            times.append((time.time() - started, runner.inner.count))

    short_ending = dp.SolverSettings(refinements=0, evaluation_batches=2, best_response_steps=0)
    solver = dp.make_solver(of_size(size), settings=short_ending, seed=seed)
    ours = method == "default"
    settings = dp.OptimizerSettings(rounds=ROUNDS)
    runner = make_search(solver, settings) if ours else DerivativeFreeSearch(solver, None, BUDGET)
    search = runner.run(clock).search
    assert search
    table = search.convergence.history if ours else search.samples
    weights = np.transpose([table[name] for name in runner.choices.names]).tolist()
    if ours:
        found = [(*spent, weights[i + 1]) for i, spent in enumerate(times)]
    else:
        lowest = np.minimum.accumulate(table["loss"]) == table["loss"]
        found = [(*spent, weights[i]) for i, spent in enumerate(times) if lowest[i]]
    print(json.dumps([search.method, found]))


def scorer(market: dp.Market, near: list[float]) -> Callable[[list[float]], float]:
    """The loss of weights. A deep solver starts each from those `near`, on the same noise."""
    solver = dp.make_solver(market, "grid" if len(market.periods) == 1 else "deep", seed=99)
    contracts, longer = solver.contracts, dp.OptimizerSettings(inner_steps=400)
    solver.rough_fit(with_weights(contracts, np.array(near)))
    start = solver.snapshot()

    def loss(weights: list[float]) -> float:
        solver.restore(start)
        solver.refit(with_weights(contracts, np.array(weights)), longer, (0, 0))
        return solver.principal_loss(np.random.default_rng(0), "sobol")

    return loss


@app.command()
def race(sizes: str = "10x1,40x1,10x4,10x4+0.25", seed: int = 0) -> None:
    """On markets of so many knots times so many periods."""
    dp.configure_tensorflow()
    rows = []
    for size in sizes.split(","):
        iterates = {}
        for method in ("default", "cobyqa"):
            command = [sys.executable, __file__, "one", method, size, str(seed)]
            printed = whole_process([*command, str(time.time())], Path.cwd())[1]
            name, found = json.loads(printed)
            iterates[name] = found
        loss = scorer(of_size(size), next(iter(iterates.values()))[-1][2])
        best, worst = sorted(loss(found[-1][2]) for found in iterates.values())
        for method, found in iterates.items():
            row: Row = {"market": size, "search": method, "seconds": np.inf, "solves": np.inf}
            for seconds, solves, weights in reversed(found):  # From when it stays within.
                if loss(weights) > max(best + WITHIN, worst):
                    break
                row |= {"seconds": seconds, "solves": solves}
            rows.append(
                row | {"last seconds": found[-1][0], "last excess": loss(found[-1][2]) - best}
            )
            print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(rows, ".3g"))


if __name__ == "__main__":
    app()
