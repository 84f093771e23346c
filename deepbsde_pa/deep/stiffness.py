"""How fast feedback pulls X back, and the time grid that this calls for.

A period is *stiff* if that rate times its length is large: X then forgets its start, and Y its
target, long before the period ends. Both happen in thin layers, which need short steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf
from scipy.linalg import hadamard

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.penalty import Penalty

_NODES = 13  # Of each period, at which the rate is measured.
_SHIFT = 0.05  # Of X's spread: the step of the finite difference.
_TARGET_PULL = 3.5  # Over the time left. It is 1 on a position, and up to 4 on a velocity.
_USUAL_STEPS = 25  # Of a first grid, if it is not stiff. The next three are in addition.
_STEPS_PER_TIME = 0.7  # For each 1/rate of time.
_STEPS_AT_START, _STEPS_AT_END = 8.0, 4.0  # Each time that the distance from there grows e-fold.
_TABLE = 4096


class RateMeter:
    """Measures −∂ drift/∂X along paths, for each component.

    Y and Z follow X as the nets say, if it is to include the `feedback`.
    """

    def __init__(self, model: FeedbackModel, feedback: bool) -> None:
        self.model, self.feedback = model, feedback
        self._drifts = [
            tf.function(partial(self._drift_by_node, period), autograph=False)
            for period in model.grid.periods
        ]

    def __call__(self, paths: Paths, contracts: Sequence[Penalty]) -> np.ndarray:
        """The mean over the paths, [M, state_dim, K, 1], or zero where it is negative."""
        grid, found = self.model.grid, []
        for period, contract in enumerate(contracts):
            times = grid.period_times(period)
            steps = np.unique(np.linspace(0, len(times) - 2, _NODES).round().astype(int))
            rates = self._at(paths, period, steps, contract)
            found.append(
                np.apply_along_axis(partial(np.interp, times[:-1], times[steps]), 0, rates)
            )
        return np.maximum(np.nan_to_num(np.concatenate(found), posinf=0), 0)

    def _at(self, paths: Paths, period: int, steps: np.ndarray, contract: Penalty) -> np.ndarray:
        nets, grid = self.model.nets.periods[period], self.model.grid
        x, dim = paths.x[grid.node_slice(period)][:-1], paths.x.shape[1]
        # Each component moves by its own pattern of signs, so that their effects do not mix.
        patterns = hadamard(2 ** dim.bit_length())[1 : dim + 1]
        signs = np.array([np.resize(row, x.shape[-1]) for row in patterns], x.dtype)[:, None]
        y, z, spread = nets.along(x, x)
        shift = _SHIFT * spread * signs
        moved = x + shift, *(nets.along(x + shift, x)[:2] if self.feedback else (y, z))

        def some(values: np.ndarray) -> np.ndarray:  # The first scenario stands for all.
            return values[steps, ..., : x.shape[-1] // paths.scenarios]

        clock = [v[steps].astype(x.dtype) for v in (grid.period_times(period), grid.widths(period))]
        before, after = (
            self._drifts[period](contract, [*clock, *map(some, (*own, x, y))]).numpy()
            for own in ((x, y, z), moved)
        )
        return np.mean((before - after) / some(shift), axis=-1, keepdims=True)

    def _drift_by_node(self, period: int, contract: Penalty, nodes: list[Tensor]) -> Tensor:
        f = self.model.f.one

        def drift(node: list[Tensor]) -> Tensor:
            t, dt, x, y, z, *crowd = node
            return f.drift(f.state(t, x, y, z, period, contract, crowd, dt))

        return tf.map_fn(drift, nodes, fn_output_signature=f.dtype)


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
    return float(_step_count(stiffness)[1][-1] / _USUAL_STEPS)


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
    count = np.linspace(0, _USUAL_STEPS, _TABLE + 1) + _STEPS_PER_TIME * past
    count += _STEPS_AT_START * np.log1p(past) - _STEPS_AT_END * np.log1p(left)
    return shares, count - count[0]
