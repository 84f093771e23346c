"""Where the search moves: the map ψ from u to weights, and the ε-ball around u."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import expit

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.principal.choices import Choices

LEAST_WEIGHT = 0.01  # In units of ψ: where a start of zero begins if ψ cannot reach zero.

Limits = tuple[np.ndarray, np.ndarray]
"""The least and the most of each entry of u."""


class _Map(NamedTuple):
    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    inverse: Callable[[Any], Any]


_MAPS = {
    "relu": _Map(np.positive, np.ones_like, np.positive),
    "exp": _Map(np.exp, np.exp, np.log),
    "softplus": _Map(lambda u: np.logaddexp(0, u), expit, lambda w: w + np.log(-np.expm1(-w))),
}


@dataclass(frozen=True)
class Psi:
    """w = unit · ψ(u), of Assumption 3.4. A bounded choice is low + (high − low) · u.

    For `"relu"`, u itself is kept non-negative. A weight at zero then still has a gradient, and
    can come back.
    """

    name: str
    choices: Choices

    @property
    def units(self) -> np.ndarray:
        return np.r_[np.full(self.choices.weights, self.choices.unit), self.choices.spans]

    @property
    def limits(self) -> Limits:
        least = 0.0 if self.name == "relu" else -np.inf
        return np.where(self._is_weight, least, 0), np.where(self._is_weight, np.inf, 1)

    @property
    def _is_weight(self) -> np.ndarray:
        return np.arange(len(self.units)) < self.choices.weights

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """[..., n] → [..., n]"""
        mapped = np.where(self._is_weight, _MAPS[self.name].value(u), u)
        return self.choices.low + self.units * mapped

    def of_tensor(self, u: Tensor) -> Tensor:
        import tensorflow as tf  # SciPy's search does without it.

        psi = {"relu": tf.identity, "exp": tf.exp, "softplus": tf.math.softplus}[self.name]
        mapped = tf.where(self._is_weight, psi(u), u)
        return self.choices.low + self.units * mapped

    def slope(self, u: np.ndarray) -> np.ndarray:
        """dw/du, [n]."""
        return self.units * np.where(self._is_weight, _MAPS[self.name].slope(u), 1)

    def inverse(self, vector: np.ndarray) -> np.ndarray:
        u = (vector - self.choices.low) / self.units
        reachable = np.maximum(u, 0 if self.name == "relu" else LEAST_WEIGHT)
        return np.where(self._is_weight, _MAPS[self.name].inverse(reachable), u)


@dataclass(frozen=True)
class Ball:
    """The points u within the `limits` for which ‖root · (u − centre)‖ ≤ radius."""

    centre: np.ndarray
    radius: float
    root: np.ndarray
    """An upper triangular square root of the metric, [n, n]."""
    limits: Limits
    shading: np.ndarray | None = None
    """Stretches the directions that samples favour, [n, n]."""

    @classmethod
    def euclidean(cls, centre: np.ndarray, radius: float, psi: Psi) -> Ball:
        return cls(centre, radius, np.eye(len(centre)), psi.limits)

    @property
    def lengths(self) -> np.ndarray:
        """For each entry of u, a change that moves it by an even share of the radius, [n]."""
        return self.radius / np.linalg.norm(self.root, axis=0) / np.sqrt(len(self.centre))

    def whitening(self, psi: Psi) -> np.ndarray:
        """Maps a change of the weights to coordinates in which this is the unit ball, [n, n]."""
        return self.root / psi.slope(self.centre).clip(1e-12) / self.radius

    def shaded(self, directions: np.ndarray) -> np.ndarray:
        """[n, m] → [n, m]"""
        return directions if self.shading is None else self.shading @ directions

    def distance(self, u: np.ndarray) -> float:
        return float(np.linalg.norm(self.root @ (u - self.centre)))

    def pulled_in(self, u: np.ndarray) -> np.ndarray:
        """u, or if it is outside, the point at which the way to it leaves the ball."""
        overshoot = self.distance(u) / self.radius
        return self.centre + (u - self.centre) / overshoot if overshoot > 1 else u

    def sample(self, rng: np.random.Generator, count: int, antithetic: bool) -> np.ndarray:
        """Random points, [count, n]. One that breaks a limit moves to the nearest that holds."""
        dim = len(self.centre)
        offsets = self.shaded(rng.standard_normal((count, dim)).T).T
        lengths = self.radius * rng.random((count, 1)) ** (1 / dim)
        offsets *= lengths / np.linalg.norm(offsets, axis=1, keepdims=True)
        if antithetic:  # A pair's difference shows the slope, free of the curvature.
            offsets[1::2] = -offsets[: count - 1 : 2]
        targets = self.root @ self.centre + offsets
        nearest = [lsq_linear(self.root, target, self.limits, "bvls").x for target in targets]
        return np.clip(nearest, *self.limits)
