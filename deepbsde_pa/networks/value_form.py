"""The value form of Han and E, for costs whose derivative is no guide.

The nets learn the value V as one more component of Y, with dV = (rV − cost) dt + Y · σ dW. If Y is
off by δ, then V's residual holds δ · σΔW. So Y is regressed on that residual times σΔW, and no
cost is differentiated. That needs a noise in every direction of X.

A planner's V is what one more agent would add to the cost of all.
"""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from deepbsde_pa.core.problem import State, Tensor, controls_volatility
from deepbsde_pa.networks.coefficients import Coefficients, whole_z


def value_shock(f: Coefficients, s: State, dw: Tensor, share: Tensor, driver: Tensor) -> Tensor:
    """V's martingale increment, [1, K, N], if W moves by `dw` in this `share` of the step.

    The kick acts on Y of the step's middle. Itô's term has mean zero, and lessens the noise. Of
    V's share in a common noise, the nets learn what comes by way of the crowd, unless the
    equations read the whole.
    """
    s, own, dt = f.completed(s), f.problem.noise_dim, share * s.dt
    is_whole = f.preferences.is_averse or controls_volatility(f.problem)
    kick = f.diffusion(s, tf.concat([dw[:own], 0 * dw[own:]], 0) if is_whole else dw)
    shocks = whole_z(s) * dw
    first = tf.reduce_sum((s.y + driver[:-1] * s.dt / 2) * kick, axis=0)
    second = tf.reduce_sum(f.diffusion(s, dw) * tf.reduce_sum(shocks[:-1], axis=1), axis=0)
    common = tf.reduce_sum(shocks[-1, own:], axis=0)
    return (first + (second - f.noise_trace(s) * dt) / 2 + common)[None]


def from_the_value(model: Any, paths: Any, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What Y and V are moved along, what their Z is regressed on, and what the loss counts.

    Each is [M, adjoint_dim + 1, K, N]. Y's own defects serve for its Z, one step at a time.
    """
    kick, of_value = paths.record["kick"], residual[:, -1:]
    of_y = tf.math.divide_no_nan(of_value * kick, tf.reduce_mean(kick**2, -1, keepdims=True))
    defects = paths.defects[:, :-1] * tf.cast(~model.closes(), kick.dtype)[:, None, None, None]
    return tuple(tf.concat([own, of_value], axis=1) for own in (of_y, defects, 0 * of_y))


def in_units_of_y(residual: Tensor, x: Tensor) -> Tensor:
    """In Y's place, V's residual over the largest spread of X, [M, state_dim, K, N]."""
    spread = tf.reduce_max(tf.math.reduce_std(x, axis=-1, keepdims=True), axis=0)
    return tf.concat([tf.math.divide_no_nan(residual[:, -1:], spread), residual[:, -1:]], axis=1)
