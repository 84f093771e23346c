"""Figure 3: the penalty, and the distribution of the penalties paid."""

from deepbsde_pa.reports.plots import panels as draw
from deepbsde_pa.reports.plots.style import panels, population_legend
from paper.output import LABELS, all_contracts, run_script, save_figure
from paper.runs import Runs


def make(runs: Runs) -> None:
    for suffix, result in all_contracts(runs):
        assessed = result.paths.assessed
        with panels(1, 2) as (figure, (left, right)):
            draw.penalty(left, result.contracts, assessed, "Terminal inventory $X_T$")
            paid = result.contracts[0].payoff(assessed[0])
            draw.distributions(right, paid, r"Penalty paid, $\hat g(X_T)$", bins=31)
            population_legend(right, [p.name for p in result.populations])
            save_figure(runs, figure, f"figure_3{suffix}", LABELS[suffix])


if __name__ == "__main__":
    run_script(make)
