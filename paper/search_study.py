"""Does sampling noise explain the published weights? Algorithm 1, and the default search.

Each variant searches the ten-knot market from equal weights with five seeds, and the grid solver
scores the weights that it ends with.
"""

from functools import partial
from typing import Any

import seaborn as sns

import deepbsde_pa as dp
from deepbsde_pa.reports.plots.style import BLUE, INK, panels
from deepbsde_pa.reports.tables import markdown
from paper.output import run_script, save_figure, save_table
from paper.runs import GRID, OURS, PAPERS, Runs

VARIANTS = {
    "As printed": (PAPERS, {}),
    "As printed, less noise": (PAPERS, {"as_printed": False, "method": "algorithm1"}),
    "Default": (OURS, {}),
}


def search(runs: Runs, market: dp.Market, seed: int) -> dict[str, Any]:
    result = runs.search(market, seed)
    assert result.search
    return {
        "method": result.search.method,
        "true_loss": result.diagnostics["grid_principal_loss"],
        "inner_solves": result.search.inner_solves,
        "status": result.status,
    } | {f"w{j + 1}": weight for j, weight in enumerate(result.weights.tolist())}


def make(runs: Runs) -> None:
    rows = []
    for variant, (way, settings) in VARIANTS.items():
        market = runs.market(way=way).with_weights(None)
        market = market.replace(optimizer=market.optimizer.replace(**settings))
        for seed in range(runs.seed, runs.seed + (1 if runs.quick else 5)):
            found = runs.record("search", market, seed, partial(search, runs, market, seed))
            rows.append({"variant": variant, "seed": seed} | found)
    table = {key: [row[key] for row in rows] for key in ("variant", "true_loss")}
    with panels(1, 1, size=(6.4, 3.0)) as (figure, (axes,)):
        sns.swarmplot(table, x="true_loss", y="variant", color=INK, size=4.5, ax=axes)
        for label, result, colour in [
            ("Grid optimum", runs.optimized(GRID), BLUE),
            ("Published weights", runs.published(GRID), "grey"),
        ]:
            axes.axvline(result.summary()["principal_loss"], color=colour, ls="--", label=label)
        axes.set(xlabel="Principal's loss, by the grid solver (a point for each seed)", ylabel="")
        axes.legend(loc="lower center")
        save_figure(runs, figure, "search_study")
    caption = "Algorithm 1, and the default search."
    save_table(runs, "search_study", rows, caption, number_format=".5f")
    print(markdown([dict(list(row.items())[:6]) for row in rows], ".5f"))


if __name__ == "__main__":
    run_script(make)
