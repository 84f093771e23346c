"""A net's gradient from a share of the time steps, at that share of the cost.

Neighbouring steps share their weights, and a path's errors at them share most of their noise. So
every fourth step tells nearly as much as all do.
"""

from __future__ import annotations

from collections.abc import Callable

import tensorflow as tf

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.scan import Nest, row

_MOST_STRIDE, _LEAST_STEPS = 4, 6


def gradient_at_some_steps(
    net: Callable[..., Nest], weights: Nest, inputs: Nest, turn: Tensor
) -> Nest:
    """Zeros in the shapes of `net(weights, *inputs)`, whose gradient stands in for the net's.

    Every tensor has the S steps on its first axis. `turn` counts the training steps, and moves
    the chosen time steps on, so that the gradient is exact on average over consecutive turns.
    """
    steps, dtype = inputs[0].shape[0], inputs[0].dtype
    stride = min(max(steps // _LEAST_STEPS, 1), _MOST_STRIDE)
    rows = tf.range(0, steps, stride) + tf.cast(turn % stride, tf.int32)
    chosen = tf.one_hot(rows, steps, dtype=dtype)  # [rows, S]; all zeros past the last step.
    own = tf.nest.map_structure(lambda stack: tf.tensordot(chosen, stack, 1), weights)
    outputs = net(own, *row(inputs, tf.minimum(rows, steps - 1)))
    spread = stride * tf.transpose(chosen)
    return tf.nest.map_structure(
        lambda v: tf.tensordot(spread, v - tf.stop_gradient(v), 1), outputs
    )
