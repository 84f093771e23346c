"""The feedback scheme's loss: a regression of Y and Z on what their own paths realise."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.penalty import Penalty

_ZERO = tf.UnconnectedGradients.ZERO


def regression_gradient(
    model: FeedbackModel, z_weight: float, noise: Noise, contracts: Penalty
) -> tuple[Tensor, list[Tensor]]:
    """The mean square residual, relative to Y's size, in the average period; and its gradient.

    That reaches Y_n and Z_n, and holds the paths fixed. `z_weight` multiplies the part that reaches
    Z.
    """
    nets, paths = model.nets, model(noise, contracts, training=True)
    dt = model.horizon_share * model.nodes().dt[:, None, None, None, None]
    dw = noise.increments[:, None] * model.horizon_share**0.5
    # Later periods would add only noise to the regression of Z, and to the value of the loss.
    (within, reach), x, z = model.residuals(paths), paths.record["x"], paths.record["z"]
    residual = within + model.carried_back(paths, contracts, within, reach)
    surprise = _without_hindsight(model, within, paths.defects)[:, :, None]
    # ΔW shows Z's mean over a step. Half of Z's change takes that back to the step's start.
    z_residual = z_weight * (surprise * dw - (model.next_in_period(z) - z) * dt / 2)
    weights = nets.fixed["importance"] / nets.fixed["y_size"] ** 2
    weights /= len(model.grid.ends) * x.shape[-2] * x.shape[-1]
    if model.tilts:
        weights *= model.tilted(noise)[:, None]
    by_outputs = -2 * weights * residual, -2 * weights[:, :, None] * z_residual
    return tf.reduce_sum(weights * within**2), _by_variables(model, x, by_outputs)


def _by_variables(model: FeedbackModel, x: Tensor, by_outputs: tuple[Tensor, Tensor]) -> Any:
    """The chain rule, from Y and Z at all steps to the nets' variables.

    Step by step, the hidden layers stay in the processor's cache.
    """
    nets = model.nets
    shared = [variable.value for variable in nets.own.trainable_variables] if nets.own else []
    with tf.GradientTape() as outer:
        by_step = nets.by_step()
        penalty = sum(nets.losses, tf.zeros((), x.dtype))  # Of a user's regularisers.

    def step(totals: list[Tensor], own: Any) -> tuple[list[Tensor], Any]:
        weights, x, given = own
        with tf.GradientTape() as tape:
            tape.watch(weights[:2])
            outputs = nets.at(weights, x)
        *by_weights, more = tape.gradient(outputs, [*weights[:2], shared], given, _ZERO)
        return [*map(tf.add, totals, more)], by_weights

    start = [*map(tf.zeros_like, shared)]
    totals, by_weights = model.loop(step, start, (by_step, x, by_outputs))
    given = [*by_weights, tf.ones_like(penalty)]
    variables = [variable.value for variable in nets.trainable_variables]
    found = outer.gradient([*by_step[:2], penalty], variables, given, _ZERO)
    return [*found[:2], *map(tf.add, found[2:], totals)]


def _without_hindsight(model: FeedbackModel, residual: Tensor, defects: Tensor) -> Tensor:
    """The residuals, less what earlier defects foretell of them. Each is [M, adjoint_dim, K, N].

    An error of Y at a step is in its residual, and with the other sign in the defects before it.
    Those are independent of the step's ΔW, so this takes noise out of Z's regression, and adds
    no bias. In many dimensions that noise would otherwise drown Z.
    """

    def add(so_far: Tensor, row: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        defect, is_last = row
        return tf.where(is_last, tf.zeros_like(defect), so_far + defect), so_far

    past = model.loop(add, tf.zeros_like(defects[0]), (defects, model.closes()))[1]
    shared, own = (tf.reduce_mean(past * v, axis=-1, keepdims=True) for v in (-residual, past))
    return residual + tf.clip_by_value(tf.math.divide_no_nan(shared, own), 0, 1) * past
