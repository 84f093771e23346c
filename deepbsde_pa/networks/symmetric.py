"""Z for a problem whose coordinates are interchangeable.

Then u(t, x) depends on x through symmetric statistics, and Z = σᵀ∇u combines their gradients.
A small net maps four such statistics to the weights of that combination, so the number of its
parameters does not grow with the dimension. The statistics are the mean, the mean square, and a
smooth largest and smallest coordinate. A solution that needs others is fitted only in part.
"""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.subnets import Subnets

STATISTICS = 4


def symmetric_z(net: Subnets, x: Tensor) -> Tensor:
    """Standardised X at S steps, [S, d, K, N] → Z in its unit, [S, d, K, N]."""
    steps, dim = x.shape[:2]
    over = {"axis": 1, "keepdims": True}
    elapsed = (np.arange(steps) / steps)[:, None, None, None]
    # Whether a coordinate ends up the largest is decided on the scale of the noise still to come.
    sharpness = tf.constant(2 / np.sqrt(1 - elapsed), x.dtype)
    typical_extreme = tf.constant(np.sqrt(2 * np.log(dim) * (1 + elapsed) / 2), x.dtype)
    statistics = [dim**0.5 * tf.reduce_mean(x, **over), tf.reduce_mean(x**2, **over)]
    gradients = [tf.ones_like(x), x]
    for signed in (x, -x):
        top = tf.reduce_max(signed, **over)
        weights = tf.exp(sharpness * (signed - top))
        total = tf.reduce_sum(weights, **over)
        statistics.append(2 * (top + tf.math.log(total) / sharpness - typical_extreme))
        gradients.append(dim**0.5 * weights / total)
    mixture = net(tf.concat(statistics, axis=1))  # [S, 4, K, N]
    return tf.add_n([mixture[:, i, None] * gradient for i, gradient in enumerate(gradients)])
