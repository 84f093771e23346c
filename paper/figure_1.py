"""Figure 1: the search for a single weight, and the principal's loss over that weight."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from deepbsde_pa.reports.plots.style import BLUE, INK, RED, panels
from paper import published
from paper.output import HAN_E, run_script, save_figure
from paper.runs import GRID, OURS, PAPERS, Runs, history_of


def grid_curve(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and the principal's loss under each: a spline through the grid solver's."""
    points = [(r.weights[0], r.summary()["principal_loss"]) for r in runs.loss_curve(GRID)]
    weights = np.linspace(points[0][0], points[-1][0], 100)
    return weights, CubicSpline(*np.transpose(points))(weights)


def make(runs: Runs) -> None:
    curve, best = runs.loss_curve(), runs.single_knot(GRID).weights[0]
    weights, exact = grid_curve(runs)
    with panels(1, 2) as (figure, (left, right)):
        for way, label, colour in (PAPERS, "Algorithm 1", INK), (OURS, "Our search", RED):
            history = history_of(runs.single_knot(way))
            left.plot(history["round"], history["w1"], "o-", color=colour, ms=3, label=label)
        left.axhline(best, color=BLUE, lw=1, label=f"Grid optimum, {best:.3f}")
        label = f"Published, {published.SINGLE_WEIGHT}"
        left.axhline(published.SINGLE_WEIGHT, color="grey", ls="--", lw=1, label=label)
        left.set(xlabel="Round", ylabel="Weight $w$")
        left.locator_params(axis="x", integer=True)
        left.legend(loc="lower right")
        right.plot(weights, exact, color=BLUE, label="Grid solver")
        marks = (True, INK, "Han–E, mean ± s.e."), (False, "white", "The same, not converged")
        for converged, face, label in marks:
            own = [result for result in curve if result.converged == converged]
            if points := [(r.weights[0], r.score.loss, r.score.loss_se) for r in own if r.score]:
                style: Any = {"ms": 4, "color": INK, "mfc": face, "capsize": 3, "label": label}
                at, losses, errors = np.transpose(points)
                right.errorbar(at, losses, errors, fmt="o", **style)
        right.set(xlabel="Weight $w$", ylabel="Principal's loss")
        right.legend()
        save_figure(runs, figure, "figure_1", f"Algorithm 1 as printed, over {HAN_E}")


if __name__ == "__main__":
    run_script(make)
