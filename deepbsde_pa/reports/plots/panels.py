"""Single panels, each drawn on the axes that it is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.result import History
from deepbsde_pa.reports.plots.style import INK, literal, population_colours, population_legend

NEGLIGIBLE = 0.04
"""A knot with less than this share of its contract's weight is not marked."""


def penalty(
    axes: Axes, contracts: Contracts, assessed: np.ndarray, label: str, names: Sequence[str] = ()
) -> None:
    """Each period's ĝ, over the range in which agents end up, [periods, K, N]."""
    knots = np.concatenate([contract.knots for contract in contracts])
    low, high = np.quantile(assessed, [0.005, 0.995])
    low, high = min(low, knots.min()), max(high, knots.max())
    margin = 0.05 * (high - low) or 0.1 * abs(high) or 1.0
    x = np.union1d(np.linspace(low - margin, high + margin, 200), knots)
    colours = [INK] if len(contracts) == 1 else sns.color_palette("viridis", len(contracts))
    for period, (contract, colour) in enumerate(zip(contracts, colours, strict=True)):
        axes.plot(
            x,
            contract.payoff(x),
            color=colour,
            label=names[period] if names else f"Period {period + 1}",
        )
        axes.plot(contract.knots, contract.payoff(contract.knots), "o", color=colour, ms=3.5)
    axes.set(xlabel=label, ylabel=r"Penalty $\hat g$")
    axes.locator_params(axis="x", nbins=5)
    if 1 < len(contracts) <= 8:
        axes.legend()


