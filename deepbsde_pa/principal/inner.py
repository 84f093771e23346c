"""The agents' problem as a search sees it: a choice goes in, and the principal's loss comes out."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Sampling, Stream, generator
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.local_loss import Samples
from deepbsde_pa.principal.neighbourhood import Neighbourhood
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver

LONG = 4
"""The nets at a centre are its samples' warm start, so they get so many times the training."""
_FAR = 2.0, 0.1  # A factor on the total weight, and a share of a bounded choice's range.
_SEARCHING = 0.7  # The share of a time limit for inner solves. The last solve has the rest.
_BATCHES_BY_VALUE = 8  # Where a path's cost jumps, common random numbers cancel little noise.

Key = tuple[int, ...]
"""Equal keys give equal random draws."""


class InnerSolves:
    """Every solve of a search goes through here, where it is counted and held to the clock."""

    def __init__(self, solver: Solver, settings: OptimizerSettings) -> None:
        self.solver, self.settings, self.choices = solver, settings, Choices(solver.problem)
        self.effort = 1
        """A factor on N_F."""
        self.count = 0
        self.fitted: np.ndarray | None = None
        """The choice of the latest `fit`."""

    def rng(self, key: Key) -> np.random.Generator:
        return generator(self.solver.seed, Stream.SEARCH, *key)

    def fit(self, choice: np.ndarray, progress: Progress = silent) -> None:
        """Trains the agents' nets in full. The first fit is made however late it is."""
        if self.fitted is not None:
            running_clock().require(share=_SEARCHING)
        self.fitted = choice
        if not self.solver.exact:
            self.count += 1
            self.solver.rough_fit(self.choices.terms(choice), progress)

    def pieces(
        self, choice: np.ndarray, key: Key, length: int = 1, sampling: Sampling = "sobol"
    ) -> np.ndarray:
        """(3.10) if each reservation constraint set φ₀, [pieces]. The loss is the largest.

        The nets first get `length` times N_F training steps, from where they are.
        """
        running_clock().require(share=_SEARCHING)
        self.count += 1
        steps = length * self.effort * self.settings.inner_steps
        settings = self.settings.replace(inner_steps=steps)
        self.solver.refit(self.choices.terms(choice), settings, key)
        rng, batches = self.rng(key), _BATCHES_BY_VALUE if self.solver.by_value else 1
        scores = [self.solver.principal_score(rng, sampling) for _ in range(batches)]
        if not np.isfinite(loss := np.mean([score.loss for score in scores])):
            raise DivergenceError(f"the principal's loss is {loss} under {choice}")
        return loss - np.mean([score.slacks for score in scores], axis=0)

    def move_to(self, choice: np.ndarray, key: Key, progress: Progress = silent) -> float:
        """Brings the nets to the equilibrium under `choice`, and returns the loss there."""
        if self._is_far(choice):
            self.fit(choice, progress)
        return float(self.pieces(choice, key, LONG).max())

    def neighbourhood(self, choice: np.ndarray, key: Key) -> Neighbourhood:
        """Of the choice that the nets were last moved to."""
        return Neighbourhood.of(self.choices, choice, self.solver.sample(self.rng(key), "sobol"))

    def compare(self, choices: np.ndarray, key: Key) -> Samples:
        """The losses of `choices`, [N_S, n], from the same nets and on common random numbers."""
        # A repeat would have the very same loss, and would pass for a sign that there is no noise.
        choices = choices[np.sort(np.unique(choices, axis=0, return_index=True)[1])]
        pieces = []
        for choice in choices:
            with self.trial():
                pieces.append(self.pieces(choice, key))
        return Samples(choices, np.array(pieces))

    @contextmanager
    def trial(self) -> Iterator[None]:
        """Afterwards the nets are as they were."""
        nets, fitted = self.solver.snapshot(), self.fitted
        try:
            yield
        finally:
            self.solver.restore(nets)
            self.fitted = fitted

    def solve(self, choice: np.ndarray, progress: Progress) -> Result:
        """The equilibrium that is reported: at full accuracy, unless time is up."""
        solver, clock, terms = self.solver, running_clock(), self.choices.terms(choice)
        if solver.exact or not clock.is_up:
            return solver.solve(terms, progress)
        solver.refit(terms, self.settings, (0,))
        message = f"{clock.cause} left no time to solve in full under these {self.choices.noun}"
        return solver.report(Convergence.of({Cause.OUT_OF_TIME: message}))

    def _is_far(self, choice: np.ndarray) -> bool:
        if self.fitted is None:
            return True
        count, (factor, share) = self.choices.weights, _FAR
        less, more = sorted([choice[:count].sum(), self.fitted[:count].sum()])
        moves = np.abs(choice - self.fitted)[count:] / self.choices.spans
        return bool(more > factor * less or np.any(moves > share))
