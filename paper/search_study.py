"""Does sampling noise explain the published weights? Algorithm 1, and the default search.

Each variant searches the ten-knot market from equal weights with five seeds, and the grid solver
scores the weights that it ends with.
"""

from functools import partial
from typing import Any

import seaborn as sns

import deepbsde_pa as dp
from deepbsde_pa.api import make_search
from deepbsde_pa.reports.plots.style import BLUE, INK, panels
from deepbsde_pa.reports.tables import markdown
from paper.output import run_script, save_figure, save_table
from paper.runs import Runs

# Over 500 inner solves: several times what the default search takes.
_BUDGET = {"rounds": 25, "samples": 20, "inner_steps": 30, "radius_decay": 0.9}
VARIANTS: dict[str, dict[str, Any]] = {
    "As printed": _BUDGET | {"as_printed": True},
    "As printed, less noise": _BUDGET | {"method": "algorithm1"},
    "Default": {},
}


def search(runs: Runs, market: dp.Market, seed: int) -> dict[str, Any]:
    result = make_search(runs.cold_solver(market, seed), market.optimizer).run(runs.progress)
    assert result.search
    return {
        "method": result.search.method,
        "true_loss": result.diagnostics["grid_principal_loss"],
        "inner_solves": result.search.inner_solves,
        "status": result.status,
    } | {f"w{j + 1}": weight for j, weight in enumerate(result.weights.tolist())}


def make(runs: Runs) -> None:
    rows = []
    for variant, settings in VARIANTS.items():
        budget = {"rounds": 2, "samples": 4, "inner_steps": 5} if runs.quick else {}
        market = runs.market().with_weights(None).replace(optimizer=settings | budget)
        for seed in range(runs.seed, runs.seed + (1 if runs.quick else 5)):
            found = runs.record("search", market, seed, partial(search, runs, market, seed))
            rows.append({"variant": variant, "seed": seed} | found)
    table = {key: [row[key] for row in rows] for key in ("variant", "true_loss")}
    with panels(1, 1, size=(6.4, 3.0)) as (figure, (axes,)):
        sns.swarmplot(table, x="true_loss", y="variant", color=INK, size=4.5, ax=axes)
        for label, result, colour in [
            ("Grid optimum", runs.optimized("grid"), BLUE),
            ("Published weights", runs.published("grid"), "grey"),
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
