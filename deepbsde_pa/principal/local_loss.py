"""The principal's loss near one choice: a quadratic, whose slope is known only so well.

This one model gives a search its step, its stop, its regret and its ranges.

Under several reservation constraints, the loss is the largest of several smooth *pieces*: the
losses if each constraint set φ₀. Its minimum often lies on a kink, where two of them meet. So each
piece has its own slope, and as in sequential quadratic programming, the curvature that counts is
that of their mean under the constraints' multipliers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from deepbsde_pa.principal.neighbourhood import Neighbourhood

_DRAWS, _SURE = 32, 0.9  # Of the slope's error, and the share of them that the regret covers.
_FLATTENING = 0.5  # Of the curvature: what a regret counts on, since agents saturate.
_FAR, _MOST_ROWS = 1.5, 400  # Samples that count.
_WIDE = 10.0  # A prior's standard deviation that says nothing, in units of the loss's variation.


class Samples(NamedTuple):
    """Of one round. The first is its centre."""

    choices: np.ndarray
    """[N_S, n]"""
    pieces: np.ndarray
    """[N_S, pieces]"""

    @property
    def losses(self) -> np.ndarray:
        return self.pieces.max(axis=1)


class Step(NamedTuple):
    choice: np.ndarray
    gain: float
    multipliers: np.ndarray
    """Of the pieces, at that choice. They sum to 1."""


@dataclass(frozen=True)
class LocalLoss:
    """loss − its value at the centre = maxᵢ (slopesᵢ · v − slacksᵢ) + vᵀ curvature v."""

    near: Neighbourhood
    slopes: np.ndarray
    """[pieces, n]"""
    slacks: np.ndarray
    """How far each piece lies below the loss at the centre, [pieces]."""
    curvature: np.ndarray
    """[n, n]. What was fitted as negative counts as none."""
    errors: np.ndarray
    """Draws of the slope's error, [draws, n]."""

    @classmethod
    def fit(
        cls, near: Neighbourhood, rounds: Sequence[Samples], rng: np.random.Generator
    ) -> LocalLoss:
        """To rounds of samples, the last of which is centred as `near` is."""
        v = near.coordinates(np.concatenate([one.choices for one in rounds]))
        pieces = np.concatenate([one.pieces - one.pieces.mean(axis=0) for one in rounds])
        labels = np.repeat(np.arange(len(rounds)), [len(one.pieces) for one in rounds])
        lengths, latest = np.linalg.norm(v, axis=1), rounds[-1]
        count = max(min(np.sum(lengths < _FAR), _MOST_ROWS), len(latest.pieces))
        rows, slacks = np.argsort(lengths)[:count], latest.losses[0] - latest.pieces[0]
        slopes, curvatures, covariance = _regress(
            v[rows], pieces[rows], labels[rows], near.relevance, int(np.argmin(slacks))
        )
        errors = rng.multivariate_normal(0 * v[0], covariance, _DRAWS, "ignore", method="eigh")
        local = cls(near, slopes, slacks, _convex(curvatures[np.argmin(slacks)]), errors)
        for _ in range(3 * (len(slacks) > 1)):
            mean = np.tensordot(local.best(1.0).multipliers, curvatures, 1)
            local = replace(local, curvature=_convex(mean))
        return local

    def best(self, radius: float) -> Step:
        """The model's minimum within the bounds and ‖v‖ ≤ radius, by SciPy's SLSQP.

        Its variables are x = (v / radius, t), where t lies above every piece.
        """
        near, count = self.near, len(self.slacks)
        slopes, curvature = radius * self.slopes, radius**2 * self.curvature
        unit = np.linalg.norm(slopes, axis=1).max() + np.abs(curvature).max() or 1.0
        slopes, curvature, slacks = slopes / unit, curvature / unit, self.slacks / unit
        to_change = radius * np.linalg.inv(near.root)
        reach = np.linalg.norm(to_change, axis=1)
        sides = np.vstack([to_change, -to_change]) / np.r_[reach, reach][:, None]
        room = np.r_[(near.centre - near.low) / reach, (near.high - near.centre) / reach] + 1e-9
        sides, room = sides[room < 1], room[room < 1]  # The other bounds lie outside the ball.
        matrix = np.block([[-slopes, np.ones((count, 1))], [sides, np.zeros((len(room), 1))]])
        offsets = np.append(slacks, room)
        within = {
            "type": "ineq",
            "fun": lambda x: np.append(matrix @ x + offsets, 1 - x[:-1] @ x[:-1]),
            "jac": lambda x: np.vstack([matrix, np.append(-2 * x[:-1], 0)]),
        }
        found = minimize(
            lambda x: x[-1] + x[:-1] @ curvature @ x[:-1],
            np.zeros(len(reach) + 1),
            jac=lambda x: np.append(2 * curvature @ x[:-1], 1),
            method="SLSQP",
            constraints=within,
            options={"ftol": 1e-9},
        )
        gain = max(-unit * float(found.fun), 0.0)
        return Step(near.moved(to_change @ found.x[:-1]), gain, found.multipliers[:count])

    def regret(self) -> float:
        """What the best choice with ‖v‖ ≤ 1 would gain, under most draws of the slope."""
        flatter = replace(self, curvature=_FLATTENING * self.curvature)
        gains = [replace(flatter, slopes=self.slopes + e).best(1.0).gain for e in self.errors]
        return float(np.quantile(gains, _SURE))

    def ranges(self, regret: float) -> np.ndarray:
        """The ends, [2, n], of the choices whose loss is within `regret` of the least.

        A bounded choice that the model does not confine may be anywhere.
        """
        near, (best, _, multipliers), regret = self.near, self.best(1.0), regret + 1e-100
        slope = multipliers @ self.slopes @ near.root
        held = ((best <= near.low) & (slope > 0)) | ((best >= near.high) & (slope < 0))
        # The identity keeps them nearby. A choice that is held at a bound costs at first order.
        bowl = near.root.T @ (_FLATTENING * self.curvature / regret + np.eye(len(best))) @ near.root
        bowl += np.diag(np.where(held, slope / regret, 0) ** 2)
        widths = np.sqrt(np.linalg.inv(bowl).diagonal())
        loose = widths**2 > np.linalg.inv(near.root.T @ near.root).diagonal() / 2
        widths[loose & np.isfinite(near.high)] = np.inf
        return np.clip([best - widths, best + widths], near.low, near.high)


