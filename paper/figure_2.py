"""Figure 2: the ten weights and the principal's loss during the search."""

from deepbsde_pa.reports.plots import panels as draw
from deepbsde_pa.reports.plots.style import BLUE, panels
from paper.output import HAN_E, run_script, save_figure
from paper.runs import GRID, OURS, PAPERS, Runs, history_of

SEARCHES = {
    "": (PAPERS, "Algorithm 1's surrogate", f"Algorithm 1 as printed, over {HAN_E}"),
    "_optimized": (OURS, "Our search", "Our trust-region search, over our default solver"),
}


def make(runs: Runs) -> None:
    for suffix, (way, name, title) in SEARCHES.items():
        result = runs.optimized(way)
        with panels(1, 2, size=(4.8, 3.3)) as (figure, (left, right)):
            draw.weight_trajectories(left, history_of(result), result.contracts)
            left.legend(title="Knot", loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)
            draw.loss_trajectory(right, history_of(result))
            right.lines[0].set_label(name)
            for label, reference, colour, dashes in [
                ("Published weights, by the grid", runs.published(GRID), "grey", "--"),
                ("Grid optimum", runs.optimized(GRID), BLUE, "-"),
            ]:
                loss = runs.true_loss(reference)
                right.axhline(loss, lw=1, label=label, zorder=1, color=colour, ls=dashes)
            right.legend(loc="center right", bbox_to_anchor=(1, 0.6 if suffix else 0.3))
            save_figure(runs, figure, f"figure_2{suffix}", title)


if __name__ == "__main__":
    run_script(make)
