"""The rounds of training in one fit: their history, their progress and the user's callbacks."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Saved
from deepbsde_pa.core.settings import MAX_TIME_STEPS, SolverSettings
from deepbsde_pa.networks.stiffness import STIFF
from deepbsde_pa.solvers.deep.resolution import Resolution, Trainers
from deepbsde_pa.solvers.deep.trainer import COLD, Epoch, Trainer, logged

_FIRST_ROUNDS = 4  # A first estimate of the error takes so many, which must fit into `max_steps`.
_EPOCHS_TO_FINISH = 2  # The fewest fresh paths behind a result cost about as much.
_VALUES_IN_A_STEP = 200  # So many values of a kernel take as long as one step of one path.


class Rounds:
    """Trains under `contracts`, at one resolution after another, inside a `with` block."""

    def __init__(self, trainers: Trainers, contracts: Contracts, progress: Progress) -> None:
        self.trainers, self.contracts = trainers, contracts
        self.progress, self.settings = progress, trainers.settings
        # In the value form, one residual must teach all components of Y.
        shared = min(trainers.problem.state_dim, 2) if trainers.structure.by_value else 1
        wanted = round(self.settings.anneal_steps * self._slowness() * shared)
        self.length = min(wanted, self.settings.max_steps // _FIRST_ROUNDS)
        """The training steps of a round, before any refinement."""
        self.history: dict[str, list[float]] = {"step": [], "loss": [], "learning_rate": []}
        self.failure: str | None = None
        """Why the latest round did not converge, if its scheme can tell."""
        self.diverged = False
        """Whether a first round did."""
        self.work = 0
        """The time steps of all paths trained on. Unlike seconds, it is the same in each run."""
        self._clock, self._last_report, self._epochs = running_clock(), time.monotonic(), 0
        self._pauses = 0.0, 0.0
        self._callbacks = keras.callbacks.CallbackList([*trainers.parts.callbacks])
        self.trainer.caution = 1.0
        self.trainer.use(contracts)

    def __enter__(self) -> Rounds:
        self._show_the_model()
        self._callbacks.set_params({"verbose": 0, "epochs": None, "steps": None})
        self._callbacks.on_train_begin()
        return self

    def __exit__(self, *_: Any) -> None:
        self._callbacks.on_train_end()

    @property
    def trainer(self) -> Trainer:
        return self.trainers.current

    @property
    def resolution(self) -> Resolution:
        return self.trainers.resolution

    @property
    def is_short(self) -> bool:
        """Whether `max_steps` leaves rounds so short that little change would prove nothing."""
        return self.length < min(self.settings.anneal_steps, SolverSettings().anneal_steps)

    @property
    def trained(self) -> int:
        """The training steps so far."""
        return int(self.history["step"][-1]) if self.history["step"] else 0

    @property
    def step_work(self) -> int:
        """The `work` of a training step."""
        noise, problem = self.trainer.noise, self.trainer.problem
        crowd = len(problem.shares) * noise.particles(self.trainer.settings.paths)
        each = 1 + crowd * self.trainers.structure.pair_values / _VALUES_IN_A_STEP
        return round(sum(noise.grid.steps) * noise.scenarios * crowd * each)

    @property
    def loss(self) -> float:
        """The recent mean square of the residuals, relative to Y's size."""
        return float(np.mean(self.history["loss"][-5:] or [0.0]))

    def start(self, resolution: Resolution, count: int) -> None:
        """The first round: from an earlier fit's nets if they suit, and on a stable grid."""
        self.progress("equilibrium", 0, 0, "compiling")
        if self.trainer.rounds:  # Nets can be made wider, but not narrower.
            resolution = resolution._replace(hidden=self.resolution.hidden)
        self.trainers.move_to(resolution.with_stiffness(self.resolution.stiffness))
        if any(self.trainers.free):
            self.trainers.move_to(self._stiffer())
        self._gently(count, COLD, lambda: self.trainer.prepare(self.contracts))
        self.diverged = self.trainer.caution < 1

    def train(self, count: int, pace: float) -> None:
        """A further round."""
        self._gently(count, pace, lambda: None)

    def move_to(self, resolution: Resolution) -> None:
        if self.trainers.must_compile(resolution):  # That cannot be stopped.
            self._clock.require(self._clock.longest_pause)
        self.trainers.move_to(resolution)

    def aside(self, epochs: Iterator[Epoch]) -> None:
        """Training that is no part of the history."""
        for _ in epochs:
            self._report("equilibrium", self.trained, self.trained, "training")

    def dump(self) -> Saved:
        own = {"failure": self.failure, "diverged": self.diverged, "caution": self.trainer.caution}
        history = {name: [*column] for name, column in self.history.items()}
        return {"history": history, "work": self.work, **own}, {"solver": self.trainers.snapshot()}

    def load(self, values: Mapping[str, Any], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
        self.trainers.restore(arrays["solver"])
        self.history = {name: [*column] for name, column in values["history"].items()}
        self.failure, self.diverged = values["failure"], values["diverged"]
        self.trainer.caution, self.work = values["caution"], values["work"]
        self.trainer.distrusts_the_compiler()

    def _slowness(self) -> float:
        """The usual learning rate over a lower one. Little change in a round proves something only
        if the round could carry the weights as far as usual. Shooting trains on by itself."""
        rate = float(self.trainer.programs.descent.optimizer.learning_rate)
        usual = SolverSettings().learning_rate
        return 1.0 if self.settings.shoots else usual / float(np.clip(rate, 1e-3 * usual, usual))

    def _gently(self, count: int, pace: float, prepare: Callable[[], None]) -> None:
        def attempt() -> None:
            prepare()
            if self.trainer.caution < 1:  # Starting again has taken time too.
                self._require_time()
            epochs = self._with_callbacks(self.trainer.train(count, pace))
            for name, column in logged(epochs, self._report, self.trained).items():
                self.history[name] += column

        before = self.trained
        try:
            self.trainer.gently(attempt)
        except DivergenceError as error:
            raise DivergenceError(f"{error}; {self._advice()}") from None
        self.failure = self.trainer.failure
        self.work += (self.trained - before) * self.step_work

    def _with_callbacks(self, epochs: Iterator[Epoch]) -> Iterator[Epoch]:
        callbacks, model = self._callbacks, self._show_the_model()
        for epoch in epochs:
            callbacks.on_epoch_begin(self._epochs)
            for batch, loss in enumerate(epoch.losses.tolist() if callbacks.callbacks else ()):
                callbacks.on_train_batch_begin(batch)
                callbacks.on_train_batch_end(batch, {"loss": loss})
            logs = {"loss": float(epoch.losses.mean()), "learning_rate": epoch.rate}
            callbacks.on_epoch_end(self._epochs, logs)
            self._epochs += 1
            if model.stop_training:
                self._clock.interrupt("a callback")
            yield epoch

    def _show_the_model(self) -> Any:
        model: Any = self.trainer.model
        vars(model).update(optimizer=self.trainer.programs.descent.optimizer, stop_training=False)
        self._callbacks.set_model(model)
        return model

    def _report(self, *report: Any) -> None:
        """Also where a round ends if time is short."""
        clock, before, self._last_report = self._clock, self._last_report, time.monotonic()
        self._pauses = self._pauses[-1], self._last_report - before
        clock.longest_pause = max(clock.longest_pause, self._pauses[-1])
        self.progress(*report)
        self._require_time()

    def _require_time(self) -> None:
        """For another epoch, and then for the result."""
        epoch = min(self._pauses)  # The longer pause may have compiled.
        self._clock.require((1 + _EPOCHS_TO_FINISH) * epoch)

    def _stiffer(self) -> Resolution:
        """This resolution, with the steps that the problem's stiffness calls for."""
        now, wanted_stiffness = self.resolution, []
        for period, found in enumerate(self.trainer.stiffness()):
            # A grid that is made for some stiffness serves while a step is shorter than 1/rate.
            known = now.stiffness[period]
            limit = max(now.steps[period], 1.5 * known) if known else STIFF
            wanted_stiffness.append(
                found if self.trainers.free[period] and found > limit else known
            )
        wanted = now.with_stiffness(wanted_stiffness)
        if 2 * max(wanted.steps) > MAX_TIME_STEPS and wanted != now:
            raise DivergenceError(
                f"feedback is so fast beside the horizon that it needs over {MAX_TIME_STEPS} time "
                "steps; shorten the horizon, or make the controls dearer"
            )
        return wanted

    def _advice(self) -> str:
        advice = [self.trainer.advice]
        if self.settings.learning_rate > SolverSettings().learning_rate:
            advice.append("lower learning_rate")
        if any(self.trainers.fixed):
            advice.append("leave the number of time steps to the solver")
        advice.append("check that the coefficients are finite, and any costs bounded below")
        return ", or ".join(filter(None, advice))