def _convex(curvature: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(curvature)
    return vectors * values.clip(0) @ vectors.T


def _regress(
    v: np.ndarray, pieces: np.ndarray, labels: np.ndarray, relevance: np.ndarray, binding: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gaussian process regression of `pieces`, [rows, pieces], on `v`, [rows, n].

    Returns the slopes, [pieces, n], the curvatures, [pieces, n, n], and a slope's covariance.
    A round's losses share their random numbers, so each of the `labels` has its own error of level
    and of slope. The sizes of the errors are those of maximum likelihood, for the `binding` piece.
    """
    squares, together = np.sum(v**2, axis=1), labels[:, None] == labels
    smooth, halfway = v * relevance, v * np.sqrt(relevance)
    unit = np.sqrt(np.mean(pieces[:, binding] ** 2) / (np.mean(squares) or 1.0)) or 1e-100
    y, linear, inner = pieces[:, binding] / unit, smooth @ smooth.T, halfway @ halfway.T
    known = _WIDE**2 * (together + linear + np.outer(squares, squares))  # Level, slope, round bowl.
    parts = np.array(
        [
            inner**2,  # The rest of the curvature.
            inner**3 + inner**4,  # The loss's departure from a quadratic, ...
            np.diag(squares**3),  # ... and what even that does not describe of far samples.
            together * linear,  # A round's error of slope.
            np.eye(len(y)),  # A sample's own noise.
        ]
    )

    def deviance(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """−2 log-likelihood, and its gradient in the logarithms of the parts' variances."""
        factor = cho_factor(known + np.tensordot(np.exp(logs), parts, 1))
        inverse = cho_solve(factor, np.eye(len(y)))
        dual = inverse @ y
        gradient = np.exp(logs) * np.tensordot(parts, inverse - np.outer(dual, dual), 2)
        return y @ dual + 2 * np.log(factor[0].diagonal()).sum(), gradient

    limits = [(np.log(least), np.log(_WIDE**2)) for least in (1e-2, 1e-6, 1e-9, 1e-9, 1e-9)]
    start = np.log([1, 1, 1e-3, 1e-3, 1e-4])
    variances = np.exp(minimize(deviance, start, jac=True, bounds=limits, tol=1e-4).x)
    factor = cho_factor(known + np.tensordot(variances, parts, 1))
    duals, with_slope = cho_solve(factor, pieces).T, _WIDE**2 * smooth * relevance
    bowl = _WIDE**2 * np.eye(v.shape[1])
    curvatures = [(d @ squares) * bowl + variances[0] * (d * halfway.T) @ halfway for d in duals]
    covariance = np.diag(_WIDE * relevance) ** 2 - with_slope.T @ cho_solve(factor, with_slope)
    return duals @ with_slope, np.array(curvatures), unit**2 * covariance
