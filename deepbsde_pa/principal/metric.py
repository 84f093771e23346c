"""How far apart two contracts are, as the agents feel it. A trust region is a ball in this."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, cholesky

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.principal.choices import Choices

FEW_KNOTS = 3  # A contract with more counts as one of so many, in the default number of samples.
_SHADE = 0.25  # A power of the metric's eigenvalues.
_RIDGE = 0.01  # Bounds the ball along weights that hardly any agent feels.
_KNOT_REACH = 3.0  # In standard deviations of the output.
_AT_THE_END = 0.4  # The usual least radius, over the first.
_LEAST_REACH = 0.04  # Of an instrument's range.


def felt_metric(
    paths: Paths, contracts: Contracts, shares: np.ndarray, factors: ArrayLike = 1.0
) -> np.ndarray:
    """G, [n, n], such that δᵀGδ is the mean square change in the agents' marginal penalty.

    Agents respond to ĝ′(X_T) alone. Neighbouring knots have nearly the same effect on it, so in
    the weights themselves the loss is a narrow valley. In this metric it is much rounder.
    """
    blocks = []
    for contract, output in zip(contracts, paths.assessed, strict=True):
        exercised = contract.exercised(output, factors)  # [K, N, knots]
        blocks.append(np.einsum("k,kni,knj->ij", shares, exercised, exercised) / output.shape[-1])
    metric = block_diag(*blocks)
    return metric + (_RIDGE * metric.max() or 1.0) * np.eye(len(metric))


def choice_metric(
    choices: Choices, vector: np.ndarray, paths: Paths, shares: np.ndarray, narrowing: float
) -> np.ndarray:
    """A metric in which each choice may move by about its own size, [n, n].

    An instrument near zero has no size. It has half its range at first, and less as the search
    narrows: `narrowing` is the radius over the first one.
    """
    blocks, weights = [], vector[: choices.weights]
    if choices.weights:
        felt = felt_metric(paths, choices.terms(vector), shares, choices.knot_factors)
        least = np.full(len(weights), choices.least_weight)
        blocks.append(felt / max(weights @ felt @ weights, least @ felt @ least))
    spreads = paths.assessed.std(axis=-1) @ shares
    sizes = np.abs(vector[choices.weights :])
    sizes[: len(choices.knots)] = [_KNOT_REACH * spreads[period] for period, _ in choices.knots]
    least_sizes = choices.spans * max(narrowing**2 / 2, _LEAST_REACH)
    bounded = np.eye(len(sizes))
    for places, times in choices.curves():
        own = np.subtract(places, choices.weights)
        sizes[own], bounded[np.ix_(own, own)] = (
            np.sqrt(np.mean(sizes[own] ** 2)),
            _of_a_curve(times),
        )
    sizes = np.clip(sizes, least_sizes, choices.spans / 2)
    return block_diag(*blocks, bounded / np.outer(sizes, sizes))


def _of_a_curve(times: np.ndarray) -> np.ndarray:
    """A schedule's mean square change, in which a wave of k half periods counts 1 + k² times.

    A loss hardly feels a zigzag. Without the second term, noise would fill the schedule with them.
    """
    widths = np.diff(times) / np.ptp(times)
    slopes = np.diff(np.eye(len(times)), axis=0) / np.pi
    return np.diag(np.r_[widths, 0] + np.r_[0, widths]) / 2 + slopes.T / widths @ slopes


def nearness(choices: Choices, vector: np.ndarray, paths: Paths, shares: np.ndarray) -> np.ndarray:
    """The root of `choice_metric` as it is at the end of a search, [n, n]."""
    return cholesky(choice_metric(choices, vector, paths, shares, _AT_THE_END))


def smoothness(metric: np.ndarray, knots: Sequence[int]) -> np.ndarray:
    """How much the loss is expected to vary along each direction of the ball, [n, n].

    Noise blurs what an agent feels, so a zigzag of the weights of neighbouring knots matters less
    than a swell of the same size. Those are the last and the first eigenvectors of a contract's
    block of the metric. Shading the last lets a few samples stand for many `knots`.
    """
    shading, first = np.eye(len(metric)), 0
    for count in knots:
        own, first = slice(first, first + count), first + count
        if count > FEW_KNOTS:
            values, vectors = np.linalg.eigh(metric[own, own])
            turned = cholesky(metric[own, own]) @ vectors / np.sqrt(values)  # Orthogonal.
            shading[own, own] = turned * (values / values[-1]) ** _SHADE @ turned.T
    return shading
