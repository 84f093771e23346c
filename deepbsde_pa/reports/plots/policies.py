"""A market's periods under two policies, and beside observed prices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.reports.plots.overview import period_names, with_unit
from deepbsde_pa.reports.plots.style import BLUE, INK, panels

_AFTER = "After, with the error of the change"
_SHOWN = {
    "price": ("Price", "money", "certificates"),
    "delivered": ("Quota delivered (%)",),
    "capacity": ("Capacity added", "certificates"),
    "revenue": ("Regulator's revenue", "money"),
}


def before_and_after(
    before: Equilibrium, after: Equilibrium, rows: Sequence[Mapping[str, Any]]
) -> Figure:
    """The error bar of each difference is drawn on the value after the change."""
    with panels(2, 2) as (figure, all_axes):
        for axes, (name, label) in zip(all_axes, _SHOWN.items(), strict=True):
            own = [[r["before"], r["after"], r["error"]] for r in rows if r["figure"] == name]
            old, new, errors = np.array(own, float).T
            if name == "delivered":  # A bar ends where a share does.
                room = np.clip([new, 1 - new], 0, None)
                old, new, errors = 100 * old, 100 * new, 100 * np.minimum(errors, room)
            axes.plot(old, "o-", color="#999999", label="Before")
            axes.errorbar(range(len(new)), new, errors, fmt="o-", color=BLUE, label=_AFTER)
            low, high = axes.get_ylim()  # From zero, so that a small change looks small.
            axes.set_ylim(min(1.1 * low, 0) if min(*old, *new) < 0 else 0, max(1.1 * high, 0))
            _periods(axes, before, with_unit(before, *label))
        all_axes[0].legend()
        if not (before.converged and after.converged):
            figure.suptitle("A solve did not converge", color="firebrick", fontweight="bold")
    return figure


def model_and_data(result: Equilibrium, observed: np.ndarray) -> Figure:
    """`observed` holds prices and their standard deviations, [2, periods]."""
    count, errors = 1 + bool(np.isfinite(observed[1]).any()), result.errors or {}
    kinds = ("prices", "Price"), ("price_stds", "Its standard deviation")
    with panels(1, count, (5.2, 3.4)) as (figure, all_axes):
        for axes, data, (name, label) in zip(all_axes, observed, kinds, strict=False):
            bars = np.array(errors.get(name) or 0.0, float)
            axes.errorbar(
                range(len(data)), getattr(result, name), bars, fmt=".-", color=BLUE, label="Model"
            )
            axes.plot(data, "o", color=INK, mfc="none", ms=8, label="Observed")
            axes.set_ylim(bottom=min(0, axes.get_ylim()[0]), top=1.1 * axes.get_ylim()[1])
            _periods(axes, result, with_unit(result, label, "money", "certificates"))
        all_axes[0].legend()
        if not result.converged:
            figure.suptitle("This fit did not converge", color="firebrick", fontweight="bold")
    return figure


def _periods(axes: Axes, result: Equilibrium, label: str) -> None:
    names = [name.removeprefix("Period ") for name in period_names(result)]
    every = slice(None, None, -(-len(names) // 8))
    axes.set_xticks(range(len(names))[every], names[every])
    axes.set(xlabel="Period", ylabel=label, xlim=(-0.5, len(names) - 0.5))
