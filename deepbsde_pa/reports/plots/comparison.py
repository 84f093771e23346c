"""Error against time, for a comparison of solvers and searches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from deepbsde_pa.reports.plots.style import INK, literal, panels

Rows = Sequence[Mapping[str, Any]]


def error_against_time(curve_rows: Rows, search_rows: Rows, reference: str) -> Figure:
    """A line or a point for each seed."""
    count = bool(curve_rows) + bool(search_rows)
    with panels(1, max(count, 1), size=(5.2, 3.6)) as (figure, axes):
        if curve_rows:
            curves = pd.DataFrame(curve_rows)
            shared = {"x": "seconds", "y": "error", "hue": "solver", "ax": axes[0]}
            shared["hue_order"] = list(curves["solver"].unique())
            sns.lineplot(curves, units="seed", estimator=None, lw=0.9, alpha=0.7, **shared)
            sns.scatterplot(
                curves.groupby(["solver", "seed"]).tail(1), legend=False, s=35, **shared
            )
            axes[0].set(xscale="log", xlabel="Seconds from a cold start", ylabel="Error")
            axes[0].set_yscale("log" if curves["error"].max() > 0 else "linear")
            axes[0].set_title(f"Solvers, against {reference}", loc="left")
            sns.move_legend(axes[0], "upper left", bbox_to_anchor=(1, 1), title=None)
        if search_rows:
            searches = pd.DataFrame(search_rows)
            sns.scatterplot(
                searches,
                x="seconds",
                y="true_loss",
                hue="method",
                style="method",
                s=45,
                palette="Dark2",
                ax=axes[-1],
            )
            axes[-1].set(xlabel="Seconds", ylabel="Principal's loss at the weights found")
            axes[-1].set_title("Searches", loc="left")
            sns.move_legend(axes[-1], "upper left", bbox_to_anchor=(1, 1), title=None)
    return figure


def league_errors(runs: Rows) -> Figure:
    """A panel for each problem, and a point for each run."""
    table = pd.DataFrame(runs)
    table["error"] = table["y0_error"].abs().clip(lower=1e-7)
    problems, solvers = ([*table[name].unique()] for name in ("problem", "solver"))
    colours = dict(zip(solvers, sns.color_palette("colorblind", len(solvers)), strict=True))
    shapes = dict(zip(solvers, cycle("osD^vPX"), strict=False))
    columns = min(len(problems), 3) - (len(problems) == 4)
    with panels(-(-len(problems) // columns), columns, size=(4.0, 3.2)) as (figure, all_axes):
        for axes, problem in zip(all_axes, problems, strict=False):
            for (solver, status), own in table[table["problem"] == problem].groupby(
                ["solver", "status"]
            ):
                edge, shape = colours[solver], shapes[solver]
                inside = edge if status == "converged" else "none"
                axes.loglog(own["seconds"], own["error"], shape, mec=edge, mfc=inside)
            axes.set(xlabel="Seconds", ylabel="Relative error of $Y_0$")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
            axes.set_title(literal(problem), loc="left")
        for axes in all_axes[len(problems) :]:
            axes.remove()
        marks = [Line2D([], [], ls="", marker=shapes[s], color=colours[s]) for s in solvers]
        marks.append(Line2D([], [], ls="", marker="o", color=INK, mfc="none"))
        labels = [*map(literal, solvers), "not converged"]
        figure.legend(marks, labels, loc="outside lower center", ncols=2 * columns)
    return figure
