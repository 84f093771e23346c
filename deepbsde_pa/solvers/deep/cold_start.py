"""Where the feedback scheme begins: a constant Y, on a horizon over which that does no harm.

With no feedback yet, X runs unchecked, and over a long horizon the least error in Y comes back a
thousandfold. So training begins on a shorter horizon, and lengthens it: continuation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import learned_dim
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.solvers.deep.scales import exploration, input_scales

_MOST_GAIN = 10.0  # What one step of Picard's iteration may multiply Y's size by.
_MOST_GROWTH = 100.0  # Of X's excursion, when the horizon triples. No low power of t gives more.
_FIRST_UNIT = 0.1  # What unchecked paths realise overstates Y, and its effect on X, often by far.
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
    problem, grid, nets = model.f.problem, model.grid, model.nets
    arrays, periods = nets.read(), nets.periods_of_curves()

    def run(level: np.ndarray) -> tuple[Paths, np.ndarray]:
        nets.write(arrays | {"trend": level[periods]})
        paths, residual = simulate()
        return paths, level - residual

    start = np.zeros((len(grid.periods), learned_dim(problem), len(problem.shares), 1))
    if (own := problem.starting_adjoint(model.dtype)) is not None:
        start[:, : problem.adjoint_dim] += own[..., None]
    for share in longest * _SHORTENINGS:
        model.horizon_share.assign(share / 3)
        near = _excursion(run(start)[0])
        model.horizon_share.assign(share)
        idle, realised = run(start)
        runs_away = np.any((_excursion(idle) > _MOST_GROWTH * near) & (near > 0))
        if runs_away or not (np.isfinite(realised).all() and np.isfinite(idle.x).all()):
            continue
        # One step of Picard's iteration, or nearly: a Y as large as what the paths realise.
        size, sign = _size(realised), np.where(realised.mean(axis=-1, keepdims=True) < 0, -1, 1)
        pushed, again = run(
            sign * np.sqrt(np.square(realised, dtype=float).mean(-1, keepdims=True))
        )
        if np.all((_size(again) <= _MOST_GAIN * size) | (size == 0)):
            break
    else:
        raise DivergenceError("the coefficients give NaN or infinity before any training")
    size = _with_driven_sizes(run, start, size)
    level = start if y is None else np.concatenate([y, start[:, problem.adjoint_dim :]], axis=1)
    paths = run(level)[0]
    units = _FIRST_UNIT * size[:, None, None] + np.abs(level)
    for period in grid.periods:
        centre, spread = input_scales(paths, period)
        reach = np.abs(input_scales(pushed, period)[0] - input_scales(idle, period)[0]).max(axis=0)
        spread = np.maximum(spread, _FIRST_UNIT * reach)
        arrays["centre"][grid.step_slice(period)] = centre
        arrays["spread"][grid.step_slice(period)] = np.where(spread > 0, spread, spread.max() or 1)
    arrays |= dict.fromkeys(("y_size", "y_spread"), units[grid.step_periods()])
    nets.write(arrays | {"trend": (level / units)[periods]})
    still = np.zeros((sum(grid.steps), problem.state_dim, len(problem.shares), 1))
    model.exploration.assign(model.in_rows(exploration(pushed, still)))
    return size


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


def _excursion(paths: Paths) -> np.ndarray:
    """How far each component of X gets from its start, [state_dim]."""
    return np.abs(paths.x - paths.x[0]).max(axis=(0, 2, 3))


def _size(values: np.ndarray) -> np.ndarray:
    """[periods, adjoint_dim, K, N] → [adjoint_dim]"""
    return np.sqrt(np.square(values, dtype=float).mean(axis=(2, 3)).max(axis=0))
