"""The rounds of training in one fit, on stable time steps, and what is tried if one diverges."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.settings import MAX_TIME_STEPS, SolverSettings
from deepbsde_pa.deep.resolution import Resolution, Trainers
from deepbsde_pa.deep.stiffness import STIFF
from deepbsde_pa.deep.trainer import COLD, Trainer
from deepbsde_pa.solvers.base import Saved

_FIRST_ROUNDS = 4  # A first estimate of the error takes so many, which must fit into `max_steps`.
_RETRIES, _GENTLER = 2, 0.3  # After a divergence, each at this share of the learning rate.
_REGRIDS = 3


class Rounds:
    """Trains under `contracts`, at one `resolution` after another, and keeps the history."""

    def __init__(
        self, trainers: Trainers, contracts: Contracts, resolution: Resolution, progress: Progress
    ) -> None:
        self.trainers, self.contracts, self.resolution = trainers, contracts, resolution
        self.progress, self.settings = progress, trainers.settings
        self.length = min(self.settings.anneal_steps, self.settings.max_steps // _FIRST_ROUNDS)
        """The training steps of a round, before any refinement."""
        self.history: dict[str, list[float]] = {"step": [], "loss": [], "learning_rate": []}
        self.failure: str | None = None
        """Why the latest round did not converge, if its scheme can tell."""
        self.diverged = False
        """Whether a first round did, from fresh nets."""
        self._caution, self._clock = 1.0, running_clock()
        self._last_report = time.monotonic()

    @property
    def trainer(self) -> Trainer:
        return self.trainers[self.resolution]

    @property
    def trained(self) -> int:
        """The training steps so far."""
        return int(self.history["step"][-1]) if self.history["step"] else 0

    @property
    def loss(self) -> float:
        """The recent mean square of the residuals, relative to Y's size."""
        return float(np.mean(self.history["loss"][-5:] or [0.0]))

    def start(self, count: int) -> None:
        """The first round: from an earlier fit's nets if they suit, and on a stable grid."""
        self.progress("equilibrium", 0, 0, "compiling")
        self._first_round(count)
        for _ in range(_REGRIDS):
            if (stiffer := self._stiffer()) == self.resolution:
                break
            self._clock.require(self._clock.longest_pause)
            self.resolution = stiffer
            self._first_round(count)

    def train(self, count: int, pace: float) -> None:
        """A further round. If it diverges, it is taken again from its start, more gently."""
        before = self.trainer.snapshot()
        for left in reversed(range(_RETRIES + 1)):
            try:
                return self._round(count, pace)
            except DivergenceError as error:
                self.trainer.restore(before)
                if not left:
                    raise self._given_up(error) from None
                self._caution *= _GENTLER

    def move_to(self, resolution: Resolution) -> None:
        if not self.trainers[resolution].train_step.traces:  # Compiling cannot be stopped.
            self._clock.require(self._clock.longest_pause)
        old, self.resolution = self.trainer, resolution
        if self.trainer is not old:
            self.trainer.take_over(old)

    def waiting(self, *_: Any) -> None:
        """The `Progress` of training that is no part of the history."""
        self._report(self.trained, self.trained, "training")

    def dump(self) -> Saved:
        own = {"failure": self.failure, "diverged": self.diverged, "caution": self._caution}
        history = {name: [*column] for name, column in self.history.items()}
        values = {"resolution": self.resolution._asdict(), "history": history, **own}
        return values, {"solver": self.trainer.snapshot()}

    def load(self, values: Mapping[str, Any], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
        self.resolution = Resolution.of(values["resolution"].values())
        self.history = {name: [*column] for name, column in values["history"].items()}
        self.failure, self.diverged = values["failure"], values["diverged"]
        self._caution = self.trainer.caution = values["caution"]
        self.trainer.use(self.contracts)
        self.trainer.restore(arrays["solver"])
        self.trainer.distrusts_the_compiler()

    def _first_round(self, count: int) -> None:
        """If it diverges, it begins afresh: more gently, and last on more time steps too."""
        left = _RETRIES
        while True:
            warm, self.trainer.caution = self.trainer.is_warm, self._caution
            try:
                self.trainer.prepare(self.contracts)
                return self._round(count, COLD)
            except DivergenceError as error:
                self.trainer.forget()
                if warm:  # Another contract's solution can be worse than none.
                    continue
                if not left:
                    raise self._given_up(error) from None
                self.diverged = True
                left, self._caution = left - 1, self._caution * _GENTLER
                if not left:  # Even fixed steps may be doubled, on the way to them.
                    halved = np.less(self.resolution.steps, self.trainers.base.steps)
                    finer = np.logical_or(self.trainers.free, halved).tolist()
                    self.resolution = self.resolution.with_steps(2, finer)

    def _round(self, count: int, pace: float) -> None:
        earlier = self.trained

        def progress(stage: str, done: int, total: int, note: str) -> None:
            self._report(earlier + done, total and earlier + total, note, trained=bool(done))

        self.trainer.caution = self._caution
        ending = self.trainer.train(count, progress, pace)
        self.failure = None if ending.status == "converged" else ending.message
        for name, values in ending.history.items():
            self.history[name] += [value + earlier * (name == "step") for value in values]

    def _report(self, done: int, total: int, note: str, trained: bool = True) -> None:
        """Also where a round ends if time is up."""
        clock, before, self._last_report = self._clock, self._last_report, time.monotonic()
        clock.longest_pause = max(clock.longest_pause, self._last_report - before)
        self.progress("equilibrium", done, total, note)
        if trained:
            clock.require()

    def _stiffer(self) -> Resolution:
        """This resolution, with the steps that the stiffness on its paths calls for."""
        now, wanted_stiffness = self.resolution, []
        for period, found in enumerate(self.trainer.stiffness()):
            # A grid that is made for some stiffness serves while a step is shorter than 1/rate.
            foreseen = now.stiffness[period]
            limit = max(now.steps[period], 1.5 * foreseen) if foreseen else STIFF
            wanted_stiffness.append(
                found if self.trainers.free[period] and found > limit else foreseen
            )
        wanted = now.with_stiffness(wanted_stiffness)
        if 2 * max(wanted.steps) > MAX_TIME_STEPS and wanted != self.resolution:
            raise DivergenceError(
                f"feedback is so fast beside the horizon that it needs over {MAX_TIME_STEPS} time "
                "steps; shorten the horizon, or make the controls dearer"
            )
        return wanted

    def _given_up(self, error: DivergenceError) -> DivergenceError:
        advice = [self.trainer.advice]
        if self.settings.learning_rate > SolverSettings().learning_rate:
            advice.append("lower learning_rate")
        if any(self.trainers.fixed):
            advice.append("leave the number of time steps to the solver")
        advice.append("check that the coefficients are finite, and any costs bounded below")
        tried = f"also at {self._caution:.1g} times the learning rate"
        return DivergenceError(f"{error}, {tried}; {', or '.join(filter(None, advice))}")
