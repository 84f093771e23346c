"""Figure 1: the search for a single weight, and the principal's loss over that weight."""

import numpy as np
from scipy.interpolate import CubicSpline

from deepbsde_pa.reports.plots.style import BLUE, INK, panels
from paper import published
from paper.output import run_script, save_figure
from paper.runs import Runs


def grid_curve(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and the principal's loss under each: a spline through the grid solver's."""
    points = [(r.weights[0], r.summary()["principal_loss"]) for r in runs.loss_curve("grid")]
    weights = np.linspace(points[0][0], points[-1][0], 100)
    return weights, CubicSpline(*np.transpose(points))(weights)


def make(runs: Runs) -> None:
    search, curve = runs.single_knot().search, runs.loss_curve()
    assert search
    history, best = search.convergence.history, runs.single_knot("grid").weights[0]
    weights, exact = grid_curve(runs)
    with panels(1, 2) as (figure, (left, right)):
        label = f"Our search ({search.method})"
        left.plot(history["round"], history["w1"], "o-", color=INK, ms=4, label=label)
        left.axhline(best, color=BLUE, lw=1, label=f"Grid optimum, {best:.3f}")
        label = f"Published, {published.SINGLE_WEIGHT}"
        left.axhline(published.SINGLE_WEIGHT, color="grey", ls="--", lw=1, label=label)
        left.set(xlabel="Round", ylabel="Weight $w$")
        left.locator_params(axis="x", integer=True)
        left.legend(loc="lower right")
        right.plot(weights, exact, color=BLUE, label="Grid solver")
        right.errorbar(
            [result.weights[0] for result in curve],
            [result.score.loss for result in curve if result.score],
            [result.score.loss_se for result in curve if result.score],
            fmt="o",
            ms=3,
            color=INK,
            capsize=3,
            label="Deep solver, mean ± s.e.",
        )
        right.set(xlabel="Weight $w$", ylabel="Principal's loss")
        right.legend()
        save_figure(runs, figure, "figure_1")


if __name__ == "__main__":
    run_script(make)
