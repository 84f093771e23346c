"""The stages of one fit. Between any two it can be saved, and go on or end with a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from deepbsde_pa.core.clock import OutOfTimeError
from deepbsde_pa.deep.errors import ErrorEstimate
from deepbsde_pa.deep.refinement import (
    Refinement,
    Room,
    fine_resolution,
    full_resolution,
    next_refinement,
)
from deepbsde_pa.deep.resolution import Resolution
from deepbsde_pa.deep.restarts import Solutions, restart
from deepbsde_pa.deep.rounds import Rounds
from deepbsde_pa.solvers.base import Saved
from deepbsde_pa.verification.specialist import specialist_of

FIRST, SETTLING, RESTARTS = "first solution", "settling", "other starts"
STEPS, PATHS, REFINING = "finer time steps", "more paths", "refining"


class Fit:
    """Finds a first solution, looks for others, estimates its error, and refines it."""

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.settings, self.trainers = rounds, rounds.settings, rounds.trainers
        self.errors, self.solutions = ErrorEstimate(rounds), Solutions([], [])
        self.stage = FIRST
        self.refinement: Refinement | None = None
        """The one that is under way."""
        self.stopped = False
        """Whether time ran out."""
        self._refined, self._effort = 0, 0

    def run(self, saved: Saved | None, save: Callable[[Saved], None]) -> None:
        """From the start, or from a state that an earlier run gave to `save`."""
        if saved:
            self.rounds.progress("equilibrium", 0, 0, "resuming; compiling")
            self._load(*saved)
        try:
            while self._advance():
                save(saved := self._dump())
            self.errors.finish()
        except OutOfTimeError:
            self.stopped = True
            if saved:  # Nets in the middle of a round are worse than at its start.
                self._load(*saved)
            else:
                self.rounds.trainer.cut_short()
            self.errors.measure(self.errors.batches)
        if self.solutions.true:  # The reported one, as the result gives it.
            self.solutions.true[0] = self.errors.figures["y0"]

    def _advance(self) -> bool:
        """One stage, or one round of a stage that repeats. False if nothing is left to do."""
        rounds, errors = self.rounds, self.errors
        if self.stage == FIRST:
            rounds.start(rounds.length or self.settings.max_steps)
            errors.begin()
            self.stage = SETTLING
        elif self.stage == SETTLING:
            if errors.settle():
                self.stage = STEPS if self.solutions.false else RESTARTS
        elif self.stage == RESTARTS:
            self.solutions = restart(rounds)
            self.stage = SETTLING if self.solutions.false else STEPS
            if self.solutions.false:  # The solution that was settled may be one of them.
                errors.measure()
        elif self.stage == STEPS:
            self.stage = REFINING if errors.compare_steps() else PATHS
        elif self.stage == PATHS:
            errors.compare_paths()
            self.stage = REFINING
        else:
            return self._refine()
        return True

    def _refine(self) -> bool:
        rounds, errors, settings = self.rounds, self.errors, self.settings
        if errors.failure or rounds.failure or self.solutions.true[1:]:
            return False
        left = settings.refinements - self._refined if rounds.length == settings.anneal_steps else 0
        room = Room(
            self.trainers.free, settings.hidden, bool(self.trainers.problem.common_noise_dim)
        )
        last = Refinement("training", rounds.resolution, self._effort)
        self.refinement = next_refinement(
            last, errors.shares(), settings.accuracy, max(left, 0), room
        )
        if self.refinement and not self._refined:
            specialist = specialist_of(self.trainers.problem)
            if specialist.wrong_equations(rounds.trainer, errors.estimate.first):
                errors.failure = "the equations fail a check, so the solution was not refined"
                return False
        if self.refinement:
            errors.refine(self.refinement)
            self._refined, self._effort = self._refined + 1, self.refinement.effort
        return bool(self.refinement)

    def plan(self) -> list[tuple[Resolution, int]]:
        """The rounds that are expected, from the one under way, with their training steps."""
        now, length, trainers = self.rounds.resolution, self.rounds.length, self.trainers
        if self.stage == REFINING:
            return [(now, length * (self.refinement.rounds if self.refinement else 1))]
        full = full_resolution(fine_resolution(now, trainers.base, trainers.free), trainers.base)
        ahead = {FIRST: [now, now, full], SETTLING: [now, full], RESTARTS: [now, now, full]}
        return [(resolution, length) for resolution in ahead.get(self.stage, [now])]

    def _dump(self) -> Saved:
        values, arrays = self.rounds.dump()
        own = {"stage": self.stage, "refined": self._refined, "effort": self._effort}
        own |= {"accuracy": self.settings.accuracy, "confirmed": self.solutions.confirmed}
        found = {"true": self.solutions.true, "false": self.solutions.false}
        return {"rounds": values, "errors": self.errors.dump(), **own}, {**arrays, **found}

    def _load(self, values: Mapping[str, Any], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
        """A finer accuracy than the saved one gets all of `refinements` anew."""
        self.rounds.load(values["rounds"], arrays)
        self.errors.load(values["errors"], sized_for=values["accuracy"])
        self.solutions = Solutions([*arrays["true"]], [*arrays["false"]], values["confirmed"])
        self.stage, self._effort = values["stage"], values["effort"]
        self._refined = values["refined"] * (self.settings.accuracy >= values["accuracy"])
