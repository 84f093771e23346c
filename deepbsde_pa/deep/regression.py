"""The feedback scheme's loss: a regression of Y and Z on what their own paths realise."""

from __future__ import annotations

from collections.abc import Sequence

import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import record_scan


def regression_loss(
    model: FeedbackModel, noise: Noise, contracts: Sequence[Penalty], z_weight: float
) -> Tensor:
    """The mean square residual, relative to Y's size.

    Its gradient reaches Y_n and Z_n, and holds the paths fixed. `z_weight` multiplies the part
    that reaches Z.
    """
    total = 0.0
    for period, paths in enumerate(model(noise, contracts, training=True)):
        nets, own = model.nets.periods[period], model.grid.step_slice(period)
        dt = model.f.clock(period)[1][:-1, None, None, None, None] * model.horizon_share
        dw = noise.increments[own, None] * model.horizon_share**0.5
        residual, z = model.residuals(paths, period), paths.record["z"]
        # ΔW shows Z's mean over a step. Half of Z's change takes that back to the step's start.
        change = tf.concat([z[1:], z[-1:]], axis=0) - z
        surprise = _without_hindsight(residual, paths.defects)[:, :, None]
        z_pull = z_weight * (surprise * dw - change * dt / 2)

        y, z = nets.at(nets.by_step(), tf.stop_gradient(paths.record["x"]))
        pull = y * tf.stop_gradient(residual) + tf.reduce_sum(z * tf.stop_gradient(z_pull), 2)
        squares = tf.stop_gradient(residual**2 + 2 * pull) - 2 * pull  # Its value is residual².
        weights = nets.importance / nets.y_size**2
        if model.tilts:
            weights *= model.tilted(noise)[own, None]
        total += tf.reduce_mean(tf.reduce_sum(weights * squares, axis=(0, 1)))
    return total


def _without_hindsight(residual: Tensor, defects: Tensor) -> Tensor:
    """The residuals, less what earlier defects foretell of them. Each is [S, adjoint_dim, K, N].

    An error of Y at a step is in its residual, and with the other sign in the defects before it.
    Those are independent of the step's ΔW, so this takes noise out of Z's regression, and adds
    no bias. In many dimensions that noise would otherwise drown Z.
    """
    past = record_scan(lambda so_far, one: (so_far + one, so_far), 0 * defects[0], defects)[1]
    shared, own = (tf.reduce_mean(past * v, axis=-1, keepdims=True) for v in (-residual, past))
    return residual + tf.clip_by_value(tf.math.divide_no_nan(shared, own), 0, 1) * past
