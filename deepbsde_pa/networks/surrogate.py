"""The net 𝓛_P^Υ that stands in for the principal's loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.subnets import Subnets


@keras.saving.register_keras_serializable("deepbsde_pa")
class Surrogate(keras.Model):
    """Weights [B, n] → loss [B]:  level + unit · (bᵀv + vᵀAv + net_unit · net(v)).

    The coordinates are v = whitening · (w − centre). In Algorithm 1, A and b stay zero. In the
    search by gradients, net_unit does. The model is in float64, to resolve a loss's sixth digit.
    """

    def __init__(self, knots: int, hidden: Sequence[int], **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        self.knots, self.hidden = knots, tuple(hidden)
        self.net = Subnets((knots, *hidden, 1), steps=1, populations=1, dtype="float64")
        self.centre, self.linear = self._constant(knots), self._constant(knots)
        self.whitening, self.quadratic = self._constant(knots, knots), self._constant(knots, knots)
        self.level, self.unit, self.net_unit = self._constant(), self._constant(), self._constant()
        self.built = True

    def _constant(self, *shape: int) -> Any:
        return self.add_weight(shape=shape, initializer="zeros", trainable=False)

    def set_frame(self, centre: np.ndarray, whitening: np.ndarray) -> None:
        self.centre.assign(centre)
        self.whitening.assign(whitening)

    def restart(self, losses: np.ndarray, rng: np.random.Generator) -> None:
        """Draws a new net, for losses of about the level and the spread of these, [B]."""
        self.net.initialize(rng)
        self.level.assign(losses.mean())
        self.unit.assign(losses.std() or 1.0)
        self.net_unit.assign(1.0)

    def roughness(self) -> Tensor:
        """The sum of the net's squared kernels."""
        return sum(tf.reduce_sum(tf.square(kernel)) for kernel in self.net.stacks[::2])

    def coordinates(self, weights: Tensor) -> Tensor:
        """v, [B, n]."""
        return tf.matmul(weights - self.centre, self.whitening, transpose_b=True)

    def call(self, weights: Tensor) -> Tensor:
        return self._at(self.coordinates(weights))

    def slopes(self, weights: Tensor) -> Tensor:
        """The gradient in v, [B, n]."""
        with tf.GradientTape() as tape:
            tape.watch(v := self.coordinates(weights))
            losses = self._at(v)
        return tape.gradient(losses, v)

    def _at(self, v: Tensor) -> Tensor:
        quadratic = tf.reduce_sum(v * (self.linear + tf.matmul(v, self.quadratic)), axis=-1)
        net = self.net(tf.transpose(v)[None, :, None])[0, 0, 0]
        return self.level + self.unit * (quadratic + self.net_unit * net)

    def get_config(self) -> dict[str, Any]:
        return {"knots": self.knots, "hidden": self.hidden}
