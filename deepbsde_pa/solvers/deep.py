"""The deep BSDE solver: either scheme, refined until its estimated error meets the accuracy."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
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
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.solvers.ladder import Ladder, base_rung
from deepbsde_pa.solvers.rungs import Rung, Trainers
from deepbsde_pa.solvers.trainer import Trainer
from deepbsde_pa.solvers.verdict import verdict, warnings


class DeepSolver(Solver):
    """Stands on one `Rung` at a time, whose trainer does the work. A fit may change `grid`."""

    name = "deep"
    handles_common_noise = True

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        if self.settings.shoots and problem.common_noise_dim:
            raise InputError('solver.scheme: shooting cannot handle a common noise; use "feedback"')
        self.trainers = Trainers(problem, self.settings, self.seed)
        self._ladder: Ladder | None = None
        rung = base_rung(self.trainers)
        if self._climbs_by_feedback:  # Once a fit has given up skipping, later ones do without.
            rung = rung.wider(rung.hidden)._replace(skips=self.trainers.may_skip)
        self._stand_on(rung)

    @property
    def trainer(self) -> Trainer:
        self.trainers.seed = self.seed
        return self.trainers[self.rung]

    @property
    def model(self) -> Any:
        """The nets that are being trained."""
        return self.trainer.model

    @property
    def second_order(self) -> bool:
        return not self.settings.shoots

    @property
    def _climbs_by_feedback(self) -> bool:
        return self.settings.estimate_errors and not self.settings.shoots

    def _stand_on(self, rung: Rung) -> None:
        self.rung = rung
        self.grid, self.noise = self.trainer.grid, self.trainer.noise

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        ladder = self._new_ladder(contracts, progress)
        if self.settings.estimate_errors:
            ladder.climb()
        else:
            ladder.train_once(ladder.base)
        self._stand_on(ladder.rung)
        self._ladder = ladder
        return verdict(ladder)

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        """One training: on the rung at which a climb starts, so that the next one starts warm."""
        ladder = self._new_ladder(contracts, progress)
        if self._climbs_by_feedback:
            ladder.train_roughly()
        else:
            ladder.train_once(ladder.base)
        self._stand_on(ladder.rung)

    @contextmanager
    def getting_ready(self, contracts: Contracts) -> Iterator[None]:
        ladder = Ladder(self.trainers, contracts, silent, self.rung.skips)
        rungs = ladder.next_rungs(ladder.coarse) if self._climbs_by_feedback else ()
        with ExitStack() as stack:
            for rung in dict.fromkeys(r for r in rungs if r != ladder.coarse):
                stack.enter_context(self.trainers[rung].compiling(contracts))
            yield

    def _new_ladder(self, contracts: Contracts, progress: Progress) -> Ladder:
        def watch(stage: str, done: int, total: int, note: str) -> None:
            self._stand_on(ladder.rung)  # A caller may look at the paths as they are trained.
            progress(stage, done, total, note)

        self.contracts, self._ladder, self.trainers.seed = contracts, None, self.seed
        ladder = Ladder(self.trainers, contracts, watch, self.rung.skips)
        return ladder

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.contracts, self._ladder = contracts, None
        self.trainer.refit(contracts, search, key)

    def simulate(self, noise: Noise) -> Paths:
        if len(noise.increments) != sum(self.grid.steps):
            raise InputError("noise: the solver has refined its grid; draw from solver.noise again")
        return self.trainer.simulate(noise)

    def fresh_batches(self, count: int | None = None) -> Iterator[Paths]:
        return self.trainer.fresh_batches(count)

    def report(self, training: Convergence) -> Result:
        ladder = self._ladder
        if ladder is None or not self.settings.estimate_errors:
            result = super().report(training)
        else:
            result = self._reported(training, ladder.estimate, ladder.bars)
            found: dict[str, Any] = {"refinements": ladder.record}
            if ladder.solutions[1:]:
                found["solutions"] = [{"y0": one.y0.tolist()} for one in ladder.solutions]
            diagnostics = {**result.diagnostics, **found}
            result = replace(result, diagnostics=diagnostics, warnings=tuple(warnings(ladder)))
        return replace(result, settings=self.settings.replace(compile=self.trainers.compiles))

    def snapshot(self) -> list[np.ndarray]:
        return [*self.trainer.snapshot(), np.array(json.dumps(self.rung))]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        rung, values = base_rung(self.trainers), snapshot  # One of format 1 names no rung.
        if snapshot[-1].dtype.kind == "U":
            shoots, steps, paths, hidden, *rest = json.loads(snapshot[-1].item())
            rung, values = Rung(shoots, tuple(steps), paths, tuple(hidden), *rest), snapshot[:-1]
        for trainer in self.trainers.built.values():
            trainer.forget()
        self._stand_on(rung)
        if all(contract.weights is not None for contract in self.contracts):
            self.trainer.use(self.contracts)
        self.trainer.restore(values)
        self._ladder = None

    def export_model(self) -> Any:
        return self.trainer.export_model()
