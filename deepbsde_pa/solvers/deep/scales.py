"""Keeps the feedback nets' inputs and outputs near 1, from the start and on every grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.affine import Affine, without_rounding
from deepbsde_pa.networks.feedback_nets import Arrays, FeedbackNets

_LEAST_SPREAD = 0.1  # Of Y's unit.
_VARIATIONS, _RESIDUALS, _LEAST_UNIT = 3.0, 10.0, 0.01  # See `_y_scales`.
_FIRST_UNIT = 0.1  # Of what the first paths realise, which often overstates Y by far.
_LEAST_SIZE = 1e-4  # Of the size of its targets.
_LEAST_X_SPREAD, _EXPLORED = 0.02, 0.005  # Of the range of X's mean.
_STEEPEST = 2.0  # Of a first slope, in the units of the scales.
_FOLLOWING = 0.7  # The share of the way that the inputs' scales move at once.


def start_from(
    nets: FeedbackNets, grid: TimeGrid, affine: Affine, size: np.ndarray, off: np.ndarray
) -> None:
    """Makes new nets the affine policy, in its scales.

    What its paths realise of Y has this `size`, and is so far `off`; each is [adjoint_dim].
    """
    least = _FIRST_UNIT * np.clip(_RESIDUALS * off, _LEAST_UNIT * size, size)
    arrays, (dx, dy, _), y = nets.read(), nets.dims, affine.y[grid.step_nodes()]
    moves = without_rounding(affine.first_x)[:, None, None]
    for period in grid.periods:
        steps = grid.step_slice(period)
        arrays["centre"][steps], spread = _x_scales(affine.x[grid.node_slice(period)])
        foreseen = np.where(moves > 0, moves, spread.max() or 1)  # For an X that has not moved yet.
        arrays["spread"][steps] = np.where(spread > 0, spread, foreseen)
        units = _y_scales(y[steps], grid.widths(period), least, off[:, None, None])
        arrays["y_size"][steps], arrays["y_spread"][steps] = np.maximum(units, least[:, None, None])
    arrays["offsets"] = y.mean(axis=-1, keepdims=True) / arrays["y_size"]
    basis = arrays["basis"][:, : len(arrays["linear"])]
    slopes = affine.slopes * arrays["spread"].transpose(0, 2, 3, 1)  # [M, K, dy, dx]
    slopes /= arrays["y_spread"].swapaxes(1, 2)
    # No spline can follow the last steps' slope under a steep target. Training steepens it.
    slopes /= np.maximum(np.abs(slopes).max(axis=(2, 3), keepdims=True) / _STEEPEST, 1)
    fit = np.linalg.pinv(basis @ nets.linear_modes())
    arrays["linear"][..., :dy, :dx] = nets.divisor * np.tensordot(fit, slopes, 1)
    nets.write(arrays)


def _y_scales(y: np.ndarray, widths: np.ndarray, least: np.ndarray, off: np.ndarray) -> np.ndarray:
    """Y at steps of these `widths`, [S, adjoint_dim, K, N] → the units of its level and shape.

    Training errs in proportion to them. So a high level counts only as far as Y varies, in time
    or between agents, or is still `off` what the paths realise.
    """
    means = y.mean(axis=-1, dtype=float)
    moments = np.square(y, dtype=float).mean(axis=-1), y.var(axis=-1, dtype=float)
    size, spread = np.sqrt(np.average(moments, 1, widths))[..., None]
    size = np.maximum(size, np.abs(means).max(axis=0)[..., None])
    variation = np.maximum(spread, np.ptp(means, axis=0)[..., None])
    unit = np.clip(np.maximum(_VARIATIONS * variation, _RESIDUALS * off), _LEAST_UNIT * size, size)
    unit = np.maximum(unit, least[:, None, None])
    return np.array([unit, np.maximum(spread, _LEAST_SPREAD * unit)])


def _x_scales(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X at a period's nodes → its centre at the steps, [S, state_dim, K, 1], and its spread."""
    x = nodes[:-1]
    centre = x.mean(axis=-1, keepdims=True, dtype=float)
    spread = x.std(axis=-1, keepdims=True, dtype=float).max(axis=0)
    # A state with little noise must not magnify the small moves of its mean.
    least = np.maximum(_LEAST_X_SPREAD * np.ptp(centre, axis=0), 1e-3 * np.abs(centre).max(axis=0))
    return centre, np.maximum(spread, least)


def step_scales(grid: TimeGrid, noises: int, jumps: bool, stiffness: Sequence[float]) -> Arrays:
    """Each step's weight in the loss, and the size that Z has beside Y's spread.

    That grows towards a period's end if Y's target `jumps` in X, and with its `stiffness`.
    """
    importance, sharpness = [], []
    for period in grid.periods:
        roots, left = np.sqrt(grid.widths(period)), grid.ends[period] - grid.period_times(period)
        growth = (left[0] / left[:-1]) ** (0.5 * jumps) + 2 * stiffness[period]
        importance += [*roots / roots.sum()]
        sharpness += [*np.sqrt(growth / noises / left[0])]
    return {
        "importance": np.reshape(importance, (-1, 1, 1, 1)),
        "sharpness": np.reshape(sharpness, (-1, 1, 1, 1, 1)),
    }


