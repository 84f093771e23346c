"""Runs solvers from a cold start, times them, and records their errors as they train."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from deepbsde_pa import api
from deepbsde_pa.core.clock import Clock, timed
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.rec.market import Market
from deepbsde_pa.runtime import configure_tensorflow, load_keras
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.studies.study import Row
from deepbsde_pa.workers import DIED, run_jobs

Key = TypeVar("Key")
Problem = FBSDE | Market | Callable[[], FBSDE]
NOT_APPLICABLE, DIVERGED, FAILED = "not_applicable", "diverged", "failed"
_RUNS_IN_A_PROCESS = 4  # Compiled code is never freed, and 16 large solves can abort a process.
_CURVE_SPACING = 0.15  # The least time between two points of a curve, over its length so far.


class Stopwatch:
    """Times a run. Its `clock`, and so its time limit, leaves out compiling and measuring."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self._origin, self._excused = clock, _now(), 0.0

    def times(self) -> Row:
        """`seconds` on the wall; and those of the processor, for compiling and for all else."""
        (wall, own), compiling = (_now() - self._origin).tolist(), self.clock.compiling[1]
        return {"seconds": wall, "cpu_seconds": own - compiling, "compile_seconds": compiling}

    @contextmanager
    def stopped(self) -> Iterator[None]:
        clock, before, compiling = self.clock, _now(), self.clock.compiling
        yield
        self._origin += (pause := _now() - before)
        clock.started += pause[0] + compiling[0] - self._excused
        clock.compiling, clock.longest_pause, self._excused = compiling, 0.0, compiling[0]


def _now() -> np.ndarray:
    return np.array([time.monotonic(), time.process_time()])


@dataclass(frozen=True)
class Run(ABC):
    """One solver on one problem. A study's subclass says what is measured.

    It can go to another process if `problem` and `solver` can.
    """

    problem: Problem
    solver: str | type
    settings: SolverSettings
    seed: int
    parts: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    """Any `network` and `training_optimizer`."""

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
        """Its times, `figures` and any `curve`; or else a `status` and a `message`."""
        curve, solver, steps = list[Row](), None, 0
        try:
            problem = built(self.problem)
        except InputError as error:
            return {"status": FAILED, "message": str(error)}
        if self.solver != "grid":
            load_keras()

        def add_point(wanted: bool) -> None:
            times = watch.times()
            with watch.stopped():
                if wanted and solver and (error := self.error(solver)) is not None:
                    curve.append(times | {"error": error})

        def follow(stage: str, done: int, total: int, note: str) -> None:
            nonlocal steps
            progress(stage, done, total, note)
            times = [point["cpu_seconds"] for point in curve] or [0.0]
            due = times[-1] + _CURVE_SPACING * (times[-1] - times[0])
            # Work that counts no steps, such as a restart, is not on the answer.
            add_point(done not in (0, steps) and watch.times()["cpu_seconds"] > due)
            steps = done

        with timed(self.settings.time_limit) as clock:
            watch = Stopwatch(clock)
            try:
                solver = api.make_solver(
                    problem, self.solver, self.settings, self.seed, **self.parts
                )
                trained = self.train(solver, follow)
                add_point(True)
                row = watch.times() | self.figures(solver, trained)
            except (DivergenceError, InputError) as error:
                refusal = FAILED if solver else NOT_APPLICABLE
                status = DIVERGED if isinstance(error, DivergenceError) else refusal
                row = watch.times() | {"status": status, "message": str(error)}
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
