"""The feedback scheme as a Keras model: Y = u(t, X) comes from a net at every step, and steers X.

`call` runs X forward, and returns the defects

    defect_n = Y_{n+1} − Y_n − ∫ driver dt − Z_n ΔW_n,      with the target in place of the last Y.

The sum of those from step n on is a *residual*: what the path realised, less Y_n. It has mean zero
given X_n, and is uncorrelated with ΔW_n, exactly when the nets solve the equation.
`regression.py` makes a loss of that. Y is never run forward, so its errors cannot grow.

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

The time grid is held in variables with a fixed number of rows, of which the loops use as many as
there are steps. So a finer grid needs no new compilation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import FBSDE, Game, State, Tensor, boundary_of, controls_volatility
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.boundary import Meeting, meet
from deepbsde_pa.networks.coefficients import whole_z
from deepbsde_pa.networks.feedback_nets import FeedbackNets
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.preferences import discounted
from deepbsde_pa.networks.rollout import End, Rollout
from deepbsde_pa.networks.scan import record_scan, row
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.networks.value_form import in_units_of_y, value_shock

_MOST_TILT = 1.0  # Of a step, in standard deviations of its noise.
_FEW_NOISES = 3  # Up to so many, an evaluation of the nets for each is worth its cost.


class Node(NamedTuple):
    """The node at which a step starts. With a leading axis, those of all M steps."""

    period: Tensor
    deadline: Tensor
    """See `TimeGrid.step_deadlines`."""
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
    met: list[Meeting]
    """With exits or walls, if there are any."""
    present: list[Tensor]
    """What each agent counts for in the laws at its end, [K, N], unless all count alike."""


class Batch(NamedTuple):
    """Paths over all M steps."""

    record: dict[str, Any]
    """In the shapes of `Paths`."""
    ends: End
    """Each period's last node, which Y reaches by one step of its own equation."""
    mismatch: Tensor
    """[periods, adjoint_dim, K, N]"""
    y: Tensor
    """[M, adjoint_dim, K, N], and so are the next two."""
    defects: Tensor
    damping: Tensor
    """The rate at which an error of Y fades, going back in time. Its last axis may be 1."""
    met: list[Meeting]


