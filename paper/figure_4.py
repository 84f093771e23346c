"""Figure 4: inventory paths, and terminal inventories with the knots that carry weight."""

from deepbsde_pa.reports.plots import panels as draw
from deepbsde_pa.reports.plots.style import panels, population_legend
from paper.output import LABELS, all_contracts, run_script, save_figure
from paper.runs import Runs


def make(runs: Runs) -> None:
    for suffix, result in all_contracts(runs):
        paths = result.paths
        with panels(1, 2) as (figure, (left, right)):
            draw.sample_paths(left, paths.t, paths.x[:, 0], "Inventory $X_t$")
            population_legend(left, [p.name for p in result.populations], loc="lower right")
            draw.distributions(right, paths.assessed[0], "Terminal inventory $X_T$")
            draw.mark_knots(right, result.contracts[0].knots, result.weights)
            right.legend(right.lines[:1], ["Main knots"], loc="upper left")
            save_figure(runs, figure, f"figure_4{suffix}", LABELS[suffix])


if __name__ == "__main__":
    run_script(make)
