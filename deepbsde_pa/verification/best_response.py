"""A lower bound on exploitability for any game: one agent learns to deviate from the crowd."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from scipy.linalg import block_diag

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.networks.periods import Periods
from deepbsde_pa.networks.preferences import discounted
from deepbsde_pa.networks.scales import Magnitudes, scales_of
from deepbsde_pa.networks.scan import scan
from deepbsde_pa.networks.scenarios import coefficients
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.networks.subnets import Subnets, time_basis
from deepbsde_pa.verification.coverage import MAX_TILT
from deepbsde_pa.verification.solution import Solution

_TRAINING_BATCHES, _TEST_BATCHES, _PROBES = 16, 16, 3
_LEARNING_RATE, _HIDDEN = 0.005, (16, 16)
_SLIPS = (-1.0, 0.5, 2.0)
"""Factors on a component of Y to start from. A control that a wrong sign clips has no gradient."""


class Crowd(NamedTuple):
    """A batch of the equilibrium, in the shapes of `Paths` and `Noise`."""

    x: Tensor
    y: Tensor
    z: Tensor
    increments: Tensor
    weights: Tensor
    """What each path counts for, [K, N]: see `risk_weights`."""


class Deviator:
    """Has the noise of an agent in the crowd, but acts as if Y were factors · Y + net(t, X, Y).

    The crowd's laws ignore it. The net starts at zero, the equilibrium strategy, and is trained
    on the agent's own cost. The terminal condition plays no part, so the check is independent of
    the loss that the solver minimised. A planner moves all agents in this way, and the laws too.
    """

    def __init__(self, solver: Solution, like: Paths) -> None:
        problem, settings, self.grid = solver.problem, solver.settings, solver.grid
        self.f = coefficients(problem, self.grid, settings.dtype, solver.noise.scenarios)
        self.contracts = penalties(solver.contracts, self.grid, settings.dtype)
        alike = Structure.of(problem, settings.dtype).alike if problem.deadlines else ()
        self.periods = Periods(self.grid, alike)
        dx, dy, count = problem.state_dim, problem.adjoint_dim, len(problem.shares)
        # A net at each of a few times in each period, between which the weights are interpolated.
        self._basis = block_diag(*(time_basis(steps, "spline") for steps in self.grid.steps))
        self.nets = Subnets(
            (dx + dy, *_HIDDEN, dy), self._basis.shape[1], count, dtype=settings.dtype
        )
        self.nets.initialize(generator(solver.seed, Stream.CHECKS))
        unit = Magnitudes.of(like).y_unit()
        scales = [scales_of(like, period, unit) for period in self.grid.periods]
        spreads = np.array([own.spread for own in scales])[self.grid.step_periods()]
        self._scales = np.concatenate([own.centre for own in scales]), spreads
        self._unit = unit.astype(settings.dtype)
        self._variables = self.nets.trainable_variables
        self._optimizer = keras.optimizers.Adam(beta_2=0.99, epsilon=1e-20)
        self._optimizer.build(self._variables)
        self.improve = Compiled(self._improve, settings.compile)

    def _improve(self, crowd: Crowd, rate: Tensor, factors: Tensor) -> Tensor:
        """One Adam step; returns the mean gain before it, [K]. `factors` is [adjoint_dim, K, 1]."""
        with tf.GradientTape() as tape:
            extra = self._extra_cost(crowd, factors)
            if self.f.preferences.is_averse:  # In utility, and back in money to first order.
                gamma = tf.constant(self.f.preferences.gamma, self.f.dtype)
                utility = tf.math.divide_no_nan(tf.math.expm1(gamma * extra), gamma)
                extra = crowd.weights * tf.where(gamma > 0, utility, extra)
            extra = tf.reduce_mean(extra, axis=-1)
            total = extra * (self.f.problem.shares if self.f.problem.cooperative else 1.0)
        self._optimizer.learning_rate = rate
        self._optimizer.apply(tape.gradient(total, self._variables), self._variables)
        return -extra

    def gains(self, crowds: Iterable[Crowd], factors: np.ndarray) -> np.ndarray:
        """[B, K]. A step at rate zero changes no weight, and saves compiling a second function."""
        arguments = tf.constant(0.0), tf.constant(factors, self.f.dtype)
        return np.array([self.improve(crowd, *arguments) for crowd in crowds], float)

    def best_factors(self, crowds: Sequence[Crowd]) -> np.ndarray:
        """Tries `_SLIPS` on each component in turn, and keeps what gains in all `crowds`."""
        problem, fresh = self.f.problem, [v.numpy() for v in self._optimizer.variables]
        best, most = np.ones((problem.adjoint_dim, len(problem.shares), 1)), np.zeros(1)
        for component, slip in product(range(problem.adjoint_dim), _SLIPS):
            tried = best.copy()
            tried[component] = slip
            found = self.gains(crowds, tried)
            found = found @ np.array(problem.shares)[:, None] if problem.cooperative else found
            saves = np.atleast_1d((found > most).all(axis=0))
            best, most = np.where(saves[:, None], tried, best), np.where(saves, found, most)
        self._optimizer.set_weights(fresh)
        return best

    def _extra_cost(self, crowd: Crowd, factors: Tensor) -> Tensor:
        """Each deviator's whole cost, less that of its twin in the crowd, [K, N].

        Only the offset between their states is simulated. So without a deviation they stay
        together, whatever scheme made the crowd's paths.
        """
        grid, starts = self.grid, self.grid.step_nodes()
        x, y, z = (tf.gather(field, starts) for field in crowd[:3])
        columns = grid.times()[starts], grid.step_widths(), *self._scales
        t, dt, centre, spread = (tf.constant(column, self.f.dtype) for column in columns)
        discounts = self.f.preferences.discount(grid.times())[:, None, None, None]
        present, periods = crowd.y * discounts, grid.step_periods()
        dy = tf.gather(present, starts + 1) - tf.gather(present, starts)
        rows = (
            periods,
            self.periods.deadlines(),
            (t, dt, x, y, z),
            centre,
            spread,
            dy,
            crowd.increments,
        )
        basis = tf.constant(self._basis, self.f.dtype)
        weights = [tf.tensordot(basis, stack, 1) for stack in self.nets.by_step()]
        start = tf.zeros_like(x[0]), tf.zeros_like(x[0, 0])
        offset, extra = scan(partial(self._step, crowd, factors), start, weights, rows)
        own, twin = self._ends(crowd, grid.periods[-1], offset)
        return extra + self._final_cost(own) - self._final_cost(twin)

    def _step(
        self, crowd: Crowd, factors: Tensor, carry: Any, weights: list[Tensor], data: Any
    ) -> tuple[Tensor, Tensor]:
        (offset, extra), (period, deadline, node, centre, spread, dy, dw) = carry, data
        (x, y), contract = node[2:4], self.periods.contract(self.contracts, period)
        seen = (tf.concat([x + offset, y], axis=0) - centre) / spread
        shift = self._unit * self.nets.apply(weights, seen) + (factors - 1) * y

        def differences(period: int) -> list[Tensor]:
            states = self._states(period, contract, offset, shift, node)
            own, twin = (self.f.each(self._terms, s, dw) for s in states)
            return [ours - theirs for ours, theirs in zip(own, twin, strict=True)]

        push, kick, cost = self.periods.during(period, differences)
        # Costs are summed from the left, so a push is free during its own step. Without the last
        # term, which charges for that, long steps would pass for a gain.
        offset, extra = offset + push + kick, extra + cost - tf.reduce_sum(push * dy, axis=0) / 2

        def jump(period: int) -> tuple[Tensor, Tensor]:
            own, twin = self._ends(crowd, period, offset)
            paid = self._final_cost(own) - self._final_cost(twin)
            return self.f.x_after(own) - self.f.x_after(twin), extra + paid

        return self.periods.after(deadline, jump, otherwise=(offset, extra))

    def _terms(self, s: State, dw: Tensor) -> list[Tensor]:
        """What a step adds to X by its drift and by its noise, and to the cost."""
        f = self.f.one
        cost = discounted(f, s, f.net_running_cost(s))
        return [f.drift(s) * s.dt, f.diffusion(s, dw), cost * s.dt]

    def _final_cost(self, s: State) -> Tensor:
        return discounted(self.f, s, self.f.net_final_cost(s))

    def _ends(self, crowd: Crowd, period: int, offset: Tensor) -> tuple[State, State]:
        """`_states` at the last node of a period."""
        last = self.grid.last_nodes()[period]
        node = [*(column[-1] for column in self.f.clock(period)), *(v[last] for v in crowd[:3])]
        return self._states(period, self.contracts[period], offset, 0.0, node)

    def _states(
        self, period: int, contract: Penalty, offset: Tensor, shift: Tensor, node: Any
    ) -> tuple[State, State]:
        """The deviator's and its twin's."""
        t, dt, x, y, z = node
        own = self.f.state(t, x + offset, y + shift, z, period, contract, (x, y), dt)
        return own, replace(self.f.state(t, x, y, z, period, contract, dt=dt), memo=own.memo)


def risk_weights(paths: Paths, increments: np.ndarray) -> np.ndarray:
    """exp(γ · cost) over its mean given X₀, [K, N]; NaN if a few paths would hold nearly all of it.

    With these weights, a mean change in the cost is that of its certainty equivalent.
    """
    if paths.risk_drift is None:
        return np.ones(paths.agent_cost.shape)
    theta = paths.risk_drift[paths.grid.step_nodes()].astype(float)  # [M, noises, K, N]
    variance = np.tensordot(paths.grid.step_widths(), np.sum(theta**2, axis=1), 1)
    if variance.mean(axis=-1).max() > MAX_TILT:
        return np.full(variance.shape, np.nan)
    return np.exp(np.sum(theta * increments, axis=(0, 1)) - variance / 2)


def learned_gains(solver: Solution, progress: Progress) -> np.ndarray:
    """What the trained deviator saves on batches that it has not seen, [B, K]."""
    settings, rng = solver.settings, generator(solver.seed, Stream.CHECKS, 1)
    agents = solver.noise.pairs(settings.paths, among=settings.evaluation_paths)

    def draw() -> tuple[Paths, Crowd]:
        noise = solver.noise.draw(rng, settings.evaluation_paths, "sobol")
        paths = solver.simulate(noise)
        fields = paths.x, paths.y, paths.z, noise.increments, risk_weights(paths, noise.increments)
        return paths, Crowd(*(tf.constant(f[..., agents], settings.dtype) for f in fields))

    deviator = Deviator(solver, like=draw()[0])
    crowds, steps = [draw()[1] for _ in range(_TRAINING_BATCHES)], settings.best_response_steps
    factors = deviator.best_factors(crowds[:_PROBES])
    scaled = tf.constant(factors, settings.dtype)
    rates = _LEARNING_RATE * np.cos(np.linspace(0, np.pi / 2, steps, endpoint=False)) ** 2
    for step, rate in enumerate(running_clock().until_up(rates, least=1)):
        deviator.improve(crowds[step % len(crowds)], tf.constant(rate, tf.float32), scaled)
        progress("best response", step + 1, steps, "")
    return deviator.gains((draw()[1] for _ in range(_TEST_BATCHES)), factors)
