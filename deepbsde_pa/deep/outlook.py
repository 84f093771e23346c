"""What a fit tells of itself as it runs: its stage, its answer so far, and the time left."""

from __future__ import annotations

import math
import time

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.rounding import with_error
from deepbsde_pa.deep.fit import REFINING, Fit
from deepbsde_pa.deep.resolution import Resolution


class Outlook:
    """Turns the progress of a round into that of the whole fit."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._rates: list[float] = []  # Seconds for each unit of `_work`.
        self._last = time.monotonic(), 0

    def __call__(self, done: int, round_ends: int) -> tuple[int, str]:
        """The training steps expected in all, and a note, when so many are `done`."""
        (now, _), *later = self.fit.plan()
        (then, before), self._last = self._last, (time.monotonic(), done)
        if done > before:
            self._rates.append((self._last[0] - then) / ((done - before) * _work(now)))
        rounds = [(now, max(round_ends - done, 0)), *later]
        parts = self.fit.stage, self._answer(), self._time_left(rounds)
        return done + sum(count for _, count in rounds), "; ".join(filter(None, parts))

    def _answer(self) -> str:
        """The first period's price, or else Y₀, as of the latest round."""
        errors = self.fit.errors
        if not errors.figures:
            return ""
        name, label = ("prices", "price") if "prices" in errors.figures else ("y0", "Y0")
        value = errors.figures[name].flat[0]
        if self.fit.stage != REFINING:
            return f"{label} about {value:.3g}"
        return f"{label} {with_error(value, errors.bars.total()[name].flat[0])}"

    def _time_left(self, rounds: list[tuple[Resolution, int]]) -> str:
        """Rough: each further halving of the error is taken to cost twice the one before."""
        if len(self._rates) < 3:
            return ""
        fit, clock, rate = self.fit, running_clock(), float(np.median(self._rates[-9:]))
        seconds = rate * sum(_work(resolution) * count for resolution, count in rounds)
        # Each new resolution is compiled, and the checks at the end take about as long.
        seconds += clock.longest_pause * len({resolution for resolution, _ in rounds})
        if fit.stage == REFINING:
            excess = fit.errors.share()[0] / fit.settings.accuracy
            halvings = min(math.ceil(math.log2(max(excess, 2))), fit.settings.refinements)
            whole = rate * _work(rounds[0][0]) * fit.plan()[0][1]
            seconds += whole * (2**halvings - 2) + clock.longest_pause * (halvings - 1)
        seconds = max(min(seconds, clock.left()), 1)
        return (
            f"about {seconds:.0f} s left" if seconds < 100 else f"about {seconds / 60:.0f} min left"
        )


def _work(resolution: Resolution) -> float:
    """Proportional to the time that a training step takes."""
    return (
        sum(resolution.steps)
        * resolution.paths
        * resolution.scenarios
        * (1 + sum(resolution.hidden))
    )
