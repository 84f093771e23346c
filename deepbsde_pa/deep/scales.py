"""Keeps the feedback nets' inputs and outputs near 1, early in training, as their paths change."""

from __future__ import annotations

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.networks.feedback_nets import FeedbackBSDE

_LEAST_SPREAD = 0.1  # Of Y's size.
_LEAST_SIZE = 1e-4  # Of the size of its targets.
_LEAST_X_SPREAD = 0.02  # Of the range of its mean.


def fit_inputs(model: FeedbackBSDE, paths: Paths, share: float = 1.0) -> None:
    """Moves the centre and spread of each period's inputs this `share` of the way to the paths'."""
    if not (np.isfinite(paths.x).all() and np.isfinite(paths.y).all()):
        raise DivergenceError("training diverged, with paths that overflow")
    for period, nets in enumerate(model.periods):
        x = paths.x[paths.grid.node_slice(period)][:-1]
        centre = x.mean(axis=-1, keepdims=True, dtype=float)
        spread = x.std(axis=-1, keepdims=True, dtype=float).max(axis=0)
        # A state with little noise must not magnify the small moves of its mean.
        least = np.maximum(
            _LEAST_X_SPREAD * np.ptp(centre, axis=0), 1e-3 * np.abs(centre).max(axis=0)
        )
        spread = np.maximum(spread, least)
        spread = np.where(spread > 0, spread, spread.max() or 1.0)
        nets.set(
            centre=share * centre + (1 - share) * nets.centre.numpy(),
            spread=spread**share * nets.spread.numpy() ** (1 - share),
        )


def follow(model: FeedbackBSDE, paths: Paths, targets: np.ndarray) -> None:
    """Moves all scales towards the paths'. `targets` is the size of Y's targets, [adjoint_dim]."""
    fit_inputs(model, paths, 0.7)
    for period, nets in enumerate(model.periods):
        x, y = (v[paths.grid.node_slice(period)][:-1] for v in (paths.x, paths.y))
        # New inputs must not undo the feedback on X's mean, so Y's mean is put back.
        nets.raise_level((y - nets.at(nets.by_step(), x)[0].numpy()).mean(axis=-1, keepdims=True))
        widths = paths.grid.widths(period)
        moments = np.square(y, dtype=float).mean(axis=-1), y.var(axis=-1, dtype=float)
        size, spread = np.sqrt(np.average(moments, 1, widths))[..., None]  # [adjoint_dim, K, 1]
        size = np.maximum(size, _LEAST_SIZE * targets[:, None, None])
        wanted = np.array([size, np.maximum(spread, _LEAST_SPREAD * size)])
        units = np.array([nets.y_size.numpy(), nets.y_spread.numpy()])
        nets.rescale(*np.clip(wanted, units / 2, 3 * units))


def exploration(paths: Paths, rates: np.ndarray, cold: bool) -> np.ndarray:
    """A volatility, [M, state_dim, K, 1], that keeps training paths a little apart.

    Nets learn how Y varies with X only where paths differ. Fast feedback, at these `rates`, draws
    them together, and in a model without noise they never part, which matters while it is `cold`.
    """
    spread = paths.x.std(axis=-1, keepdims=True).max(axis=0)
    extent = np.maximum(np.ptp(paths.x.mean(axis=-1, keepdims=True), axis=0), spread)
    if cold and np.all(spread <= 1e-3 * extent):
        rates = rates + 1 / paths.t[-1]
    return _LEAST_X_SPREAD * extent * np.sqrt(2 * rates)