def follow(
    nets: FeedbackNets, paths: Paths, residual: np.ndarray, targets: np.ndarray, scatter: np.ndarray
) -> None:
    """Moves all scales towards the paths'. `follow_y` explains the next two arguments.

    Training paths may also start with a `scatter`, [state_dim, K, 1].
    """
    if not (np.isfinite(paths.x).all() and np.isfinite(paths.y).all()):
        raise DivergenceError("training diverged, with paths that overflow")
    grid, arrays = paths.grid, nets.read()
    for period in grid.periods:
        steps, own = grid.step_slice(period), nets.periods_of_curves() == period
        centre, spread = _x_scales(paths.x[grid.node_slice(period)])
        move, before = centre - arrays["centre"][steps], arrays["spread"][steps.start].copy()
        spread = np.max([spread, scatter, np.abs(move).max(axis=0)], 0)  # It may move as far again.
        spread = np.where(spread > 0, spread**_FOLLOWING * before ** (1 - _FOLLOWING), before)
        arrays["centre"][steps] += _FOLLOWING * move
        arrays["spread"][steps], widen = spread, (spread / before).transpose(1, 2, 0)
        for name in arrays.keys() & {"linear", "kernel_0"}:  # So Y keeps its slope.
            of_x = arrays[name].shape[-1] - 2 * len(nets.faces)
            arrays[name][own, ..., :of_x] *= np.tile(widen, of_x // nets.dims[0])
    nets.write(arrays)
    x, all_y = paths.x[grid.step_nodes()], paths.y[grid.step_nodes()]
    lost = np.mean(all_y - nets.at(nets.used_steps(), x)[0].numpy(), axis=-1, keepdims=True)
    arrays["offsets"] += lost / arrays["y_size"]  # And its mean on the paths.
    nets.write(arrays)
    follow_y(nets, paths, residual, targets, limits=(1 / 2, 3))


def follow_y(
    nets: FeedbackNets,
    paths: Paths,
    residual: np.ndarray,
    targets: np.ndarray,
    limits: tuple[float, float] = (0.0, np.inf),
) -> None:
    """Fits the units of Y to the paths, by factors within the `limits`. Y and Z stay as they are.

    `residual` is [periods, adjoint_dim, K, N], and `targets` the size of Y's, [adjoint_dim].
    """
    grid, arrays, y = paths.grid, nets.read(), paths.y[paths.grid.step_nodes()]
    for period in grid.periods:
        steps, own = grid.step_slice(period), nets.periods_of_curves() == period
        off = np.sqrt(np.square(residual[period], dtype=float).mean(axis=-1, keepdims=True))
        wanted = _y_scales(y[steps], grid.widths(period), _LEAST_SIZE * targets, off)
        units = np.array([arrays[name][steps.start] for name in ("y_size", "y_spread")])
        rescale(nets, arrays, steps, own, np.clip(wanted / units, *limits))
    nets.write(arrays)


def has_a_level(nets: FeedbackNets) -> bool:
    """Whether some Y lies far above its unit."""
    arrays = nets.read()
    trend = np.tensordot(arrays["basis"][:, : len(arrays["trend"])], arrays["trend"], 1)
    return bool(np.abs(arrays["offsets"] + trend).max() > _VARIATIONS)


def rescale(
    nets: FeedbackNets, arrays: Arrays, steps: slice, own: np.ndarray, factors: np.ndarray
) -> None:
    """Multiplies the units of Y's level and shape, [2, adjoint_dim, K, 1], but not Y and Z."""
    level, shape = factors
    arrays["y_size"][steps] *= level
    arrays["offsets"][steps] /= level
    arrays["trend"][own] /= level
    arrays["y_spread"][steps] *= shape
    heads = np.concatenate([shape, np.repeat(shape, nets.dims[2], axis=0)]).swapaxes(0, 1)
    for name in arrays.keys() & {"linear", "linear_bias", "gain", *nets.layer_names()[-2:]}:
        arrays[name][own] /= heads
    if "quadratic" in arrays:
        arrays["quadratic"][own, :2] /= shape[:, None]


def regridded(given: Arrays, old: TimeGrid, nets: FeedbackNets, new: TimeGrid) -> Arrays:
    """What makes fresh `nets` on a new grid compute what narrower or equal ones did on the old."""
    arrays, nearest = nets.read(), []
    for period in new.periods:
        theirs, ours = old.step_slice(period), new.step_slice(period)
        nearest += [
            *theirs.start + np.arange(new.steps[period]) * old.steps[period] // new.steps[period]
        ]
        times, degree = old.period_times(period)[:-1], min(2, old.steps[period] - 1)
        for name in "centre", "offsets":
            curve = make_interp_spline(times, given[name][theirs], degree)
            arrays[name][ours] = curve(np.minimum(new.period_times(period)[:-1], times[-1]))
    arrays |= {name: given[name][nearest] for name in ("spread", "y_size", "y_spread")}
    for name in nets.shapes:
        values = given[name][nearest] if nets.architecture == "per_step" else given[name]
        if name in nets.layer_names():  # Further units keep their random inputs, and have no say.
            arrays[name][:, :, : values.shape[2]] = 0
        arrays[name][tuple(map(slice, values.shape))] = values
    return arrays


def exploration(x: np.ndarray, horizon: float, rates: np.ndarray) -> np.ndarray:
    """A volatility, [M, state_dim, K, 1], that keeps paths like `x` a little apart in training.

    Nets learn how Y varies with X only where paths differ. Fast feedback, at these `rates`, draws
    them together, and without noise they never part.
    """
    spread = x.std(axis=-1, keepdims=True).max(axis=0)
    extent = np.maximum(np.ptp(x.mean(axis=-1, keepdims=True), axis=0), spread)
    rates = rates + np.all(spread <= _EXPLORED * extent, axis=0) / horizon
    return _EXPLORED * extent * np.sqrt(2 * rates)
