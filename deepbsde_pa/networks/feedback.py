"""The feedback scheme as a Keras model: Y = u(t, X) comes from a net at every step, and steers X.

`call` runs X forward, and returns the defects

    defect_n = Y_{n+1} − Y_n − ∫ driver dt − Z_n ΔW_n,      with the target in place of the last Y.

The sum of those from step n on is a *residual*: what the path realised, less Y_n. It has mean zero
given X_n, and is uncorrelated with ΔW_n, exactly when the nets solve the equation.
`deep/regression.py` makes a loss of that. Y is never run forward, so its errors cannot grow.

The drift and the driver are integrated by the trapezoidal rule. The drift at a step's end is not
known in time, so the step foretells it, and the next makes up the difference. That is of second
order if the noise is additive, at one evaluation of the nets for each step. The forecast is the
present drift, less `stiffness` times X's move. That makes the step linearly implicit, and so stable
where feedback pulls X back fast.

A driver that reads Z acts like a drift −∂ driver/∂Z of W: Y₀ hangs on the paths which that drift
would produce, and regression on other paths can diverge. So training paths can be *tilted*: each
follows the problem up to a step of its own, and from there on has that drift and is trained on.
The equation stays the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.feedback_nets import FeedbackBSDE
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import Rollout
from deepbsde_pa.networks.scan import record_scan, row

_MOST_TILT = 1.0  # Of a step, in standard deviations of its noise.
_FEW_NOISES = 3  # Up to so many, an evaluation of the nets for each is worth its cost.


class Node(NamedTuple):
    """One node of a period. With a leading axis, all of them."""

    t: Tensor
    dt: Tensor
    behind: Tensor
    """Half the step before."""
    span: Tensor
    """The time for which its drift counts in the end."""
    crowd: list[Tensor]


class PeriodPaths(NamedTuple):
    """One period of a batch of paths."""

    record: dict[str, Any]
    """Its S steps, in the shapes of `Paths`."""
    end: State
    mismatch: Tensor
    """At its last node, which Y reaches by one step of its own equation, [adjoint_dim, K, N]."""
    defects: Tensor
    """[S, adjoint_dim, K, N]"""
    damping: Tensor
    """The rate at which an error of Y fades, going back in time, [S, adjoint_dim, K, N or 1]."""


class FeedbackModel(Rollout):
    """Y and Z come from nets at every step. If it `tilts`, so are its training paths."""

    def __init__(
        self,
        problem: FBSDE,
        grid: TimeGrid,
        nets: FeedbackBSDE,
        crowd: Sequence[Tensor] = (),
        tilts: bool = False,
    ) -> None:
        super().__init__(problem, grid, nets, crowd)
        self.tilts = tilts
        shape = sum(grid.steps), problem.state_dim, len(problem.shares), 1
        self.stiffness = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """−∂ drift/∂X under the nets' feedback, at each step: see `deep/stiffness.py`."""
        self.damping = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """The same, as far as it serves to damp the residuals."""
        self.exploration = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """A volatility that training paths have besides their own, where they would not spread."""
        self.horizon_share = tf.Variable(tf.ones((), self.dtype), trainable=False)
        """Below 1, all moves slower, as if the horizon were so much shorter: an easier problem."""

    def call(
        self, noise: Noise, contracts: Sequence[Penalty], training: bool = False
    ) -> list[PeriodPaths]:
        """Every period in turn. There is no gradient: the loss holds these paths fixed."""
        f, periods, found = self.f, self.nets.periods, []
        weights = [tf.nest.map_structure(tf.stop_gradient, nets.by_step()) for nets in periods]
        by_step = noise.increments, self.stiffness, self.exploration, self.tilted(noise)
        x = f.initial_state(noise.initial)
        for period, contract in enumerate(contracts):
            nodes, own = self._nodes(period), self.grid.step_slice(period)
            steps, last = tf.nest.map_structure(lambda column: column[:-1], nodes), row(nodes, -1)
            (x, _), (record, y, driver, shock, by_y) = record_scan(  # A for loop.
                partial(self.step, period, contract, training),
                (x, tf.zeros_like(x)),
                (weights[period], steps, *(values[own] for values in by_step)),
            )
            later = tf.concat([driver[1:], driver[-1:]], axis=0)
            change = (driver + later) / 2 * steps.dt[:, None, None, None] + shock

            z = record["z"][-1]
            end = f.state(last.t, x, y[-1] + change[-1], z, period, contract, last.crowd, last.dt)
            x, y_after = f.x_after(end), end.y
            if not f.is_last(period):
                y_after = periods[period + 1].at(row(weights[period + 1], 0), x)[0]
            target = f.target(end, y_after)
            defects = tf.concat([y[1:], target[None]], axis=0) - y - change
            # Where Y is the adjoint of X, feedback damps its errors as fast as it does those of X.
            damping = self.damping[own] if y.shape[1:] == x.shape else 0 * y[..., :1]
            damping = tf.maximum(damping, *by_y) if by_y else damping
            found.append(PeriodPaths(record, end, end.y - target, defects, damping))
        return found

    def step(
        self, period: int, contract: Penalty, training: bool, carry: Any, inputs: Any
    ) -> tuple[Any, Any]:
        """From X and the drift foretold for this node, to the same at the next, and a record."""
        f, share = self.f, self.horizon_share
        (x, foretold), (weights, node, dw, stiffness, exploration, tilted) = carry, inputs
        y, z = self.nets.periods[period].at(weights, x, *node.crowd[:1])
        s = f.state(node.t, x, y, z, period, contract, node.crowd, node.dt)  # With the laws.
        s = replace(s, cell=(node.t - node.behind, node.span))
        drift, (driver, by_y, by_z) = f.drift(s), self._driver(s)
        kick, shock = f.diffusion(s, dw), tf.reduce_sum(z * dw, axis=1)
        if training and self.tilts and by_z is not None:
            most = _MOST_TILT / tf.sqrt(node.dt)
            push = -tilted * tf.clip_by_value(by_z[0], -most, most)
            moved = f.diffusion(s, push * node.dt) - f.diffusion(s, -push * node.dt)
            drift += moved / (2 * node.dt)
            driver += tf.reduce_sum(z * push, axis=1)
            if dw.shape[0] <= _FEW_NOISES:
                shock += share**0.5 * self._milstein(period, weights, s, dw)
        drift, driver = share * drift, share * driver
        kick, shock = share**0.5 * kick, share**0.5 * shock
        if training:  # Other paths' increments serve as a noise that is independent of ΔW.
            kick += exploration * tf.stack([tf.roll(dw[0], i + 1, -1) for i in range(x.shape[0])])

        move = drift * s.dt + kick + (drift - foretold) * node.behind
        move /= 1 + stiffness * s.dt / 2
        by_y = [] if by_y is None else [share * by_y]
        record = {"x": x, "z": z} if training else f.record(s)
        return (x + move, drift - stiffness * move), (record, y, driver, shock, by_y)

    def tilted(self, noise: Noise) -> Tensor:
        """1 from the step at which a path is tilted, [M, 1, N]; antithetic pairs alike."""
        steps, paths = noise.increments.shape[0], noise.increments.shape[-1]
        starts = np.resize(np.linspace(-steps / 2, steps - 1, -(-paths // 2)), paths)
        return tf.constant(np.arange(steps)[:, None, None] >= starts, self.dtype)

    def residuals(self, paths: PeriodPaths, period: int) -> Tensor:
        """Each step's defect and all later ones, [S, adjoint_dim, K, N].

        Later ones fade at the rate `damping`. That leaves the solution as it is, and makes training
        Newton's method. Without it, a stiff problem would multiply every error of the nets.
        """
        half = self.f.clock(period)[1][:-1, None, None, None] / 2
        own = 1 + paths.damping * half
        onward = 1 - tf.concat([paths.damping[1:], paths.damping[-1:]], axis=0) * half

        def back(later: Tensor, inputs: Any) -> tuple[Tensor, Tensor]:
            defect, factor = inputs
            return (defect + factor * later,) * 2

        rows = paths.defects / own, onward / own
        return record_scan(back, tf.zeros_like(paths.defects[0]), rows, reverse=True)[1]

    def simulate(self, noise: Noise, contracts: Sequence[Penalty]) -> dict[str, Any]:
        """The fields of `Paths`, and each period's first `residual`, in the shape of a mismatch."""
        periods = self(noise, contracts)
        records, ends, mismatches, *_ = zip(*periods, strict=True)
        weights = np.concatenate([self._spans(p) for p in self.grid.periods])
        first = [self.residuals(paths, period)[0] for period, paths in enumerate(periods)]
        return self.path_fields(records, ends, mismatches, weights) | {"residual": tf.stack(first)}

    def _milstein(self, period: int, weights: Any, s: State, dw: Tensor) -> Tensor:
        """Milstein's term in ∫ Z dW. Its mean is zero, so it only lessens the residuals' noise."""
        total, root = 0.0, tf.sqrt(tf.constant(0, dw.dtype) + s.dt)
        for i, unit in enumerate(np.eye(dw.shape[0], dtype=self.dtype)[..., None, None]):
            moved = s.x + self.f.diffusion(s, root * unit + 0 * dw)
            slope = (self.nets.periods[period].at(weights, moved)[1] - s.z) / root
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
        behind, span = (tf.constant(v, self.dtype) for v in (behind, self._spans(period)))
        return Node(*self.f.clock(period), behind, span, crowd)

    def _spans(self, period: int) -> np.ndarray:
        """The trapezoidal rule, but for the last step, which is Euler's. [S + 1]"""
        spans = np.convolve(self.grid.widths(period), [0.5, 0.5])
        return np.r_[spans[:-2], spans[-2:].sum(), 0]
