"""Figure 5: each population's distribution of inventory through time."""

import numpy as np
import seaborn as sns

from deepbsde_pa.reports.plots.style import BLUE, RED, panels
from paper.output import LABELS, all_contracts, run_script, save_figure
from paper.runs import Runs


def make(runs: Runs) -> None:
    for suffix, result in all_contracts(runs):
        paths = result.paths
        nodes = np.abs(paths.t[:, None] - np.linspace(0, paths.t[-1], 5)).argmin(axis=0)
        with panels(1, 2, sharex=True, sharey=True) as (figure, all_axes):
            for k, (axes, colour) in enumerate(zip(all_axes, (RED, BLUE), strict=True)):
                shades = sns.light_palette(colour, len(nodes) + 1)[1:]
                for node, shade in zip(nodes, shades, strict=True):
                    label = f"$t$ = {paths.t[node]:.2f}"
                    sns.kdeplot(x=paths.x[node, 0, k], ax=axes, color=shade, fill=True, label=label)
                axes.set(xlabel="Inventory $X_t$", title=result.populations[k].name)
                axes.legend(loc="upper right" if k else "upper left", handlelength=1)
            all_axes[0].set(xlim=np.quantile(paths.x[:, 0], [2e-5, 1 - 2e-5]) + np.array([0, 0.15]))
            save_figure(runs, figure, f"figure_5{suffix}", LABELS[suffix])


if __name__ == "__main__":
    run_script(make)
