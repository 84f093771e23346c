"""Coordinates around a choice, in which distance is what the agents notice of a change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky
from scipy.optimize import lsq_linear

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.principal.choices import Choices

NARROW = 0.12
"""The least radius of samples. Closer choices differ by little more than a solver's noise."""
_RIDGE = 0.01  # Bounds a ball along weights that hardly any agent pays.
_KNOT_SIZE = 3.0  # In standard deviations of the output.
_SIZES = 0.1, 0.5  # The least and the most size of a bounded choice, as shares of its range.


@dataclass(frozen=True)
class Neighbourhood:
    """v = root · (choice − centre). At ‖v‖ = 1 the choices have changed by about their own size."""

    centre: np.ndarray
    root: np.ndarray
    """[n, n]"""
    relevance: np.ndarray
    """The size that the loss's slope is expected to have in each coordinate, at most 1, [n]."""
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, choices: Choices, centre: np.ndarray, paths: Paths) -> Neighbourhood:
        """`paths` are those of the equilibrium under `centre`."""
        roots, by_contract = _of_weights(choices, centre, paths)
        root = block_diag(*roots, _of_bounded_choices(choices, centre, paths))
        relevance = np.concatenate([*by_contract, np.ones(len(choices.spans))])
        return cls(centre, root, relevance, choices.low, choices.high)

    def coordinates(self, choices: np.ndarray) -> np.ndarray:
        """[..., n] → [..., n]"""
        return (choices - self.centre) @ self.root.T

    def sample(self, rng: np.random.Generator, radius: float, count: int | None) -> np.ndarray:
        """The centre, then opposite pairs within `radius`: [count, n].

        By default there is a pair for each coordinate, counted by its relevance, and two more.
        A point that breaks a bound moves to the nearest one that does not.
        """
        count = count or 2 * round(self.relevance.sum()) + 5
        pairs, n = count // 2, len(self.centre)
        orthogonal = np.linalg.qr(rng.standard_normal((max(pairs, n),) * 2))[0]
        v = orthogonal[:pairs, :n] * np.sqrt(self.relevance)
        v *= radius * rng.uniform(0.5, 1, (pairs, 1)) / np.linalg.norm(v, axis=1, keepdims=True)
        lengths = 1 / np.linalg.norm(self.root, axis=0)  # So that no entry's unit matters.
        room = (self.low - self.centre) / lengths, (self.high - self.centre) / lengths
        moves = [lsq_linear(self.root * lengths, s * w, room, "bvls").x for w in v for s in (1, -1)]
        return self.moved(lengths * np.array([np.zeros(n), *moves][:count]))

    def moved(self, change: np.ndarray) -> np.ndarray:
        """centre + change, [..., n]. What is within rounding of a bound is put on it."""
        choice, rounding = self.centre + change, 1e-7 / np.linalg.norm(self.root, axis=0)
        choice = np.where(choice < self.low + rounding, self.low, choice)
        return np.where(choice > self.high - rounding, self.high, choice)


def _of_weights(
    choices: Choices, centre: np.ndarray, paths: Paths
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each contract, its block of the root and its coordinates' relevance.

    Agents respond to the marginal penalty ĝ′(X_T) alone, so ‖v‖ is the root mean square change in
    that, over its size. The coordinates are the metric's eigenvectors, from a swell of all weights
    to a zigzag between neighbouring knots. Noise blurs a zigzag, so the loss hardly has a slope
    along it, and a few samples can stand for many knots.
    """
    if not choices.weights:
        return [], []
    problem, blocks = choices.problem, []
    for contract, output in zip(choices.terms(centre), paths.assessed, strict=True):
        paid = contract.exercised(output, problem.knot_factors)  # [K, N, knots]
        blocks.append(np.einsum("k,kni,knj->ij", problem.shares, paid, paid) / output.shape[-1])
    ridge = _RIDGE * max(block.max() for block in blocks) or 1.0
    blocks = [block + ridge * np.eye(len(block)) for block in blocks]
    candidates = centre[: choices.weights], np.full(choices.weights, choices.least_weight)
    size = max(weights @ block_diag(*blocks) @ weights for weights in candidates)
    spectra = [np.linalg.eigh(block / size) for block in blocks]
    roots = [(vectors * np.sqrt(values)).T for values, vectors in spectra]
    return roots, [np.sqrt(values / values[-1]) for values, _ in spectra]


def _of_bounded_choices(choices: Choices, centre: np.ndarray, paths: Paths) -> np.ndarray:
    """The block of the root for free knots and instruments."""
    spreads = paths.assessed.std(axis=-1) @ choices.problem.shares
    sizes = np.abs(centre[choices.weights :])
    sizes[: len(choices.knots)] = [_KNOT_SIZE * spreads[period] for period, _ in choices.knots]
    root = np.eye(len(sizes))
    for places, times in choices.curves():
        own = np.subtract(places, choices.weights)
        sizes[own] = np.sqrt(np.mean(sizes[own] ** 2))
        root[np.ix_(own, own)] = cholesky(_metric_of_a_schedule(times))
    return root / np.clip(sizes, *np.outer(_SIZES, choices.spans))


def _metric_of_a_schedule(times: np.ndarray) -> np.ndarray:
    """Its mean square change, in which a wave of k half periods counts 1 + k² times.

    A zigzag hardly moves the loss. Without the second term, noise would fill a schedule with them.
    """
    widths = np.diff(times) / np.ptp(times)
    slopes = np.diff(np.eye(len(times)), axis=0) / np.pi
    return np.diag(np.r_[widths, 0] + np.r_[0, widths]) / 2 + slopes.T / widths @ slopes
