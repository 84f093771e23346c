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

from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import penalties
from deepbsde_pa.networks.scales import Magnitudes, scales_of
from deepbsde_pa.networks.scan import scan
from deepbsde_pa.networks.scenarios import coefficients
from deepbsde_pa.networks.shooting_nets import DeepBSDE, StepWeights
from deepbsde_pa.verification.solution import Solution

_TRAINING_BATCHES, _TEST_BATCHES, _PROBES = 16, 16, 3
_LEARNING_RATE = 0.005
_SLIPS = (-1.0, 0.5, 2.0)
"""Factors on a component of Y to start from. A control that a wrong sign clips has no gradient."""


class Crowd(NamedTuple):
    """A batch of the equilibrium, in the shapes of `Paths` and `Noise`."""

    x: Tensor
    y: Tensor
    z: Tensor
    increments: Tensor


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
        dims, count = (problem.state_dim, problem.adjoint_dim, 1), len(problem.shares)
        self.model = DeepBSDE(
            dims, count, self.grid.steps, (16, 16), "time_conditioned", "tanh", dtype=settings.dtype
        )
        self.model.initialize(generator(solver.seed, Stream.CHECKS))
        unit = Magnitudes.of(like).y_unit()
        for period, nets in enumerate(self.model.periods):
            nets.set_scales(scales_of(like, period, unit)._replace(z_unit=unit[..., None]))
        self._variables = [v for n in self.model.periods for v in n.z_nets.trainable_variables]
        self._optimizer = keras.optimizers.Adam(beta_2=0.99, epsilon=1e-20)
        self._optimizer.build(self._variables)
        self.improve = Compiled(self._improve, settings.compile)

    def _improve(self, crowd: Crowd, rate: Tensor, factors: Tensor) -> Tensor:
        """One Adam step; returns the mean gain before it, [K]. `factors` is [adjoint_dim, K, 1]."""
        with tf.GradientTape() as tape:
            extra = tf.reduce_mean(self._extra_cost(crowd, factors), axis=-1)
            total = extra * (self.f.problem.shares if self.f.problem.cooperative else 1.0)
        self._optimizer.learning_rate = rate
        self._optimizer.apply(tape.gradient(total, self._variables), self._variables)
        return -extra

    def gains(self, crowds: Iterable[Crowd], factors: np.ndarray) -> np.ndarray:
        """[B, K]. A step at rate zero changes no weight, and saves compiling a second function."""
        arguments = tf.constant(0.0), tf.constant(factors, self.model.dtype)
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
        # Each period's loop starts its own sum: XLA fails to compile three or more loops whose
        # gradients hand one constant along.
        offset, zero, extra = tf.zeros_like(crowd.x[0]), tf.zeros_like(crowd.x[0, 0]), 0.0
        for period, contract in enumerate(self.contracts):
            nodes = [*self.f.clock(period), *(v[self.grid.node_slice(period)] for v in crowd[:3])]
            dy, dw = nodes[3][1:] - nodes[3][:-1], crowd.increments[self.grid.step_slice(period)]
            steps = [field[:-1] for field in nodes], dy, dw
            weights = self.model.periods[period].by_step()
            step = partial(self._step, period, factors)
            offset, spent = scan(step, (offset, zero), weights, steps)
            own, twin = self._states(period, offset, 0.0, [field[-1] for field in nodes])
            extra += spent + contract.payoff(own.x[0]) - contract.payoff(twin.x[0])
            offset = self.f.x_after(own) - self.f.x_after(twin)
        return extra + self.f.terminal_cost(own) - self.f.terminal_cost(twin)

    def _step(
        self, period: int, factors: Tensor, carry: Any, weights: StepWeights, data: Any
    ) -> tuple[Tensor, Tensor]:
        f, (offset, extra), (node, dy, dw) = self.f, carry, data
        x, y = node[2:4]
        shift = self.model.periods[period].z(weights, x + offset, y)[:, 0] + (factors - 1) * y
        own, twin = self._states(period, offset, shift, node)
        push = (f.drift(own) - f.drift(twin)) * own.dt
        # Costs are summed from the left, so a push is free during its own step. Without the last
        # term, which charges for that, long steps would pass for a gain.
        extra += (f.running_cost(own) - f.running_cost(twin)) * own.dt
        extra -= tf.reduce_sum(push * dy, axis=0) / 2
        return offset + push + f.diffusion(own, dw) - f.diffusion(twin, dw), extra

    def _states(self, period: int, offset: Tensor, shift: Tensor, node: Any) -> tuple[State, State]:
        """The deviator's and its twin's."""
        (t, dt, x, y, z), contract = node, self.contracts[period]
        own = self.f.state(t, x + offset, y + shift, z, period, contract, (x, y), dt)
        return own, replace(self.f.state(t, x, y, z, period, contract, dt=dt), memo=own.memo)


def learned_gains(solver: Solution, progress: Progress) -> np.ndarray:
    """What the trained deviator saves on batches that it has not seen, [B, K]."""
    settings, rng = solver.settings, generator(solver.seed, Stream.CHECKS, 1)
    agents = solver.noise.pairs(settings.paths, among=settings.evaluation_paths)

    def draw() -> tuple[Paths, Crowd]:
        noise = solver.noise.draw(rng, settings.evaluation_paths, "sobol")
        paths = solver.simulate(noise)
        fields = paths.x, paths.y, paths.z, noise.increments
        return paths, Crowd(*(tf.constant(f[..., agents], settings.dtype) for f in fields))

    deviator = Deviator(solver, like=draw()[0])
    crowds, steps = [draw()[1] for _ in range(_TRAINING_BATCHES)], settings.best_response_steps
    factors = deviator.best_factors(crowds[:_PROBES])
    scaled = tf.constant(factors, settings.dtype)
    rates = _LEARNING_RATE * np.cos(np.linspace(0, np.pi / 2, steps, endpoint=False)) ** 2
    for step, rate in enumerate(rates):
        deviator.improve(crowds[step % len(crowds)], tf.constant(rate, tf.float32), scaled)
        progress("best response", step + 1, steps, "")
    return deviator.gains((draw()[1] for _ in range(_TEST_BATCHES)), factors)
