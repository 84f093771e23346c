"""Many small dense nets, stored and evaluated as one."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from deepbsde_pa.core.problem import Tensor

_TIME_NODES, _SPLINES, _FADING = 5, 6, 0.4


def time_basis(steps: int, architecture: str) -> np.ndarray:
    """How the stored weights make up each step's net, [steps, stored].

    `"per_step"` stores a net for each step. `"time_conditioned"` stores one net, and corrections
    to it at a few times, between which it interpolates. Those times are even in √(T − t), the
    scale on which Z sharpens before a kinked terminal condition. `"spline"` is for a grid
    that is itself graded: quadratic B-splines of the step's number, the same on any such grid.
    `"modes"` spans the same curves by ever fainter cosines, so that all steps learn together.
    """
    if architecture == "modes":
        k = np.arange(_SPLINES)
        cosines = np.cos(np.pi * np.outer((k + 0.5) / _SPLINES, k))
        return time_basis(steps, "spline") @ (cosines * _FADING**k)
    if architecture == "spline":
        knots = np.r_[0, 0, np.linspace(0, 1, _SPLINES - 1), 1, 1]
        return BSpline.design_matrix(np.arange(steps) / steps, knots, 2).toarray()
    if architecture == "per_step":
        return np.eye(steps)
    remaining = np.sqrt(1 - (np.arange(steps) + 0.5) / steps)
    nodes = np.linspace(remaining[-1], remaining[0], min(_TIME_NODES, steps))
    hats = [np.interp(remaining, nodes, unit) for unit in np.eye(len(nodes))]
    return np.column_stack([np.ones(steps), *hats])


def stored_nets(steps: int, architecture: str) -> int:
    return steps if architecture == "per_step" else time_basis(steps, architecture).shape[1]


@keras.saving.register_keras_serializable("deepbsde_pa")
class Subnets(keras.layers.Layer):
    """A dense net for each of S time steps and K populations, with stacked weights.

    Stacking lets a compiled loop index the weights by step, so that compile time does not grow
    with S, and makes all populations one batched product.

    Args:
        sizes: The widths of the input, the hidden layers and the output.
        steps: S.
        populations: K.
        architecture: See `time_basis`.
        activation: The name of a Keras activation.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        steps: int,
        populations: int,
        architecture: str = "per_step",
        activation: str = "tanh",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.sizes, self.steps, self.populations = tuple(sizes), steps, populations
        self.architecture, self.activation = architecture, activation
        self.build()

    def build(self, input_shape: Any = None) -> None:
        stored = stored_nets(self.steps, self.architecture)
        self.stacks = [
            self.add_weight(shape=(stored, self.populations, out, width), initializer="zeros")
            for fan_in, out in pairwise(self.sizes)
            for width in (fan_in, 1)  # A kernel, then a bias.
        ]

    def initialize(self, rng: np.random.Generator, bias: float = 0.3) -> None:
        """Random hidden layers, the same at every step, and an output of zero."""
        for index, stack in enumerate(self.stacks):
            values = np.zeros(stack.shape)
            if index < len(self.stacks) - 2:
                spread = bias if index % 2 else stack.shape[-1] ** -0.5
                rows = slice(1 if self.architecture == "time_conditioned" else None)
                values[rows] = spread * rng.standard_normal(stack.shape[1:])
            stack.assign(values.astype(stack.dtype))

    def take_over(self, other: Subnets) -> None:
        """Computes what a net that is no wider does. Further units keep their inputs' weights."""
        for stack, given in zip(self.stacks, other.stacks, strict=True):
            values, (out, width) = stack.numpy(), given.shape[2:]
            values[:, :, :out] = 0
            values[:, :, :out, :width] = _resampled(given.numpy(), len(values))
            stack.assign(values)

    def by_step(self) -> list[Tensor]:
        """Kernels and biases in turn, [S, K, out, in] and [S, K, out, 1]."""
        return by_step([self])

    def apply(self, weights: Sequence[Tensor], inputs: Tensor) -> Tensor:
        """[..., in, K, N] → [..., out, K, N], with the weights of one step or of all."""
        activation = keras.activations.get(self.activation)
        hidden = keras.ops.swapaxes(inputs, -3, -2)
        for kernel, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
            hidden = activation(kernel @ hidden + bias)
        return keras.ops.swapaxes(weights[-2] @ hidden + weights[-1], -3, -2)

    def call(self, inputs: Tensor) -> Tensor:
        """[S, in, K, N] → [S, out, K, N]."""
        return self.apply(self.by_step(), inputs)

    def get_config(self) -> dict[str, Any]:
        own = ("sizes", "steps", "populations", "architecture", "activation")
        return {**super().get_config(), **{name: getattr(self, name) for name in own}}


@keras.saving.register_keras_serializable("deepbsde_pa")
class Curves(keras.layers.Layer):
    """Trainable numbers of any `shape` that vary over S time steps, as a net's weights do."""

    def __init__(self, shape: Sequence[int], steps: int, architecture: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.steps, self.architecture = steps, architecture
        stored = stored_nets(steps, architecture)
        self.stack = self.add_weight(shape=(stored, *shape), initializer="zeros")
        self.built = True

    @property
    def stacks(self) -> list[Any]:
        return [self.stack]

    def set(self, values: Any) -> None:
        self.stack.assign(np.broadcast_to(values, self.stack.shape).astype(self.dtype))

    def take_over(self, other: Curves) -> None:
        self.set(_resampled(other.stack.numpy(), self.stack.shape[0]))


def by_step(periods: Sequence[Subnets] | Sequence[Curves]) -> list[Tensor]:
    """The weights at every step of some periods, from the same layer of each: [steps, ...]."""
    columns = zip(*(layer.stacks for layer in periods), strict=True)
    stacks = [tf.concat([*map(tf.convert_to_tensor, column)], axis=0) for column in columns]
    if periods[0].architecture == "per_step":
        return stacks
    basis = block_diag(*(time_basis(layer.steps, layer.architecture) for layer in periods))
    return [tf.tensordot(tf.constant(basis, stack.dtype), stack, 1) for stack in stacks]


def _resampled(stack: np.ndarray, stored: int) -> np.ndarray:
    """Weights that are stored for each step, for another number of steps. Others stay the same."""
    return stack[np.arange(stored) * len(stack) // stored]
