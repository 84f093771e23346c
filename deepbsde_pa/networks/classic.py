"""The architecture of Han, Jentzen and E, with the nets of all steps stacked."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor

_MOMENTUM, _EPSILON = 0.99, 1e-6
_BATCH = {"axis": 1, "keepdims": True}


def _moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance over a batch: [S, N, width] → [S, 1, width]."""
    mean = tf.reduce_mean(x, **_BATCH)
    if x.dtype == tf.float64:  # It has the digits to spare for a formula that copies nothing.
        return mean, tf.nn.relu(tf.reduce_mean(x * x, **_BATCH) - mean * mean)
    return mean, tf.reduce_mean(tf.square(x - mean), **_BATCH)


@keras.saving.register_keras_serializable("deepbsde_pa")
class StackedBatchNorm(keras.layers.Layer):
    """Batch normalisation of [S, N, width], with statistics and weights for each of S steps."""

    def __init__(self, steps: int, width: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        shape = steps, 1, width
        self.gain = self.add_weight(shape=shape, initializer="ones")
        self.shift = self.add_weight(shape=shape, initializer="zeros")
        self.mean = self.add_weight(shape=shape, initializer="zeros", trainable=False)
        self.variance = self.add_weight(shape=shape, initializer="ones", trainable=False)
        self.built = True

    def initialize(self, rng: np.random.Generator) -> None:
        shape = self.gain.shape
        values = (
            rng.uniform(0.1, 0.5, shape),
            rng.normal(0, 0.1, shape),
            np.zeros(shape),
            np.ones(shape),
        )
        for variable, value in zip(
            (self.gain, self.shift, self.mean, self.variance), values, strict=True
        ):
            variable.assign(value.astype(self.dtype))

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        if not training:
            scale = self.gain * tf.math.rsqrt(self.variance + _EPSILON)
            return (inputs - self.mean) * scale + self.shift
        mean, variance = _moments(tf.stop_gradient(inputs))
        for running, latest in ((self.mean, mean), (self.variance, variance)):
            running.assign(_MOMENTUM * running + (1 - _MOMENTUM) * latest)
        inverse = tf.math.rsqrt(variance + _EPSILON)

        @tf.custom_gradient  # Half as many passes over the batch as TensorFlow's own.
        def normalise(x: Tensor, gain: Tensor, shift: Tensor) -> tuple[Tensor, Any]:
            scale, count = gain * inverse, x.shape[1]

            def gradient(dy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
                d_shift = tf.reduce_sum(dy, **_BATCH)
                d_gain = (tf.reduce_sum(dy * x, **_BATCH) - mean * d_shift) * inverse
                pull = scale * inverse * d_gain / count
                constant = pull * mean - scale * d_shift / count
                return scale * dy - pull * x + constant, d_gain, d_shift

            return x * scale + (shift - mean * scale), gradient

        return normalise(inputs, tf.convert_to_tensor(self.gain), tf.convert_to_tensor(self.shift))


@keras.saving.register_keras_serializable("deepbsde_pa")
class ClassicBSDE(keras.Model):
    """Trainable Y₀ and Z₀, and for each later step a net of X, for a scalar Y and a fixed X₀.

    A net normalises its input and the output of each dense layer, applies ReLU to the hidden
    ones, and divides its output by d.
    """

    all_at_once = True

    def __init__(self, dim: int, steps: int, hidden: Sequence[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.dim, self.steps, self.hidden = dim, steps, tuple(hidden)
        sizes = (dim, *hidden, dim)
        self.y_start = self.add_weight(shape=(), initializer="zeros")
        self.z_start = self.add_weight(shape=(dim,), initializer="zeros")
        self.kernels = [
            self.add_weight(shape=(steps - 1, *pair), initializer="zeros")
            for pair in pairwise(sizes)
        ]
        self.bias = self.add_weight(shape=(steps - 1, 1, dim), initializer="zeros")
        self.norms = [StackedBatchNorm(steps - 1, size, dtype=self.dtype) for size in sizes]
        self.built = True

    def initialize(self, rng: np.random.Generator, y_range: tuple[float, float]) -> None:
        draws = [(self.y_start, *y_range), (self.z_start, -0.1, 0.1), (self.bias, 0, 0)]
        for kernel in self.kernels:
            limit = (6 / sum(kernel.shape[1:])) ** 0.5  # Glorot's.
            draws.append((kernel, -limit, limit))
        for variable, low, high in draws:
            variable.assign(np.asarray(rng.uniform(low, high, variable.shape), self.dtype))
        for norm in self.norms:
            norm.initialize(rng)

    @property
    def periods(self) -> Sequence[ClassicBSDE]:
        return deque([self])  # Keras would follow a list in circles, in search of weights.

    def y0(self, x: Tensor, training: bool = False) -> Tensor:
        """[d, 1, N] → [1, 1, N]."""
        return self.y_start * tf.ones_like(x[:1])

    def z_along(self, x: Tensor, y: Tensor, training: bool = False) -> Tensor:
        """X at the S steps, [S, d, 1, N] → Z, [S, 1, d, 1, N]."""
        hidden = self.norms[0](tf.transpose(x[1:, :, 0], (0, 2, 1)), training=training)
        for kernel, norm in zip(self.kernels[:-1], self.norms[1:-1], strict=True):
            hidden = tf.nn.relu(norm(hidden @ kernel, training=training))
        later = self.norms[-1](hidden @ self.kernels[-1] + self.bias, training=training) / self.dim
        z = tf.concat([tf.broadcast_to(self.z_start, (1, x.shape[-1], self.dim)), later], axis=0)
        return tf.transpose(z, (0, 2, 1))[:, None, :, None]

    def call(self, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """As for `DeepBSDE`; Y is ignored."""
        return self.y0(inputs[0][0])[None], self.z_along(inputs[0][:-1], None)

    def copy(self) -> ClassicBSDE:
        """One that later training leaves alone."""
        other = ClassicBSDE(**self.get_config())
        other.set_weights(self.get_weights())
        return other

    def get_config(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("dim", "steps", "hidden", "dtype")}