class FeedbackModel(Rollout):
    """Y and Z come from nets at every step. If it `tilts`, so are its training paths."""

    def __init__(
        self,
        problem: FBSDE,
        grid: TimeGrid,
        nets: FeedbackNets,
        crowd: Sequence[Tensor] = (),
        structure: Structure | None = None,
        tilts: bool = False,
    ) -> None:
        super().__init__(problem, grid, nets, crowd, structure)
        self.tilts = tilts
        smooth = not (
            problem.contracts or problem.deadlines or problem.common_noise_dim or self.by_value
        )
        self.steers_noise = controls_volatility(problem)
        self.boundary = boundary_of(problem)
        plain = not (self.steers_noise or self.boundary)
        self.milstein = (tilts or smooth) and plain and problem.noise_dim <= _FEW_NOISES
        shape = nets.rows, problem.state_dim, len(problem.shares), 1
        self.stiffness = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """−∂ drift/∂X under the nets' feedback, at each step: see `networks/affine.py`."""
        self.damping = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """The same, as far as it serves to damp the residuals."""
        self.exploration = tf.Variable(tf.zeros(shape, self.dtype), trainable=False)
        """A volatility that training paths have besides their own, where they would not spread."""
        self.scatter = tf.Variable(tf.zeros(shape[1:], self.dtype), trainable=False)
        """In the value form, a further spread of X₀ for every other training path."""
        tables = self._tables(grid).items()
        self.__dict__["table"] = {k: tf.Variable(v, trainable=False) for k, v in tables}

    def take_up(self, problem: FBSDE, grid: TimeGrid) -> None:
        """Another grid, and any problem whose `Structure` has the same graphs."""
        self.grid = grid
        self.f.take_up(problem, grid)
        for name, values in self._tables(grid).items():
            self.table[name].assign(values)

    def call(self, noise: Noise, contracts: Penalty, training: bool = False) -> Batch:
        """There is no gradient: the loss holds these paths fixed."""
        f, nodes, last = self.f, self.nodes(), self.whole("last")
        rows = nodes, self.nets.by_step(), noise.increments, self.stiffness, self.exploration
        x = f.initial_state(noise.initial, row(contracts, 0))
        present = [tf.ones_like(x[0])] * self.boundary.has_exits
        if training and self.by_value:  # Scattered paths are no part of the laws.
            scattered = np.arange(x.shape[-1]) % 2
            x += self.scatter * noise.initial * scattered
            present = [tf.ones_like(x[0]) * 2 * (1 - scattered)]
        x = f.inside(2 * f.inside(x) - x) if self.boundary else x
        body = partial(self._step_and_jump, contracts, training)
        _, steps = self.loop(body, (x, tf.zeros_like(x), present), (*rows, self.tilted(noise)))
        record, reached, y, driver, shock, by_y, met, present = steps
        rate = (driver + self.next_in_period(driver)) / 2
        for one in met:
            rate = tf.where(one.goes_on > 0, rate, one.share * driver)
        change = rate * nodes.dt[:, None, None, None] + shock
        periods = tf.range(len(self.grid.ends))
        ends = self.end(periods, *row((reached, y + change, record["z"], present), last))

        def target(_: Any, own: tuple[End, Tensor]) -> tuple[Any, Tensor]:
            return (), self.at_the_end(contracts, own[0], lambda s: f.target(s, own[1]))

        targets = record_scan(target, (), (ends, tf.gather(y, self.whole("onward"))))[1]
        after = self.next_in_period(y, last=targets)
        for one in met:
            after = one.goes_on * after + one.gained
        defects = after - y - change
        # Where Y is the adjoint of X, feedback damps its errors as fast as it does those of X.
        damping = 0 * y[..., :1]
        if f.problem.adjoint_dim == f.problem.state_dim:  # It leaves those of any V as they are.
            damping = tf.concat([self.damping[:], damping[:, x.shape[0] :]], axis=1)
        damping = tf.maximum(damping, *by_y) if by_y else damping
        mismatch = ends.y - (tf.gather(after, last) if met else targets)
        return Batch(record, ends, mismatch, y, defects, damping, met)

    def step(
        self, period: int, contract: Penalty, training: bool, carry: Any, inputs: Any
    ) -> tuple[Any, Step]:
        """From X, the drift foretold for this node and who is present, to the same at the next."""
        f = self.f
        (x, foretold, present), (node, weights, dw, stiffness, exploration, tilted) = carry, inputs
        y, z = self.nets.at(weights, x, *(node.crowd[::2] or [x, *present]))
        crowd = node.crowd or [x, y, *present]
        s = f.state(node.t, x, y, z, period, contract, crowd, node.dt)  # With the laws.
        s = replace(s, cell=(node.t - node.behind, node.span))
        drift, kick, driver, by_y, by_z, record = f.each(partial(self._terms, training), s, dw)
        if self.by_value:
            is_own = np.arange(dw.shape[0])[:, None, None] < f.problem.noise_dim
            record["kick"] = f.diffusion(s, dw * is_own)
        if training and self.tilts and by_z:
            most = _MOST_TILT / tf.sqrt(node.dt)
            push = -tilted * tf.clip_by_value(by_z[0][0], -most, most)
            moved = f.diffusion(s, push * node.dt) - f.diffusion(s, -push * node.dt)
            drift += moved / (2 * node.dt)
            driver += tf.reduce_sum(z * push, axis=1)
        if training:  # Other paths' increments serve as a noise that is independent of ΔW.
            kick += exploration * tf.stack([tf.roll(dw[0], i + 1, -1) for i in range(x.shape[0])])

        move = drift * s.dt + kick + (drift - foretold) * node.behind
        move /= 1 + stiffness * s.dt / 2
        if training and self.by_value:
            move = tf.where(tilted > 0, move, kick)
        record |= {"x": x, "z": z} | ({"present": present[0]} if present else {})
        met = [f.each(partial(meet, f.one), s, dw, move)] if self.boundary else []
        until, share = (met[0].dw, met[0].share) if met else (dw[None], tf.ones_like(y))
        shock = tf.reduce_sum(record.get("whole_z", z) * until, axis=1)
        if self.by_value:
            of_value = f.each(partial(value_shock, f.one), s, until[-1], share[-1], driver)
            shock = tf.concat([shock[:-1], of_value], axis=0)
        if self.by_value and not training:
            record["lumps"]["luck"] = discounted(f, s, of_value[0])
        if training and self.milstein:
            shock += self._milstein(weights, s, dw)
        reached, present = met[0].after(x, present, training) if met else (x + move, present)
        if met and not training:
            record["lumps"]["agent_cost"] = met[0].paid
        found = Step(record, reached, y, driver, shock, by_y, met, present)
        return (reached, drift - stiffness * move, present), found

    def tilted(self, noise: Noise) -> Tensor:
        """1 from the step at which a path is tilted, [M, 1, N]; antithetic pairs alike.

        In the value form, the scattered paths have no drift before it, and others start at once.
        """
        steps, paths = tf.cast(self.whole("last")[-1], self.dtype), noise.increments.shape[-1]
        shares = np.resize(np.linspace(0, 1, -(-paths // 2), dtype=self.dtype), paths)
        starts = shares * (1.5 * steps + 0.5) - (steps + 1) / 2
        starts *= np.arange(paths) % 2 if self.by_value else 1
        return tf.cast(
            tf.range(self.nets.rows, dtype=self.dtype)[:, None, None] >= starts, self.dtype
        )

    def residuals(self, paths: Batch) -> tuple[Tensor, Tensor]:
        """Each step's defect and all later ones of its period, [M, adjoint_dim, K, N].

        Later ones fade at the rate `damping`. That leaves the solution as it is, and makes training
        Newton's method. Without it, a stiff problem would multiply every error of the nets. The
        second value is the share that is left, at each step, of what comes after the period.
        """
        half = self.table["dt"][:, None, None, None] / 2
        own = 1 + paths.damping * half
        onward = (1 - self.next_in_period(paths.damping) * half) / own
        for one in paths.met:
            onward *= one.goes_on

        def back(later: Any, inputs: Any) -> Any:
            defect, factor, is_last = inputs
            residual = defect + factor * tf.where(is_last, 0 * defect, later[0])
            reach = factor * tf.where(is_last, tf.ones_like(factor), later[1])
            return (residual, reach), (residual, reach)

        rows = paths.defects / own, onward, self.closes()
        return self.loop(back, (tf.zeros_like(rows[0][0]), tf.zeros_like(onward[0])), rows, True)[1]

    def carried_back(self, paths: Batch, contracts: Penalty, within: Tensor, reach: Tensor) -> Any:
        """What later periods add to the residuals `within` each, by way of the deadlines."""
        if len(self.grid.ends) == 1:
            return 0.0

        def back(later: Tensor, own: Any) -> tuple[Tensor, Tensor]:
            end, (y, residual, share) = own

            def over_the_deadline(s: State) -> Tensor:
                is_last, change = self.f.is_last(s.period), residual + share * later
                return tf.zeros_like(later) if is_last else self.f.carried(s, y, change)

            return (self.at_the_end(contracts, end, over_the_deadline),) * 2

        after = row((paths.y, within, reach), self.whole("onward"))
        carried = record_scan(back, tf.zeros_like(within[0]), (paths.ends, after), reverse=True)[1]
        return reach * tf.gather(carried, self.whole("period"))

    def next_in_period(self, values: Tensor, last: Tensor = None) -> Tensor:
        """Each step's successor in `values`, [M, ...]. A period's last gets `last`, or itself."""
        if last is None:
            return tf.gather(values, self.whole("next"))
        index = tf.where(self.closes(), self.nets.rows + self.whole("period"), self.whole("next"))
        return tf.gather(tf.concat([values, last], axis=0), index)

    def simulate(self, noise: Noise, contracts: Penalty) -> dict[str, Any]:
        """For `as_paths`, with each period's first `residual`, in the shape of a mismatch."""
        paths = self.call(noise, contracts)
        residuals = self.residuals(paths)[0]
        first = tf.gather(residuals, self.whole("first"))
        more, present = {}, paths.record.get("present", 1)
        lumps = {n: tf.reduce_sum(v * present, 0) for n, v in paths.record.pop("lumps", {}).items()}
        if self.boundary.has_exits:
            more["present"] = paths.record.pop("present"), paths.ends.present[0]
        if self.by_value:
            del paths.record["kick"]
            first = in_units_of_y(first, paths.record["x"])
            more["surprise"] = residuals[:, -1], 0 * first[:, -1]
        found = self.recorded(contracts, paths.record, paths.ends, paths.mismatch)
        for name, (at_steps, at_ends) in more.items():
            found["steps"][name], found["last"][name] = at_steps, at_ends
        return found | {"residual": first, "lumps": lumps}

    def _step_and_jump(
        self, contracts: Penalty, training: bool, carry: Any, inputs: Any
    ) -> tuple[Any, Any]:
        """A `step` in its own period, and X's jump if it ends at a deadline."""
        node, contract = inputs[0], row(contracts, inputs[0].period)
        carry, found = self.periods.during(
            node.period, lambda period: self.step(period, contract, training, carry, inputs)
        )

        def jump(period: int) -> Any:
            y = found.y + found.driver * node.dt + found.shock
            end = self.end(node.period, found.reached, y, found.record["z"], found.present)
            s = self.state_at(end, period, contract)
            return self.f.x_after(s), tf.zeros_like(s.x), found.present

        return self.periods.after(node.deadline, jump, otherwise=carry), found

    def end(self, period: Tensor, x: Tensor, y: Tensor, z: Tensor, present: list[Tensor]) -> End:
        """The last node of one period, or of several."""
        step = tf.gather(self.whole("last"), period)
        t, dt = tf.gather(self.table["end"], period), tf.gather(self.table["dt"], step)
        return End(period, t, dt, x, y, z, row([*self.crowd], step + period + 1), present)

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
        is_scalar &= not self.steers_noise
        with tf.GradientTape() as tape:
            tape.watch([own_y, s.z])
            driver = f.driver(replace(s, y=own_y) if is_scalar else s)
        if is_scalar:
            slopes = tape.gradient(driver, [own_y, s.z])
        by_y, by_z = ([slope] * (slope is not None) for slope in slopes)
        least = {"whole_z": whole_z(f.completed(s))} if self.steers_noise else {}
        record = least if training else f.record(s)
        if not training and isinstance(f.problem, Game):
            money = f.problem.money_of_a_step(s, dw).items()
            record["lumps"] = {name: discounted(f, s, lump) for name, lump in money}
        return drift, f.diffusion(s, dw), driver, by_y, by_z, record

    def loop(self, step: Any, carry: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
        """`record_scan` over the M steps."""
        return record_scan(step, carry, rows, reverse, count=self.whole("last")[-1] + 1)

    def nodes(self) -> Node:
        clock = (self.table[name][:] for name in ("t", "dt", "behind", "span"))
        crowd = row([*self.crowd], self.whole("node"))
        return Node._make([self.whole("period"), self.whole("deadline"), *clock, crowd])

    def closes(self) -> Tensor:
        """Whether a step is the last of its period, [M]."""
        return self.whole("next") == tf.range(self.nets.rows)

    def whole(self, name: str) -> Tensor:
        """Whole numbers from the `table`."""
        return tf.cast(self.table[name], tf.int32)

    def padded(self, noise: Noise) -> Noise:
        return noise._replace(increments=self.in_rows(noise.increments))

    def in_rows(self, values: np.ndarray) -> np.ndarray:
        """Values by step, followed by zeros."""
        rows = np.zeros((self.nets.rows, *values.shape[1:]), self.dtype)
        rows[: len(values)] = values
        return rows

    def cost_weights(self) -> np.ndarray:
        return _spans(self.grid)

    def _tables(self, grid: TimeGrid) -> dict[str, np.ndarray]:
        """The grid as arrays by step and by period."""
        starts, last = grid.step_nodes(), grid.last_steps()
        by_step = {
            "node": starts,
            "period": grid.step_periods(),
            "deadline": grid.step_deadlines(),
            "next": np.minimum(np.arange(len(starts)) + 1, last[grid.step_periods()]),
            "t": grid.times()[starts],
            "dt": grid.step_widths(),
            "behind": np.concatenate([np.r_[0, grid.widths(p)[:-1] / 2] for p in grid.periods]),
            "span": _spans(grid)[starts],
        }
        by_period = {"first": last + 1 - grid.steps, "last": last, "end": np.array(grid.ends)}
        by_period["onward"] = np.minimum(last + 1, last[-1])  # The step after the deadline.
        found = {name: self.in_rows(values) for name, values in by_step.items()}
        return found | {name: values.astype(self.dtype) for name, values in by_period.items()}


def _spans(grid: TimeGrid) -> np.ndarray:
    """The trapezoidal rule, but for each period's last step, which is Euler's. [nodes]"""
    spans, ends = grid.trapezoid(), np.array(grid.last_nodes())
    spans[ends - 1] += spans[ends]
    spans[ends] = 0
    return spans
