"""Algorithm 1 of the paper: sample a ball around u, fit a net to the losses, and descend the net.

The numbers in the comments are those of the paper's lines. Its N_O, N_S, N_F, N_A, N_B, N_P and
TOL are the settings `rounds`, `samples`, `inner_steps`, `surrogate_steps`, `surrogate_batch`,
`descent_steps` and `tolerance`. `self.state` holds u, ε and the memory buffer 𝔐.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Result
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.principal.rounds import CENTRE_REFITS, RoundSearch
from deepbsde_pa.principal.space import Ball
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.solvers.limits import refuse_beyond_limit


class Algorithm1(RoundSearch):
    """`solver` holds the agents' nets θ, and `surrogate` is the Keras model 𝓛_P^Υ."""

    method = "algorithm1"

    def __init__(self, solver: Solver, settings: OptimizerSettings | None = None) -> None:
        super().__init__(solver, settings)  # 1 to 4
        n, settings, xla = len(self.state.u), self.settings, solver.settings.compile
        self.sample_count = settings.samples or self.usual_samples()
        size = 16 * (n + 1) * settings.surrogate_steps * settings.surrogate_batch
        size += 64 * (self.sample_count * settings.memory) ** 2
        refuse_beyond_limit(size, "samples, memory, surrogate_steps or surrogate_batch")
        self._move = keras.Variable(np.zeros(n), dtype="float64")
        self._fitting, self._descending = (keras.optimizers.Adam(beta_2=0.99) for _ in range(2))
        self._fitting.build(self.surrogate.trainable_variables)
        self._descending.build([self._move])
        # The two compiled steps. Each is traced once in a search.
        self.fit_net = tf.function(self._fit_net, jit_compile=xla, autograph=False)
        self.descend = tf.function(self._descend, jit_compile=xla, autograph=False)

    def usual_samples(self) -> int:
        return 2 * len(self.state.u) + 8

    def run(self, progress: Progress = silent, save: Callable[[], None] = lambda: None) -> Result:
        for number in self.rounds_left(save):  # 5, 31: until N_O, or a step below TOL.
            self.one_round(generator(self.solver.seed, Stream.SEARCH, number), progress)
        return self.finish(progress)

    def one_round(self, rng: np.random.Generator, progress: Progress) -> None:
        settings, state = self.settings, self.state
        loss = self.solve_at_centre(progress)
        ball = Ball.euclidean(state.u, state.radius, self.psi)
        samples = ball.sample(rng, self.sample_count, settings.variance_reduction)  # 6
        self.evaluate(samples)  # 7 to 18
        self.fit_surrogate(rng)  # 19 to 23
        state.u = self.descend(state.u, ball.lengths).numpy()  # 24 to 28
        state.radius *= settings.radius_decay  # 29
        small_step = ball.distance(state.u) < settings.tolerance  # 30
        self.end_round(ball, loss, small_step, progress)

    def solve_at_centre(self, progress: Progress) -> float:
        """Not in the paper: brings θ to u itself, and returns the loss there for the history."""
        contracts, key = self.contracts(self.state.u), (self.state.round, 0)
        if not self.fit_if_far(contracts, progress):
            longer = self.settings.replace(inner_steps=CENTRE_REFITS * self.settings.inner_steps)
            self.solver.refit(contracts, longer, key)
        self.slacks = self.estimate_slacks(key)
        return self.estimate_loss(key)

    def evaluate(self, samples: np.ndarray) -> None:
        """Solves the agents' problem under each sample, [N_S, n], and stores its loss in 𝔐."""
        solver, common = self.solver, self.settings.common_random_numbers
        at_centre, losses, slacks = solver.snapshot(), [], []
        for index, u in enumerate(samples):  # 7
            key = (self.state.round, 1 if common else 1 + index)  # It seeds the paths.
            solver.refit(self.contracts(u), self.settings, key)  # 8 to 15: N_F steps on θ
            losses.append(self.estimate_loss(key))  # 16
            slacks.append(self.estimate_slacks(key))
            if common:  # Then all samples start from the same θ, too.
                solver.restore(at_centre)
        self.state.weights.append(self.psi(samples))  # 17
        self.state.losses.append(np.array(losses))
        self.state.slacks.append(np.array(slacks))

    def fit_surrogate(self, rng: np.random.Generator) -> None:
        """Trains Υ on 𝔐, from where the last round left it."""
        state = self.state
        if state.round == 0:
            self.surrogate.restart(state.losses[0], rng)
        weights, losses = self.recall(state.weights), self.recall(state.losses)
        self.fit_to_batches(weights, losses, np.ones(len(losses)), rng)

    def fit_to_batches(
        self, weights: np.ndarray, losses: np.ndarray, odds: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Draws all N_A batches from `weights`, [rows, n], and `losses`, by the `odds`, [rows]."""
        shape = self.settings.surrogate_steps, self.settings.surrogate_batch
        rows = rng.choice(len(losses), shape, p=odds / odds.sum())  # 20
        self.fit_net(weights[rows], losses[rows])

    def _fit_net(self, weights: Tensor, losses: Tensor) -> None:
        """A step on Υ for each batch of `weights`, [N_A, N_B, n], and `losses`, [N_A, N_B]."""
        model, settings = self.surrogate, self.settings

        def error(k: Tensor) -> Tensor:  # 21, in units of the losses' spread.
            misfit = (model(weights[k]) - losses[k]) / (model.unit * model.net_unit + 1e-100)
            return tf.reduce_mean(misfit**2) + settings.surrogate_penalty * model.roughness()

        steps, rate = settings.surrogate_steps, settings.surrogate_learning_rate
        _minimize(error, self._fitting, model.trainable_variables, steps, rate)  # 19, 22

    def _descend(self, start: Tensor, lengths: Tensor) -> Tensor:
        """u after N_P steps from `start`, [n]. Adam moves it in units of `lengths`, [n]."""
        move, (low, high) = self._move, self.psi.limits
        move.assign(tf.zeros_like(start))

        def objective(_: Tensor) -> Tensor:
            return self.objective(start, lengths * move)

        def keep_to_limits() -> None:  # Those of a knot, an instrument, or ψ = relu.
            move.assign(tf.clip_by_value(move, (low - start) / lengths, (high - start) / lengths))

        steps, rate = self.settings.descent_steps, self.settings.descent_rate
        _minimize(objective, self._descending, [move], steps, rate, keep_to_limits)  # 24, 26
        u = start + lengths * move
        return tf.where(u > low + 1e-12, tf.where(u < high - 1e-12, u, high), low)

    def objective(self, start: Tensor, offset: Tensor) -> Tensor:
        """𝓛_P^Υ(ψ(u)) at u = start + offset, in units of the losses' spread."""
        model, weights = self.surrogate, self.psi.of_tensor(start + offset)
        return (model(weights[None])[0] - model.level) / model.unit  # 25


def _minimize(
    objective: Callable[[Tensor], Tensor],
    adam: Any,
    variables: list[Any],
    steps: int,
    rate: float,
    after_step: Callable[[], None] = lambda: None,
) -> None:
    """A graph loop of Adam steps from a fresh state, with a rate that anneals to zero."""
    for state in adam.variables:
        state.assign(tf.zeros_like(state))

    def step(k: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            value = objective(k)
        adam.learning_rate = rate / 2 * (1 + tf.cos(math.pi / steps * tf.cast(k, tf.float32)))
        adam.apply(tape.gradient(value, variables))
        after_step()
        return [k + 1]

    tf.while_loop(lambda k: k < steps, step, [tf.constant(0)])
