"""Where the feedback scheme begins: a constant Y, on a horizon over which that does no harm.

With no feedback yet, X runs unchecked, and over a long horizon the least error in Y comes back a
thousandfold. So training begins on a shorter horizon, and lengthens it: continuation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.deep.scales import fit_inputs
from deepbsde_pa.networks.feedback import FeedbackModel

_MOST_GAIN = 10.0  # What one step of Picard's iteration may multiply Y's size by.
_SHORTENINGS = 3.0 ** -np.arange(13)
Run = Callable[[np.ndarray], tuple[Paths, np.ndarray]]
"""From a constant Y, [periods, adjoint_dim, K, 1], to its paths and what they realise of Y."""


def cold_start(
    model: FeedbackModel,
    simulate: Callable[[], tuple[Paths, np.ndarray]],
    y: np.ndarray | None,
    longest: float,
) -> np.ndarray:
    """Sets the horizon's share, and the level and scales of fresh nets. Returns Y's size.

    Args:
        model: Its nets are freshly initialised.
        simulate: Gives its paths, and Y less what they realise, on the same noise each time.
        y: The level, [periods, adjoint_dim, K, 1]; by default the problem's own start.
        longest: The most that the share may be.
    """
    problem, periods = model.f.problem, model.nets.periods

    def run(level: np.ndarray) -> tuple[Paths, np.ndarray]:
        for nets, own in zip(periods, level, strict=True):
            nets.trend.set(own)
        paths, residual = simulate()
        return paths, level - residual

    start = np.zeros((len(periods), problem.adjoint_dim, len(problem.shares), 1))
    if (own := problem.starting_adjoint(model.dtype)) is not None:
        start += own[..., None]
    for share in longest * _SHORTENINGS:
        model.horizon_share.assign(share)
        paths, realised = run(start)
        if np.isfinite(realised).all() and np.isfinite(paths.x).all() and _is_tame(run, realised):
            break
    else:
        raise DivergenceError("the coefficients give NaN or infinity before any training")
    size, level = _with_driven_sizes(run, start, _size(realised)), start if y is None else y
    paths = run(level)[0]
    for nets, own in zip(periods, level, strict=True):
        # What unchecked paths realise overstates Y, often by far.
        unit = 0.1 * size[:, None, None] + np.abs(own)
        nets.set(y_size=unit, y_spread=unit)
        nets.trend.set(own / unit)
    fit_inputs(model.nets, paths)
    return size


def _is_tame(run: Run, realised: np.ndarray) -> bool:
    """Whether a Y as large as what the paths realise leads to not much more."""
    size = _size(realised)
    with np.errstate(all="ignore"):
        sign = np.where(realised.mean(axis=-1, keepdims=True) < 0, -1, 1)
        again = _size(run(sign * np.sqrt(np.square(realised).mean(axis=-1, keepdims=True)))[1])
    return bool(np.all((again <= _MOST_GAIN * size) | (size == 0)))


def _with_driven_sizes(run: Run, start: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Fills in the zeros of `size`, [adjoint_dim]: components that only the others drive.

    Such a one has units of its own, and shows its size once the others are set to theirs.
    """
    while size.any() and not size.all():
        found = _size(run(start + size[:, None, None])[1])
        if not (new := (size == 0) & np.isfinite(found) & (found > 0)).any():
            break
        size = np.where(new, found, size)
    return np.where(size > 0, size, size.max() or 1.0)


def _size(values: np.ndarray) -> np.ndarray:
    """[periods, adjoint_dim, K, N] → [adjoint_dim]"""
    return np.sqrt(np.square(values, dtype=float).mean(axis=(2, 3)).max(axis=0))
