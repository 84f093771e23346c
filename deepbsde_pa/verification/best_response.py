"""A lower bound on exploitability for any game: one agent learns to deviate from the crowd."""

from __future__ import annotations

from collections.abc import Sequence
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

    def _improve(self, crowd: Crowd, rate: Tensor, deviation: Tensor, factors: Tensor) -> Tensor:
        """One Adam step; returns the mean cost before it, [K].

        `deviation` scales the net, and `factors`, [adjoint_dim, K, 1], scale Y.
        """
        with tf.GradientTape() as tape:
            cost = tf.reduce_mean(self._cost(crowd, deviation, factors), axis=-1)
            shares = self.f.problem.shares if self.f.problem.cooperative else 1.0
            total = cost * shares
        self._optimizer.learning_rate = rate
        self._optimizer.apply(tape.gradient(total, self._variables), self._variables)
        return cost

    def best_factors(self, crowds: Sequence[Crowd]) -> np.ndarray:
        """Tries `_SLIPS` on each component in turn, and keeps what saves in all `crowds`."""
        problem, dtype = self.f.problem, self.model.dtype

        def costs(factors: np.ndarray) -> np.ndarray:
            arguments = tf.constant(0.0), tf.constant(0, dtype), tf.constant(factors, dtype)
            each = np.array([self.improve(crowd, *arguments) for crowd in crowds])
            return each @ np.array(problem.shares)[:, None] if problem.cooperative else each

        best = np.ones((problem.adjoint_dim, len(problem.shares), 1))
        fresh = [variable.numpy() for variable in self._optimizer.variables]
        least = costs(best)
        for component, slip in product(range(problem.adjoint_dim), _SLIPS):
            tried = best.copy()
            tried[component] = slip
            saves = np.atleast_1d(((found := costs(tried)) < least).all(axis=0))
            best, least = np.where(saves[:, None], tried, best), np.where(saves, found, least)
        self._optimizer.set_weights(fresh)
        return best

    def _cost(self, crowd: Crowd, deviation: Tensor, factors: Tensor) -> Tensor:
        """Each agent's whole cost, [K, N].

        Running costs are summed from the left, like the dynamics. Under the trapezoidal rule the
        last control would cost something and do nothing, and dropping it would pass for a gain.
        """
        # Each period's loop starts its own sum: XLA fails to compile three or more loops whose
        # gradients hand one constant along.
        x, zero, cost = crowd.x[0], tf.zeros_like(crowd.x[0, 0]), 0.0
        for period, contract in enumerate(self.contracts):
            nodes = [*self.f.clock(period), *(v[self.grid.node_slice(period)] for v in crowd[:3])]
            steps = [field[:-1] for field in nodes], crowd.increments[self.grid.step_slice(period)]
            weights = self.model.periods[period].by_step()
            step = partial(self._step, period, deviation, factors)
            x, spent = scan(step, (x, zero), weights, steps)
            s = self._state(period, x, 0.0, [field[-1] for field in nodes])
            cost += spent + contract.payoff(x[0])
            x = self.f.x_after(s)
        return cost + self.f.terminal_cost(s)

    def _step(
        self,
        period: int,
        deviation: Tensor,
        factors: Tensor,
        carry: Any,
        weights: StepWeights,
        data: Any,
    ) -> tuple[Tensor, Tensor]:
        (x, cost), (node, dw) = carry, data
        shift = deviation * self.model.periods[period].z(weights, x, node[3])[:, 0]
        s = self._state(period, x, shift + (factors - 1) * node[3], node)
        return self.f.next_x(s, dw), cost + self.f.running_cost(s) * s.dt

    def _state(self, period: int, x: Tensor, shift: Tensor, node: Any) -> State:
        t, dt, crowd_x, y, z = node
        return self.f.state(t, x, y + shift, z, period, self.contracts[period], (crowd_x, y), dt)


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
    off, on = (
        (tf.constant(use, settings.dtype), tf.constant(factors**use, settings.dtype))
        for use in (0, 1)
    )
    rates = _LEARNING_RATE * np.cos(np.linspace(0, np.pi / 2, steps, endpoint=False)) ** 2
    for step, rate in enumerate(rates):
        deviator.improve(crowds[step % len(crowds)], tf.constant(rate, tf.float32), *on)
        progress("best response", step + 1, steps, "")
    # A step at rate zero changes nothing, and saves compiling a second function.
    frozen, tests = tf.constant(0.0), (draw()[1] for _ in range(_TEST_BATCHES))
    costs = np.array([[deviator.improve(c, frozen, *use) for use in (off, on)] for c in tests])
    return (costs[:, 0] - costs[:, 1]).astype(float)
