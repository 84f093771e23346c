"""Beyond the paper: what one knot, ten knots and the best of all contracts reach.

The families are searched by the grid solver. A share is of what the best of all contracts gains
over no penalty.
"""

from functools import partial

import deepbsde_pa as dp
from deepbsde_pa.reports.plots.style import BLUE, INK, panels
from deepbsde_pa.reports.tables import markdown
from paper.output import run_script, save_figure, save_table
from paper.runs import GRID, OURS, Runs, averse

RISK_AVERSIONS = (0.0, 20.0, 40.0)
TITLE = "Beyond the paper: the best of all contracts"
FAMILIES = {"one_knot": "single-knot", "ten_knots": "ten-knots"}


def least_loss(runs: Runs, market: dp.Market) -> list[float]:
    """If the regulator sees the inventory and the capacity; and its error."""
    best = dp.best_contract(market, seed=runs.seed, progress=runs.progress)
    if not (best.converged or runs.quick):
        raise dp.DivergenceError(f"the best of all contracts: {best.training.message}")
    return [best.summary()["principal_loss"], (best.errors or {})["principal_loss"] or 0.0]


def make(runs: Runs) -> None:
    rows = []
    for aversion in RISK_AVERSIONS:
        markets = {key: averse(runs.market(name, OURS), aversion) for key, name in FAMILIES.items()}
        one = markets["one_knot"]
        best, error = runs.record("best-contract", one, runs.seed, partial(least_loss, runs, one))
        idle = runs.true_loss(runs.solve(one.with_weights([0.0]), GRID))
        losses = {key: runs.true_loss(runs.optimize(own, GRID)) for key, own in markets.items()}
        shares = {f"share_of_{key}": (idle - loss) / (idle - best) for key, loss in losses.items()}
        row = {"risk_aversion": aversion, "no_penalty": idle, **losses}
        rows.append(row | {"best_of_all": best, "its_error": error, **shares})
    with panels(1, 1, size=(5.2, 3.4)) as (figure, (axes,)):
        curves = ("one_knot", "One knot", INK), ("ten_knots", "Ten knots", "grey")
        for key, label, colour in *curves, ("best_of_all", "The best of all contracts", BLUE):
            axes.plot(RISK_AVERSIONS, [row[key] for row in rows], "o-", color=colour, label=label)
        axes.set(xlabel="Firms' risk aversion", ylabel="The regulator's loss")
        axes.legend()
        save_figure(runs, figure, "contracts_study", TITLE)
    save_table(runs, "contracts_study", rows, f"{TITLE}.", number_format=".4f")
    print(markdown(rows, ".4f"))


if __name__ == "__main__":
    run_script(make)
