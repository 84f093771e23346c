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
    return block_diag(*blocks, *np.clip(sizes, least_sizes, choices.spans / 2) ** -2)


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
