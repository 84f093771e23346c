"""Many small dense nets, stored and evaluated as one."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.interpolate import BSpline

from deepbsde_pa.core.problem import Tensor

_TIME_NODES, SPLINES = 5, 6


def time_basis(steps: int, architecture: str) -> np.ndarray:
    """How the stored weights make up each step's net, [steps, stored].

    `"per_step"` stores a net for each step. `"time_conditioned"` stores one net, and corrections
    to it at a few times, between which it interpolates. Those times are even in √(T − t), the
    scale on which Z sharpens before a kinked terminal condition. `"spline"` is for a grid
    that is itself graded: quadratic B-splines of the step's number, the same on any such grid.
    """
    if architecture == "spline":
        knots = np.r_[0, 0, np.linspace(0, 1, SPLINES - 1), 1, 1]
        return BSpline.design_matrix(np.arange(steps) / steps, knots, 2).toarray()
    if architecture == "per_step":
        return np.eye(steps)
    remaining = np.sqrt(1 - (np.arange(steps) + 0.5) / steps)
    nodes = np.linspace(remaining[-1], remaining[0], min(_TIME_NODES, steps))
    hats = [np.interp(remaining, nodes, unit) for unit in np.eye(len(nodes))]
    return np.column_stack([np.ones(steps), *hats])


def dense_layers(weights: Sequence[Tensor], inputs: Tensor, activation: str) -> Tensor:
    """[..., in, K, N] → [..., out, K, N], by kernels [..., K, out, in] and biases in turn."""
    hidden = keras.ops.swapaxes(inputs, -3, -2)
    for kernel, bias in zip(weights[:-2:2], weights[1:-2:2], strict=True):
        hidden = keras.activations.get(activation)(kernel @ hidden + bias)
    return keras.ops.swapaxes(weights[-2] @ hidden + weights[-1], -3, -2)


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

    def by_step(self) -> list[Tensor]:
        """Kernels and biases in turn, [S, K, out, in] and [S, K, out, 1]."""
        stacks = self.trained()
        if self.architecture == "per_step":
            return stacks
        basis = tf.constant(time_basis(self.steps, self.architecture), self.dtype)
        return [tf.tensordot(basis, stack, 1) for stack in stacks]

    def trained(self) -> list[Tensor]:
        return [*map(tf.convert_to_tensor, self.stacks)]

    def of_step(self, index: int) -> list[Tensor]:
        return [stack.value[index] for stack in self.stacks]

    def set_step(self, index: int, weights: Sequence[Tensor]) -> None:
        for stack, values in zip(self.stacks, weights, strict=True):
            stack.value[index].assign(values)

    def apply(self, weights: Sequence[Tensor], inputs: Tensor) -> Tensor:
        """[..., in, K, N] → [..., out, K, N], with the weights of one step or of all."""
        return dense_layers(weights, inputs, self.activation)

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        """[S, in, K, N] → [S, out, K, N]."""
        return self.apply(self.by_step(), inputs)

    def get_config(self) -> dict[str, Any]:
        own = ("sizes", "steps", "populations", "architecture", "activation")
        return {**super().get_config(), **{name: getattr(self, name) for name in own}}
