"""What every search in rounds needs around its method: a state to resume from, and a record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Sampling, Stream, generator
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Result, Search
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.networks.surrogate import Surrogate
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.local_loss import LocalLoss
from deepbsde_pa.principal.metric import nearness
from deepbsde_pa.principal.regret import Regret
from deepbsde_pa.principal.space import Ball, Psi
from deepbsde_pa.solvers.base import Solver

_FULL_FIT_RANGE = 2.0  # Weights that have changed by this factor get a full solve again.
_FULL_FIT_STEP = 0.05  # So does a step of this share of an instrument's range.
CENTRE_REFITS = 4
"""The nets at u are the samples' warm start, so they get so many times the training."""
_RETRIES = 2
_SEARCHING = 0.7  # The share of a time limit for the rounds. The last solve has the rest.


@dataclass
class SearchState:
    """All that passes from one round to the next, besides the nets."""

    u: np.ndarray
    last_step: np.ndarray
    radius: float
    """ε"""
    weights: list[np.ndarray] = field(default_factory=list)
    """The memory buffer 𝔐 has an array for each round: of the contracts tried, [N_S, n], ..."""
    losses: list[np.ndarray] = field(default_factory=list)
    """... of their estimated losses, [N_S], ..."""
    slacks: list[np.ndarray] = field(default_factory=list)
    """... of the reservation constraints' slacks, [N_S, pieces], ..."""
    gradients: list[np.ndarray] = field(default_factory=list)
    """... and of the loss's gradients, [N_S, n], if the search estimates them."""
    round: int = 0
    small_steps: int = 0
    """How many rounds in a row have moved u by less than TOL."""
    fitted_total: float = -1.0
    """Σw at the latest full solve."""
    history: dict[str, list[float]] = field(default_factory=dict)
    shaded: bool = True
    """Whether a trust region favours smooth changes of the weights; see `metric.smoothness`."""
    retries: int = 0
    """How often u had settled, but the regret sent the search on."""


