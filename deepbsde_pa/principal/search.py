"""Algorithm 1: the principal's search for the best contract."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Sampling, Stream, generator
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Result, Search
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.networks.compilation import meanwhile
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.gradient import Probe
from deepbsde_pa.principal.memory import Memory
from deepbsde_pa.principal.outer import OuterOptimizer
from deepbsde_pa.principal.space import FEW_KNOTS, Ball, Psi, choice_metric
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.solvers.limits import refuse_beyond_limit

_CENTRE_REFITS = 4  # The centre is every candidate's warm start, so it gets more training.
PROBE_REFITS = 2  # Each of the two solves behind a gradient.
_FULL_FIT_RANGE = 2.0  # Weights that have changed by this factor get a full solve again.
_FULL_FIT_STEP = 0.05  # So does a step of this share of an instrument's range.
_STRIDE = 2.0  # With gradients, the ball may grow to so many times its first size.


@dataclass
class SearchState:
    """All that passes from one round to the next, besides the nets."""

    u: np.ndarray
    radius: float
    last_step: np.ndarray
    round: int = 0
    small_steps: int = 0
    """How many rounds in a row have moved u by less than TOL."""
    fitted_total: float = -1.0
    """Σw at the latest full solve."""
    memory: Memory = field(default_factory=Memory)
    history: dict[str, list[float]] = field(default_factory=dict)


class SurrogateSearch:
    """Algorithm 1 on any solver. `run` repeats `_round`; the other methods are its lines.

    With a `probe`, a round learns the gradient at the ball's centre in place of samples. Unless
    `smooth`, there is none, and samples are uniform in the ball, as format 1's checkpoints expect.
    """

    def __init__(
        self, solver: Solver, settings: OptimizerSettings | None = None, smooth: bool = True
    ) -> None:
        self.solver, self.settings = solver, settings or OptimizerSettings()
        self._smooth = smooth and self.settings.conditioning
        self.choices = Choices(solver.problem)
        start, self.psi = self.choices.start, Psi(self.settings.psi, self.choices)
        spared = sum(max(count - FEW_KNOTS, 0) for count in self.choices.knot_counts)
        size = len(start) - spared * self._smooth
        wanted = self.settings.uses_gradients and smooth and solver.second_order
        self.probe = Probe.of(solver.problem, self.choices) if wanted else None
        usual = min(2 * size + 8, 4 * size + 2) if self._smooth else 2 * size + 8
        self.samples = self.settings.samples or (1 if self.probe else usual)
        rows, steps = self.samples * self.settings.memory, self.settings.surrogate_steps
        size = 64 * rows**2 + 24 * steps * self.settings.surrogate_batch
        refuse_beyond_limit(size, "samples, memory, surrogate_steps or surrogate_batch")
        self.outer = OuterOptimizer(self.psi, start, self.settings, solver.settings.compile)
        self.state = SearchState(self.psi.inverse(start), self.settings.radius, 0 * start)
        self._sampling: Sampling = "sobol" if self.settings.variance_reduction else "plain"

    def run(
        self, progress: Progress = silent, after_round: Callable[[], None] = lambda: None
    ) -> Result:
        """Searches until u stops moving, and returns the equilibrium under its weights."""
        settings, state = self.settings, self.state

        def goes_on() -> bool:
            return state.round < settings.rounds and state.small_steps < settings.patience

        while goes_on() and state.radius >= settings.radius:
            self._round(progress)
            after_round()
        # The ball has begun to shrink: time to compile the last solve, on the other core.
        with self.solver.getting_ready(self._terms(state.u)):
            while goes_on():
                self._round(progress)
                after_round()
            return self._finish(progress)

    def _round(self, progress: Progress) -> None:
        """Learns about the loss around u, fits the surrogate, and descends it."""
        settings, state = self.settings, self.state
        rng = generator(self.solver.seed, Stream.SEARCH, state.round)
        with self._compiling_the_outer_step(progress) as watch:
            loss, gradient = self._solve_at_centre(watch)
        ball = self._ball()
        wide = replace(ball, radius=max(ball.radius, settings.least_radius))
        if gradient is None:
            samples = wide.sample(rng, self.samples, mirrored=settings.variance_reduction)
            state.memory.store(np.asarray(self.psi(samples)), self._principal_losses(samples))
        else:
            state.memory.store(
                np.asarray(self.psi(state.u[None])), np.array([loss]), gradient[None]
            )
        self.outer.fit(state.memory.recall(settings.memory), wide, rng)
        state.u = self.outer.descend(ball)
        self._update_radius(ball)
        self._record(ball, loss, progress)

    @contextmanager
    def _compiling_the_outer_step(self, progress: Progress) -> Iterator[Progress]:
        """On the other core, which is free once the first equilibrium reports its training."""
        waiting = [] if self.state.round else [self.outer.rehearse]
        with ExitStack() as stack:

            def watch(stage: str, done: int, total: int, note: str) -> None:
                if done and waiting:
                    job = partial(waiting.pop(), self.samples, bool(self.probe))
                    stack.enter_context(meanwhile(job))
                progress(stage, done, total, note)

            yield watch

    def dump(self) -> tuple[dict[str, Any], dict[str, list[np.ndarray]]]:
        """The state between two rounds, as JSON values and arrays.

        Each round derives its random draws from the seed and its own number, so that is all the
        random state there is.
        """
        state = self.state
        plain = ("radius", "round", "small_steps", "fitted_total", "history")
        return {name: getattr(state, name) for name in plain}, {
            "position": [state.u, state.last_step],
            "weights": state.memory.weights,
            "losses": state.memory.losses,
            "gradients": state.memory.gradients,
            "solver": self.solver.snapshot(),
            "surrogate": self.outer.surrogate.get_weights(),
        }

    def load(self, values: Mapping[str, Any], arrays: Mapping[str, Sequence[np.ndarray]]) -> None:
        """Goes on from a `dump`."""
        u, last_step = arrays["position"]
        memory = Memory(*([*arrays.get(name, ())] for name in ("weights", "losses", "gradients")))
        self.state = SearchState(u=u, last_step=last_step, memory=memory, **values)
        self.samples = len(memory.losses[-1]) if memory.losses else self.samples
        self.solver.restore(arrays["solver"])
        self.outer.surrogate.set_weights(arrays["surrogate"])

    def _terms(self, u: np.ndarray) -> Contracts:
        if not np.isfinite(weights := np.asarray(self.psi(u))).all():
            raise DivergenceError("the search reached weights that are not finite")
        return self.choices.terms(weights)

    def _contracts(self, u: np.ndarray) -> Contracts:
        """As the inner solves take them."""
        return self.probe.with_room(self._terms(u)) if self.probe else self._terms(u)

    def _solve_at_centre(self, progress: Progress) -> tuple[float, np.ndarray | None]:
        """The equilibrium at the current u: the loss there, and with a probe its gradient, [n]."""
        solver, state, key = self.solver, self.state, (self.state.round, 0)
        contracts, vector = self._contracts(state.u), np.asarray(self.psi(state.u))
        fitted, total = state.fitted_total, float(vector[: self.choices.weights].sum())
        leapt = np.any(np.abs(state.last_step[self.choices.weights :]) > _FULL_FIT_STEP)
        if far := leapt or not fitted / _FULL_FIT_RANGE <= total <= fitted * _FULL_FIT_RANGE:
            solver.rough_fit(contracts, progress)
            state.fitted_total = total
        refits = PROBE_REFITS if self.probe else _CENTRE_REFITS
        longer = self.settings.replace(inner_steps=refits * self.settings.inner_steps)

        gradient = None
        if self.probe:
            gradient = self.probe.gradient(solver, vector, longer, key)
        elif not far:
            solver.refit(contracts, longer, key)
        return self._estimate(key), gradient

    def _ball(self) -> Ball:
        """B_ε(u), for a solver that stands at u."""
        solver, state, vector = self.solver, self.state, np.asarray(self.psi(self.state.u))
        if not self.settings.conditioning:
            return Ball(state.u, state.radius, np.eye(len(vector)), self.psi.limits)
        paths = solver.sample(generator(solver.seed, Stream.SEARCH, state.round, 0), "sobol")
        shares, narrowing = np.array(solver.problem.shares), state.radius / self.settings.radius
        metric = choice_metric(self.choices, vector, paths, shares, narrowing)
        ball = Ball.in_metric(state.u, state.radius, metric, self.psi)
        return ball if self._smooth else replace(ball, shading=None)

    def _principal_losses(self, samples: np.ndarray) -> np.ndarray:
        """Solves the agents' problem under each sample from a warm start, and scores it."""
        solver, common = self.solver, self.settings.common_noise
        centre, losses = solver.snapshot(), []
        for index, u in enumerate(samples):
            key = (self.state.round, 1 if common else 1 + index)
            solver.refit(self._contracts(u), self.settings, key)
            losses.append(self._estimate(key))
            if common:
                solver.restore(centre)
        return np.array(losses)

    def _estimate(self, key: tuple[int, int]) -> float:
        rng = generator(self.solver.seed, Stream.SEARCH, *key)
        if not np.isfinite(loss := self.solver.principal_loss(rng, self._sampling)):
            raise DivergenceError(f"the principal's loss is {loss} in round {key[0] + 1}")
        return loss

    def _update_radius(self, ball: Ball) -> None:
        settings, state = self.settings, self.state
        step, moved = state.u - ball.centre, ball.distance(state.u)
        onward = (ball.root @ step) @ (ball.root @ state.last_step) >= 0
        widest = settings.radius * (_STRIDE if self.probe else 1)
        if held_back := settings.adaptive_radius and onward and moved > 0.8 * ball.radius:
            state.radius = min(widest, state.radius / settings.radius_decay**0.5)
        else:
            state.radius *= settings.radius_decay
        # A wide ball smooths the loss and shifts its minimum, so resting there is not yet the end.
        close = not settings.least_radius or ball.radius <= settings.least_radius
        small = close and not held_back and moved < settings.tolerance
        state.small_steps = state.small_steps + 1 if small else 0
        state.last_step = step

    def _record(self, ball: Ball, loss: float, progress: Progress) -> None:
        state = self.state
        row = {"round": state.round, "loss": loss, "radius": ball.radius}
        row["step"] = ball.distance(state.u)
        row |= zip(self.choices.names, np.asarray(self.psi(ball.centre)).tolist(), strict=True)
        for name, value in row.items():
            state.history.setdefault(name, []).append(value)
        state.round += 1
        progress("search", state.round, self.settings.rounds, f"loss {loss:.5f}")

    def _finish(self, progress: Progress) -> Result:
        """Solves in full under the weights found, and adds them to the history as its last row."""
        state = self.state
        result = self.solver.solve(self._terms(state.u), progress)
        last: list[Any] = [
            state.round,
            result.principal_loss,
            state.radius,
            0.0,
            *np.asarray(self.psi(state.u)).tolist(),
        ]
        history = {k: [*v, new] for (k, v), new in zip(state.history.items(), last, strict=True)}
        if state.small_steps >= self.settings.patience:
            ending = Convergence(
                "converged", f"the {self.choices.noun} settled in {state.round} rounds", history
            )
        else:
            message = f"the {self.choices.noun} were still moving after rounds = {state.round}"
            ending = Convergence("not_converged", message, history)
        search = Search(
            ending,
            self.settings,
            inner_solves=state.round * (self.samples + 1),
            samples=self.choices.table(*state.memory.rows()),
            surrogate=self.outer.surrogate,
        )
        notes = self.probe.warnings(result) if self.probe else []
        return replace(result, search=search, warnings=(*result.warnings, *notes))
