"""The feedback scheme: Y = u(t, X) steers X, and is then compared with what the path realised.

    residual_n = target − Σ_{j≥n} (∫ driver dt + Z_j ΔW_j) − Y_n

has mean zero given X_n, and is uncorrelated with ΔW_n, exactly when the nets solve the equation.
Y is never run forward, so an error in it cannot grow along a path.

The drift and the driver are integrated by the trapezoidal rule. The drift at a step's end is not
known in time, so X takes an Euler step and makes up the difference in the next. That is of second
order if the noise is additive, at one evaluation of the nets for each step.

A driver that reads Z acts like a drift −∂ driver/∂Z of W: Y₀ hangs on the paths which that drift
would produce, and regression on other paths can diverge. So training paths can be *tilted*: each
follows the problem up to a step of its own, and from there on has that drift and is trained on.
The equation stays the same.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.feedback_model import FeedbackBSDE, FeedbackNets
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import path_fields
from deepbsde_pa.networks.scan import record_scan, row
from deepbsde_pa.networks.scenarios import coefficients
from deepbsde_pa.networks.some_steps import gradient_at_some_steps

_MOST_TILT = 1.0  # Of a step, in standard deviations of its noise.
_FEW_NOISES = 3  # Up to so many, an evaluation of the nets for each is worth its cost.
Keep = Callable[[State], dict[str, Any]]


class Node(NamedTuple):
    """One node of a period. With a leading axis, all of them."""

    t: Tensor
    dt: Tensor
    behind: Tensor
    """Half the step before."""
    span: Tensor
    """The time for which its drift counts in the end."""
    crowd: list[Tensor]


class Leg(NamedTuple):
    """One period of a batch of paths."""

    record: dict[str, Any]
    """Its S steps, in the shapes of `Paths`."""
    end: State
    mismatch: Tensor
    """At its last node, which Y reaches by one step of its own equation, [adjoint_dim, K, N]."""
    defects: Tensor
    """Y after each step, less what its equation gives. The last uses the target. [S, ...]"""
    damping: Tensor | None
    """∂ driver/∂Y where it is positive, [S, 1, K, N], if Y is a scalar that the driver reads."""


class FeedbackRollout:
    """Runs a problem forward in time, with Y and Z from a model. The arguments are `Rollout`'s."""

    def __init__(
        self, problem: FBSDE, grid: TimeGrid, model: FeedbackBSDE, crowd: Sequence[Tensor] = ()
    ) -> None:
        self.f = coefficients(problem, grid, model.dtype, model.scenarios)
        self.grid, self.model, self.crowd = grid, model, crowd

    def misfit(
        self,
        noise: Noise,
        contracts: Sequence[Penalty],
        tilt: bool = False,
        z_weight: float = 1.0,
        turn: Tensor = None,
    ) -> Tensor:
        """The mean square residual, relative to Y's size, on plain or tilted paths.

        Its gradient is that of a regression: it reaches Y_n and Z_n, and holds the paths fixed.
        `z_weight` multiplies the part that reaches Z. With a `turn`, it is a
        `gradient_at_some_steps`.
        """
        tilted = [self._tilted(noise)] if tilt else []
        legs = self.legs(noise, contracts, lambda s: {"x": s.x, "z": s.z}, tilted)
        total = 0.0
        for period, (leg, nets) in enumerate(zip(legs, self.model.periods, strict=True)):
            dt = self.f.clock(period)[1][:-1, None, None, None]
            dw = noise.increments[self.grid.step_slice(period), None]
            residual, z = self._residuals(leg, period), leg.record["z"]
            # ΔW shows Z's mean over a step. Half of Z's change takes that back to the step's start.
            change = tf.concat([z[1:], z[-1:]], axis=0) - z
            surprise = _without_hindsight(residual, leg.defects)[:, :, None]
            z_pull = z_weight * (surprise * dw - change * dt[:, None] / 2)
            y, z = _regressed(nets, leg.record["x"], turn)
            pull = y * tf.stop_gradient(residual) + tf.reduce_sum(z * tf.stop_gradient(z_pull), 2)
            squares = tf.stop_gradient(residual**2 + 2 * pull) - 2 * pull
            weights = nets.importance / nets.y_size**2
            for mask in tilted:
                weights *= mask[self.grid.step_slice(period), None]
            total += tf.reduce_mean(tf.reduce_sum(weights * squares, axis=(0, 1)))
        return total

    def _tilted(self, noise: Noise) -> Tensor:
        """1 from the step at which a path starts to be tilted, [M, 1, N]; mirrored pairs alike."""
        steps, paths = noise.increments.shape[0], noise.increments.shape[-1]
        starts = np.resize(np.linspace(-steps / 2, steps - 1, -(-paths // 2)), paths)
        return tf.constant(np.arange(steps)[:, None, None] >= starts, self.f.dtype)

    def _residuals(self, leg: Leg, period: int) -> Tensor:
        """Each step's defect and all later ones, [S, adjoint_dim, K, N].

        A driver that pulls Y back also damps them. Without that, which makes this Newton's
        method, a stiff driver would multiply every error of the nets.
        """
        if leg.damping is None:
            later = np.tri(leg.defects.shape[0], dtype=self.model.dtype).T
            return tf.tensordot(later, leg.defects, 1)
        half = self.f.clock(period)[1][:-1, None, None, None] / 2
        own = 1 + leg.damping * half
        onward = 1 - tf.concat([leg.damping[1:], leg.damping[-1:]], axis=0) * half

        def back(later: Tensor, inputs: Any) -> tuple[Tensor, Tensor]:
            defect, factor = inputs
            return (defect + factor * later,) * 2

        rows = leg.defects / own, onward / own
        return record_scan(back, tf.zeros_like(leg.defects[0]), rows, reverse=True)[1]

    def simulate(self, noise: Noise, contracts: Sequence[Penalty]) -> dict[str, Any]:
        """The fields of `Paths`, and each period's first `residual`, in the shape of a mismatch."""
        legs = self.legs(noise, contracts, self.f.record)
        records, ends, mismatches, *_ = zip(*legs, strict=True)
        weights = np.concatenate([self._spans(p) for p in self.grid.periods])
        fields = path_fields(self.f, records, ends, mismatches, weights)
        return fields | {
            "residual": tf.stack([self._residuals(leg, p)[0] for p, leg in enumerate(legs)])
        }

    def legs(
        self, noise: Noise, contracts: Sequence[Penalty], keep: Keep, tilted: Sequence[Tensor] = ()
    ) -> list[Leg]:
        """Every period in turn, with what `keep` takes from each state. There is no gradient."""
        f, legs = self.f, []
        weights = [tf.nest.map_structure(tf.stop_gradient, n.by_step()) for n in self.model.periods]
        x = f.initial_state(noise.initial)
        for period, contract in enumerate(contracts):
            nodes = self._nodes(period)
            steps = tf.nest.map_structure(lambda column: column[:-1], nodes)
            own = self.grid.step_slice(period)
            rows = weights[period], steps, noise.increments[own], [mask[own] for mask in tilted]
            step = partial(self._step, period, contract, keep)
            (x, _), (record, y, driver, shock, damping) = record_scan(
                step, (x, tf.zeros_like(x)), rows
            )
            later = tf.concat([driver[1:], driver[-1:]], axis=0)
            change = (driver + later) / 2 * steps.dt[:, None, None, None] + shock

            last = row(nodes, -1)
            z = self.model.periods[period].at(row(weights[period], -1), record["x"][-1])[1]
            end = f.state(last.t, x, y[-1] + change[-1], z, period, contract, last.crowd, last.dt)
            x, y_after = f.x_after(end), end.y
            if not f.is_last(period):
                y_after = self.model.periods[period + 1].at(row(weights[period + 1], 0), x)[0]
            target = f.target(end, y_after)
            defects = tf.concat([y[1:], target[None]], axis=0) - y - change
            legs.append(Leg(record, end, end.y - target, defects, next(iter(damping), None)))
        return legs

    def _step(
        self, period: int, contract: Penalty, keep: Keep, carry: Any, inputs: Any
    ) -> tuple[Any, Any]:
        f, (x, last_drift), (weights, node, dw, tilted) = self.f, carry, inputs
        y, z = self.model.periods[period].at(weights, x, *node.crowd[:1])
        s = f.state(node.t, x, y, z, period, contract, node.crowd, node.dt)
        s = replace(s, cell=(node.t - node.behind, node.span))
        drift, (driver, by_y, by_z) = f.drift(s), self._driver(s)
        if tilted and by_z is not None:
            most = _MOST_TILT / tf.sqrt(node.dt)
            push = -tilted[0] * tf.clip_by_value(by_z[0], -most, most)
            moved = f.diffusion(s, push * node.dt) - f.diffusion(s, -push * node.dt)
            drift += moved / (2 * node.dt)
            driver += tf.reduce_sum(z * push, axis=1)
        shock = tf.reduce_sum(z * dw, axis=1)
        if tilted and dw.shape[0] <= _FEW_NOISES:
            shock += self._second_order(period, weights, s, dw)
        x += drift * s.dt + (drift - last_drift) * node.behind + f.diffusion(s, dw)
        damping = [] if by_y is None else [tf.where(by_y > 0, by_y, 0)]
        return (x, drift), (keep(s), y, driver, shock, damping)

    def _second_order(self, period: int, weights: Any, s: State, dw: Tensor) -> Tensor:
        """Milstein's term in ∫ Z dW. Its mean is zero, so it only lessens the residuals' noise."""
        total, root = 0.0, tf.sqrt(tf.constant(0, dw.dtype) + s.dt)
        for i, unit in enumerate(np.eye(dw.shape[0], dtype=self.model.dtype)[..., None, None]):
            moved = s.x + self.f.diffusion(s, root * unit + 0 * dw)
            slope = (self.model.periods[period].at(weights, moved)[1] - s.z) / root
            total += tf.reduce_sum(slope * (dw[i] * dw - unit * s.dt), axis=1) / 2
        return total

    def _driver(self, s: State) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The driver, and for a scalar Y its derivatives by Y and by Z, if it reads them."""
        if s.y.shape[0] > 1:
            return self.f.driver(s), None, None
        own_y = tf.identity(s.y)  # Not the Y that the laws hold.
        with tf.GradientTape() as tape:
            tape.watch([own_y, s.z])
            driver = self.f.driver(replace(s, y=own_y))
        by_y, by_z = tape.gradient(driver, [own_y, s.z])
        return driver, by_y, by_z

    def _nodes(self, period: int) -> Node:
        behind = np.r_[0, self.grid.widths(period) / 2]
        crowd = [particles[self.grid.node_slice(period)] for particles in self.crowd]
        behind, span = (tf.constant(v, self.f.dtype) for v in (behind, self._spans(period)))
        return Node(*self.f.clock(period), behind, span, crowd)

    def _spans(self, period: int) -> np.ndarray:
        """The trapezoidal rule, but for the last step, which is Euler's. [S + 1]"""
        spans = np.convolve(self.grid.widths(period), [0.5, 0.5])
        return np.r_[spans[:-2], spans[-2:].sum(), 0]


def _regressed(nets: FeedbackNets, x: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
    """Y and Z along `x`, [S, state_dim, K, N], for the sake of their gradients alone."""
    weights, x = nets.by_step(), tf.stop_gradient(x)
    if turn is None:
        return nets.at(weights, x)
    # Each step has a level of its own, which costs nothing and is trained at every turn.
    y, z = gradient_at_some_steps(
        nets.at, weights._replace(level=tf.zeros_like(weights.level)), [x], turn
    )
    return weights.level + y, z


def _without_hindsight(residual: Tensor, defects: Tensor) -> Tensor:
    """The residuals, less what earlier defects foretell of them. Each is [S, adjoint_dim, K, N].

    An error of Y at a step is in its residual, and with the other sign in the defects before it.
    Those are independent of the step's ΔW, so this takes noise out of Z's regression, and adds
    no bias. In many dimensions that noise would otherwise drown Z.
    """
    earlier = np.tri(defects.shape[0], k=-1, dtype=defects.dtype.as_numpy_dtype)
    past = tf.tensordot(earlier, defects, 1)
    shared, own = (tf.reduce_mean(past * v, axis=-1, keepdims=True) for v in (-residual, past))
    return residual + tf.clip_by_value(tf.math.divide_no_nan(shared, own), 0, 1) * past
