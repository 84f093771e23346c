"""Figure 7: distributions of generation and of trading over the period."""

import numpy as np

import deepbsde_pa as dp
from deepbsde_pa.reports.plots import panels as draw
from deepbsde_pa.reports.plots.style import panels, population_legend
from paper.output import LABELS, all_contracts, run_script, save_figure
from paper.runs import Runs


def totals(result: dp.Result) -> dict[str, np.ndarray]:
    """Each firm's totals, [K, N]. Generation is from the baseline, new capacity and rental."""
    paths, baseline = result.paths, dp.example_market().column("baseline_rate")
    rental, trading = paths.controls["rental"], paths.controls["trading"]
    rates = {
        "Total generation": baseline + paths.x[:, 1] + rental,
        "Rental generation": rental,
        "Total trading volume": np.abs(trading),
        "Net trading volume": trading,
    }
    return {name: np.trapezoid(rate, paths.t, axis=0) for name, rate in rates.items()}


def make(runs: Runs) -> None:
    for suffix, result in all_contracts(runs):
        with panels(2, 2, size=(4.0, 2.7)) as (figure, all_axes):
            for axes, (label, values) in zip(all_axes, totals(result).items(), strict=True):
                draw.distributions(axes, values, label)
            population_legend(all_axes[0], [p.name for p in result.populations], loc="upper center")
            save_figure(runs, figure, f"figure_7{suffix}", LABELS[suffix])


if __name__ == "__main__":
    run_script(make)
