"""The stages of one fit. Between any two it can be saved, and go on or end with a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import Any

import numpy as np

from deepbsde_pa.core.clock import OutOfTimeError
from deepbsde_pa.core.result import Saved
from deepbsde_pa.core.settings import USUAL_ACCURACY, SolverSettings
from deepbsde_pa.solvers.deep.errors import ErrorEstimate
from deepbsde_pa.solvers.deep.restarts import Solutions, restart
from deepbsde_pa.solvers.deep.rounds import Rounds
from deepbsde_pa.verification.hooks import hooks_of

_BUDGET = 10  # Times the work up to the first estimate, for a whole fit with default settings.
_STARTING = 3e7  # The work that takes about as long as importing and compiling do.


class Stage(StrEnum):
    FIRST = "first solution"
    SETTLING = "settling"
    RESTARTS = "other starts"
    STEPS = "finer time steps"
    REFINING = "refining"


class Fit:
    """Finds a first solution, looks for others, estimates its error, and refines it."""

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.settings, self.trainers = rounds, rounds.settings, rounds.trainers
        self.errors, self.solutions = ErrorEstimate(rounds), Solutions([], [])
        self.stage, self._refined, self._first_work = Stage.FIRST, 0, 0
        self.stopped = False
        """Whether time ran out."""
        self._mismatches: dict[int, str | None] = {}

    def run(self, saved: Saved | None, save: Callable[[Saved], None]) -> None:
        """From the start, or from a state that an earlier run gave to `save`.

        Of a state without nets, only the history goes on.
        """
        if saved and "solver" not in saved[1]:
            self.rounds.history, saved = saved[0]["rounds"]["history"], None
        if saved:
            self.rounds.progress("equilibrium", 0, 0, "resuming; compiling")
            self._load(*saved)
        try:
            is_finished = False  # All batches may show that it must go on after all.
            while (went_on := self._advance()) or not is_finished:
                if is_finished := not went_on:
                    self.errors.finish()
                else:
                    save(saved := self._dump())
        except OutOfTimeError:
            self.stopped = True
            if saved:  # Nets in the middle of a round are worse than at its start.
                self._load(*saved)
            self.errors.measure(self.errors.batches)
        if self.solutions.true:  # The reported one, as the result gives it.
            self.solutions.true[0] = self.errors.figures["y0"]

    def _advance(self) -> bool:
        """One stage, or one round of a stage that repeats. False if nothing is left to do."""
        rounds, errors = self.rounds, self.errors
        match self.stage:
            case Stage.FIRST:
                rounds.start(self.trainers.first(), rounds.length or self.settings.max_steps)
                errors.measure()
                self.stage = Stage.SETTLING
            case Stage.SETTLING:
                if errors.settle():
                    self.stage = Stage.STEPS if self.solutions.false else Stage.RESTARTS
            case Stage.RESTARTS:
                self.solutions = restart(rounds)
                self.stage = Stage.SETTLING if self.solutions.false else Stage.STEPS
                if self.solutions.false:  # The solution that was settled may be one of them.
                    errors.measure()
            case Stage.STEPS:
                errors.compare()
                self.stage, self._first_work = Stage.REFINING, rounds.work
            case Stage.REFINING:
                return self._refine()
        return True

    def _refine(self) -> bool:
        rounds, errors = self.rounds, self.errors
        if errors.failure or rounds.failure or rounds.is_short or self.solutions.true[1:]:
            return False
        left = self.doublings_left()
        if not (
            part := errors.next_part(left) or ("training" if left and self._stalls() else None)
        ):
            return False
        hooks = hooks_of(self.trainers.problem)
        if not self._refined and hooks.wrong_equations(rounds.trainer, errors.estimate.first):
            errors.failure = "the equations fail a check, so the solution was not refined"
            return False
        errors.refine(part)
        self._refined += 1
        return True

    def doublings_left(self) -> int:
        """As many as `refinements` and the budget allow. Each costs twice the one before."""
        settings, rounds = self.settings, self.rounds
        more = 2.0 ** max(settings.refinements - SolverSettings().refinements, 0)
        more *= max(USUAL_ACCURACY / settings.accuracy, 1) ** 2
        spare = more * _BUDGET * (self._first_work + _STARTING) - rounds.work
        affordable = np.log2(
            1 + max(spare, 0) / (2 * rounds.step_work * max(self.errors.length, 1))
        )
        return max(min(settings.refinements - self._refined, int(affordable)), 0)

    def _stalls(self) -> bool:
        """Whether a systematic mismatch alone is left, which more training may yet remove."""
        accurate = self.errors.share()[0] <= self.settings.accuracy
        untried = self.errors.effort < 2  # Longer rounds, and then more paths and wider nets.
        return bool(accurate and untried and self.mismatch())

    def mismatch(self) -> str | None:
        """`Fitted.stalled`, measured once for each solution."""
        if (trained := self.errors.record[-1]["trained"]) not in self._mismatches:
            self._mismatches[trained] = self.rounds.trainer.stalled()
        return self._mismatches[trained]

    def _dump(self) -> Saved:
        values, arrays = self.rounds.dump()
        own = {"stage": self.stage, "refined": self._refined, "first work": self._first_work}
        own |= {"accuracy": self.settings.accuracy, "confirmed": self.solutions.confirmed}
        found = {"true": [*self.solutions.true], "false": self.solutions.false}
        return {"rounds": values, "errors": self.errors.dump(), **own}, {**arrays, **found}

    def _load(self, values: Mapping[str, Any], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
        """A finer accuracy than the saved one gets all of `refinements` anew."""
        self.rounds.load(values["rounds"], arrays)
        self.errors.load(values["errors"], sized_for=values["accuracy"])
        self.solutions = Solutions([*arrays["true"]], [*arrays["false"]], values["confirmed"])
        self.stage, self._first_work = Stage(values["stage"]), values["first work"]
        self._refined = values["refined"] * (self.settings.accuracy >= values["accuracy"])
