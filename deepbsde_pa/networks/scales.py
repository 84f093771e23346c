"""The sizes of X, Y and Z on given paths, by which nets scale their inputs and outputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.networks.shooting_nets import Scales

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

    def nonzero_size(self, proportions: np.ndarray | None = None) -> np.ndarray:
        """A component that is zero takes its size from the largest, in any given `proportions`.

        The components' units may differ, as those of a stock's value and of a flow's do.
        """
        largest, factors = self.size.argmax(), np.ones(len(self.size))
        if proportions is not None and proportions[largest]:
            factors = np.where(proportions > 0, proportions / proportions[largest], 1)
        return np.where(self.size > 0, self.size, factors * (self.size[largest] or 1.0))

    def y_unit(self) -> np.ndarray:
        """How much Y may be expected to vary, [adjoint_dim, 1, 1]."""
        return np.maximum(self.spread, _LEAST_SPREAD * self.nonzero_size())[:, None, None]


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
