"""The paper's conjecture (ii): firms that can plan ahead keep building capacity.

The two-period market is solved with banking, without it, and as two one-period markets whose
firms do not look past the first deadline. Those firms enter the second market with nothing
banked, and with their population's mean capacity.
"""

from typing import Any

import numpy as np

import deepbsde_pa as dp
from deepbsde_pa.reports.plots.style import BLUE, INK, RED, panels
from deepbsde_pa.reports.tables import markdown
from paper.output import run_script, save_figure, save_table
from paper.runs import OURS, Runs


def scenarios(runs: Runs) -> dict[str, list[dp.Result]]:
    """Each scenario's runs, in the order of time."""
    market = runs.market("two-periods", OURS, scheme="shooting", estimate_errors=False)
    first, second = market.periods
    early = runs.solve(market.replace(periods=[first]))
    grown = [
        firm.replace(initial_mean=0, initial_std=0, baseline_rate=firm.baseline_rate + built)
        for firm, built in zip(market.populations, early.means.x[-1, 1, :, 0], strict=True)
    ]
    return {
        "Banking": [runs.solve(market)],
        "No banking": [runs.solve(market.replace(periods=[first.replace(banking=False), second]))],
        "Separate markets": [
            early,
            runs.solve(market.replace(periods=[second], populations=grown)),
        ],
    }


def average_firm(results: list[dp.Result], shares: np.ndarray) -> dict[str, np.ndarray]:
    """The time, and the paths of the average firm, joined over consecutive runs."""
    start, built, parts = 0.0, 0.0, []
    for means in (result.means for result in results):
        capacity = built + means.x[:, 1, :, 0] @ shares
        expansion = means.controls["expansion"][..., 0] @ shares
        parts.append(np.array([start + means.t, expansion, capacity, means.price]))
        start, built = start + means.t[-1], capacity[-1]
    names = ("Time", "Mean expansion rate", "Mean capacity", "Price")
    return dict(zip(names, np.concatenate(parts, axis=1), strict=True))


def make(runs: Runs) -> None:
    shares, rows = runs.market("two-periods").column("share")[:, 0], []
    with panels(1, 3, size=(3.5, 3.1)) as (figure, all_axes):
        styles = zip((INK, BLUE, RED), ("-", "--", ":"), strict=True)
        for (name, results), (colour, dashes) in zip(scenarios(runs).items(), styles, strict=True):
            paths = average_firm(results, shares)
            time, deadline = paths.pop("Time"), results[0].means.grid.last_nodes()[0]
            for axes, (label, values) in zip(all_axes, paths.items(), strict=True):
                axes.plot(time, values, color=colour, ls=dashes, label=name)
                axes.set(xlabel="Time", ylabel=label)
            prices = [price for result in results for price in result.prices]
            row: dict[str, Any] = {"scenario": name, "price_1": prices[0], "price_2": prices[1]}
            row["expansion_at_deadline"] = float(paths["Mean expansion rate"][deadline])
            row["capacity_at_deadline"] = float(paths["Mean capacity"][deadline])
            rows.append(row | {"final_capacity": float(paths["Mean capacity"][-1])})
        all_axes[0].legend()
        all_axes[2].set(ylim=(0, None))
        save_figure(runs, figure, "banking_study")
    save_table(
        runs, "banking_study", rows, "The average firm over two periods.", number_format=".4f"
    )
    print(markdown(rows, ".4f"))


if __name__ == "__main__":
    run_script(make)
