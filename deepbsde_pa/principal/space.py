"""Where the search moves: the map ψ from u to weights, and the ε-ball around u."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.paths import Paths

_RIDGE = 0.01  # Bounds the ball along weights that hardly any agent feels.
_LEAST_WEIGHT = 0.01  # In units of ψ: where a start of zero begins if ψ cannot reach zero.

_FUNCTIONS = {"softplus": tf.math.softplus, "exp": tf.exp, "relu": tf.identity}
_INVERSES: dict[str, Any] = {"softplus": lambda w: w + np.log(-np.expm1(-w)), "exp": np.log}


@dataclass(frozen=True)
class Psi:
    """w = unit · ψ(u), of Assumption 3.4.

    For `"relu"`, u itself is kept non-negative. A weight at zero then still has a gradient, and
    can come back.
    """

    name: str
    unit: float

    @property
    def bounded(self) -> bool:
        return self.name == "relu"

    def __call__(self, u: Any) -> Any:
        return self.unit * _FUNCTIONS[self.name](u)

    def inverse(self, weights: np.ndarray) -> np.ndarray:
        scaled = weights / self.unit
        return scaled if self.bounded else _INVERSES[self.name](np.maximum(scaled, _LEAST_WEIGHT))

    def slope(self, u: np.ndarray) -> np.ndarray:
        """dw/du, [n]."""
        point = tf.constant(u)
        with tf.GradientTape() as tape:
            tape.watch(point)
            weights = self(point)
        return tape.gradient(weights, point).numpy()


def felt_metric(paths: Paths, contracts: Contracts, shares: np.ndarray) -> np.ndarray:
    """G, [n, n], such that δᵀGδ is the mean square change in the agents' marginal penalty.

    Agents respond to ĝ′(X_T) alone. Neighbouring knots have nearly the same effect on it, so in
    the weights themselves the loss is a narrow valley. In this metric it is much rounder.
    """
    blocks = []
    for contract, output in zip(contracts, paths.assessed, strict=True):
        exercised = contract.exercised(output)  # [K, N, knots]
        blocks.append(np.einsum("k,kni,knj->ij", shares, exercised, exercised) / output.shape[-1])
    metric = block_diag(*blocks)
    return metric + (_RIDGE * metric.max() or 1.0) * np.eye(len(metric))


@dataclass(frozen=True)
class Ball:
    """The points u with ‖root · (u − centre)‖ ≤ radius, and u ≥ 0 if `bounded`."""

    centre: np.ndarray
    radius: float
    root: np.ndarray
    """An upper triangular square root of the metric, [n, n]."""
    bounded: bool

    @classmethod
    def in_metric(cls, centre: np.ndarray, radius: float, metric: np.ndarray, psi: Psi) -> Ball:
        """The ball whose image under ψ is, to first order, a ball in the weights' `metric`."""
        slope = np.maximum(psi.slope(centre), _LEAST_WEIGHT * psi.unit)
        return cls(centre, radius, cholesky(metric) * slope, psi.bounded)

    def distance(self, u: np.ndarray) -> float:
        return float(np.linalg.norm(self.root @ (u - self.centre)))

    def sample(self, rng: np.random.Generator, count: int, mirrored: bool) -> np.ndarray:
        """Uniform points, [count, n]. One that breaks the bound moves to the nearest that holds."""
        dim = len(self.centre)
        offsets = rng.standard_normal((count, dim))
        lengths = self.radius * rng.random((count, 1)) ** (1 / dim)
        offsets *= lengths / np.linalg.norm(offsets, axis=1, keepdims=True)
        if mirrored:  # A pair's difference shows the slope, free of the curvature.
            offsets[1::2] = -offsets[: count - 1 : 2]
        if self.bounded:
            return np.array([nnls(self.root, self.root @ self.centre + v)[0] for v in offsets])
        return self.centre + solve_triangular(self.root, offsets.T).T
