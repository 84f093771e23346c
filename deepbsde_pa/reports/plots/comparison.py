"""Error against time, for a comparison of solvers and searches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from deepbsde_pa.reports.plots.style import INK, literal, panels

_LEAST_ERROR = 1e-5
_MARKERS = "osD^vPX*"
Rows = Sequence[Mapping[str, Any]]


def error_against_time(curve_rows: Rows, search_rows: Rows, reference: str) -> Figure:
    """A curve for each solver, and a point for each search."""
    count = bool(curve_rows) + bool(search_rows)
    with panels(1, max(count, 1), size=(5.2, 3.6)) as (figure, axes):
        if curve_rows:
            curves = pd.DataFrame(curve_rows)
            styles = _styles(curves["solver"])
            for solver, own in curves.groupby("solver"):
                _curve(axes[0], own, "seconds", styles[solver])
            axes[0].set(xlabel="Seconds from a cold start", ylabel="Error from then on")
            axes[0].set_title(f"Solvers, against {reference}", loc="left")
            axes[0].legend(*_legend(styles), loc="upper left", bbox_to_anchor=(1, 1))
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


def league_errors(runs: Rows, curves: Rows) -> Figure:
    """A run without a curve is a point. A solver's marker is hollow unless all seeds converged."""
    ends = pd.DataFrame([run for run in runs if "y0_error" in run])
    ends["error"] = ends["y0_error"].abs()
    ends["cpu_seconds"] = ends.get("cpu_seconds", ends["seconds"]).fillna(ends["seconds"])
    table, styles = pd.concat([pd.DataFrame(curves), ends]), _styles(ends["solver"])
    problems = [*ends["problem"].unique()]
    columns = min(len(problems), 3) - (len(problems) == 4)
    size = (4.4, 3.4) if problems[1:] else (6.0, 4.2)
    with panels(-(-len(problems) // columns), columns, size=size) as (figure, all_axes):
        for axes, problem in zip(all_axes, problems, strict=False):
            for solver, own in table[table["problem"] == problem].groupby("solver"):
                if (status := own["status"].dropna()).size:
                    hollow = {} if status.eq("converged").all() else {"mfc": "white"}
                    _curve(axes, own, "cpu_seconds", styles[solver] | hollow)
            axes.set(
                xlabel="CPU seconds, without compiling",
                ylabel="Relative error of $Y_0$ from then on",
            )
            axes.set_title(_label(problem), loc="left")
        for axes in all_axes[len(problems) :]:
            axes.remove()
        if ends["status"].ne("converged").any():
            styles["not converged"] = {"marker": "o", "color": INK, "mfc": "white", "ls": ""}
        figure.legend(*_legend(styles), loc="outside lower center", ncols=max(2 * columns, 3))
    return figure


def _curve(axes: Axes, points: pd.DataFrame, time: str, style: Mapping[str, Any]) -> None:
    """The error that a run stays within from each time on, so that no lucky crossing counts.

    A line is the mean over the seeds, and its band is their range.
    """
    by_seed = points.pivot_table("error", time, "seed").clip(lower=_LEAST_ERROR).ffill().dropna()
    by_seed = by_seed[::-1].cummax()[::-1]
    times, low, high = by_seed.index, by_seed.min(axis=1), by_seed.max(axis=1)
    axes.fill_between(times, low, high, color=style["color"], step="post", alpha=0.15, lw=0)
    axes.loglog(times, by_seed.mean(axis=1), drawstyle="steps-post", color=style["color"], lw=1.4)
    axes.plot(times[-1], by_seed.iloc[-1].mean(), **style)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _styles(solvers: pd.Series) -> dict[str, dict[str, Any]]:
    names = [*solvers.unique()]
    colours = sns.color_palette("tab10", len(names))
    return {
        name: {"color": colour, "marker": _MARKERS[i % len(_MARKERS)]}
        for i, (name, colour) in enumerate(zip(names, colours, strict=True))
    }


def _legend(styles: Mapping[str, Mapping[str, Any]]) -> tuple[list[Line2D], list[str]]:
    return [Line2D([], [], **style) for style in styles.values()], [*map(_label, styles)]


def _label(text: str) -> str:
    """What stands between two dollar signs is mathematics."""
    return literal(text) if text.count("$") % 2 else text
