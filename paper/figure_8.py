"""Figure 8: the price path."""

import seaborn as sns

from deepbsde_pa.reports.plots.style import BLUE, INK, panels
from paper.output import LABELS, all_contracts, run_script, save_figure
from paper.runs import Runs


def make(runs: Runs) -> None:
    for suffix, result in all_contracts(runs):
        exact, means = result.diagnostics["grid_price"], result.means
        with panels(1, 1, size=(5.2, 3.3)) as (figure, (axes,)):
            sns.lineplot(x=means.t, y=means.price, ax=axes, color=INK, label="Deep solver")
            axes.axhline(exact, color=BLUE, ls="--", lw=1, label=f"Grid solver, {exact:.4f}")
            axes.set(xlabel="Time", ylabel="Price $S_t$", ylim=(0.97 * exact, 1.03 * exact))
            axes.legend()
            save_figure(runs, figure, f"figure_8{suffix}", LABELS[suffix])


if __name__ == "__main__":
    run_script(make)
