"""The controls against the state, at a few times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.figure import Figure

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.reports.plots.overview import with_unit
from deepbsde_pa.reports.plots.style import literal, panels

_SHARES = 0.0, 0.25, 0.5, 0.75, 0.95  # Of a period.
_MOST_POPULATIONS, _POINTS = 4, 41


def policy_figure(
    trained: Any, times: Sequence[float] | None, population: int | str | None, scenario: int
) -> Figure:
    """A row of panels for each population, and a column for each control, of `Trained` nets."""
    result: Equilibrium = trained.result
    names, grid = [one.name for one in result.populations], result.paths.grid
    shown = [*range(len(names))][:_MOST_POPULATIONS] if population is None else [population]
    if times is None:
        middles = [grid.start(p) + grid.length(p) / 2 for p in grid.periods]
        times = middles if len(middles) > 2 else [share * grid.ends[-1] for share in _SHARES]
    if not np.size(times):
        raise InputError("times: give at least one")
    curves = [
        [_curve(trained, t, one, scenario) for t in np.ravel(times).tolist()] for one in shown
    ]
    controls, colours = [*curves[0][0][1]], sns.color_palette("viridis", np.size(times))
    with panels(len(shown), len(controls)) as (figure, all_axes):
        places = iter(all_axes)
        for one, own in zip(shown, curves, strict=True):
            for control, axes in zip(controls, places, strict=False):
                for t, (x, values), colour in zip(np.ravel(times), own, colours, strict=True):
                    marker = "o" if np.ptp(x) <= 1e-6 * np.abs(x).max() else ""
                    axes.plot(x, values[control], color=colour, marker=marker, label=f"{t:g}")
                axes.set(xlabel=_state_label(result), ylabel=literal(control))
                axes.locator_params(axis="x", nbins=5)
                if len(names) > 1:
                    name = one if isinstance(one, str) else names[one]
                    axes.set_title(literal(name), loc="left", fontweight="bold")
        figure.legend(
            *all_axes[0].get_legend_handles_labels(), title="Time", loc="outside right upper"
        )
    return figure


def _state_label(result: Equilibrium) -> str:
    first, *others = result.paths.state_columns()
    held = (
        f", with {others[0]} at its mean" if len(others) == 1 else ", with the rest at their means"
    )
    return with_unit(result, literal(first), "certificates") + literal(held) * bool(others)


def _curve(
    trained: Any, t: float, population: int | str, scenario: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Over the central 98% of X's first component. The others stay at their means."""
    paths, k = trained.paths, trained.population(population)
    after = int(np.clip(np.searchsorted(paths.t, t, side="right"), 1, len(paths.t) - 1))
    share = np.clip((t - paths.t[after - 1]) / (paths.t[after] - paths.t[after - 1]), 0, 1)
    between = (1 - share) * paths.x[after - 1, :, k] + share * paths.x[after, :, k]
    x = np.split(between.astype(float), paths.scenarios, axis=-1)[trained.scenario(scenario)]
    if paths.present is not None:
        there = np.split(paths.present[after - 1, k], paths.scenarios)[trained.scenario(scenario)]
        x = x[:, there > 0] if there.any() else x
    points = np.tile(x.mean(axis=-1), (_POINTS, 1))
    points[:, 0] = np.quantile(x[0], np.linspace(0.01, 0.99, _POINTS))
    return points[:, 0], trained.result.policy(t, points, population=k, scenario=scenario)