class RoundSearch(ABC):
    """Moves u, which stands for the weights ψ(u), by one step in each round."""

    method: ClassVar[str]
    sample_count: int
    """N_S: the contracts that a round solves, besides the one at u."""

    def __init__(self, solver: Solver, settings: OptimizerSettings | None = None) -> None:
        self.solver, self.settings = solver, settings or OptimizerSettings()
        self.choices = Choices(solver.problem)
        start, self.psi = self.choices.start, Psi(self.settings.psi, self.choices)
        self.state = SearchState(self.psi.inverse(start), 0 * start, self.settings.radius)
        self.surrogate = Surrogate(len(start), self.settings.surrogate_hidden)
        self.surrogate.set_frame(start, np.diag(1 / self.psi.units))
        self._regret: tuple[int, Regret] | None = None
        self.slacks = np.zeros(self.choices.pieces)
        """Of the reservation constraints at u, as last estimated."""

    @abstractmethod
    def run(self, progress: Progress = silent, save: Callable[[], None] = lambda: None) -> Result:
        """Searches, calls `save` after each round, and returns the equilibrium at the last u."""

    def rounds_left(self, save: Callable[[], None]) -> Iterator[int]:
        """Their numbers: until u has settled, or rounds or time have run out. Each is saved."""
        state, settings, clock = self.state, self.settings, running_clock()
        while state.round < settings.rounds:
            if state.round and clock.left(_SEARCHING) <= 0:
                return
            if state.small_steps >= settings.patience and not self._goes_on():
                return
            yield state.round
            clock.can_stop = True
            if state.fitted_total >= 0:  # Or else time ran out in the middle of its training.
                save()

    def _goes_on(self) -> bool:
        """Once u has settled: whether there is too much left to gain. If so, u goes after it."""
        state, settings = self.state, self.settings
        if state.retries >= _RETRIES or not settings.adaptive_radius:
            return False
        regret = self.regret()
        if regret.meets_accuracy(2 * regret.estimate()):  # The full solve may add to it.
            return False
        ball = Ball(regret.choice, settings.radius, regret.local.root, self.psi.limits)
        u = self.psi.inverse(ball.pulled_in(regret.better_choice()))
        if 2 * regret.rival_gain > regret.estimate():
            u = self.psi.inverse(regret.rival)
        state.u, state.last_step = u, u - state.u
        state.small_steps, state.radius = 0, max(settings.least_radius, state.radius)
        state.retries += 1
        return True

    def regret(self) -> Regret:
        """Of u, as of this round."""
        state, solver, key = self.state, self.solver, (self.state.round, 0)
        if self._regret is None or self._regret[0] != state.round:
            here, before = self.psi(state.u), solver.snapshot()
            longer = self.settings.replace(inner_steps=CENTRE_REFITS * self.settings.inner_steps)

            def loss_at(vector: np.ndarray) -> float:
                try:
                    solver.refit(self.as_solved(self.choices.terms(vector)), longer, key)
                    if vector is here:
                        self.slacks = self.estimate_slacks(key)
                    return self.estimate_loss(key)
                finally:
                    solver.restore(before)

            rng, shares = (
                generator(solver.seed, Stream.SEARCH, *key),
                np.array(solver.problem.shares),
            )
            root = nearness(self.choices, here, solver.sample(rng, "sobol"), shares)
            loss, accuracy = loss_at(here), solver.settings.accuracy
            regret = Regret(self.choices, self.local_loss(root, rng), loss, loss_at, accuracy)
            self._regret = state.round, regret
        return self._regret[1]

    def local_loss(self, root: np.ndarray, rng: np.random.Generator) -> LocalLoss:
        """The loss near u, in the coordinates that `root` gives."""
        rounds = [*zip(self.state.weights, self.pieces(), strict=True)]
        bounds = self.choices.low, self.choices.high
        return LocalLoss.from_samples(
            self.psi(self.state.u), root, rounds, rng, self.slacks, bounds
        )

    def pieces(self) -> list[np.ndarray]:
        """For each round, its losses if each reservation constraint set φ₀, [N_S, pieces]."""
        pairs = zip(self.state.losses, self.state.slacks, strict=True)
        return [losses[:, None] - slacks for losses, slacks in pairs]

    def dump(self) -> tuple[dict[str, Any], dict[str, list[np.ndarray]]]:
        """The state, as JSON values and arrays. Random draws derive from the round's number."""
        state = self.state
        plain = ("radius", "round", "small_steps", "fitted_total", "history", "retries")
        return {name: getattr(state, name) for name in plain}, {
            "position": [state.u, state.last_step],
            "weights": state.weights,
            "losses": state.losses,
            "slacks": state.slacks,
            "gradients": state.gradients,
            "solver": self.solver.snapshot(),
            "surrogate": self.surrogate.get_weights(),
        }

    def load(self, values: Mapping[str, Any], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
        """Goes on from a `dump`."""
        u, last_step = arrays["position"]
        memory: Any = {name: list(arrays[name]) for name in ("weights", "losses", "gradients")}
        unknown = [np.zeros((len(losses), self.choices.pieces)) for losses in memory["losses"]]
        memory["slacks"] = list(arrays.get("slacks", unknown))  # Earlier releases kept none.
        self.state = SearchState(u, last_step, **memory, **values)
        self.sample_count = len(self.state.losses[-1])
        self.solver.restore(arrays["solver"])
        self.surrogate.set_weights(arrays["surrogate"])

    def recall(self, part: list[np.ndarray]) -> np.ndarray:
        """The rows of one part of 𝔐, from the latest `memory` rounds, with the newest first."""
        return np.concatenate(part[::-1][: self.settings.memory])

    def contracts(self, u: np.ndarray) -> Contracts:
        if not np.isfinite(weights := self.psi(u)).all():
            raise DivergenceError("the search reached weights that are not finite")
        return self.choices.terms(weights)

    def as_solved(self, contracts: Contracts) -> Contracts:
        """The same contracts, in the form that the search's inner solves have."""
        return contracts

    def fit_if_far(self, contracts: Contracts, progress: Progress) -> bool:
        """Trains the agents' nets in full, if u is too far from where they last were so trained."""
        state, count = self.state, self.choices.weights
        fitted, total = state.fitted_total, float(self.psi(state.u)[:count].sum())
        leapt = bool(np.any(np.abs(state.last_step[count:]) > _FULL_FIT_STEP))
        if far := leapt or not fitted / _FULL_FIT_RANGE <= total <= fitted * _FULL_FIT_RANGE:
            self.solver.rough_fit(contracts, progress)
            state.fitted_total = -1.0 if running_clock().is_up else total
        return far

    def estimate_loss(self, key: Sequence[int]) -> float:
        """(3.10) for the solver's latest equilibrium. Equal keys give equal paths."""
        rng = generator(self.solver.seed, Stream.SEARCH, *key)
        if not np.isfinite(loss := self.solver.principal_loss(rng, self._sampling)):
            raise DivergenceError(f"the principal's loss is {loss} in round {self.state.round + 1}")
        return loss

    def estimate_slacks(self, key: Sequence[int]) -> np.ndarray:
        """Of the reservation constraints, on the paths of `estimate_loss`, [pieces]."""
        rng = generator(self.solver.seed, Stream.SEARCH, *key)
        return self.choices.slacks(self.solver, rng, self._sampling)

    @property
    def _sampling(self) -> Sampling:
        return "sobol" if self.settings.variance_reduction else "plain"

    def end_round(self, ball: Ball, loss: float, small_step: bool, progress: Progress) -> None:
        """Records a round that went from the ball's centre, whose loss is given, to u."""
        state = self.state
        for name, value in self._row(ball.centre, loss, ball.radius, ball.distance(state.u)):
            state.history.setdefault(name, []).append(value)
        state.last_step = state.u - ball.centre
        state.small_steps = state.small_steps + 1 if small_step else 0
        state.round += 1
        progress("search", state.round, self.settings.rounds, f"loss {loss:.5f}")

    def finish(self, progress: Progress) -> Result:
        """Solves in full under the weights found, and adds them to the history as its last row."""
        state, noun = self.state, self.choices.noun
        solver, clock = self.solver, running_clock()
        late = state.round < self.settings.rounds and state.small_steps < self.settings.patience
        if regret := None if late or clock.is_up else self.regret():
            regret.find_idle_choices()
            state.u = self.psi.inverse(regret.choice) if regret.idle else state.u
        if clock.is_up and not solver.exact:
            solver.refit(self.contracts(state.u), self.settings, (state.round, 0))
            message = f"{clock.cause} left no time to solve in full under these {noun}"
            result = solver.report(Convergence("not_converged", message))
        else:
            result = solver.solve(self.contracts(state.u), progress)
        last = self._row(state.u, result.principal_loss, state.radius, 0.0)
        history = {name: [*state.history[name], value] for name, value in last}
        if regret is None:
            message = (
                f"{clock.cause} stopped the search after round {state.round}; give it more time"
            )
        elif state.small_steps >= self.settings.patience:
            message = f"the {noun} settled in {state.round} rounds"
        else:
            message = f"the {noun} were still moving after rounds = {state.round}"
        ending = Convergence("not_converged", message, history)
        if regret:
            result, ending = regret.judged(result, ending)
        rounds = [number + 1 for number, losses in enumerate(state.losses) for _ in losses]
        tried = self.choices.table(rounds, np.hstack(state.losses), np.vstack(state.weights))
        solves = state.round * (self.sample_count + 1)
        search = Search(ending, self.settings, solves, tried, self.surrogate, self.method)
        return replace(result, search=search)

    def _row(self, u: np.ndarray, loss: Any, radius: float, step: float) -> list[tuple[str, Any]]:
        own = {"round": self.state.round, "loss": loss, "radius": radius, "step": step}
        return [*own.items(), *zip(self.choices.names, self.psi(u).tolist(), strict=True)]
