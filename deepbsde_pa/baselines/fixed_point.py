"""The damping and the stopping rule that the Picard baselines share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.result import Convergence, History

_TOLERANCE = 2e-3
_DAMPING = 0.85  # The share of the way that the laws move towards the new paths.
RATE_DECAY = 0.85
"""Of the learning rate, from one iteration to the next, as the laws settle."""


def damped(old: Sequence[np.ndarray], new: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [before + _DAMPING * (now - before) for before, now in zip(old, new, strict=True)]


class FixedPoint:
    """Watches the mean paths of X and Y from one iteration to the next."""

    def __init__(self) -> None:
        self.changes: list[float] = []

    def settled(self, old: Sequence[np.ndarray], new: Sequence[np.ndarray]) -> bool:
        """Takes paths [nodes, d, K, N]. True once two changes in a row are small."""
        changes = [
            np.abs((b - a).mean(axis=-1)).max(axis=(0, 2))
            / (np.sqrt(np.square(b).mean(axis=(2, 3))).max(axis=0) + 1e-30)
            for a, b in zip(old, new, strict=True)
        ]
        self.changes.append(float(np.concatenate(changes).max()))
        if not np.isfinite(self.changes[-1]):
            raise DivergenceError(f"the Picard iteration diverged in round {len(self.changes)}")
        return self._is_still()

    def _is_still(self) -> bool:
        return len(self.changes) > 1 and max(self.changes[-2:]) < _TOLERANCE

    def note(self) -> str:
        return f"change {self.changes[-1]:.1e}"

    def ending(self, history: History) -> Convergence:
        count = f"{len(self.changes)} Picard iterations"
        if self._is_still():
            message = f"the laws settled in {count}; the error was not estimated"
            return Convergence("converged", message, history)
        return Convergence("not_converged", f"the laws still moved after {count}", history)
