"""The figures of a run: the price, the equilibrium, the penalty and the search."""

from __future__ import annotations

import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from deepbsde_pa.core.result import Equilibrium, sensitivity_names
from deepbsde_pa.reports.plots import panels as draw
from deepbsde_pa.reports.plots.style import INK, literal, panels, png, population_legend

_DPI = 150
_MOST_SCHEDULES = 4


class Panel(NamedTuple):
    title: str
    caption: str
    drawing: Callable[[Axes], None]


def overview(result: Equilibrium) -> Figure:
    """Every panel that applies to this result."""
    shown = _panels(result)
    columns = 2 if len(shown) in (2, 4) else 4 if len(shown) in (7, 8) else 3
    with panels(-(-len(shown) // columns), columns) as (figure, all_axes):
        for axes, panel in zip(all_axes, shown, strict=False):
            panel.drawing(axes)
            axes.set_title(panel.title, loc="left", fontweight="bold")
        for axes in all_axes[len(shown) :]:
            axes.remove()
        if not result.converged:
            figure.suptitle("This run did not converge", color="firebrick", fontweight="bold")
    return figure


def overview_pictures(result: Equilibrium) -> tuple[bytes, dict[str, tuple[bytes, str]]]:
    """The overview as a PNG, and by its title each panel's own PNG and caption."""
    figure, pictures = overview(result), {}
    figure.set_dpi(_DPI)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())
    for axes, panel in zip(figure.axes, _panels(result), strict=True):
        box: Any = axes.get_tightbbox()
        left, bottom, right, top = box.padded(4).extents.clip(0).astype(int)
        cut = pixels[max(len(pixels) - top, 0) : len(pixels) - bottom, left:right]
        pictures[panel.title] = _png(cut), panel.caption
    return _png(pixels), pictures


def price_picture(result: Equilibrium) -> bytes:
    """A wide PNG, or nothing if there is no price."""
    if result.means.price is None:
        return b""
    with panels(1, 1, (8.4, 3.2)) as (figure, (axes,)):
        _price(result, axes)
    return png(figure, _DPI)


def _png(pixels: np.ndarray) -> bytes:
    imsave(image := io.BytesIO(), np.ascontiguousarray(pixels), format="png")
    return image.getvalue()


def _labels(result: Equilibrium) -> dict[str, Any]:
    return result.problem.labels() if result.problem else {}


def with_unit(result: Equilibrium, words: str, *units: str) -> str:
    names = [_labels(result).get("units", {}).get(unit) for unit in units]
    return f"{words} ({literal('/'.join(names))})" if names and all(names) else words


def period_names(result: Equilibrium) -> list[str]:
    year = _labels(result).get("first_year")
    return [f"Period {p + 1}" if year is None else str(year + p) for p in result.means.grid.periods]


def _time_axis(result: Equilibrium, axes: Axes) -> None:
    """Years, if the periods have them, between marks at the deadlines."""
    grid = result.means.grid
    if _labels(result).get("first_year") is not None:
        every = slice(None, None, -(-len(grid.ends) // 8))
        middles = [grid.start(p) + grid.length(p) / 2 for p in grid.periods]
        axes.set_xticks(middles[every], period_names(result)[every])
        axes.set_xticks([0, *grid.ends], minor=True)
        axes.tick_params(axis="x", length=0)
        axes.set_xlabel("")


def _price(result: Equilibrium, axes: Axes) -> None:
    draw.price_path(axes, result.means)
    grid, most = result.means.grid, [c.weight_vector().sum() for c in result.contracts]
    # No firm pays more than the steepest penalty. It is left out if it dwarfs the price.
    if "delivered" in result.period_figures and max(most) < 3 * axes.get_ylim()[1]:
        starts = [*map(grid.start, grid.periods)]
        axes.hlines(most, starts, grid.ends, INK, "dashed", lw=0.8, label="Steepest penalty")
        axes.set_ylim(top=max(axes.get_ylim()[1], 1.1 * max(most)))
    axes.legend(loc="lower left", fontsize="small", ncols=2)
    axes.set_ylabel(with_unit(result, "Price", "money", "certificates"))
    _time_axis(result, axes)


def _panels(result: Equilibrium) -> list[Panel]:
    paths, means, contracts = result.paths, result.means, result.contracts
    states = [literal(name).capitalize() for name in result.state_names] or ["X"]
    names, output = list(paths.names), with_unit(result, states[0], "certificates")

    factors = np.ravel(result.problem.knot_factors if result.problem else 1.0) * np.ones(len(names))

    def over_time(title: str, sample: np.ndarray, mean: np.ndarray, label: str = "") -> Panel:
        def drawing(axes: Axes) -> None:
            shown = sample
            if paths.present is not None:  # X is drawn up to its exit.
                there = (
                    np.r_[paths.present[:1], paths.present[:-1]]
                    if label == output
                    else paths.present
                )
                shown = np.where(there, sample, np.nan)
            draw.sample_paths(axes, paths.t, shown, label or title, mean[..., 0])
            low, high = axes.get_ylim()
            axes.set_ylim(top=high + 0.15 * (high - low) * (len(names) > 1))  # Room for the legend.
            population_legend(axes, names, loc="upper left", ncols=2, fontsize="small")
            _time_axis(result, axes)

        return Panel(
            title, f"{title} of single agents (thin lines), and each population's mean.", drawing
        )

    def terminal(axes: Axes) -> None:
        remain = paths.liable[-1] > 0 if paths.liable[-1].any() else True
        draw.distributions(axes, np.where(remain, paths.assessed[-1], np.nan), output, bins=30)
        population_legend(axes, names)
        for factor in np.unique(factors) if contracts else ():
            draw.mark_knots(
                axes, factor * np.array(contracts[-1].knots), contracts[-1].weight_vector()
            )

    def penalty(axes: Axes) -> None:
        # That of an agent with an obligation of 1, over the outputs of those who have any.
        obliged = factors > 0 if factors.any() else factors == 0
        outputs = paths.assessed[:, obliged] / np.where(factors > 0, factors, 1)[obliged, None]
        label = output if (factors == 1).all() else f"{output}, at an obligation of 1"
        draw.penalty(axes, contracts, outputs, label, period_names(result))
        axes.set_ylabel(with_unit(result, "Penalty", "money"))

    found = [] if means.price is None else [Panel("Price", "", lambda axes: _price(result, axes))]
    found.append(over_time(states[0], paths.x[:, 0], means.x[:, 0], output))
    ends = "Where the agents end." + " Dashed lines are the contract's knots." * bool(contracts)
    found.append(Panel("At the horizon", ends, terminal))
    if (present := means.present) is not None:
        drawing = partial(draw.shares, t=paths.t, values=present[..., 0], names=names)
        caption = "The share that has not left. The other panels show those who remain."
        found.append(Panel("Who remains", caption, drawing))
    if len(states) > 1:
        found.append(over_time(states[1], paths.x[:, 1], means.x[:, 1]))
    else:
        found.append(over_time("Y", paths.y[:, 0], means.y[:, 0]))
    observed = result.diagnostics.get("observed", ())
    paid = [sensitivity_names(paths.x.shape[1])[index] for index in observed]
    if len(own := [name for name in paths.controls if name not in paid]) == 1:
        values = paths.controls[own[0]], means.controls[own[0]]
        found.append(over_time("The control", *values, literal(own[0])))
    for name in paid[:1]:
        found.append(over_time("Sensitivity", paths.controls[name], means.controls[name]))
    if contracts:
        found.append(
            Panel("Penalty", "What an agent pays at a deadline, by where it ends.", penalty)
        )
    if "delivered" in result.period_figures and (means.by_scenario or contracts[1:]):
        caption = (
            "The share of the quota that is delivered, and of the firms that deliver all of it."
        )
        bars = partial(draw.compliance, figures=result.period_figures, names=period_names(result))
        found.append(Panel("Compliance", caption, bars))
    for name, times in [*result.schedule_times.items()][:_MOST_SCHEDULES]:
        ranges = (result.errors or {}).get("instruments", {}).get(name)
        drawing = partial(
            draw.schedule,
            times=times,
            values=result.instruments[name],
            ranges=ranges,
            horizon=paths.t[-1],
        )
        caption = "The schedule." + " The band holds the range of each point alone." * bool(ranges)
        found.append(Panel(f"Schedule: {literal(name)}", caption, drawing))
    if result.search:
        found += _search_panels(result.search.method, result.search.convergence.history, contracts)
    if (history := result.training.history).get("loss"):
        caption = "The solver's loss. It need not reach zero: the error bars are what count."
        found.append(Panel("Training", caption, lambda axes: draw.training_loss(axes, history)))
    return found


def _search_panels(method: str, history: Any, contracts: Any) -> list[Panel]:
    found = []
    if contracts:
        caption = "The contract's weights in each round of the search."
        found.append(
            Panel(
                "Search: weights",
                caption,
                lambda a: draw.weight_trajectories(a, history, contracts),
            )
        )
    if any(name.startswith(("knot", "instrument_")) for name in history):
        caption = "The principal's other choices in each round."
        found.append(
            Panel(
                "Search: instruments", caption, lambda a: draw.instrument_trajectories(a, history)
            )
        )
    caption = "The principal's loss in each round. The last point is of a full solve."
    return [
        *found,
        Panel(
            f"Search: {method.replace('_', ' ')}",
            caption,
            lambda a: draw.loss_trajectory(a, history),
        ),
    ]
