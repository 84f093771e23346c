"""The feedback scheme as a Keras model: Y = u(t, X) comes from a net at every step, and steers X.

`call` runs X forward, and returns the defects

    defect_n = Y_{n+1} − Y_n − ∫ driver dt − Z_n ΔW_n,      with the target in place of the last Y.

The sum of those from step n on is a *residual*: what the path realised, less Y_n. It has mean zero
given X_n, and is uncorrelated with ΔW_n, exactly when the nets solve the equation.
`deep/regression.py` makes a loss of that. Y is never run forward, so its errors cannot grow.

The target at a deadline holds the next period's Y, which is a net's. So the residual that follows
the deadline is carried back over it. Each period then learns what the paths realise in the end, and
not the errors of later nets, which would grow from period to period.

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
from deepbsde_pa.networks.coefficients import whole_y
from deepbsde_pa.networks.feedback_nets import FeedbackBSDE
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import Rollout
from deepbsde_pa.networks.scan import record_scan

_MOST_TILT = 1.0  # Of a step, in standard deviations of its noise.
_FEW_NOISES = 3  # Up to so many, an evaluation of the nets for each is worth its cost.


class Node(NamedTuple):
    """The node at which a step starts. With a leading axis, those of all M steps."""

    period: Tensor
    deadline: Tensor
    """See `Periods.deadlines`."""
    t: Tensor
    dt: Tensor
    behind: Tensor
    """Half the step before."""
    span: Tensor
    """The time for which its drift counts in the end."""
    crowd: list[Tensor]


class Step(NamedTuple):
    """What a step leaves behind. With a leading axis, all M steps."""

    record: dict[str, Any]
    """Its first node, in the shapes of `Paths`. In training, X and Z alone."""
    reached: Tensor
    """X at its end, before any jump."""
    y: Tensor
    driver: Tensor
    shock: Tensor
    """∫ Z dW"""
    by_y: list[Tensor]
    """The driver's derivative, if it has one."""


class Sweep(NamedTuple):
    """A batch of paths, over all M steps."""

    record: dict[str, Any]
    """In the shapes of `Paths`."""
    ends: list[State]
    """Each period's last node, which Y reaches by one step of its own equation."""
    mismatch: Tensor
    """[periods, adjoint_dim, K, N]"""
    y: Tensor
    """[M, adjoint_dim, K, N], and so are the next two."""
    defects: Tensor
    damping: Tensor
    """The rate at which an error of Y fades, going back in time. Its last axis may be 1."""


