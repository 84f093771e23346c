"""Climbs from a coarse solution to finer ones, and takes each change as a part of the error.

Doubling the time steps shows their error. Doubling the paths and widening the nets, or training
twice as long, shows that of training. Under a common noise, more paths are more particles in each
scenario, and show their bias, while training gains from more scenarios. Whichever part is largest
is refined next.
"""

from __future__ import annotations

import itertools
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.settings import USUAL_ACCURACY
from deepbsde_pa.networks.feedback_model import MANY
from deepbsde_pa.solvers.feedback import BRISK, COLD, GENTLE, FeedbackSolver
from deepbsde_pa.solvers.rivals import DISTINCT, Candidate, find_solutions
from deepbsde_pa.solvers.rungs import Rung, Trainers
from deepbsde_pa.solvers.trainer import Trainer
from deepbsde_pa.verification.error_bars import (
    STANDARD_ERRORS,
    ErrorBars,
    Figures,
    change,
    largest_share,
)
from deepbsde_pa.verification.estimate import Estimate
from deepbsde_pa.verification.specialist import specialist_of

_FIRST_ROUNDS = 4  # Two on the coarse grid, one on the fine, and one with all paths.
_SETTLING_ROUNDS = 4
_SAMPLING_SHARE, _MOST_BATCHES = 0.2, 8  # Of the accuracy; and times `evaluation_batches`.
_STILL_MOVING, _STILL_LEARNING = 0.02, 0.95
_CLEARLY = 3.0
_MOST_PATHS = 4
_NOISY = 0.5  # A relative loss. Where rare paths make it larger, no time step can be spared.
_RESOLUTION = 0.2  # Of the accuracy: the least error that is claimed for training.
_SHRINKING = 0.75  # A change that half the time step leaves above this share is training's noise.
_MEMORY = 0.25  # A part falls to no less than this share at once: a small change may be luck.


