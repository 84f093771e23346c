"""The deep BSDE solver: either scheme, refined until its estimated error meets the accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deepbsde_pa.core.clock import OutOfTimeError, timed
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Saved
from deepbsde_pa.core.settings import KerasParts, OptimizerSettings, SolverSettings
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.solvers.deep.feedback import FeedbackTrainer
from deepbsde_pa.solvers.deep.fit import Fit
from deepbsde_pa.solvers.deep.han_e import refuse_unless_shooting_applies
from deepbsde_pa.solvers.deep.outlook import Outlook
from deepbsde_pa.solvers.deep.resolution import Resolution, Trainers
from deepbsde_pa.solvers.deep.restarts import Solutions, restart
from deepbsde_pa.solvers.deep.rounds import Rounds
from deepbsde_pa.solvers.deep.status import status, status_without_errors, warnings
from deepbsde_pa.solvers.deep.trainer import BRISK, Trainer
from deepbsde_pa.store.models import model_of


class DeepSolver(Solver):
    """Holds the nets of one resolution at a time. A fit may change it, and so `grid`."""

    name = "deep"
    handles_common_noise = True
    takes = KerasParts._fields

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings | None = None,
        seed: int = 0,
        parts: KerasParts | None = None,
    ) -> None:
        super().__init__(problem, settings, seed)
        if self.settings.shoots:
            refuse_unless_shooting_applies(problem, self.settings)
        self.parts = parts or KerasParts()
        self.trainers = Trainers(problem, self.settings, self.seed, self.parts)
        self.structure = self.trainers.structure
        self.by_value = self.structure.by_value
        self._found: Fit | None = None
        self.checkpoint(None, lambda state: None)
        self._follow()

    @property
    def trainer(self) -> Trainer:
        self.trainers.seed = self.trainers.current.seed = self.seed
        return self.trainers.current

    @property
    def model(self) -> Any:
        """The nets that are being trained."""
        return self.trainer.nets

    @property
    def second_order(self) -> bool:
        return not self.settings.shoots

    def checkpoint(self, saved: Saved | None, save: Callable[[Saved], None]) -> None:
        self._checkpoint = saved, save

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        with timed(self.settings.time_limit):
            if self.settings.estimate_errors:
                return self._fit_and_refine(contracts, progress)
            return self._fit_without_errors(contracts, progress)

    def _fit_and_refine(self, contracts: Contracts, progress: Progress) -> Convergence:
        saved, save = self._checkpoint
        self.checkpoint(None, lambda state: None)

        def inform(stage: str, done: int, total: int, note: str) -> None:
            progress(stage, done, *(outlook(done, total) if total else (0, note)))

        with self._rounds(contracts, inform) as rounds:
            outlook = Outlook(fit := Fit(rounds))
            fit.run(saved, save)
        self._follow()
        self._found = fit
        return status(fit)

    def _fit_without_errors(self, contracts: Contracts, progress: Progress) -> Convergence:
        """At the sizes that the settings name. Only a divergence calls for other starts."""
        solutions = Solutions([], [])
        with self._rounds(contracts, progress) as rounds:
            finished = self._train(rounds, self.trainers.base, twice=True)
        if finished and rounds.diverged:
            before = rounds.dump()
            try:
                solutions = restart(rounds)
            except OutOfTimeError:
                finished = False
                rounds.load(*before)
        return status_without_errors(rounds, solutions, stopped=not finished)

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        """Under feedback, on the grid on which a fit begins, so that the next one starts warm.

        The value form is of first order, and on so few steps its bias would move a search's answer.
        """
        first = self.trainers.first() if self.second_order else self.trainers.base
        if self.by_value:
            first = first._replace(steps=self.trainers.base.steps)
        with self._rounds(contracts, progress) as rounds:
            self._train(rounds, first, twice=not rounds.trainer.rounds)

    def _train(self, rounds: Rounds, resolution: Resolution, twice: bool) -> bool:
        """Returns whether there was time. A first round of shooting is long enough by itself."""
        limit = self.settings.max_steps
        first = min(self.settings.anneal_steps, -(-limit // 2))
        try:
            rounds.start(resolution, first)
            if twice and self.second_order and limit > first:
                rounds.train(min(first, limit - first), BRISK)
        except OutOfTimeError:
            return False
        finally:
            self._follow()
        return True

    def _rounds(self, contracts: Contracts, progress: Progress) -> Rounds:
        def watch(stage: str, done: int, total: int, note: str) -> None:
            self._follow()  # A caller may look at the paths as they are trained.
            progress(stage, done, total, note)

        self.contracts, self._found = contracts, None
        self._follow()
        return Rounds(self.trainers, contracts, watch)

    def _follow(self) -> None:
        """Takes up the grid of the present resolution, and a decision to do without XLA."""
        self.grid, self.noise = self.trainer.grid, self.trainer.noise
        if self.settings.compile and not self.trainer.settings.compile:
            self.settings = self.settings.replace(compile=False)

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        """If even gentle training diverges, it starts afresh."""
        self.contracts, self._found = contracts, None
        try:
            self.trainer.refit(contracts, search, key)
        except DivergenceError:
            self.trainer.forget()
            self.rough_fit(contracts)

    def simulate(self, noise: Noise) -> Paths:
        if len(noise.increments) != sum(self.grid.steps):
            raise InputError("noise: the solver has refined its grid; draw from solver.noise again")
        return self.trainer.simulate(noise)

    def fresh_batches(self, count: int | None = None) -> Iterator[Paths]:
        return self.trainer.fresh_batches(count)

    def report(self, training: Convergence) -> Result:
        if self._found is None:
            return super().report(training)
        errors, solutions = self._found.errors, self._found.solutions
        result = self._reported(training, errors.estimate, errors.bars)
        found = {**result.diagnostics, "refinements": errors.record}
        if solutions.true[1:]:
            found["solutions"] = [{"y0": y0.tolist()} for y0 in solutions.true]
        return replace(result, diagnostics=found, warnings=tuple(warnings(errors, solutions)))

    def start_from(self, result: Result) -> None:
        nets, grid = model_of(result), result.paths.grid
        if isinstance(self.trainer, FeedbackTrainer) and self.trainer.can_adopt(nets, grid):
            hidden = tuple(map(max, nets.hidden, self.settings.hidden))
            self.trainers.move_to(self.trainers.first()._replace(hidden=hidden))
            self.trainer.use(self.contracts)
            self.trainer.adopt(nets, grid)

    def snapshot(self) -> list[np.ndarray]:
        return self.trainers.snapshot()

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        self.trainers.restore(snapshot)
        self._found = None
        self._follow()
        if all(contract.weights is not None for contract in self.contracts):
            self.trainer.use(self.contracts)

    def export_model(self) -> Any:
        return self.trainer.export_model()


class ShootingSolver(DeepSolver):
    """The deep solver with `scheme = "shooting"`: it trains `HanE`, or a user's subclass."""

    name = "shooting"

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings | None = None,
        seed: int = 0,
        parts: KerasParts | None = None,
    ) -> None:
        settings = (settings or SolverSettings()).replace(scheme="shooting")
        super().__init__(problem, settings, seed, parts)
