"""The principal's loss near one choice: a quadratic, whose slope is known only so well."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import Bounds, minimize

DRAWS = 32
_FADING = 0.5  # Of the curvature: what is counted on, since a loss flattens as agents saturate.
_WALL = 30.0  # The stiffness of the edge of what is nearby, over the slope.
_FAR, _MOST_ROWS = 1.5, 600  # Samples that count.
_WIDE = 10.0  # A prior's standard deviation that says nothing, in units of the loss's variation.


@dataclass(frozen=True)
class LocalLoss:
    """loss − its value at `centre` = slope · v + vᵀ curvature v, for v = root · (choice − centre).

    At ‖v‖ = 1, the choices have changed by about their own size. Up to there they are *nearby*.
    """

    centre: np.ndarray
    root: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    noise: np.ndarray
    """Draws of the slope's error, [DRAWS, n]."""

    @cached_property
    def cautious(self) -> np.ndarray:
        """The curvature that can be counted on, [n, n]."""
        values, vectors = np.linalg.eigh(self.curvature)
        return vectors * (_FADING * values.clip(0)) @ vectors.T

    def best(
        self, slope: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The best nearby choice within the bounds, and what it gains."""
        lengths, unit = 1 / np.linalg.norm(self.root, axis=0), np.linalg.norm(slope) + 1e-300
        to_v, b, a = self.root * lengths, slope / unit, curvature / unit

        def value_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
            v = to_v @ x
            beyond = max(v @ v - 1, 0)
            rise = b + 2 * a @ v + 4 * _WALL * beyond * v
            return v @ (b + a @ v) + _WALL * beyond**2, rise @ to_v

        bounds = Bounds((low - self.centre) / lengths, (high - self.centre) / lengths)
        options = {"ftol": 1e-12, "gtol": 1e-7}
        found = minimize(value_and_slope, 0 * lengths, jac=True, bounds=bounds, options=options)
        return np.clip(self.centre + lengths * found.x, low, high), max(-unit * found.fun, 0.0)

    @classmethod
    def from_samples(
        cls,
        centre: np.ndarray,
        root: np.ndarray,
        rounds: Sequence[tuple[np.ndarray, np.ndarray]],
        rng: np.random.Generator,
    ) -> LocalLoss:
        """By Gaussian process regression on rounds of choices, [N_S, n], and their losses, [N_S].

        A round's losses share their random numbers, so besides a noise of its own, each has its
        round's error in the level and in the slope. Higher powers of v stand for the loss's
        departure from a quadratic. The sizes of all these are those of maximum likelihood.
        """
        v = (np.concatenate([choices for choices, _ in rounds]) - centre) @ root.T
        losses = np.concatenate([own - own.mean() for _, own in rounds])
        label = np.repeat(np.arange(len(rounds)), [len(own) for _, own in rounds])
        lengths = np.linalg.norm(v, axis=1)
        kept = np.argsort(lengths)[
            : np.clip(np.sum(lengths < _FAR), len(rounds[-1][1]), _MOST_ROWS)
        ]
        v, losses, label, lengths = v[kept], losses[kept], label[kept], lengths[kept]
        unit = np.sqrt(np.mean(losses**2) / (np.mean(lengths**2) or 1.0)) or 1e-100
        y, inner, together = losses / unit, v @ v.T, label[:, None] == label
        known = _WIDE**2 * (together + inner + np.outer(lengths**2, lengths**2))
        parts = np.array(
            [inner**2, inner**3 + inner**4, together * inner, np.diag(lengths**6), np.eye(len(y))]
        )

        def misfit(logs: np.ndarray) -> tuple[float, np.ndarray]:
            """−2 log-likelihood, and its gradient in the logarithms of the parts' variances."""
            factor = cho_factor(known + np.tensordot(np.exp(logs), parts, 1))
            inverse = cho_solve(factor, np.eye(len(y)))
            dual = inverse @ y
            slopes = np.exp(logs) * np.tensordot(parts, inverse - np.outer(dual, dual), 2)
            return y @ dual + 2 * np.log(factor[0].diagonal()).sum(), slopes

        bounds = [(np.log(least), np.log(_WIDE**2)) for least in (1e-2, 1e-6, 1e-9, 1e-9, 1e-9)]
        start = np.log([1, 1, 1e-3, 1e-3, 1e-4])
        variances = np.exp(minimize(misfit, start, jac=True, bounds=bounds, tol=1e-4).x)
        factor = cho_factor(known + np.tensordot(variances, parts, 1))
        dual, identity = cho_solve(factor, y), np.eye(len(centre))
        curvature = _WIDE**2 * (dual @ lengths**2) * identity + variances[0] * (dual * v.T) @ v
        values, vectors = np.linalg.eigh(
            _WIDE**2 * identity - _WIDE**4 * v.T @ cho_solve(factor, v)
        )
        noise = rng.standard_normal((DRAWS, len(centre))) * np.sqrt(values.clip(0)) @ vectors.T
        return cls(centre, root, unit * _WIDE**2 * dual @ v, unit * curvature, unit * noise)
