"""Picard's iteration: solve against frozen laws, move the laws towards the answer, and repeat."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.result import Cause, Convergence, History

_TOLERANCE = 2e-3
_DAMPING = 0.85  # The share of the way that the laws move towards the new paths.
RATE_DECAY = 0.85
"""Of the learning rate, from one iteration to the next, as the laws settle."""

Laws = Sequence[np.ndarray]
"""Particles of some processes, each [nodes, d, K, N]."""


def picard(respond: Callable[[int], tuple[Laws, Laws]], most: int, history: History) -> Convergence:
    """Until the mean paths have hardly changed twice in a row.

    `respond` takes the iteration's number, and returns the laws before it and their whole, undamped
    answer, so that heavy damping cannot pass for convergence. It also fills in the `history`.
    """
    last = np.inf
    for count in range(1, most + 1):
        if not np.isfinite(change := largest_change(*respond(count - 1))):
            raise DivergenceError(f"the Picard iteration diverged in round {count}")
        if settled := max(change, last) < _TOLERANCE:
            break
        last = change
    failure = None if settled else f"the laws still moved after {count} Picard iterations"
    success = f"the laws settled in {count} Picard iterations; the error was not estimated"
    return Convergence.of({Cause.UNSETTLED: failure}, success, history)


def largest_change(old: Laws, new: Laws) -> float:
    """Of any component's mean, relative to that component's size."""
    changes = [
        np.abs((b - a).mean(axis=-1)).max(axis=(0, 2))
        / (np.sqrt(np.square(b).mean(axis=(2, 3))).max(axis=0) + 1e-30)
        for a, b in zip(old, new, strict=True)
    ]
    return float(np.concatenate(changes).max())


def damped(old: Laws, new: Laws) -> list[np.ndarray]:
    return [before + _DAMPING * (now - before) for before, now in zip(old, new, strict=True)]
