"""The deep BSDE solver: either scheme, refined until its estimated error meets the accuracy."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deepbsde_pa.core.clock import OutOfTimeError, timed
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, schedules_of
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Result
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.deep.fit import Fit
from deepbsde_pa.deep.outlook import Outlook
from deepbsde_pa.deep.refinement import coarse_resolution, fine_resolution, full_resolution
from deepbsde_pa.deep.resolution import Resolution, Trainers
from deepbsde_pa.deep.restarts import Solutions, restart
from deepbsde_pa.deep.rounds import Rounds
from deepbsde_pa.deep.status import status, status_without_errors, warnings
from deepbsde_pa.deep.trainer import BRISK, Trainer
from deepbsde_pa.solvers.base import Saved, Solver


class DeepSolver(Solver):
    """Holds the nets of one `resolution` at a time. A fit may change it, and so `grid`."""

    name = "deep"
    handles_common_noise = True

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        if self.settings.shoots and problem.common_noise_dim:
            raise InputError('solver.scheme: shooting cannot handle a common noise; use "feedback"')
        self.trainers = Trainers(problem, self.settings, self.seed)
        self._found: Fit | None = None
        self.checkpoint(None, lambda state: None)
        base = self.trainers.base
        full = full_resolution(fine_resolution(self._coarse(), base, self.trainers.free), base)
        self._hold(full if self.settings.estimate_errors else base)

    @property
    def trainer(self) -> Trainer:
        self.trainers.seed = self.seed
        return self.trainers[self.resolution]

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

        fit = Fit(self._rounds(contracts, self._coarse(), inform))
        outlook = Outlook(fit)
        fit.run(saved, save)
        self._hold(fit.rounds.resolution)
        self._found = fit
        return status(fit)

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        """On the grid on which a fit begins, so that the next one starts warm."""
        if not (self.settings.estimate_errors and self.second_order):
            self._train_twice(self._rounds(contracts, self.trainers.base, progress))
            return
        rounds = self._rounds(contracts, self._coarse(), progress)
        second = 0 if rounds.trainer.is_warm else rounds.length
        self._train(rounds, rounds.length or self.settings.max_steps, second)

    def _fit_without_errors(self, contracts: Contracts, progress: Progress) -> Convergence:
        """At the sizes that the settings name. Only a divergence calls for other starts."""
        rounds, solutions = self._rounds(contracts, self.trainers.base, progress), Solutions([], [])
        finished = self._train_twice(rounds)
        if finished and rounds.diverged:
            before = rounds.dump()
            try:
                solutions = restart(rounds)
            except OutOfTimeError:
                finished = False
                rounds.load(*before)
        return status_without_errors(rounds, solutions, stopped=not finished)

    def _train_twice(self, rounds: Rounds) -> bool:
        limit = self.settings.max_steps
        first = min(self.settings.anneal_steps, -(-limit // 2))
        return self._train(rounds, first, min(first, limit - first))

    def _train(self, rounds: Rounds, first: int, second: int) -> bool:
        """A first round and any second, of so many steps. Returns whether there was time."""
        try:
            rounds.start(first)
            if second:
                rounds.train(second, BRISK)
        except OutOfTimeError:
            rounds.trainer.cut_short()
            return False
        finally:
            self._hold(rounds.resolution)
        return True

    def _coarse(self) -> Resolution:
        """Where a fit begins. Few steps cost least, unless they call for a third grid.

        That one is compiled anew, and Euler's scheme or a contract's kink would mostly need it.
        Over several periods, training costs more than compiling does. A schedule needs steps
        between its points.
        """
        problem = self.problem
        few = self.second_order and (problem.deadlines or not problem.contracts)
        few = few and not schedules_of(problem)
        return coarse_resolution(self.trainers.base, self.trainers.free, 0.25 if few else 0.5)

    def _rounds(self, contracts: Contracts, first: Resolution, progress: Progress) -> Rounds:
        def watch(stage: str, done: int, total: int, note: str) -> None:
            self._hold(rounds.resolution)  # A caller may look at the paths as they are trained.
            progress(stage, done, total, note)

        self.contracts, self._found, self.trainers.seed = contracts, None, self.seed
        found = self.resolution.stiffness  # By an earlier fit.
        first = first.with_stiffness(found if any(found) else self.trainers.foreseen(contracts))
        rounds = Rounds(self.trainers, contracts, first, watch)
        return rounds

    def _hold(self, resolution: Resolution) -> None:
        self.resolution = resolution
        self.grid, self.noise = self.trainer.grid, self.trainer.noise

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        """If that diverges, it goes back and trains more gently, and at last as a fit does."""
        self.contracts, self._found, before = contracts, None, self.trainer.snapshot()
        gentler = search.replace(
            inner_steps=2 * search.inner_steps, inner_learning_rate=search.inner_learning_rate / 5
        )
        for attempt in (search, gentler):
            try:
                return self.trainer.refit(contracts, attempt, key)
            except DivergenceError:
                self.trainer.restore(before)
        return self.rough_fit(contracts)

    def simulate(self, noise: Noise) -> Paths:
        if len(noise.increments) != sum(self.grid.steps):
            raise InputError("noise: the solver has refined its grid; draw from solver.noise again")
        return self.trainer.simulate(noise)

    def fresh_batches(self, count: int | None = None) -> Iterator[Paths]:
        return self.trainer.fresh_batches(count)

    def report(self, training: Convergence) -> Result:
        if self._found is None:
            result = super().report(training)
        else:
            errors, solutions = self._found.errors, self._found.solutions
            result = self._reported(training, errors.estimate, errors.bars)
            found = {**result.diagnostics, "refinements": errors.record}
            if solutions.true[1:]:
                found["solutions"] = [{"y0": y0.tolist()} for y0 in solutions.true]
            result = replace(result, diagnostics=found, warnings=tuple(warnings(errors, solutions)))
        return replace(result, settings=self.settings.replace(compile=self.trainers.compiles))

    def snapshot(self) -> list[np.ndarray]:
        return [*self.trainer.snapshot(), np.array(json.dumps(self.resolution))]

    def warm_start(self) -> list[np.ndarray]:
        """That of the coarsest grid, on which a fit begins."""
        warm = [resolution for resolution, one in self.trainers.built.items() if one.is_warm]
        first = min(warm, key=lambda one: (sum(one.steps), one.paths), default=self.resolution)
        return [*self.trainers[first].snapshot(), np.array(json.dumps(first))]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        resolution, values = self.trainers.base, snapshot  # Format 1 names no resolution.
        if snapshot[-1].dtype.kind == "U":
            *fields, stiffness = json.loads(snapshot[-1].item())
            if isinstance(stiffness, bool):  # Format 2 has a switch there, which is gone.
                stiffness = resolution.stiffness
            resolution, values = Resolution.of([*fields, stiffness]), snapshot[:-1]
        for trainer in self.trainers.built.values():
            trainer.forget()
        self._hold(resolution)
        if all(contract.weights is not None for contract in self.contracts):
            self.trainer.use(self.contracts)
        self.trainer.restore(values)
        self._found = None

    def export_model(self) -> Any:
        return self.trainer.export_model()
