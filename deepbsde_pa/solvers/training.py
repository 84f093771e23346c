"""The learning-rate schedule and the stopping rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.result import Convergence, History
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.solver import Progress

_WARM_UP = 20
_RELAPSE = 5.0
_BLOW_UP = 1e8  # The loss is relative to Y², so it starts near 1.


def cosine(done: int, total: int) -> float:
    """Falls from 1 towards 0 as `done` goes from 0 to `total`."""
    return 0.5 + 0.5 * math.cos(math.pi * done / total)


def checked(loss: float, step: int, limit: float = _BLOW_UP) -> float:
    """XLA drops assertions, so losses are checked here."""
    if not loss < limit:
        raise DivergenceError(
            f"training diverged at step {step}, with a loss of {loss:.3g}; "
            "try a lower learning_rate or more time steps"
        )
    return loss


def prefetched(draw: Callable[[], Noise]) -> Iterator[Noise]:
    """`draw()` again and again, each time on another core while the last batch is in use."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(draw)
        while True:
            batch, pending = pending.result(), pool.submit(draw)
            yield batch


def train(
    step: Callable[[float], float],
    settings: SolverSettings,
    progress: Progress,
    after: History | None = None,
) -> Convergence:
    """Calls `step(learning_rate)`, which returns the loss, until the tolerance or a plateau.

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
    while (done := len(losses)) < end:
        rate = settings.learning_rate * min(1.0, (done + 1) / _WARM_UP)
        if done >= anneal_from:
            rate *= cosine(done - anneal_from, end - anneal_from)
        losses.append(checked(step(rate), done + 1))
        done += 1
        recent = float(np.mean(losses[-10:]))
        if done % 10 == 0 or done == end:
            for column, value in zip(history.values(), (earlier + done, recent, rate), strict=True):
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
