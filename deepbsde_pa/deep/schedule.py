"""The learning rate and the stopping rule of the shooting scheme."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Convergence, History
from deepbsde_pa.core.settings import SolverSettings

_WARM_UP = 20
_REPORT_EVERY = 10
_RELAPSE = 5.0

Descend = Callable[[Sequence[float]], Sequence[float]]
"""Takes a training step at each of these learning rates, and returns their losses."""


def cosine(done: int, total: int) -> float:
    """Falls from 1 towards 0 as `done` goes from 0 to `total`."""
    return 0.5 + 0.5 * math.cos(math.pi * done / total)


def train_to_a_plateau(
    descend: Descend,
    settings: SolverSettings,
    progress: Progress,
    after: History | None = None,
) -> Convergence:
    """Trains until the tolerance or a plateau.

    A kinked contract keeps the loss above zero on any time grid, so the tolerance alone would
    never be met. The rate stays at its peak until the loss levels off, and then anneals. The
    annealing starts early if `max_steps` would otherwise cut it short. `after` is the history of
    earlier training, which counts towards `max_steps`.
    """
    history = {
        name: list(after[name]) if after else [] for name in ("step", "loss", "learning_rate")
    }
    earlier = int(history["step"][-1]) if after else 0
    window, limit = settings.window, settings.max_steps - earlier
    losses: list[float] = []
    anneal_from, end, levelled = limit - min(settings.anneal_steps, limit // 2), limit, False

    def rate(step: int) -> float:
        annealed = cosine(step - anneal_from, end - anneal_from) if step > anneal_from else 1.0
        return settings.learning_rate * min(1.0, (step + 1) / _WARM_UP) * annealed

    while (done := len(losses)) < end:
        pause = min(end, *(done - done % every + every for every in (_REPORT_EVERY, window)))
        rates = [rate(step) for step in range(done, pause)]
        losses += descend(rates)
        done, recent = pause, float(np.mean(losses[-_REPORT_EVERY:]))
        if done % _REPORT_EVERY == 0 or done == end:
            row = earlier + done, recent, rates[-1]
            for column, value in zip(history.values(), row, strict=True):
                column.append(value)
            expected = end if levelled else min(limit, done + window + settings.anneal_steps)
            progress("equilibrium", done, expected, f"loss {recent:.2e}")
            if recent < settings.tolerance:
                return Convergence(
                    "converged", f"met the tolerance in {earlier + done} steps", history
                )
        if done % window == 0 and 2 * window <= done <= anneal_from and not levelled:
            before, after = np.reshape(losses[-2 * window :], (2, window)).mean(axis=1)
            if levelled := bool(after > (1 - settings.plateau) * before):
                anneal_from, end = done, min(limit, done + max(settings.anneal_steps, done))
    means = np.convolve(losses, np.ones(window) / window, "valid") if levelled else np.zeros(1)
    if means[-1] > _RELAPSE * max(means.min(), settings.tolerance):
        message = f"the loss rose to {means[-1] / means.min():.2g} times its lowest"
        return Convergence("not_converged", message, history)
    if levelled:
        return Convergence("converged", f"the loss levelled off; {earlier + done} steps", history)
    message = f"the loss had not levelled off within max_steps = {settings.max_steps}"
    return Convergence("not_converged", message, history)
