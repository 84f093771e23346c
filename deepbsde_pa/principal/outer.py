"""The compiled outer optimiser: it fits the surrogate, and takes gradient steps on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.networks.surrogate import Surrogate
from deepbsde_pa.principal.memory import Memory, Recall
from deepbsde_pa.principal.space import Ball, Psi

# Prior variances for the quadratic fit, with the losses' spread and the radius as units.
_NOISE, _SLOPE, _OFFSET = 1e-3, 10.0, 100.0
_WALL = 30.0  # The stiffness of the ball's edge in the descent, in the same units.
_REACHES = 1.8, 0.6  # In radii: of the gradients that count for the curvature, and for the slope.
_UNEVEN = 10.0  # The prior variance of an entry of the Hessian, over that of a gradient's noise.


class OuterOptimizer:
    """Owns the surrogate. Each of its three `tf.function`s is traced once in a search."""

    def __init__(
        self, psi: Psi, start: np.ndarray, settings: OptimizerSettings, use_xla: bool
    ) -> None:
        self.psi, self.settings = psi, settings
        self.surrogate = Surrogate(len(start), settings.surrogate_hidden)
        self.surrogate.set_frame(start, np.diag(1 / psi.units))
        self._u = keras.Variable(start, dtype="float64")
        self._fitting, self._descending = (keras.optimizers.Adam(beta_2=0.99) for _ in range(2))
        self._fitting.build(self.surrogate.trainable_variables)
        self._descending.build([self._u])
        self.fit_quadratic = tf.function(self._fit_quadratic, autograph=False)
        self.fit_net = tf.function(self._fit_net, jit_compile=use_xla, autograph=False)
        self.take_steps = tf.function(self._take_steps, jit_compile=use_xla, autograph=False)

    def fit(self, memory: Recall, ball: Ball, rng: np.random.Generator) -> None:
        """N_A steps on the mean squared error, each on N_B contracts drawn from memory."""
        model, settings = self.surrogate, self.settings
        latest = memory.losses[memory.rounds == 0]
        is_new = model.unit.numpy() == 0
        if settings.conditioning or is_new:
            model.net.initialize(rng)
            model.level.assign(latest.mean())
            model.unit.assign(latest.std() or 1.0)
            model.net_unit.assign(1.0)
        trust, targets = memory.filled, memory.losses
        if settings.conditioning:
            root = ball.shaded(ball.root) if memory.gradients is None else ball.root
            whitening = root / self.psi.slope(ball.centre).clip(1e-12) / ball.radius
            model.set_frame(np.asarray(self.psi(ball.centre)), whitening)
            targets, trust = (v.numpy() for v in self.fit_quadratic(memory))
        size = settings.surrogate_steps, settings.surrogate_batch
        batches = rng.choice(len(trust), size, p=trust / trust.sum()).astype(np.int32)
        self.fit_net(memory.weights, targets, batches)

    def descend(self, ball: Ball) -> np.ndarray:
        """N_P gradient steps on 𝓛_P^Υ(ψ(u)) from the ball's centre; returns the last u."""
        u = self.take_steps(ball.centre, ball.root / ball.radius).numpy()
        overshoot = ball.distance(u) / ball.radius if self.settings.adaptive_radius else 0
        return ball.centre + (u - ball.centre) / overshoot if overshoot > 1 else u

    def rehearse(self, samples: int, gradients: bool) -> None:
        """Compiles, by a round on made-up losses that leaves the surrogate as it was."""
        u, kept, memory = self._u.numpy(), self.surrogate.get_weights(), Memory()
        ball = Ball(u, 1.0, np.eye(len(u)), self.psi.limits)
        weights = np.ones((samples, len(u)))
        memory.store(weights, np.zeros(samples), weights if gradients else None)
        try:
            self.fit(memory.recall(self.settings.memory), ball, np.random.default_rng(0))
            self.descend(ball)
        finally:
            self.surrogate.set_weights(kept)

    def _fit_quadratic(self, memory: Recall) -> tuple[Tensor, Tensor]:
        return (self._fit_to_losses if memory.gradients is None else self._fit_to_gradients)(memory)

    def _fit_to_losses(self, memory: Recall) -> tuple[Tensor, Tensor]:
        """Sets b and A by ridge regression, in its dual form, whose size is that of the memory.

        With common noise, the losses of one round share most of their error, so each round gets
        an offset. Returns the losses without those offsets, and how far to trust each, [rows].
        """
        model = self.surrogate
        v, target = model.coordinates(memory.weights), (memory.losses - model.level) / model.unit
        inner = tf.matmul(v, v, transpose_b=True)
        # A quadratic describes the loss less well the farther it is from the ball.
        trust = (memory.filled + 1e-12) / (1 + tf.linalg.diag_part(inner) ** 3)
        rounds = memory.rounds if self.settings.common_noise else 0 * memory.rounds
        offsets = _OFFSET * tf.cast(rounds[:, None] == rounds, tf.float64)
        kernel = offsets + _SLOPE * inner + inner**2 + tf.linalg.diag(_NOISE / trust)
        dual = tf.linalg.solve(kernel, target[:, None])  # [rows, 1]
        model.linear.assign(_SLOPE * tf.reduce_sum(dual * v, axis=0))
        model.quadratic.assign(tf.matmul(dual * v, v, transpose_a=True))
        residual = _NOISE / trust * dual[:, 0]
        model.net_unit.assign(tf.sqrt(tf.reduce_sum(trust * residual**2) / tf.reduce_sum(trust)))
        shift = model.unit * tf.matmul(offsets, dual)[:, 0]
        model.level.assign_add(shift[0])
        return memory.losses - shift + shift[0], trust

    def _fit_to_gradients(self, memory: Recall) -> tuple[Tensor, Tensor]:
        """Sets b and A from gradients ≈ b + 2Av, by ridge regression towards a round A.

        The losses give the level alone: an error of the agents' nets shows in them at first order,
        but cancels in a gradient. Returns the gradients in v, [rows, n], and the trust in each.
        """
        model, identity = self.surrogate, np.eye(memory.weights.shape[1])
        v = model.coordinates(memory.weights)
        slopes = tf.matmul(memory.gradients, tf.linalg.inv(model.whitening))
        # Far contracts say more of the curvature than of the slope here.
        far = tf.reduce_sum(v * v, axis=1) ** 2
        wide, trust = (memory.filled / (1 + far / reach**4) for reach in _REACHES)

        def mean(rows: Tensor, by: Tensor = trust) -> Tensor:
            return tf.tensordot(by, rows, 1) / tf.reduce_sum(by)

        model.unit.assign(tf.sqrt(mean(tf.reduce_sum(slopes**2, axis=1), wide)) + 1e-100)
        offsets, g = v - mean(v, wide), slopes / model.unit
        spread, cross = (tf.matmul(wide[:, None] * offsets, each, True) for each in (offsets, g))
        roundness = tf.nn.relu(tf.math.divide_no_nan(*map(tf.linalg.trace, (cross, spread))))
        # The rest of the Hessian is symmetric, and so solves a Lyapunov equation.
        cross, (sizes, axes) = cross - roundness * spread, tf.linalg.eigh(spread)
        turned = tf.transpose(axes) @ (cross + tf.transpose(cross)) @ axes
        rest = axes @ (turned / (sizes + sizes[:, None] + 2 / _UNEVEN)) @ tf.transpose(axes)
        hessian = roundness * identity + rest
        model.quadratic.assign(hessian / 2)
        model.linear.assign(mean(g - v @ hessian))
        residual = g - model.linear - v @ hessian
        model.net_unit.assign(tf.sqrt(mean(tf.reduce_sum(residual**2, axis=1))))
        model.level.assign_add(mean(memory.losses - model(memory.weights)))
        return slopes, trust

    def _fit_net(self, weights: Tensor, targets: Tensor, batches: Tensor) -> None:
        """To losses, [rows], or to their gradients in v, [rows, n]."""
        model = self.surrogate

        def error(step: Tensor) -> Tensor:
            rows = tf.gather(batches, step)
            batch = tf.gather(weights, rows)
            found = model(batch) if targets.shape.rank == 1 else model.slopes(batch)
            misfit = found - tf.gather(targets, rows)
            relative = misfit / (model.unit * model.net_unit + 1e-100)
            roughness = sum(tf.reduce_sum(tf.square(k)) for k in model.net.stacks[::2])
            return (
                tf.reduce_sum(relative**2) / rows.shape[0]
                + self.settings.surrogate_penalty * roughness
            )

        steps, rate = self.settings.surrogate_steps, self.settings.surrogate_learning_rate
        _minimize(error, self._fitting, model.trainable_variables, steps, rate)

    def _take_steps(self, centre: Tensor, whitening: Tensor) -> Tensor:
        settings, model, (low, high) = self.settings, self.surrogate, self.psi.limits
        # The variable is u − centre, in lengths that each move a share of the radius.
        lengths = 1 / tf.norm(whitening, axis=0) / math.sqrt(centre.shape[0])
        self._u.assign(tf.zeros_like(centre))

        def objective(_: Tensor) -> Tensor:
            offset = lengths * self._u
            loss = (model(self.psi(centre + offset)[None])[0] - model.level) / model.unit
            reach = tf.reduce_sum(tf.square(tf.linalg.matvec(whitening, offset)))
            return loss + _WALL * tf.nn.relu(reach - 1) ** 2 if settings.adaptive_radius else loss

        def project() -> None:
            inside = tf.maximum(self._u, (low - centre) / lengths)
            self._u.assign(tf.minimum(inside, (high - centre) / lengths))

        steps, rate = settings.descent_steps, settings.descent_rate
        _minimize(objective, self._descending, [self._u], steps, rate, project)
        u = centre + lengths * self._u
        return tf.where(u > low + 1e-12, tf.where(u < high - 1e-12, u, high), low)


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

    def body(step: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            value = objective(step)
        adam.learning_rate = rate / 2 * (1 + tf.cos(math.pi / steps * tf.cast(step, tf.float32)))
        pairs = zip(tape.gradient(value, variables), variables, strict=True)
        adam.apply([tf.zeros_like(v) if gradient is None else gradient for gradient, v in pairs])
        after_step()
        return [step + 1]

    tf.while_loop(lambda step: step < steps, body, [tf.constant(0)])
