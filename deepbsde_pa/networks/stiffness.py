"""The time grid that fast feedback calls for. `affine.py` finds the rate at which it pulls X back.

A period is *stiff* if that rate times its length is large: X then forgets its start, and Y its
target, long before the period ends. Both happen in thin layers, which need short steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deepbsde_pa.core.time_grid import TimeGrid

_TARGET_PULL = 3.5  # Over the time left. It is 1 on a position, and up to 4 on a velocity.
STIFF = 2.0  # Below it, the usual grid will do.
USUAL_STEPS = 25  # Of the first grid of a stiff period. The next three are in addition.
_STEPS_PER_TIME = 0.7  # For each 1/rate of time.
_STEPS_AT_START, _STEPS_AT_END = 8.0, 4.0  # Each time that the distance from there grows e-fold.
_TABLE = 4096


def stiff_part(grid: TimeGrid, rates: np.ndarray) -> np.ndarray:
    """`rates`, but zero where a target alone explains them, which a graded grid resolves."""
    left = np.concatenate([grid.ends[p] - grid.period_times(p)[:-1] for p in grid.periods])
    return rates * np.clip(rates * left[:, None, None, None] - _TARGET_PULL, 0, 1)


def period_stiffness(grid: TimeGrid, rates: np.ndarray) -> tuple[float, ...]:
    """Each period's length, times the rate that `rates` stay below for four fifths of it."""
    found = []
    for period in grid.periods:
        fastest, widths = rates[grid.step_slice(period)].max(axis=(1, 2, 3)), grid.widths(period)
        order = np.argsort(fastest)
        rate = fastest[order[np.searchsorted(np.cumsum(widths[order]), 0.8 * widths.sum())]]
        found.append(float(rate * grid.length(period)))
    return tuple(found)


def step_factor(stiffness: float) -> float:
    """The steps that a period of this stiffness needs, over those that it would need without."""
    return float(_step_count(stiffness)[1][-1] / USUAL_STEPS)


def stiff_grid(grid: TimeGrid, stiffness: Sequence[float]) -> TimeGrid:
    """A graded grid, on which the stiff periods have short steps at their starts too."""
    nodes = np.array(grid.graded().nodes)
    for period in np.flatnonzero(stiffness).tolist():
        shares, count = _step_count(stiffness[period])
        own = np.interp(np.linspace(0, count[-1], grid.steps[period] + 1), count, shares)
        nodes[grid.node_slice(period)][1:-1] = grid.start(period) + grid.length(period) * own[1:-1]
    return replace(grid, nodes=tuple(nodes.tolist()))


def _step_count(stiffness: float) -> tuple[np.ndarray, np.ndarray]:
    """Shares of a period, and the number of steps that a first grid takes up to each."""
    shares = TimeGrid((1.0,), (_TABLE,)).graded().times()
    past, left = stiffness * shares, stiffness * (1 - shares)
    count = np.linspace(0, USUAL_STEPS, _TABLE + 1) + _STEPS_PER_TIME * past
    count += _STEPS_AT_START * np.log1p(past) - _STEPS_AT_END * np.log1p(left)
    return shares, count - count[0]
