"""Keeps the feedback nets' inputs and outputs near 1, early in training, as their paths change."""

from __future__ import annotations

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.networks.feedback_nets import FeedbackBSDE

_LEAST_SPREAD = 0.1  # Of Y's size.
_LEAST_SIZE = 1e-4  # Of the size of its targets.
_LEAST_X_SPREAD, _EXPLORED = 0.02, 0.005  # Of the range of X's mean.
_FOLLOWING = 0.7  # The share of the way that the inputs' scales move at once.


def input_scales(paths: Paths, period: int) -> tuple[np.ndarray, np.ndarray]:
    """X's centre at a period's steps, [S, state_dim, K, 1], and its spread, [state_dim, K, 1]."""
    if not (np.isfinite(paths.x).all() and np.isfinite(paths.y).all()):
        raise DivergenceError("training diverged, with paths that overflow")
    x = paths.x[paths.grid.node_slice(period)][:-1]
    centre = x.mean(axis=-1, keepdims=True, dtype=float)
    spread = x.std(axis=-1, keepdims=True, dtype=float).max(axis=0)
    # A state with little noise must not magnify the small moves of its mean.
    least = np.maximum(_LEAST_X_SPREAD * np.ptp(centre, axis=0), 1e-3 * np.abs(centre).max(axis=0))
    return centre, np.maximum(spread, least)


def follow(model: FeedbackBSDE, paths: Paths, targets: np.ndarray) -> None:
    """Moves all scales towards the paths'. `targets` is the size of Y's targets, [adjoint_dim]."""
    grid = paths.grid
    for period, nets in enumerate(model.periods):
        centre, spread = input_scales(paths, period)
        move, before = centre - nets.centre.numpy(), nets.spread.numpy()
        spread = np.maximum(spread, np.abs(move).max(axis=0))  # It may move as far again.
        spread = np.where(spread > 0, spread**_FOLLOWING * before ** (1 - _FOLLOWING), before)
        nets.move_inputs(nets.centre.numpy() + _FOLLOWING * move, spread)
    x, all_y = paths.x[grid.step_nodes()], paths.y[grid.step_nodes()]
    lost = np.mean(all_y - model.along(x, x)[0], axis=-1, keepdims=True)
    for period, nets in enumerate(model.periods):
        nets.raise_level(lost[grid.step_slice(period)])  # So Y keeps its mean on the paths.
        y = all_y[grid.step_slice(period)]
        moments = np.square(y, dtype=float).mean(axis=-1), y.var(axis=-1, dtype=float)
        size, spread = np.sqrt(np.average(moments, 1, grid.widths(period)))[..., None]
        size = np.maximum(size, np.abs(y.mean(axis=-1, keepdims=True)).max(axis=0))
        size = np.maximum(size, _LEAST_SIZE * targets[:, None, None])  # [adjoint_dim, K, 1]
        wanted = np.array([size, np.maximum(spread, _LEAST_SPREAD * size)])
        units = np.array([nets.y_size.numpy(), nets.y_spread.numpy()])
        nets.rescale(*np.clip(wanted, units / 2, 3 * units))


def exploration(paths: Paths, rates: np.ndarray) -> np.ndarray:
    """A volatility, [M, state_dim, K, 1], that keeps training paths a little apart.

    Nets learn how Y varies with X only where paths differ. Fast feedback, at these `rates`, draws
    them together, and without noise they never part.
    """
    spread = paths.x.std(axis=-1, keepdims=True).max(axis=0)
    extent = np.maximum(np.ptp(paths.x.mean(axis=-1, keepdims=True), axis=0), spread)
    rates = rates + np.all(spread <= _EXPLORED * extent, axis=0) / paths.t[-1]
    return _EXPLORED * extent * np.sqrt(2 * rates)
