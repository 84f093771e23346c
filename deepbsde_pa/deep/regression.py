"""The feedback scheme's loss: a regression of Y and Z on what their own paths realise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.feedback_nets import NodeWeights, joined, repeated
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import record_scan, summed

_AT_ONCE = 2**15  # Evaluations of the nets.


def regression_loss(
    model: FeedbackModel, noise: Noise, contracts: Sequence[Penalty], z_weight: float
) -> Tensor:
    """The mean square residual, relative to Y's size, in the average period.

    Its gradient reaches Y_n and Z_n, and holds the paths fixed. `z_weight` multiplies the part
    that reaches Z.
    """
    nets, grid, paths = model.nets, model.grid, model(noise, contracts, training=True)
    dt = model.horizon_share * grid.step_widths().astype(model.dtype)[:, None, None, None, None]
    dw = noise.increments[:, None] * model.horizon_share**0.5
    # Later periods would add only noise to the regression of Z, and to the value of the loss.
    (within, reach), x, z = model.residuals(paths), paths.record["x"], paths.record["z"]
    residual = within + model.carried_back(paths, within, reach)
    surprise = _without_hindsight(within, paths.defects, grid)[:, :, None]
    # ΔW shows Z's mean over a step. Half of Z's change takes that back to the step's start.
    z_pull = z_weight * (surprise * dw - (model.next_in_period(z) - z) * dt / 2)

    weights = joined(nets.periods, "importance") / repeated(nets.periods, "y_size") ** 2
    weights /= len(grid.periods) * (agents := x.shape[-2] * x.shape[-1])
    if model.tilts:
        weights *= model.tilted(noise)[:, None]

    def pull(own: NodeWeights, rows: Sequence[Tensor]) -> Tensor:
        """Its gradient is that of the squared residuals, less a factor of −2."""
        x, on_y, on_z = map(tf.stop_gradient, rows)
        y, z = nets.at(own, x)
        return tf.reduce_sum(y * on_y) + tf.reduce_sum(z * on_z)

    rows = x, weights * residual, weights[:, :, None] * z_pull
    pulled = summed(pull, nets.by_step(), rows, most=_AT_ONCE // agents)
    squares = tf.stop_gradient(tf.reduce_sum(weights * within**2))
    return squares - 2 * (pulled - tf.stop_gradient(pulled))


def _without_hindsight(residual: Tensor, defects: Tensor, grid: TimeGrid) -> Tensor:
    """The residuals, less what earlier defects foretell of them. Each is [M, adjoint_dim, K, N].

    An error of Y at a step is in its residual, and with the other sign in the defects before it.
    Those are independent of the step's ΔW, so this takes noise out of Z's regression, and adds
    no bias. In many dimensions that noise would otherwise drown Z.
    """

    def add(so_far: Tensor, row: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        defect, goes_on = row
        return goes_on * (so_far + defect), so_far

    goes_on = tf.constant(np.diff(grid.step_periods(), append=-1) == 0, defects.dtype)
    past = record_scan(add, 0 * defects[0], (defects, goes_on))[1]
    shared, own = (tf.reduce_mean(past * v, axis=-1, keepdims=True) for v in (-residual, past))
    return residual + tf.clip_by_value(tf.math.divide_no_nan(shared, own), 0, 1) * past