class Ladder:
    """One fit of the deep solver. `rung` is where it stands, and `estimate` what it found there."""

    estimate: Estimate

    def __init__(
        self, trainers: Trainers, contracts: Contracts, progress: Progress, skips: bool = False
    ) -> None:
        self.trainers, self.contracts, self._progress = trainers, contracts, progress
        problem, self.settings = trainers.problem, trainers.settings
        self.rung = self.base = base_rung(trainers)._replace(skips=skips)
        self.fixed = tuple(bool(self.settings.time_steps) or on for on in problem.steps_are_fixed())
        self.free = tuple(not on for on in self.fixed)
        self.round = min(self.settings.anneal_steps, self.settings.max_steps // _FIRST_ROUNDS)
        self.batches = self.settings.evaluation_batches
        self.bars = ErrorBars()
        self.history: dict[str, list[float]] = {"step": [], "loss": [], "learning_rate": []}
        self.record: list[dict[str, Any]] = []
        """The size and the figures of each solution on the way."""
        self.failure: str | None = None
        """A cause of not converging that no refinement removes."""
        self.solutions: list[Candidate] = []
        self.false_solutions: list[Candidate] = []
        self._efforts, self._pace = 0, BRISK
        self._resolution = _RESOLUTION * min(self.settings.accuracy, USUAL_ACCURACY)

    @property
    def trainer(self) -> Trainer:
        return self.trainers[self.rung]

    @property
    def coarse(self) -> Rung:
        """Half the paths and half the steps."""
        return self.base.with_paths(0.5).regridded(0.5, self.free if any(self.free) else self.fixed)

    @property
    def trained(self) -> int:
        """The training steps so far."""
        return int(self.history["step"][-1]) if self.history["step"] else 0

    @property
    def cut_short(self) -> bool:
        """Whether `max_steps` is too few for the rounds of a first estimate."""
        return not self.rung.shoots and self.round < self.settings.anneal_steps

    def train_once(self, rung: Rung) -> None:
        """A solution at one size, with no estimate of its error."""
        self.rung, limit = rung, self.settings.max_steps
        first = min(self.settings.anneal_steps, -(-limit // 2))
        self._train(first, cold=True)
        if not rung.shoots:
            self._train(min(first, limit - first))
            if first < self.settings.anneal_steps:
                self.failure = f"max_steps = {limit} cut the training short"

    def train_roughly(self) -> None:
        """A solution on the first grid, for a search to go on from. Warm nets need one round."""
        warm = self.trainers[self.coarse].is_warm
        self._train_on_a_first_grid()
        if noisy := self.rung.skips != self.base.skips:
            self._hand_over(thorough := self.rung._replace(skips=False))
            self.rung = thorough
        if noisy or not warm:
            self._train(self.round)

    def climb(self) -> None:
        """Refines until the estimate meets the accuracy, or the budget ends."""
        self._first_estimate()
        for left in reversed(range(self.settings.refinements)):
            settled = (
                self.failure or self.solutions[1:] or self.share()[0] <= self.settings.accuracy
            )
            if settled or not self._refine(left):
                break
        self._measure_fixed_steps()
        self._measure(self.batches)

    def share(self, *parts: Figures | None) -> tuple[float, str]:
        """The relative error of some parts, by default all that count, and the worst figure."""
        bars = self.bars
        return largest_share(
            self.scales, *(parts or (bars.free_steps, bars.training, bars.sampling, bars.particles))
        )

    def next_rungs(self, first: Rung) -> tuple[Rung, Rung]:
        """Those of a first estimate, after `first`: with more steps, and then with all paths."""
        fine = self.base.with_paths(0.5)
        if any(self.free):  # A coarse grid may have been unstable.
            doubled = first.regridded(2, self.free).steps
            fine = fine._replace(steps=tuple(map(max, fine.steps, doubled)))
        full = fine._replace(paths=self.base.paths)
        return fine, full if full.shoots else full.wider(self.base.hidden)

    def _first_estimate(self) -> None:
        factor = self._train_on_a_first_grid()
        self._measure()
        if self.estimate.first.particles_coincide():
            self.base = self.base._replace(alike=True)
            self._step_to(self.rung._replace(alike=True), self.round)
        fine, full = self.next_rungs(self.rung)
        with ExitStack() as later:
            with self._compiling(fine):
                if full != fine:
                    later.enter_context(self._compiling(full))
                self._settle()
                self._look_elsewhere()
            grids = self._step_to(fine, self.round, factor)
        setattr(self.bars, "free_steps" if any(self.free) else "fixed_steps", grids)
        if self.trainers.problem.common_noise_dim and not full.alike:  # More particles, too.
            moved, self.bars.particles = self._with_more_particles(full, self.round)
        else:
            moved = self._step_to(full, self.round)
        self.bars.training = self._at_least_resolution(moved)

    def _train_on_a_first_grid(self) -> float:
        """Returns what a change from it to the next is multiplied by."""
        rough = self.base.with_paths(0.5)
        marked = self.free if any(self.free) else self.fixed
        finer = rough.regridded(2, marked)
        for rung in (self.coarse, finer) if self.coarse != rough else (finer,):
            self.rung = rung
            try:
                self._train(self.round or self.settings.max_steps, cold=True)
            except DivergenceError:
                self.trainer.forget()
                if self.rung == finer:
                    raise
            else:
                break
        if self.trainers.may_skip and not self.rung.shoots and self.recent_loss() > _NOISY:
            self.base = self.base._replace(skips=False)
            self._resolution *= 2  # Noise hides a steep penalty's bias, which is as large again.
        # At first order, the error is the change from half the steps, or twice that to double.
        return 2.0 if self.rung == finer and not any(self.free) else 1.0

    def _settle(self) -> None:
        """Trains on where it is cheap, so that the first comparison is not of a raw solution."""
        count = self.round
        for done in () if self.rung.shoots else itertools.count():
            if done:
                count = min(count, self.settings.max_steps - self.trained - 2 * self.round)
                if count < self.round:
                    break
            loss = self.recent_loss()
            moved = self.share(self._step_to(self.rung, count))[0]
            # In many dimensions Z improves for long, and Y₀ with it, by too little in each round.
            many = self.trainers.problem.state_dim > MANY
            if many and self.recent_loss() < _STILL_LEARNING * loss:
                count *= 2
            elif moved < 2 * self.settings.accuracy or done + 1 >= _SETTLING_ROUNDS:
                break
            if moved > DISTINCT and done < _SETTLING_ROUNDS - 2:
                self._pace = COLD  # The scales are stale too.
        wanted = (self.share(self.bars.sampling)[0] / _SAMPLING_SHARE / self.settings.accuracy) ** 2
        self.batches *= int(np.clip(np.ceil(wanted), 1, _MOST_BATCHES))

    def recent_loss(self) -> float:
        """Under feedback, the mean square of the residuals, relative to Y's size."""
        return float(np.mean(self.history["loss"][-5:] or [0.0]))

    def _look_elsewhere(self) -> None:
        if specialist_of(self.trainers.problem).has_one_solution(self.contracts) or not self.round:
            return
        scout = self.trainers[self.rung._replace(shoots=False)]
        assert isinstance(scout, FeedbackSolver)
        if self.rung.shoots:
            try:
                scout.fit(self.contracts)
                scout.train(self.round)
            except DivergenceError:
                return
        self.solutions, self.false_solutions = find_solutions(scout, self.round, self._progress)
        if self.rung.shoots:
            own = Candidate.of(self.trainer)
            self.false_solutions = []
            if min(map(own.gap, self.solutions)) > 2 * DISTINCT:
                self.solutions.insert(0, own)
        elif self.false_solutions:
            self._measure()
            self._settle()

    def _refine(self, left: int) -> bool:
        """Halves the larger part, if the budget allows and `left` more refinements could do."""
        bars, rung, efforts = self.bars, self.rung, self._efforts
        hopeless = self.share(bars.training)[0] > self.settings.accuracy * 2 ** (left + 1)
        if hopeless or self.cut_short:
            return False
        # A change between two grids holds training's noise too, which more steps do not lessen.
        steps, training = (self.share(part)[0] for part in (bars.free_steps, bars.training))
        in_time = steps > training * (_CLEARLY if training > self.settings.accuracy / 2 else 1)
        part = "free_steps" if in_time else "training"
        if self.share(bars.particles)[0] > max(steps, training):
            part, rung = "particles", rung.with_paths(2)
        elif in_time:
            rung = rung.regridded(2, self.free)
        elif (efforts := efforts + 1) % 2 == 0:
            common = self.trainers.problem.common_noise_dim
            rung = rung._replace(weather=2 * rung.weather) if common else rung.with_paths(2)
            rung = rung.wider(self.base.hidden)
        count = min(self.round * 2 ** ((efforts + 1) // 2), self.settings.max_steps)
        before, snapshot = self.rung, self.trainer.snapshot()
        try:
            if part == "particles":
                moved = self._with_more_particles(rung, count)[1]
            else:
                moved = self._step_to(rung, count)
        except (DivergenceError, InputError) as error:  # The last solution still stands.
            self.rung, self.failure = before, f"refining failed: {error}"
            self.trainer.restore(snapshot)
            return False
        old, self._efforts = getattr(bars, part), efforts
        if part == "free_steps" and self.share(moved)[0] > _SHRINKING * steps and bars.training:
            bars.training = {name: np.maximum(v, moved[name]) for name, v in bars.training.items()}
        moved = {name: np.maximum(v, _MEMORY * old[name]) for name, v in moved.items()}
        setattr(bars, part, self._at_least_resolution(moved) if part == "training" else moved)
        return True

    def _at_least_resolution(self, moved: Figures) -> Figures:
        """Two trainings can agree by luck, or share a bias that fades too slowly to show."""
        return {
            name: np.maximum(v, self._resolution * np.abs(self.figures[name]))
            for name, v in moved.items()
        }

    def _measure_fixed_steps(self) -> None:
        """With some periods free, the first comparison did not show the fixed ones' error."""
        if any(self.fixed) and self.bars.fixed_steps is None:
            here, failure, coarse = self.rung, self.failure, self.rung.regridded(0.5, self.fixed)
            other, factor = (coarse, 1) if coarse != here else (here.regridded(2, self.fixed), 2)
            self.bars.fixed_steps = self._step_to(other, self.round, factor)
            self.rung, self.failure = here, failure

    def _step_to(self, rung: Rung, count: int, factor: float = 1.0) -> Figures:
        """Solves at another size, from this solution if the scheme can. Returns the change."""
        self._hand_over(rung)
        return self._go_on_at(rung, count, factor)

    def _with_more_particles(self, rung: Rung, count: int) -> tuple[Figures, Figures]:
        """The change from training on here, and the further one from doing so at `rung` instead.

        Both start from this solution and see the same weather, so most of training's noise drops
        out of the second, which is then the particles' bias.
        """
        self._hand_over(rung)
        pace = self._pace
        trained = self._go_on_at(self.rung, count)
        self._pace = pace
        return trained, _of_particles(self._go_on_at(rung, count))

    def _hand_over(self, rung: Rung) -> None:
        old, new = self.trainer, self.trainers[rung]
        if new is not old and isinstance(new, FeedbackSolver) and isinstance(old, FeedbackSolver):
            new.take_over(old)

    def _go_on_at(self, rung: Rung, count: int, factor: float = 1.0) -> Figures:
        self.rung, before = rung, self.figures
        self._train(count)
        self._measure()
        moved = change(before, self.figures, factor)
        self._pace = BRISK if self.share(moved)[0] > _STILL_MOVING else GENTLE
        return moved

    def _train(self, count: int, cold: bool = False) -> None:
        trainer, earlier = self.trainer, self.trained

        def progress(stage: str, done: int, total: int, note: str) -> None:
            self._progress(stage, earlier + done, total and earlier + total, note)

        if isinstance(trainer, FeedbackSolver):
            inherited = cold and trainer.is_warm
            if cold:
                trainer.prepare(self.contracts, progress)
            try:
                self.ending = trainer.train(count, progress, COLD if cold else self._pace)
            except DivergenceError:
                if not inherited:
                    raise
                trainer.forget()  # Another contract's solution can be worse than none.
                return self._train(count, cold)
        else:
            longer = {"anneal_steps": max(count, self.settings.anneal_steps)}
            trainer.settings = trainer.settings.model_copy(update=longer)
            self.ending = trainer.fit(self.contracts, progress)
            self.failure = None if self.ending.status == "converged" else self.ending.message
        for name, column in self.history.items():
            column += [v + earlier * (name == "step") for v in self.ending.history[name]]

    def _measure(self, batches: int | None = None) -> None:
        """On an eighth of the batches, unless told. The sampling error is that of all of them."""
        count, trainer = batches or max(2, self.batches // 8), self.trainer
        self.estimate = Estimate(trainer.problem, self.contracts, trainer.fresh_batches(count))
        (self.figures, errors), self.scales = self.estimate.figures(), self.estimate.scales()
        factor = STANDARD_ERRORS * (count / self.batches) ** 0.5
        self.bars.sampling = {name: factor * error for name, error in errors.items()}
        if self.rung.alike and not self.estimate.first.particles_coincide():
            self.failure = "the agents of a scenario coincided at first, but do not any longer"
        if not batches:
            _, steps, paths, hidden, *_ = self.rung
            size = {"steps": [*steps], "paths": paths, "hidden": [*hidden], "trained": self.trained}
            if (scenarios := trainer.noise.scenarios) > 1:
                size["scenarios"] = scenarios
            self.record.append(size | {name: v.tolist() for name, v in self.figures.items()})

    def _compiling(self, rung: Rung) -> AbstractContextManager[None]:
        return nullcontext() if rung == self.rung else self.trainers[rung].compiling(self.contracts)


def _of_particles(moved: Figures) -> Figures:
    """The change from half the particles is their bias, which goes like 1/M.

    But their noise adds to a price's spread, and a small spread may then fall like 1/√M.
    """
    return {name: v / (2**0.5 - 1) if name == "price_stds" else v for name, v in moved.items()}


def base_rung(trainers: Trainers) -> Rung:
    """The sizes that the settings name, with more paths for more than the usual accuracy."""
    settings = trainers.settings
    steps = trainers.problem.time_grid(settings.time_steps).steps
    rung = Rung(settings.shoots, steps, settings.paths, settings.hidden)
    if not settings.estimate_errors:
        return rung
    return rung.with_paths(np.clip(USUAL_ACCURACY // settings.accuracy, 1, _MOST_PATHS))
