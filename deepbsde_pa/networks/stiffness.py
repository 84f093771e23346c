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

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor, dims_of
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.networks.scan import row
from deepbsde_pa.networks.structure import Structure

_NODES = 13  # Of each period, at which the rate is measured.
_SHIFT = 0.05  # Of X's spread: the step of the finite difference.
_TARGET_PULL = 3.5  # Over the time left. It is 1 on a position, and up to 4 on a velocity.
STIFF = 2.0  # Below it, the usual grid will do.
_MOST_FORESEEN = 100.0  # Far from the solution, a Hamiltonian may be much stiffer than near it.
USUAL_STEPS = 25  # Of the first grid of a stiff period. The next three are in addition.
_STEPS_PER_TIME = 0.7  # For each 1/rate of time.
_STEPS_AT_START, _STEPS_AT_END = 8.0, 4.0  # Each time that the distance from there grows e-fold.
_TABLE = 4096


class RateMeter:
    """Measures −∂ drift/∂X along paths, for each component.

    Y and Z follow X as the nets say, unless only a contract or a deadline ties Y to X. Its kink
    makes the nets steep, but not the problem stiff.
    """

    def __init__(self, model: FeedbackModel, structure: Structure) -> None:
        self.model, problem = model, model.f.problem
        self.feedback = "x" in structure.reads["driver"] or not (
            problem.contracts or problem.deadlines
        )
        self._drifts = tf.function(partial(self._drift_by_node), autograph=False)

    def __call__(self, paths: Paths, contracts: Penalty) -> np.ndarray:
        """The mean over the paths, [M, state_dim, K, 1], or zero where it is negative."""
        grid = self.model.grid
        ranges = zip(grid.last_steps() + 1 - grid.steps, grid.last_steps(), strict=True)
        steps = np.unique([np.linspace(*ends, _NODES).round().astype(int) for ends in ranges])
        times = grid.times()[grid.step_nodes()]
        between = partial(np.interp, times, times[steps])
        rates = np.apply_along_axis(between, 0, self._at(paths, steps, contracts))
        return np.maximum(np.nan_to_num(rates, posinf=0), 0)

    def _at(self, paths: Paths, steps: np.ndarray, contracts: Penalty) -> np.ndarray:
        nets, grid = self.model.nets, self.model.grid
        x = paths.x[grid.step_nodes()]
        y, z = map(np.asarray, nets.at(weights := nets.used_steps(), x))
        shift = _SHIFT * nets.input_spread(weights).numpy() * _signs(x[0])
        moved = (
            x + shift,
            *map(np.asarray, nets.at(weights, x + shift, x) if self.feedback else (y, z)),
        )

        def some(values: np.ndarray) -> np.ndarray:  # The first scenario stands for all.
            return values[steps, ..., : x.shape[-1] // paths.scenarios]

        clock = [v[steps].astype(x.dtype) for v in (paths.t[grid.step_nodes()], grid.step_widths())]
        nodes = [grid.step_periods()[steps], *clock]
        before, after = (
            self._drifts(contracts, [*nodes, *map(some, (*own, x, y))]).numpy()
            for own in ((x, y, z), moved)
        )
        return np.mean((before - after) / some(shift), axis=-1, keepdims=True)

    def _drift_by_node(self, contracts: Penalty, nodes: list[Tensor]) -> Tensor:
        f, periods = self.model.f.one, self.model.periods

        def drift(node: list[Tensor]) -> Tensor:
            period, t, dt, x, y, z, *crowd = node
            contract = row(contracts, period)
            return periods.during(
                period, lambda p: f.drift(f.state(t, x, y, z, p, contract, crowd, dt))
            )

        return tf.map_fn(drift, nodes, fn_output_signature=f.dtype)


def foreseen_stiffness(problem: FBSDE, contracts: Contracts, dtype: str) -> tuple[float, ...]:
    """A guess before any training, which spares most stiff problems a grid that is too coarse.

    Near X₀ each component has dX = (aX + bY) dt and dY = (cX + dY) dt, and over a long horizon X
    decays along that system's stable eigenvector.
    """
    grid, rng = problem.time_grid(USUAL_STEPS), np.random.default_rng(0)
    f, (dx, dy, dw) = Coefficients(problem, grid, dtype), dims_of(problem)
    agents = len(problem.shares), 2 ** max(dx.bit_length(), 6)
    x = f.initial_state(tf.constant(rng.standard_normal((dx, *agents)), dtype))
    start, z = problem.starting_adjoint(dtype), tf.zeros((dy, dw, *agents), dtype)
    y = tf.zeros((dy, *agents), dtype) + (0 if start is None else start[..., None].astype(dtype))
    signs, contract = _signs(x.numpy()), penalties(contracts, grid, dtype)[0]
    s = f.state(f.clock(0)[0][0], x, y, z, 0, contract)

    def slopes(name: str, size: np.ndarray) -> list[np.ndarray]:
        moved = replace(s, memo={}, **{name: getattr(s, name) + (size * signs).astype(dtype)})
        changes = (method(moved) - method(s) for method in (f.drift, f.driver))
        return [np.mean(change / (size * signs), axis=-1, keepdims=True) for change in changes]

    with np.errstate(all="ignore"):
        reach = np.abs(x + f.diffusion(s, grid.length(0) ** 0.5 + 0 * z[0]))
        a, c = slopes("x", shift := _SHIFT * reach.mean(axis=-1, keepdims=True))
        b, d = slopes("y", np.abs(c) * shift * grid.length(0))
        b, d = np.nan_to_num([b, d])  # They are not measured if the driver ignores X.
        rate = np.sqrt((a - d) ** 2 / 4 + b * c) - (a + d) / 2
    rates = np.broadcast_to(np.nan_to_num(rate, posinf=0).clip(0), (sum(grid.steps), *rate.shape))
    return tuple(
        min(one, _MOST_FORESEEN) for one in period_stiffness(grid, stiff_part(grid, rates))
    )


def _signs(x: np.ndarray) -> np.ndarray:
    """A pattern over the paths for each component, [d, 1, N], so that their effects do not mix."""
    dim, _, paths = x.shape
    patterns = hadamard(2 ** dim.bit_length())[1 : dim + 1]
    return np.array([np.resize(own, paths) for own in patterns], x.dtype)[:, None]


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
