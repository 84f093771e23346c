"""Figure 2: the ten weights and the principal's loss during the search."""

from deepbsde_pa.reports.plots import panels as draw
from deepbsde_pa.reports.plots.style import BLUE, panels
from paper.output import run_script, save_figure
from paper.runs import Runs


def make(runs: Runs) -> None:
    result = runs.optimized()
    assert result.search
    history = result.search.convergence.history
    with panels(1, 2) as (figure, (left, right)):
        draw.weight_trajectories(left, history, result.contracts)
        draw.loss_trajectory(right, history)
        right.lines[0].set_label(f"Our search ({result.search.method})")
        for label, reference, colour, dashes in [
            ("Published weights, by the grid", runs.published("grid"), "grey", "--"),
            ("Grid optimum", runs.optimized("grid"), BLUE, "-"),
        ]:
            loss = reference.summary()["principal_loss"]
            right.axhline(loss, lw=1, label=label, zorder=1, color=colour, ls=dashes)
        right.legend(loc="center right")
        save_figure(runs, figure, "figure_2")


if __name__ == "__main__":
    run_script(make)
