"""The net 𝓛_P^Υ that stands in for the principal's loss, and its training."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor

_LEARNING_RATE = 0.003
_BIAS_SPREAD = 0.3  # Of a new hidden layer. With no biases, a tanh net would start out odd.


@keras.saving.register_keras_serializable("deepbsde_pa")
class Surrogate(keras.Model):
    """Choices [B, n] → loss [B]:  level + v · quadratic(v) + unit · net(v),  with v = frame(w).

    `frame` and `quadratic` are linear `Dense` layers that a search sets, and `net` is trained. In
    Algorithm 1, `quadratic` stays zero. The model is in float64, to resolve a loss's sixth digit.

    Args:
        knots: n, the number of choices.
        hidden: The widths of the net's hidden layers.
    """

    def __init__(self, knots: int, hidden: Sequence[int], **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        self.knots, self.hidden = knots, tuple(hidden)
        self.frame, self.quadratic = (_dense(knots, knots, trainable=False) for _ in range(2))
        sizes = knots, *hidden
        layers = [_dense(*pair, activation="tanh") for pair in zip(sizes, hidden, strict=False)]
        self.net = keras.Sequential([*layers, _dense(sizes[-1], 1)])
        self.net.build((None, knots))
        self.level, self.unit = (self.add_weight((), "zeros", trainable=False) for _ in range(2))
        self.built = True

    def coordinates(self, weights: Tensor) -> Tensor:
        """v, [B, n]."""
        return self.frame(weights)

    def call(self, weights: Tensor) -> Tensor:
        v = self.coordinates(weights)
        return self.level + tf.reduce_sum(v * self.quadratic(v), -1) + self.unit * self.net(v)[:, 0]

    @property
    def is_fitted(self) -> bool:
        return bool(self.unit.numpy())

    def set_frame(self, centre: np.ndarray, whitening: np.ndarray) -> None:
        """v = whitening · (w − centre), for a `centre` [n] and a `whitening` [n, n]."""
        self.frame.set_weights([whitening.T, -whitening @ centre])

    def set_quadratic(self, slope: np.ndarray, curvature: np.ndarray) -> None:
        """To slope · v + vᵀ curvature v, for a `slope` [n] and a `curvature` [n, n]."""
        self.quadratic.set_weights([curvature, slope])

    def restart(self, weights: np.ndarray, losses: np.ndarray, rng: np.random.Generator) -> None:
        """Draws a new net, scaled to what the quadratic leaves of `losses`, [B], at `weights`."""
        for layer in self.net.layers[:-1]:
            kernel, bias = (rng.standard_normal(variable.shape) for variable in layer.weights)
            layer.set_weights([kernel / len(kernel) ** 0.5, _BIAS_SPREAD * bias])
        left = losses - (self(weights) - self.level).numpy()
        self.level.assign(left.mean())
        self.unit.assign(left.std() or 1.0)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "knots": self.knots, "hidden": self.hidden}


def _dense(inputs: int, outputs: int, **options: Any) -> keras.layers.Dense:
    layer = keras.layers.Dense(outputs, kernel_initializer="zeros", dtype="float64", **options)
    layer.build((None, inputs))
    return layer


class Descent:
    """So many steps of Adam on some variables, at a `rate` that falls to zero along a cosine."""

    def __init__(self, variables: list[Any], steps: int, rate: float) -> None:
        self.variables, self.steps = variables, steps
        schedule = keras.optimizers.schedules.CosineDecay(rate, steps)
        self.optimizer = keras.optimizers.Adam(schedule, beta_2=0.99)
        self.optimizer.build(variables)

    def run(
        self, objective: Callable[[Tensor], Tensor], after_step: Callable[[], Any] = lambda: None
    ) -> None:
        """A graph loop, from a fresh state of Adam. `objective` gets the step's number."""
        for state in self.optimizer.variables:
            state.assign(tf.zeros_like(state))

        def step(k: Tensor) -> list[Tensor]:
            with tf.GradientTape() as tape:
                value = objective(k)
            self.optimizer.apply(tape.gradient(value, self.variables))
            after_step()
            return [k + 1]

        tf.while_loop(lambda k: k < self.steps, step, [tf.constant(0)], parallel_iterations=1)


class SurrogateTrainer:
    """`fit(weights, losses)` takes a step for each batch of [N_A, N_B, n] and [N_A, N_B].

    It is one `tf.function`, which a search traces once.
    """

    def __init__(self, model: Surrogate, steps: int) -> None:
        descent = Descent(model.trainable_variables, steps, _LEARNING_RATE)

        def fit(weights: Tensor, losses: Tensor) -> None:
            def mean_square_error(k: Tensor) -> Tensor:
                return tf.reduce_mean(tf.square((model(weights[k]) - losses[k]) / model.unit))

            descent.run(mean_square_error)

        self.fit = tf.function(fit, autograph=False)
