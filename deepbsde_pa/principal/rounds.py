"""What a search in rounds needs around its method: a state to resume from, and a record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from deepbsde_pa.core.clock import OutOfTimeError, running_clock
from deepbsde_pa.core.limits import refuse_beyond_limit
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence, Saved, Search
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.networks.surrogate import Surrogate, SurrogateTrainer
from deepbsde_pa.principal.assessment import Assessment
from deepbsde_pa.principal.inner import InnerSolves
from deepbsde_pa.principal.local_loss import Samples
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver


@dataclass
class SearchState:
    """All that passes from one round to the next, besides the nets and the samples."""

    radius: float
    """ε"""
    round: int = 0
    settled: bool = False
    history: dict[str, list[float]] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    """What else a method keeps, as JSON values."""


class RoundSearch(ABC):
    """Moves `choice` by one step in each round. `surrogate` is the Keras model 𝓛_P^Υ."""

    method: ClassVar[str]
    usual_radius: ClassVar[float]
    is_assessed = True
    """If not, it returns its last choice as it is, and has converged if its steps have settled."""

    def __init__(self, solver: Solver, settings: OptimizerSettings | None = None) -> None:
        self.solver, self.settings = solver, settings or OptimizerSettings()
        self.inner = InnerSolves(solver, settings := self.settings)
        self.choices, self.choice = self.inner.choices, self.inner.choices.start
        size = 16 * (len(self.choice) + 1) * settings.surrogate_steps * settings.surrogate_batch
        size += 128 * (settings.samples or 0) ** 2
        refuse_beyond_limit(size, "samples, surrogate_steps or surrogate_batch")
        self.first_radius = settings.radius or self.usual_radius
        self.state = SearchState(self.first_radius)
        self.memory: list[Samples] = []
        """The buffer 𝔐, by round."""
        self.surrogate = Surrogate(len(self.choice), settings.surrogate_hidden)
        self.trainer = SurrogateTrainer(self.surrogate, settings.surrogate_steps)

    @abstractmethod
    def one_round(self, progress: Progress) -> None:
        """Moves `choice`, and calls `end_round`."""

    def run(self, progress: Progress = silent, save: Callable[[], None] = lambda: None) -> Result:
        """Searches, calls `save` after each round, and returns the equilibrium that it ends at."""
        if self.inner.fitted is None:
            self.inner.fit(self.choice, progress)
        try:
            while True:
                while self.state.round < self.settings.rounds and not self.state.settled:  # 5, 31
                    self.one_round(progress)
                    save()
                assessment = self.assess() if self.is_assessed else None
                if assessment or not self.is_assessed:
                    break
        except OutOfTimeError:
            return self._cut_short(progress)
        how = (
            "settled in {} rounds" if self.state.settled else "were still moving after rounds = {}"
        )
        stop = f"the {self.choices.noun} {how.format(self.state.round)}"
        if assessment:
            result, ending = assessment.conclude(stop, progress)
            return self._with_search(result, ending, assessment.choice)
        ending = Convergence.of({Cause.UNSETTLED: None if self.state.settled else stop}, stop)
        return self._with_search(self.inner.solve(self.choice, progress), ending, self.choice)

    def assess(self) -> Assessment | None:
        """Of the choice at which the rounds have ended. None if the search goes on after all."""
        return Assessment(self.inner, self.choice, (self.state.round, 2))

    def end_round(self, choice: np.ndarray, loss: float, step: float, progress: Progress) -> None:
        """Records the `loss` at the round's centre, and moves on by a `step` to `choice`."""
        self.state.history = self._history_with(self.choice, loss, step)
        self.choice, self.state.round = choice, self.state.round + 1
        progress("search", self.state.round, self.settings.rounds, f"loss {loss:.5f}")

    def recall(self, rounds: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The choices, [rows, n], and the losses, [rows], of 𝔐's latest `rounds`, or of all."""
        latest = self.memory[-rounds:]
        return np.vstack([one.choices for one in latest]), np.hstack([one.losses for one in latest])

    def fit_surrogate(self, choices: np.ndarray, losses: np.ndarray) -> None:
        """N_A steps on Υ, each on N_B of these `choices`, [rows, n], and `losses`, [rows]."""
        shape = self.settings.surrogate_steps, self.settings.surrogate_batch
        rows = self.inner.rng((self.state.round, 3)).integers(len(losses), size=shape)  # 20
        self.trainer.fit(choices[rows], losses[rows])  # 19 to 23

    def dump(self) -> Saved:
        """The state, as JSON values and arrays. Random draws derive from the round's number."""
        assert self.inner.fitted is not None
        return vars(self.state) | {"inner_solves": self.inner.count}, {
            "choice": [self.choice],
            "fitted": [self.inner.fitted],
            "samples": [one.choices for one in self.memory],
            "pieces": [one.pieces for one in self.memory],
            "solver": self.solver.snapshot(),
            "surrogate": self.surrogate.get_weights(),
        }

    def load(self, values: Mapping[str, Any], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
        """Goes on from a `dump`. Nets and samples that it lacks are made again."""
        own = dict(values)
        self.inner.count, self.choice = own.pop("inner_solves"), arrays["choice"][0]
        self.state = SearchState(**own)
        if "solver" in arrays:
            self.memory = [*map(Samples, arrays["samples"], arrays["pieces"])]
            self.inner.fitted = arrays["fitted"][0]
            self.solver.restore(arrays["solver"])
            self.surrogate.set_weights(arrays["surrogate"])

    def _cut_short(self, progress: Progress) -> Result:
        cause, losses = running_clock().cause, self.state.history.get("loss", [0.0])
        choice = self.choices.start if losses[-1] > losses[0] else self.choice
        stop = f"{cause} stopped the search after round {self.state.round}; give it more time"
        ending = Convergence.of({Cause.OUT_OF_TIME: stop})
        return self._with_search(self.inner.solve(choice, progress), ending, choice)

    def _with_search(self, result: Result, ending: Convergence, choice: np.ndarray) -> Result:
        """The `result` under the final `choice`, which becomes the history's last row."""
        ending = replace(ending, history=self._history_with(choice, result.principal_loss, 0.0))
        rows = [
            (number, loss, sample)
            for number, one in enumerate(self.memory, start=1)
            for loss, sample in zip(one.losses, one.choices, strict=True)
        ]
        tried = self.choices.table(*zip(*rows, strict=True)) if rows else {}
        surrogate = self.surrogate if self.surrogate.is_fitted else None
        search = Search(ending, self.settings, self.inner.count, tried, surrogate, self.method)
        return replace(result, search=search)

    def _history_with(self, choice: np.ndarray, loss: Any, step: float) -> dict[str, list[float]]:
        state = self.state
        row = {"round": state.round, "loss": loss, "radius": state.radius, "step": step}
        row |= dict(zip(self.choices.names, choice.tolist(), strict=True))
        return {name: [*state.history.get(name, ()), value] for name, value in row.items()}
