"""Runs solvers from a cold start, times them, and records their errors as they train."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from deepbsde_pa import api
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.rec.market import Market
from deepbsde_pa.runtime import configure_tensorflow
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.studies.study import Row
from deepbsde_pa.workers import DIED, run_jobs

Key = TypeVar("Key")
Problem = FBSDE | Market | Callable[[], FBSDE]
NOT_APPLICABLE, DIVERGED, FAILED = "not_applicable", "diverged", "failed"
_RUNS_IN_A_PROCESS = 4  # Compiled code is never freed, and 16 large solves can abort a process.
_CURVE_SPACING = 1.1  # The ratio of the training steps at two points of a curve.


@dataclass(frozen=True)
class Run(ABC):
    """One solver on one problem. A study's subclass says what is measured.

    It can go to another process if `problem` and `solver` can.
    """

    problem: Problem
    solver: str | type[Solver]
    settings: SolverSettings
    seed: int

    def train(self, solver: Solver, progress: Progress) -> Any:
        """The work that is timed, along with building the solver."""
        return solver.fit(solver.problem.contracts, progress)

    def error(self, solver: Solver) -> float | None:
        """The solver's error as it stands, if this run has a curve."""
        return None

    @abstractmethod
    def figures(self, solver: Solver, trained: Any) -> Row:
        """The run's `status` and other figures, given what `train` returned."""

    def measure(self, progress: Progress = silent) -> Row:
        """Its `seconds`, `figures` and any `curve`; or else a `status` and a `message`."""
        kind = api.solver_class(self.solver) if isinstance(self.solver, str) else self.solver
        curve, last_step, solver = list[Row](), 0, None
        try:
            problem = built(self.problem)
        except InputError as error:
            return {"status": FAILED, "message": str(error)}
        origin = time.perf_counter()

        def add_point() -> None:
            """The clock stands still meanwhile."""
            nonlocal origin
            seconds = time.perf_counter() - origin
            if solver and (error := self.error(solver)) is not None:
                curve.append({"seconds": seconds, "error": error})
            origin = time.perf_counter() - seconds

        def watch(stage: str, done: int, total: int, note: str) -> None:
            nonlocal last_step
            progress(stage, done, total, note)
            if done > _CURVE_SPACING * last_step:
                last_step = done
                add_point()

        try:
            solver = api.make_solver(problem, kind, self.settings, self.seed)
            trained = self.train(solver, watch)
            add_point()
            row = {"seconds": time.perf_counter() - origin} | self.figures(solver, trained)
        except (DivergenceError, InputError) as error:
            refusal = FAILED if solver else NOT_APPLICABLE
            status = DIVERGED if isinstance(error, DivergenceError) else refusal
            row = {"seconds": time.perf_counter() - origin, "status": status, "message": str(error)}
        return row | ({"curve": curve} if curve else {})


def built(problem: Problem) -> FBSDE:
    return api.unpack(problem() if callable(problem) else problem)[2]


def measure_all(
    stage: str, runs: Mapping[Key, Run], workers: int, progress: Progress
) -> Iterator[tuple[Key, Row]]:
    """Yields each run's key and row as it ends. With no `workers`, they share this process."""
    jobs = {key: partial(_in_a_worker, run) for key, run in runs.items()}
    here = ((key, run.measure(progress)) for key, run in runs.items())
    if runs:
        progress(stage, 0, len(runs), "starting")
    with closing(run_jobs(jobs, workers, _RUNS_IN_A_PROCESS) if workers else here) as rows:
        for done, (key, row) in enumerate(rows, 1):
            row = row or {"status": FAILED, "message": DIED}
            yield key, row
            progress(stage, done, len(runs), row["status"])


def _in_a_worker(run: Run) -> Row:
    configure_tensorflow()
    return run.measure()
