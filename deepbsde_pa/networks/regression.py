"""The feedback scheme's loss: a regression of Y and Z on what their own paths realise."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.value_form import from_the_value

_ZERO = tf.UnconnectedGradients.ZERO


def regression_gradient(
    model: FeedbackModel, noise: Noise, contracts: Penalty
) -> tuple[Tensor, list[Tensor]]:
    """The mean square residual, relative to Y's size, in the average period; and its gradient.

    That reaches Y_n and Z_n, and holds the paths fixed.
    """
    nets, paths = model.nets, model(noise, contracts, training=True)
    dt, dw = model.nodes().dt[:, None, None, None, None], noise.increments[:, None]
    # Later periods would add only noise to the regression of Z, and to the value of the loss.
    (within, reach), x = model.residuals(paths), paths.record["x"]
    z = paths.record.get("whole_z", paths.record["z"])
    residual = within + model.carried_back(paths, contracts, within, reach)
    loss_terms = within
    if model.by_value:
        residual, within, loss_terms = from_the_value(model, paths, residual)
    # ΔW shows Z's mean over a step. Half of Z's change takes that back to the step's start.
    z_residual = within[:, :, None] * dw - (model.next_in_period(z) - z) * dt / 2
    if model.by_value:  # In its own noise, V's Z is σᵀY.
        used = np.ones(z.shape[1:3], model.dtype)
        used[-1, : model.f.problem.noise_dim] = 0
        z_residual *= used[..., None, None]
    for met in paths.met:  # Y has no equation at an exit.
        of_y = np.arange(z.shape[1])[:, None, None] < model.f.problem.adjoint_dim
        z_residual *= (met.share * (1 - met.left[:, None] * of_y))[:, :, None]
    weights = nets.fixed["importance"] / nets.fixed["y_size"] ** 2
    weights /= len(model.grid.ends) * x.shape[-2] * x.shape[-1]
    if model.tilts or model.by_value:
        weights *= model.tilted(noise)[:, None]
    by_outputs = -2 * weights * residual, -2 * weights[:, :, None] * z_residual
    present = [paths.record["present"]] if "present" in paths.record else []
    gradients = _by_variables(model, [x, *present], by_outputs)
    if model.by_value:  # One step shows too little of Y to fit an offset of its own.
        gradients[1] = tf.concat([0 * gradients[1][:, :-1], gradients[1][:, -1:]], axis=1)
    return tf.reduce_sum(weights * loss_terms**2), gradients


def _by_variables(
    model: FeedbackModel, crowd: list[Tensor], by_outputs: tuple[Tensor, Tensor]
) -> Any:
    """The chain rule, from Y and Z at all steps to the nets' variables.

    Step by step, the hidden layers stay in the processor's cache.
    """
    nets = model.nets
    shared = [variable.value for variable in nets.own.trainable_variables] if nets.own else []
    with tf.GradientTape() as outer:
        by_step = nets.by_step()
        penalty = sum(nets.losses, tf.zeros((), model.dtype))  # Of a user's regularisers.

    def step(totals: list[Tensor], own: Any) -> tuple[list[Tensor], Any]:
        weights, (x, *present), given = own
        with tf.GradientTape() as tape:
            tape.watch(weights[:2])
            outputs = nets.at(weights, x, x, *present)
        *by_weights, more = tape.gradient(outputs, [*weights[:2], shared], given, _ZERO)
        return [*map(tf.add, totals, more)], by_weights

    start = [*map(tf.zeros_like, shared)]
    totals, by_weights = model.loop(step, start, (by_step, crowd, by_outputs))
    given = [*by_weights, tf.ones_like(penalty)]
    variables = [variable.value for variable in nets.trainable_variables]
    found = outer.gradient([*by_step[:2], penalty], variables, given, _ZERO)
    return [*found[:2], *map(tf.add, found[2:], totals)]
