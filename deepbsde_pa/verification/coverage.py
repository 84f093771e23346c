"""Whether the sampled paths go where a mismatch would matter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import State
from deepbsde_pa.verification.probe import Probe

MAX_TILT = 4.0
"""Beyond this, fewer than one path in 50 counts: too few of a batch to train on."""
_SHARES = 0.1, 0.3, 0.5, 0.7, 0.9


def tilt(probe: Probe) -> float:
    """E ∫ ‖∂ρ/∂Z‖² dt, from a few nodes of each period.

    If the driver depends on Z, the error in Y₀ is the mean mismatch under another measure, whose
    density has about this much variance in its logarithm. Of n paths, only about n·exp(−tilt)
    then count, and a small terminal loss on the rest says nothing about Y₀.
    """
    total = 0.0
    for s, dt in _states(probe):
        with tf.GradientTape() as tape:
            tape.watch(s.z)
            driver = probe.f.driver(s)
        if (gradient := tape.gradient(driver, s.z)) is not None:
            present = 1.0 if s.law_x.present is None else s.law_x.present
            total += float(np.mean(np.square(gradient).sum(axis=1).max(axis=0) * present)) * dt
    return total


def bend(probe: Probe, mismatch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What a `mismatch` [adjoint_dim, K, N] can hide of Y₀'s error, [adjoint_dim, K].

    Its spread is that of ∫ δZ dW, for the error δZ. Its mean misses what δZ adds to a driver that
    is curved in Z. This is that term, for a δZ of the right length in a random direction.
    """
    length = mismatch.std(axis=-1, keepdims=True)[:, None] / probe.paths.t[-1] ** 0.5
    f, total = probe.f, np.zeros(mismatch.shape[:2])
    for s, dt in _states(probe):
        normal = rng.standard_normal(s.z.shape)
        shift = tf.cast(length * normal / np.linalg.norm(normal, axis=1, keepdims=True), s.z.dtype)
        up, down = (f.driver(replace(s, z=s.z + side * shift, memo={})) for side in (1, -1))
        total += np.abs(np.mean(up + down - 2 * f.driver(s), axis=-1)) / 2 * dt
    return total


def _states(probe: Probe) -> Iterator[tuple[State, float]]:
    """With the time that each stands for."""
    return ((s, probe.grid.length(s.period) / len(_SHARES)) for s in probe.states(_SHARES))


def uncovered(probe: Probe) -> str | None:
    """Says so if untilted paths do not go where a mismatch would matter."""
    if (weight := tilt(probe)) > MAX_TILT:
        return (
            f"the driver depends so much on Z (tilt {weight:.3g}) "
            "that Y0 hangs on paths too rare to sample"
        )
    return None
