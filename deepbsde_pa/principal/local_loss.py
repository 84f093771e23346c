"""The principal's loss near one choice: a quadratic, whose slope is known only so well.

Under several reservation constraints, the loss is the largest of several smooth *pieces*: the
losses if each constraint set φ₀. Its minimum often lies on a kink, where two of them meet. So the
pieces are fitted one by one, and as in sequential quadratic programming, the curvature that counts
is that of their mean under the constraints' multipliers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import Bounds, minimize
from scipy.special import logsumexp, softmax

DRAWS = 32
_FADING = 0.5  # Of the curvature: what is counted on, since a loss flattens as agents saturate.
_WALL = 30.0  # The stiffness of the edge of what is nearby, over the slope.
_ROUNDING = 2e-4  # The width to which a kink is rounded.
_FAR, _MOST_ROWS = 1.5, 600  # Samples that count.
_WIDE = 10.0  # A prior's standard deviation that says nothing, in units of the loss's variation.


@dataclass(frozen=True)
class LocalLoss:
    """loss − its value at `centre` = slope · v + vᵀ curvature v + maxᵢ (tiltsᵢ · v − slacksᵢ).

    Here v = root · (choice − centre). At ‖v‖ = 1, the choices have changed by about their own
    size. Up to there they are *nearby*.
    """

    centre: np.ndarray
    root: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    noise: np.ndarray
    """Draws of the slope's error, [DRAWS, n]."""
    tilts: np.ndarray | float = 0.0
    """Each piece's slope, less `slope`, [pieces, n]."""
    slacks: np.ndarray = field(default_factory=lambda: np.zeros(1))
    """How far each piece lies below the loss at the centre, [pieces]."""
    multipliers: np.ndarray = field(default_factory=lambda: np.ones(1))
    """The pieces' shares in `slope` and `curvature`."""

    @cached_property
    def cautious(self) -> np.ndarray:
        """The curvature that can be counted on, [n, n]."""
        values, vectors = np.linalg.eigh(self.curvature)
        return vectors * (_FADING * values.clip(0)) @ vectors.T

    def best(
        self, slope: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The best nearby choice within the bounds, what it gains, and the multipliers there."""
        slopes = np.atleast_2d(slope + self.tilts)
        lengths = 1 / np.linalg.norm(self.root, axis=0)
        unit = np.linalg.norm(slopes[np.argmin(self.slacks)]) + 1e-100
        to_v, b, a = self.root * lengths, slopes / unit, curvature / unit

        def pieces(x: np.ndarray) -> np.ndarray:
            return (b @ to_v @ x - self.slacks / unit) / _ROUNDING

        def value_and_slope(x: np.ndarray) -> tuple[float, np.ndarray]:
            v, linear = to_v @ x, pieces(x)
            beyond = max(v @ v - 1, 0)
            rise = softmax(linear) @ b + 2 * a @ v + 4 * _WALL * beyond * v
            return _ROUNDING * logsumexp(linear) + v @ a @ v + _WALL * beyond**2, rise @ to_v

        bounds = Bounds((low - self.centre) / lengths, (high - self.centre) / lengths)
        options = {"ftol": 1e-12, "gtol": 1e-7, "maxls": 50}
        found = minimize(value_and_slope, 0 * lengths, jac=True, bounds=bounds, options=options)
        choice = np.clip(self.centre + lengths * found.x, low, high)
        return choice, max(-unit * found.fun, 0.0), softmax(pieces(found.x))

    def of_pieces(
        self, slopes: np.ndarray, curvatures: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> LocalLoss:
        """With these pieces, [pieces, n] and [pieces, n, n], and the multipliers that suit them."""

        def mixed(shares: np.ndarray) -> LocalLoss:
            slope, bend = shares @ slopes, np.tensordot(shares, curvatures, 1)
            tilts = slopes - slope
            return replace(self, slope=slope, curvature=bend, tilts=tilts, multipliers=shares)

        local = mixed(np.eye(len(slopes))[np.argmin(self.slacks)])
        for _ in range(3 * (len(slopes) > 1)):
            local = mixed(local.best(local.slope, 2 * local.cautious, low, high)[2])
        return local

    @classmethod
    def from_samples(
        cls,
        centre: np.ndarray,
        root: np.ndarray,
        rounds: Sequence[tuple[np.ndarray, np.ndarray]],
        rng: np.random.Generator,
        slacks: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> LocalLoss:
        """By Gaussian process regression on rounds of choices, [N_S, n], and pieces, [N_S, pieces].

        A round's losses share their random numbers, so besides a noise of its own, each has its
        round's error in the level and in the slope. Higher powers of v stand for the loss's
        departure from a quadratic. The sizes of all these are those of maximum likelihood.
        """
        v = (np.concatenate([choices for choices, _ in rounds]) - centre) @ root.T
        pieces = np.concatenate([own - own.mean(axis=0) for _, own in rounds])
        label = np.repeat(np.arange(len(rounds)), [len(own) for _, own in rounds])
        lengths = np.linalg.norm(v, axis=1)
        kept = np.argsort(lengths)[
            : np.clip(np.sum(lengths < _FAR), len(rounds[-1][1]), _MOST_ROWS)
        ]
        v, pieces, label, lengths = v[kept], pieces[kept], label[kept], lengths[kept]
        losses = pieces[:, np.argmin(slacks)]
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

        limits = [(np.log(least), np.log(_WIDE**2)) for least in (1e-2, 1e-6, 1e-9, 1e-9, 1e-9)]
        start = np.log([1, 1, 1e-3, 1e-3, 1e-4])
        variances = np.exp(minimize(misfit, start, jac=True, bounds=limits, tol=1e-4).x)
        factor = cho_factor(known + np.tensordot(variances, parts, 1))
        duals, identity = cho_solve(factor, pieces).T, np.eye(len(centre))
        bends = [
            _WIDE**2 * (d @ lengths**2) * identity + variances[0] * (d * v.T) @ v for d in duals
        ]
        values, vectors = np.linalg.eigh(
            _WIDE**2 * identity - _WIDE**4 * v.T @ cho_solve(factor, v)
        )
        noise = rng.standard_normal((DRAWS, len(centre))) * np.sqrt(values.clip(0)) @ vectors.T
        flat = cls(centre, root, 0 * centre, 0 * identity, unit * noise, slacks=slacks)
        return flat.of_pieces(_WIDE**2 * duals @ v, np.array(bends), *bounds)
