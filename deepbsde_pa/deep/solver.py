"""The deep BSDE solver: either scheme, refined until its estimated error meets the accuracy."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Result
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.deep.errors import ErrorEstimate
from deepbsde_pa.deep.refinement import (
    Refinement,
    Room,
    coarse_resolution,
    full_resolution,
    next_refinement,
)
from deepbsde_pa.deep.resolution import Resolution, Trainers
from deepbsde_pa.deep.restarts import Solutions, restart
from deepbsde_pa.deep.rounds import Rounds
from deepbsde_pa.deep.status import status, status_without_errors, warnings
from deepbsde_pa.deep.trainer import BRISK, Trainer
from deepbsde_pa.solvers.base import Solver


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
        self._found: tuple[ErrorEstimate, Solutions] | None = None
        base = self.trainers.base
        self._hold(full_resolution(base, base) if self.settings.estimate_errors else base)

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

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        if not self.settings.estimate_errors:
            return status_without_errors(self._train_once(contracts, progress))
        settings, trainers = self.settings, self.trainers
        rounds = self._rounds(contracts, coarse_resolution(trainers.base, trainers.free), progress)
        rounds.start(rounds.length or settings.max_steps)
        errors = ErrorEstimate(rounds)
        errors.settle()
        solutions = restart(rounds)
        if solutions.false:  # The solution that was settled may be one of them.
            errors.measure()
            errors.settle()
        errors.compare_with_finer()

        room = Room(trainers.free, settings.hidden, bool(self.problem.common_noise_dim))
        last: Refinement | None = Refinement("training", rounds.resolution)
        left = settings.refinements if rounds.length == settings.anneal_steps else 0
        while last and not (errors.failure or rounds.failure or solutions.true[1:]):
            if last := next_refinement(last, errors.shares(), settings.accuracy, left, room):
                errors.refine(last)
                left -= 1
        errors.finish()
        self._hold(rounds.resolution)
        self._found = errors, solutions
        return status(errors, solutions)

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        """On the grid on which a fit begins, so that the next one starts warm."""
        if not (self.settings.estimate_errors and self.second_order):
            self._train_once(contracts, progress)
            return
        coarse = coarse_resolution(self.trainers.base, self.trainers.free)
        rounds = self._rounds(contracts, coarse, progress)
        warm = rounds.trainer.is_warm
        rounds.start(rounds.length or self.settings.max_steps)
        if not warm:
            rounds.train(rounds.length, BRISK)
        self._hold(rounds.resolution)

    def _train_once(self, contracts: Contracts, progress: Progress) -> Rounds:
        """A solution at the sizes that the settings name, with no estimate of its error."""
        rounds, limit = (
            self._rounds(contracts, self.trainers.base, progress),
            self.settings.max_steps,
        )
        rounds.start(first := min(self.settings.anneal_steps, -(-limit // 2)))
        rounds.train(min(first, limit - first), BRISK)
        self._hold(rounds.resolution)
        return rounds

    def _rounds(self, contracts: Contracts, first: Resolution, progress: Progress) -> Rounds:
        def watch(stage: str, done: int, total: int, note: str) -> None:
            self._hold(rounds.resolution)  # A caller may look at the paths as they are trained.
            progress(stage, done, total, note)

        self.contracts, self._found, self.trainers.seed = contracts, None, self.seed
        first = first.with_stiffness(self.resolution.stiffness)  # As an earlier fit has found it.
        rounds = Rounds(self.trainers, contracts, first, watch)
        return rounds

    def _hold(self, resolution: Resolution) -> None:
        self.resolution = resolution
        self.grid, self.noise = self.trainer.grid, self.trainer.noise

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.contracts, self._found = contracts, None
        self.trainer.refit(contracts, search, key)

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
            errors, solutions = self._found
            result = self._reported(training, errors.estimate, errors.bars)
            found = {**result.diagnostics, "refinements": errors.record}
            if solutions.true[1:]:
                found["solutions"] = [{"y0": one.y0.tolist()} for one in solutions.true]
            result = replace(result, diagnostics=found, warnings=tuple(warnings(errors, solutions)))
        return replace(result, settings=self.settings.replace(compile=self.trainers.compiles))

    def snapshot(self) -> list[np.ndarray]:
        return [*self.trainer.snapshot(), np.array(json.dumps(self.resolution))]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        resolution, values = self.trainers.base, snapshot  # Format 1 names no resolution.
        if snapshot[-1].dtype.kind == "U":
            *fields, stiffness = (_hashable(v) for v in json.loads(snapshot[-1].item()))
            if isinstance(stiffness, bool):  # Format 2 has a switch there, which is gone.
                stiffness = resolution.stiffness
            resolution, values = Resolution._make([*fields, stiffness]), snapshot[:-1]
        for trainer in self.trainers.built.values():
            trainer.forget()
        self._hold(resolution)
        if all(contract.weights is not None for contract in self.contracts):
            self.trainer.use(self.contracts)
        self.trainer.restore(values)
        self._found = None

    def export_model(self) -> Any:
        return self.trainer.export_model()


def _hashable(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