class FeedbackModel(Rollout):
    """Y and Z come from nets at every step. If it `tilts`, so are its training paths."""

    def __init__(
        self,
        problem: FBSDE,
        grid: TimeGrid,
        nets: FeedbackBSDE,
        crowd: Sequence[Tensor] = (),
        alike: Sequence[int] = (),
        tilts: bool = False,
    ) -> None:
        super().__init__(problem, grid, nets, crowd, alike)
        self.tilts = tilts
        smooth = not (problem.contracts or problem.deadlines or problem.common_noise_dim)
        self.milstein = (tilts or smooth) and problem.noise_dim <= _FEW_NOISES
        shape = sum(grid.steps), problem.state_dim, len(problem.shares), 1
        self.stiffness = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """−∂ drift/∂X under the nets' feedback, at each step: see `deep/stiffness.py`."""
        self.damping = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """The same, as far as it serves to damp the residuals."""
        self.exploration = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """A volatility that training paths have besides their own, where they would not spread."""
        self.horizon_share = tf.Variable(tf.ones((), self.dtype), trainable=False)
        """Below 1, all moves slower, as if the horizon were so much shorter: an easier problem."""

    def call(self, noise: Noise, contracts: Sequence[Penalty], training: bool = False) -> Sweep:
        """There is no gradient: the loss holds these paths fixed."""
        f, grid, nodes = self.f, self.grid, self.nodes()
        weights = tf.nest.map_structure(tf.stop_gradient, self.nets.by_step())
        by_step = noise.increments, self.stiffness, self.exploration, self.tilted(noise)
        x = f.initial_state(noise.initial)
        body = partial(self._step_and_jump, contracts, training)
        _, steps = record_scan(body, (x, tf.zeros_like(x)), (nodes, weights, *by_step))  # A loop.
        record, reached, y, driver, shock, by_y = steps
        change = (driver + self.next_in_period(driver)) / 2 * nodes.dt[:, None, None, None] + shock

        ends, targets = [], []
        for period, n in enumerate(grid.last_steps().tolist()):
            end = self.end(contracts, period, reached[n], y[n] + change[n], record["z"][n])
            targets.append(f.target(end, y[n if f.is_last(period) else n + 1]))
            ends.append(end)
        mismatch = tf.stack([*map(whole_y, ends)]) - tf.stack(targets)
        defects = self.next_in_period(y, last=tf.stack(targets)) - y - change
        # Where Y is the adjoint of X, feedback damps its errors as fast as it does those of X.
        damping = 0 * y[..., :1]
        if f.problem.adjoint_dim == f.problem.state_dim:  # It leaves those of any V as they are.
            damping = tf.concat([self.damping[:], damping[:, x.shape[0] :]], axis=1)
        damping = tf.maximum(damping, *by_y) if by_y else damping
        return Sweep(record, ends, mismatch, y, defects, damping)

    def step(
        self, period: int, contract: Penalty, training: bool, carry: Any, inputs: Any
    ) -> tuple[Any, Step]:
        """From X and the drift foretold for this node, to the same at the next, and a record."""
        f, share = self.f, self.horizon_share
        (x, foretold), (node, weights, dw, stiffness, exploration, tilted) = carry, inputs
        y, z = self.nets.at(weights, x, *node.crowd[:1])
        s = f.state(node.t, x, y, z, period, contract, node.crowd, node.dt)  # With the laws.
        s = replace(s, cell=(node.t - node.behind, node.span))
        drift, kick, driver, by_y, by_z, record = f.each(partial(self._terms, training), s, dw)
        shock = tf.reduce_sum(z * dw, axis=1)
        if training and self.tilts and by_z:
            most = _MOST_TILT / tf.sqrt(node.dt)
            push = -tilted * tf.clip_by_value(by_z[0][0], -most, most)
            moved = f.diffusion(s, push * node.dt) - f.diffusion(s, -push * node.dt)
            drift += moved / (2 * node.dt)
            driver += tf.reduce_sum(z * push, axis=1)
        if training and self.milstein:
            shock += share**0.5 * self._milstein(weights, s, dw)
        drift, driver = share * drift, share * driver
        kick, shock = share**0.5 * kick, share**0.5 * shock
        if training:  # Other paths' increments serve as a noise that is independent of ΔW.
            kick += exploration * tf.stack([tf.roll(dw[0], i + 1, -1) for i in range(x.shape[0])])

        move = drift * s.dt + kick + (drift - foretold) * node.behind
        move /= 1 + stiffness * s.dt / 2
        record, by_y = record | {"x": x, "z": z}, [share * slope for slope in by_y]
        return (x + move, drift - stiffness * move), Step(record, x + move, y, driver, shock, by_y)

    def tilted(self, noise: Noise) -> Tensor:
        """1 from the step at which a path is tilted, [M, 1, N]; antithetic pairs alike."""
        steps, paths = noise.increments.shape[0], noise.increments.shape[-1]
        starts = np.resize(np.linspace(-steps / 2, steps - 1, -(-paths // 2)), paths)
        return tf.constant(np.arange(steps)[:, None, None] >= starts, self.dtype)

    def residuals(self, paths: Sweep) -> tuple[Tensor, Tensor]:
        """Each step's defect and all later ones of its period, [M, adjoint_dim, K, N].

        Later ones fade at the rate `damping`. That leaves the solution as it is, and makes training
        Newton's method. Without it, a stiff problem would multiply every error of the nets. The
        second value is the share that is left, at each step, of what comes after the period.
        """
        grid = self.grid
        half = tf.constant(grid.step_widths()[:, None, None, None] / 2, self.dtype)
        own = 1 + paths.damping * half
        onward = (1 - self.next_in_period(paths.damping) * half) / own
        closes = np.isin(np.arange(sum(grid.steps)), grid.last_steps())

        def back(later: Any, inputs: Any) -> Any:
            defect, factor, is_last = inputs
            residual = defect + factor * tf.where(is_last, 0 * defect, later[0])
            reach = factor * tf.where(is_last, tf.ones_like(factor), later[1])
            return (residual, reach), (residual, reach)

        rows, start = (paths.defects / own, onward, closes), (0 * paths.defects[0], 0 * onward[0])
        return record_scan(back, start, rows, reverse=True)[1]

    def carried_back(self, paths: Sweep, residuals: Tensor, reach: Tensor) -> Tensor:
        """What later periods add to the `residuals`, by way of the targets at the deadlines."""
        if len(paths.ends) == 1:
            return 0.0
        carried = [0 * residuals[0]]
        for end, n in reversed([*zip(paths.ends, self.grid.last_steps()[:-1] + 1, strict=False)]):
            after = residuals[n] + reach[n] * carried[0]
            carried.insert(0, self.f.carried(end, paths.y[n], after))
        return reach * tf.gather(tf.stack(carried), self.grid.step_periods())

    def next_in_period(self, values: Tensor, last: Tensor = None) -> Tensor:
        """Each step's successor in `values`, [M, ...]. A period's last gets `last`, or itself."""
        steps, closing = sum(self.grid.steps), self.grid.last_steps()
        index = np.arange(steps) + 1
        index[closing] = closing if last is None else steps + np.arange(len(closing))
        return tf.gather(values if last is None else tf.concat([values, last], axis=0), index)

    def simulate(self, noise: Noise, contracts: Sequence[Penalty]) -> dict[str, Any]:
        """The fields of `Paths`, and each period's first `residual`, in the shape of a mismatch."""
        paths, grid = self(noise, contracts), self.grid
        first = tf.gather(self.residuals(paths)[0], grid.last_steps() + 1 - grid.steps)
        fields = self.path_fields(paths.record, paths.ends, paths.mismatch, self._spans())
        return fields | {"residual": first}

    def _step_and_jump(
        self, contracts: Sequence[Penalty], training: bool, carry: Any, inputs: Any
    ) -> tuple[Any, Any]:
        """A `step` in its own period, and X's jump if it ends at a deadline."""
        node, contract = inputs[0], self.periods.contract(contracts, inputs[0].period)
        carry, found = self.periods.during(
            node.period, lambda period: self.step(period, contract, training, carry, inputs)
        )

        def jump(period: int) -> tuple[Tensor, Tensor]:
            y = found.y + found.driver * node.dt + found.shock
            end = self.end(contracts, period, found.reached, y, found.record["z"])
            return self.f.x_after(end), tf.zeros_like(end.x)

        return self.periods.after(node.deadline, jump, otherwise=carry), found

    def end(
        self, contracts: Sequence[Penalty], period: int, x: Tensor, y: Tensor, z: Tensor
    ) -> State:
        """The state at a period's last node."""
        (times, steps), node = self.f.clock(period), self.grid.last_nodes()[period]
        crowd = [particles[node] for particles in self.crowd]
        return self.f.state(times[-1], x, y, z, period, contracts[period], crowd, steps[-1])

    def _milstein(self, weights: Any, s: State, dw: Tensor) -> Tensor:
        """Milstein's term in ∫ Z dW. Its mean is zero, so it only lessens the residuals' noise."""
        total, root = 0.0, tf.sqrt(tf.constant(0, dw.dtype) + s.dt)
        for i, unit in enumerate(np.eye(dw.shape[0], dtype=self.dtype)[..., None, None]):
            moved = s.x + self.f.diffusion(s, root * unit + 0 * dw)
            slope = (self.nets.at(weights, moved)[1] - s.z) / root
            total += tf.reduce_sum(slope * (dw[i] * dw - unit * s.dt), axis=1) / 2
        return total

    def _terms(self, training: bool, s: State, dw: Tensor) -> tuple[Any, ...]:
        """The drift, σ ΔW, the driver, its derivatives by Y and by Z, and a record of the node.

        Each derivative is in a list, which is empty unless Y is a scalar that the driver reads.
        """
        f, own_y = self.f.one, tf.identity(s.y)  # Not the Y that the laws hold.
        drift, slopes, is_scalar = f.drift(s), [None, None], s.y.shape[0] == 1 and s.value is None
        with tf.GradientTape() as tape:
            tape.watch([own_y, s.z])
            driver = f.driver(replace(s, y=own_y) if is_scalar else s)
        if is_scalar:
            slopes = tape.gradient(driver, [own_y, s.z])
        by_y, by_z = ([slope] * (slope is not None) for slope in slopes)
        return drift, f.diffusion(s, dw), driver, by_y, by_z, {} if training else f.record(s)

    def nodes(self) -> Node:
        grid, starts = self.grid, self.grid.step_nodes()
        behind = np.concatenate([np.r_[0, grid.widths(p)[:-1] / 2] for p in grid.periods])
        clock = grid.times()[starts], grid.step_widths(), behind, self._spans()[starts]
        numbers = map(tf.constant, (grid.step_periods(), self.periods.deadlines()))
        crowd = [tf.gather(particles, starts) for particles in self.crowd]
        return Node._make([*numbers, *(tf.constant(v, self.dtype) for v in clock), crowd])

    def _spans(self) -> np.ndarray:
        """The trapezoidal rule, but for each period's last step, which is Euler's. [nodes]"""
        spans, ends = self.grid.trapezoid(), np.array(self.grid.last_nodes())
        spans[ends - 1] += spans[ends]
        spans[ends] = 0
        return spans
