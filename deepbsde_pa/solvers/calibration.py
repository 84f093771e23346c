"""Takes a problem's scales from a pilot simulation, so that no setting depends on its units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.networks.model import DeepBSDE, Scales

_PILOT_ROUNDS = 24
_LEAST_SPREAD = 0.3  # As a share of a quantity's size: the pilot has Z = 0, and so too little.


@dataclass(frozen=True)
class Magnitudes:
    """How large Y is, and how much of it is left for Z to explain; each [adjoint_dim]."""

    size: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, paths: Paths, decoupled: bool = False) -> Magnitudes:
        targets = (paths.y[paths.grid.last_nodes()] - paths.mismatch).astype(float)
        if decoupled and (varying := targets.std(axis=-1).max(axis=(0, 2))).all():
            # The pilot's targets are already the true ones, and their level is easy to learn.
            return cls(varying, varying)
        squares = [np.square(y, dtype=float).mean(axis=(2, 3)) for y in (paths.y, targets)]
        spread = paths.mismatch.var(axis=-1, dtype=float).mean(axis=-1).max(axis=0)
        return cls(np.sqrt(np.concatenate(squares).max(axis=0)), np.sqrt(spread))

    def nonzero_size(self) -> np.ndarray:
        return np.where(self.size > 0, self.size, self.size.max() or 1.0)

    def y_unit(self) -> np.ndarray:
        """How much Y may be expected to vary, [adjoint_dim, 1, 1]."""
        return np.maximum(self.spread, _LEAST_SPREAD * self.nonzero_size())[:, None, None]


def calibrate(model: DeepBSDE, simulate: Callable[[], Paths]) -> np.ndarray:
    """Sets the scales of freshly initialised nets, and returns the size of Y, [adjoint_dim].

    `simulate` must run the model on the same noise each time. Fresh nets give Z = 0 and a
    constant Y₀, which is first moved until the mean mismatch vanishes.
    """
    paths = _pilot(model, simulate)
    magnitudes = Magnitudes.of(paths, decoupled=not model.reads_y)
    for period, nets in enumerate(model.periods):
        nets.set_scales(scales_of(paths, period, magnitudes.y_unit()))
    return magnitudes.nonzero_size()


def recalibrate(model: DeepBSDE, paths: Paths) -> np.ndarray:
    """Fits the scales to a trained model's paths without changing its outputs; returns Y's size."""
    magnitudes = Magnitudes.of(paths)
    for period, nets in enumerate(model.periods):
        scales = scales_of(paths, period, magnitudes.y_unit())
        nets.rescale(scales.spread, scales.y_unit)
    return magnitudes.nonzero_size()


def scales_of(paths: Paths, period: int, y_unit: np.ndarray) -> Scales:
    """The scales of one period of these paths."""
    x, y = (v[paths.grid.node_slice(period)].astype(float) for v in (paths.x, paths.y))
    x_size = np.sqrt(np.square(x).mean(axis=-1, keepdims=True)).max(axis=0)  # [state_dim, K, 1]
    x_spread = x.std(axis=-1, keepdims=True).max(axis=0)
    fallback = _LEAST_SPREAD * x_size.max(axis=1, keepdims=True)
    x_spread = np.where(x_spread > 1e-3 * x_size, x_spread, np.where(fallback, fallback, 1.0))
    return Scales(
        centre=np.concatenate([x, y], axis=1)[:-1].mean(axis=-1, keepdims=True),
        spread=np.concatenate([x_spread, np.broadcast_to(y_unit, (*y.shape[1:3], 1))]),
        y_unit=y_unit,
        z_unit=y_unit[..., None] / np.sqrt(paths.z.shape[2] * paths.grid.length(period)),
    )


def _pilot(model: DeepBSDE, simulate: Callable[[], Paths]) -> Paths:
    """A damped fixed point for constant Y₀; each entry halves its step when it overshoots."""
    state_dim, adjoint_dim, _ = model.dims
    y0 = np.zeros((len(model.periods), adjoint_dim, model.populations, 1))
    damping, previous = np.full(y0.shape, 0.5), np.zeros(y0.shape)
    best: tuple[float, np.ndarray] | None = None

    def run(y0: np.ndarray) -> Paths:
        for nets, start in zip(model.periods, y0, strict=True):
            centre = np.concatenate([np.zeros((state_dim, model.populations, 1)), start])
            nets.set_scales(Scales(centre, *np.ones(3)))
        return simulate()

    for _ in range(_PILOT_ROUNDS):
        paths = run(y0)
        with np.errstate(all="ignore"):
            error = paths.mismatch.mean(axis=-1, keepdims=True, dtype=float)
        if not (np.isfinite(error).all() and np.isfinite(paths.x).all()):
            if best is None:
                raise DivergenceError("the coefficients give NaN or infinity before any training")
            y0, damping = (y0 + best[1]) / 2, damping / 2
            continue
        if best is None or np.abs(error).sum() <= best[0]:
            best = np.abs(error).sum(), y0
        if np.all(np.abs(error) <= 1e-3 * np.abs(y0)):
            break
        damping = np.where(error * previous < 0, damping / 2, np.minimum(1.2 * damping, 1.0))
        y0, previous = y0 - damping * error, error
    assert best is not None
    return run(best[1])
