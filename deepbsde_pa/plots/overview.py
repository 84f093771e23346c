"""One figure for a run: the penalty, the search and the equilibrium."""

from __future__ import annotations

from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepbsde_pa.core.result import Result
from deepbsde_pa.plots import panels as draw
from deepbsde_pa.plots.style import literal, panels, population_legend


def overview(result: Result) -> Figure:
    """Every panel that applies to this result."""
    drawings = _drawings(result)
    columns = 2 if len(drawings) in (2, 4) else 4 if len(drawings) in (7, 8) else 3
    with panels(-(-len(drawings) // columns), columns) as (figure, all_axes):
        for axes, (title, drawing) in zip(all_axes, drawings.items(), strict=False):
            drawing(axes)
            axes.set_title(title, loc="left", fontweight="bold")
        for axes in all_axes[len(drawings) :]:
            axes.remove()
        if not result.converged:
            figure.suptitle("This run did not converge", color="firebrick", fontweight="bold")
    return figure


def _drawings(result: Result) -> dict[str, Callable[[Axes], None]]:
    paths, means, contracts = result.paths, result.means, result.contracts
    states = [literal(name).capitalize() for name in result.state_names] or ["X"]
    names = [population.name for population in result.populations]

    def over_time(field: str, component: int, label: str) -> Callable[[Axes], None]:
        def drawing(axes: Axes) -> None:
            sample, mean = getattr(paths, field)[:, component], getattr(means, field)[:, component]
            draw.sample_paths(axes, paths.t, sample, label, mean[..., 0])
            population_legend(axes, names, loc="upper left")

        return drawing

    def terminal(axes: Axes) -> None:
        draw.distributions(axes, paths.assessed[-1], states[0], bins=30)
        if contracts:
            draw.mark_knots(axes, contracts[-1].knots, contracts[-1].weight_vector())

    drawings: dict[str, Callable[[Axes], None]] = {}
    if contracts:
        drawings["Penalty"] = lambda axes: draw.penalty(axes, contracts, paths.assessed, states[0])
    if result.search:
        history = result.search.convergence.history
        if contracts:
            drawings["Search: weights"] = lambda a: draw.weight_trajectories(a, history, contracts)
        if any(name.startswith(("knot", "instrument_")) for name in history):
            drawings["Search: instruments"] = lambda a: draw.instrument_trajectories(a, history)
        drawings[f"Search: {result.search.method}"] = lambda axes: draw.loss_trajectory(
            axes, history
        )
    if result.training.history.get("loss"):
        drawings["Training"] = lambda axes: draw.training_loss(axes, result.training.history)
    drawings[states[0]] = over_time("x", 0, states[0])
    drawings["At the horizon"] = terminal
    if len(states) > 1:
        drawings[states[1]] = over_time("x", 1, states[1])
    else:
        drawings["Y"] = over_time("y", 0, "Y")
    if means.price is not None:
        drawings["Price"] = lambda axes: draw.price_path(axes, means)
    if (compliance := means.by_scenario.get("compliance")) is not None:
        drawings["Compliance"] = lambda axes: draw.compliance(axes, compliance)
    return drawings
