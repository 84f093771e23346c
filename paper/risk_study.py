"""Beyond the paper: how the best penalty changes as firms grow averse to risk.

The market is the paper's one-knot market. A kinked penalty exposes firms to risk, and the regulator
must make up for their risk premium through the flat part of the contract.
"""

import numpy as np

from deepbsde_pa.reports.plots.style import BLUE, INK, panels
from deepbsde_pa.reports.tables import markdown
from paper.output import run_script, save_figure, save_table
from paper.runs import GRID, OURS, Runs, averse

RISK_AVERSIONS = (0.0, 20.0, 40.0)
TITLE = "Beyond the paper: the best single weight when firms are averse to risk"


def make(runs: Runs) -> None:
    market, rows = runs.market("single-knot", OURS), []
    for aversion in RISK_AVERSIONS:
        own = averse(market, aversion)
        deep, grid = runs.optimize(own, OURS), runs.optimize(own, GRID)
        assert deep.errors
        ((low, high),) = deep.errors["weights"]
        row = {
            "risk_aversion": aversion,
            "weight": float(deep.weights[0]),
            "low": low,
            "high": high,
        }
        row |= {"grid_weight": float(grid.weights[0]), "price": deep.prices[0]}
        row["risk_premium"] = float(np.dot(deep.shares, [p.risk_premium for p in deep.populations]))
        rows.append(row | {"loss": deep.summary()["principal_loss"]})
    column = {key: [row[key] for row in rows] for key in rows[0]}
    labels = {"weight": "Best weight", "price": "Price", "loss": "Loss"}
    with panels(1, 3, size=(3.5, 3.1)) as (figure, all_axes):
        x, first = column["risk_aversion"], all_axes[0]
        for axes, (key, label) in zip(all_axes, labels.items(), strict=True):
            axes.plot(x, column[key], "o-", color=INK, label="Deep solver")
            axes.set(xlabel="Firms' risk aversion", ylabel=label)
        first.fill_between(x, column["low"], column["high"], color=INK, alpha=0.12, lw=0)
        first.plot(x, column["grid_weight"], "x", color=BLUE, ms=8, label="Grid solver")
        first.legend()
        save_figure(runs, figure, "risk_study", TITLE)
    save_table(runs, "risk_study", rows, f"{TITLE}.", number_format=".4f")
    print(markdown(rows, ".4f"))


if __name__ == "__main__":
    run_script(make)