def weight_trajectories(axes: Axes, history: History, contracts: Contracts) -> None:
    labels = [
        f"{knot:g}" + (f" (period {period + 1})" if len(contracts) > 1 else "")
        for period, contract in enumerate(contracts)
        for knot in contract.knots
    ]
    colours = sns.color_palette("viridis_r", len(labels)) if len(labels) > 1 else [INK]
    for j, (label, colour) in enumerate(zip(labels, colours, strict=True)):
        axes.plot(history["round"], history[f"w{j + 1}"], ".-", color=colour, label=label)
    axes.set(xlabel="Round", ylabel="Weight")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(labels) <= 12:
        axes.legend(title="Knot", ncols=1 + len(labels) // 6, fontsize="small", columnspacing=1)


def instrument_trajectories(axes: Axes, history: History) -> None:
    """The free knots and the instruments."""
    for name, values in history.items():
        if name.startswith(("knot", "instrument_")):
            label = name.replace("knot", "knot ", 1) if name[0] == "k" else name.partition("_")[2]
            axes.plot(history["round"], values, ".-", label=literal(label).lstrip("_"))
    axes.set(xlabel="Round", ylabel="Value")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(axes.lines) <= 8:
        low, high = axes.get_ylim()
        axes.set_ylim(top=high + 0.12 * (high - low) * -(len(axes.lines) // -3))  # For the legend.
        axes.legend(fontsize="small", loc="upper center", ncols=3, columnspacing=1)


def schedule(axes: Axes, times: Sequence[float], values: Any, ranges: Any, horizon: float) -> None:
    """An instrument over time, and any `ranges` of its points."""
    t, rows = np.r_[0, times, horizon], np.r_[0, np.arange(len(times)), -1]
    curves = np.reshape(values, (len(times), -1))[rows]
    colours = population_colours(curves.shape[1]) if curves.shape[1] > 1 else [INK]
    for column, colour in enumerate(colours):
        axes.plot(t, curves[:, column], "o-", color=colour, ms=3.5, markevery=slice(1, -1))
        if ranges:
            band = np.reshape(ranges, (len(times), -1, 2))[rows, column]
            axes.fill_between(t, *band.T, color=colour, alpha=0.1, lw=0)
    axes.set(xlabel="Time", ylabel="Value" + ", and each point's range" * bool(ranges))


def loss_trajectory(axes: Axes, history: History) -> None:
    axes.plot(history["round"], history["loss"], ".-", color=INK)
    axes.set(xlabel="Round", ylabel="Principal's loss")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def training_loss(axes: Axes, history: History) -> None:
    axes.plot(history["step"], history["loss"], color=INK)
    axes.set(xlabel="Training step", ylabel="Relative loss")
    if min(history["loss"]) > 0:
        axes.set_yscale("log")


def sample_paths(
    axes: Axes, t: np.ndarray, values: np.ndarray, label: str, means: np.ndarray | None = None
) -> None:
    """Some of each population's paths, [nodes, K, N], under their means, [nodes, K]."""
    populations = values.shape[1]
    means = values.mean(axis=-1) if means is None else means
    some = np.unique(np.linspace(0, values.shape[-1] - 1, 80 // populations + 1).astype(int))
    for k, colour in enumerate(population_colours(populations)):
        lines = [np.column_stack([t, path]) for path in values[:, k, some].T]
        axes.add_collection(LineCollection(lines, colors=[colour], linewidths=0.5, alpha=0.25))
        axes.plot(t, means[:, k], color=colour, lw=2, zorder=3)
    axes.set(xlabel="Time", ylabel=label)


def distributions(axes: Axes, values: np.ndarray, label: str, bins: int = 40) -> None:
    """A histogram for each population, of values [K, N]. NaN stands for an agent who has left."""
    low, high = np.nanquantile(values.astype(float), [0.0002, 0.9998])
    margin = 0.05 * abs(high) or 0.5
    flat = high - low < 1e-3 * margin
    edges = np.linspace(low - flat * margin, high + flat * margin, bins + 1)
    for row, colour in zip(values, population_colours(len(values)), strict=True):
        density = np.histogram(row, edges)[0] / (len(row) * np.diff(edges))
        axes.stairs(density, edges, color=colour, fill=True, alpha=0.25)
        axes.stairs(density, edges, color=colour)
    axes.set(xlabel=label, ylabel="Density")
    axes.locator_params(axis="x", nbins=5)


def shares(axes: Axes, t: np.ndarray, values: np.ndarray, names: Sequence[str]) -> None:
    """Of each population over time, [nodes, K]."""
    for share, colour in zip(values.T, population_colours(len(names)), strict=True):
        axes.plot(t, 100 * share, color=colour, lw=2)
    axes.set(xlabel="Time", ylabel="%", ylim=(0, 105))
    population_legend(axes, [*names])


def mark_knots(axes: Axes, knots: Any, weights: np.ndarray) -> None:
    for knot in np.array(knots)[weights > NEGLIGIBLE * weights.sum()]:
        axes.axvline(knot, color=INK, ls="--", lw=0.8)


def price_path(axes: Axes, means: Paths) -> None:
    """The price on an axis from zero, on which a flat price looks flat.

    Under a common noise it is a fan: the middle 50% and 90% of the scenarios, and a few of them.
    """
    assert means.price is not None
    scenarios = means.by_scenario.get("price", means.price[:, None])
    bands = np.percentile(scenarios, [5, 25, 75, 95], axis=-1)
    for period in means.grid.periods:
        nodes, hidden = means.grid.node_slice(period), "_" * bool(period)  # From the legend.
        if scenarios.shape[-1] > 1:
            for side, share, alpha in ((0, "Middle 90%", 0.1), (1, "Middle 50%", 0.22)):
                band = bands[side, nodes], bands[-1 - side, nodes]
                axes.fill_between(
                    means.t[nodes], *band, color=INK, alpha=alpha, lw=0, label=hidden + share
                )
            axes.plot(means.t[nodes], scenarios[nodes, :8], color=INK, lw=0.5, alpha=0.5)
        axes.plot(
            means.t[nodes],
            means.price[nodes],
            color=INK,
            lw=2,
            label=hidden + ("Average price" if means.by_scenario else "Price"),
        )
    low, high = min(0, 1.2 * bands.min()), max(0, 1.2 * bands.max())
    axes.set(xlabel="Time", ylabel="Price", ylim=(low, high) if low < high else (-1, 1))


def compliance(axes: Axes, figures: Mapping[str, Sequence[float]], names: Sequence[str]) -> None:
    """A market's shares of the quota and of the firms, in each period."""
    places, every = np.arange(len(names)), -(-len(names) // 6)
    bars = (
        ("delivered", "Quota delivered", INK),
        ("in_compliance", "Firms in compliance", "#999999"),
    )
    for side, (key, label, colour) in zip((-0.2, 0.2), bars, strict=True):
        axes.bar(places + side, 100 * np.array(figures[key]), 0.4, color=colour, label=label)
    axes.set_xticks(places[::every], [name.removeprefix("Period ") for name in names[::every]])
    axes.set(ylabel="%", ylim=(0, 118), yticks=range(0, 101, 25), xlabel="Period")
    axes.legend(ncols=2, fontsize="small", loc="upper center")
