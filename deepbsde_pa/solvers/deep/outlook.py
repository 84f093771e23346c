"""What a fit tells of itself as it runs: its stage, its answer so far, and the time left."""

from __future__ import annotations

import time

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.rounding import with_error
from deepbsde_pa.solvers.deep.fit import Fit, Stage

_AHEAD = {Stage.FIRST: (1, 2), Stage.SETTLING: (2,), Stage.RESTARTS: (1, 2)}
"""The rounds that are expected after the one under way, each by its time over that one's."""


class Outlook:
    """Turns the progress of a round into that of the whole fit."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self._last = fit, (time.monotonic(), 0)
        self._seconds: list[float] = []  # For a training step.

    def __call__(self, done: int, round_ends: int) -> tuple[int, str]:
        """The training steps expected in all, and a note, when so many are `done`."""
        (then, before), self._last = self._last, (time.monotonic(), done)
        if done > before:
            self._seconds.append((self._last[0] - then) / (done - before))
        ahead, length = _AHEAD.get(self.fit.stage, ()), self.fit.errors.length
        left = self._time_left(round_ends - done + length * sum(ahead))
        parts = self.fit.stage, self._answer(), left
        return round_ends + length * len(ahead), "; ".join(filter(None, parts))

    def _answer(self) -> str:
        """The first period's price, or else Y₀, as of the latest round."""
        errors = self.fit.errors
        if not errors.figures:
            return ""
        name, label = ("prices", "price") if "prices" in errors.figures else ("y0", "Y0")
        value = errors.figures[name].flat[0]
        if self.fit.stage != Stage.REFINING:
            return f"{label} about {value:.3g}"
        share, figure = errors.share()
        answer = f"{label} {with_error(value, errors.bars.total()[name].flat[0])}"
        return answer + f"; {share:.1%} error in {figure}" * (share > self.fit.settings.accuracy)

    def _time_left(self, steps: int) -> str:
        """Rough: each further halving of the error is taken to cost twice the one before."""
        if len(self._seconds) < 3:
            return ""
        fit, clock = self.fit, running_clock()
        if fit.stage == Stage.REFINING:
            excess = np.clip(
                fit.errors.share()[0] / fit.settings.accuracy, 2, 2 ** max(fit.doublings_left(), 1)
            )
            steps += fit.errors.length * max(excess - 2, 0)
        # The checks at the end take about as long as compiling did.
        seconds = float(np.median(self._seconds[-9:])) * steps + clock.longest_pause
        seconds = max(min(seconds, clock.left()), 1)
        return (
            f"about {seconds:.0f} s left" if seconds < 100 else f"about {seconds / 60:.0f} min left"
        )
