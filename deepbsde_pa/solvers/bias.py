"""Tells a loss that has levelled off at the solution from one that is stuck."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import standard_error

_BLOCKS = 4


def removable_mismatch(
    variants: Iterable[Iterable[tuple[Noise, Paths]]], size: np.ndarray
) -> float:
    """The part of the mismatch that a plain change to Y₀ or Z would remove, relative to `size`.

    What the time grid leaves of the mismatch is uncorrelated with 1, with X₀ and with each ΔW.
    This measures those correlations, and discounts what sampling noise can account for.

    Each of `variants` is a set of batches. A correlation that changes sign between them counts
    as zero: see `DeepSolver._bias`.
    """
    moments = np.array([[_moments(*batch) for batch in batches] for batches in variants])
    means, error = moments.mean(axis=1), standard_error(moments[0])  # [periods, dy, K, features]
    mean = np.clip(0, means.min(axis=0), means.max(axis=0))
    by_chance = np.sum(error**2, axis=-1) + 5 * np.sqrt(2 * np.sum(error**4, axis=-1))
    explained = np.sqrt(np.maximum(np.sum(mean**2, axis=-1) - by_chance, 0))
    return float(np.max(explained / size[:, None]))


def _moments(noise: Noise, paths: Paths) -> list[np.ndarray]:
    """E[mismatch · f], for each period and for orthonormal features f of the noise."""
    moments = []
    for period, mismatch in enumerate(paths.mismatch):
        normals = noise.increments[paths.grid.step_slice(period)] / paths.grid.dt(period) ** 0.5
        blocks = [b.sum(axis=0) / max(len(b), 1) ** 0.5 for b in np.array_split(normals, _BLOCKS)]
        features = np.concatenate([np.ones_like(noise.initial[:1]), noise.initial, *blocks])
        moments.append(np.einsum("ikn,fkn->ikf", mismatch, features) / mismatch.shape[-1])
    return moments
