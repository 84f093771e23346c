"""Error against time, for a comparison of solvers and searches."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from deepbsde_pa.plots.style import panels

if TYPE_CHECKING:
    from deepbsde_pa.baselines.comparison import Comparison


def error_against_time(comparison: Comparison) -> Figure:
    """A line or a point for each seed."""
    count = bool(comparison.curves) + bool(comparison.searches)
    with panels(1, max(count, 1), size=(5.2, 3.6)) as (figure, axes):
        if comparison.curves:
            curves = pd.DataFrame(comparison.curves)
            shared = {"x": "seconds", "y": "error", "hue": "solver", "ax": axes[0]}
            shared["hue_order"] = list(curves["solver"].unique())
            sns.lineplot(curves, units="seed", estimator=None, lw=0.9, alpha=0.7, **shared)
            sns.scatterplot(
                curves.groupby(["solver", "seed"]).tail(1), legend=False, s=35, **shared
            )
            axes[0].set(xscale="log", xlabel="Seconds from a cold start", ylabel="Error")
            axes[0].set_yscale("log" if curves["error"].max() > 0 else "linear")
            axes[0].set_title(f"Solvers, against {comparison.reference}", loc="left")
            sns.move_legend(axes[0], "upper left", bbox_to_anchor=(1, 1), title=None)
        if comparison.searches:
            searches = pd.DataFrame(comparison.searches)
            sns.scatterplot(
                searches,
                x="seconds",
                y="true_loss",
                hue="search",
                style="search",
                s=45,
                palette="Dark2",
                ax=axes[-1],
            )
            axes[-1].set(xlabel="Seconds", ylabel="Principal's loss at the weights found")
            axes[-1].set_title("Searches", loc="left")
            sns.move_legend(axes[-1], "upper left", bbox_to_anchor=(1, 1), title=None)
    return figure
