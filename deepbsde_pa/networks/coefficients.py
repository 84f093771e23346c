"""A problem's methods on a time grid, as the rollouts call them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts, instruments_of
from deepbsde_pa.core.preferences import Preferences
from deepbsde_pa.core.problem import (
    FBSDE,
    Game,
    State,
    Tensor,
    boundary_of,
    controls_volatility,
    dims_of,
    pays,
    preferences_of,
    schedules_of,
)
from deepbsde_pa.core.slips import takes_the_controls
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.checked import Checked
from deepbsde_pa.networks.mean_field import EmpiricalLaw, Law
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.networks.preferences import discounted, full_driver, full_target, risk_terms

_ZERO = tf.UnconnectedGradients.ZERO


def whole_y(s: State) -> Tensor:
    """Y, followed by V if the nets learn that."""
    return s.y if s.value is None else tf.concat([s.y, s.value[None]], axis=0)


def whole_z(s: State) -> Tensor:
    """The Z of `whole_y`, followed by Z⁰ if there is a common noise."""
    z = s.z if s.z_common is None else tf.concat([s.z, s.z_common], axis=1)
    return z if s.z_value is None else tf.concat([z, s.z_value[None]], axis=0)


class Coefficients:
    """Builds each `State`, and evaluates the problem there. Every value is a full tensor."""

    scenarios = 1
    problem: FBSDE
    grid: TimeGrid
    checked: Checked
    preferences: Preferences

    def __init__(self, problem: FBSDE, grid: TimeGrid, dtype: str) -> None:
        self.dtype, self.law = (
            tf.as_dtype(dtype),
            EmpiricalLaw(problem.shares, dtype=dtype, name="law"),
        )
        self.take_up(problem, grid)

    def take_up(self, problem: FBSDE, grid: TimeGrid) -> None:
        """Another grid, or another problem with the same shares."""
        for own in {self, self.one}:
            if problem is not getattr(own, "problem", None):
                own.checked, own.preferences = Checked(problem, own.dtype), preferences_of(problem)
            own.problem, own.grid = problem, grid

    def constants(self, period: int) -> dict[str, Any]:
        """The numbers that a compiled function may be given, so that it serves for others too."""
        numbers = {
            "knot_factors": self.problem.knot_factors,
            "discount_rate": self.preferences.discount_rate,
            "risk_aversion": self.preferences.gamma,
            "own": self.problem.constants(period),
        }
        return tf.nest.map_structure(lambda v: tf.constant(np.asarray(v), self.dtype), numbers)

    def by_period(self, contracts: Contracts, knots: int = 0) -> Penalty:
        """Each period's contract and `constants` along a first axis, on at least so many knots."""
        own = penalties(contracts, self.grid, self.dtype.name)
        knots = max(knots, *(one.knots.shape[0] for one in own))
        rows = (c.padded(knots)._replace(constants=self.constants(p)) for p, c in enumerate(own))
        return tf.nest.map_structure(lambda *values: tf.stack(values), *rows)

    @property
    def one(self) -> Coefficients:
        """For the paths of one scenario."""
        return self

    def each(self, function: Callable[..., Any], s: State, *more: Tensor) -> Any:
        """`function(s, *more)` in each scenario. It should call the methods of `one`."""
        return function(s, *more)

    def state(
        self,
        t: Tensor,
        x: Tensor,
        y: Tensor,
        z: Tensor,
        period: int,
        contract: Penalty,
        crowd: Sequence[Tensor] = (),
        dt: Tensor = None,
    ) -> State:
        """The agents' state, among themselves or among a given `crowd` of particles or laws (X, Y).

        A third member of `crowd` says who of them is present, [K, N].
        A planner's agents are always their own crowd. Y and Z may be `whole_y` and `whole_z`.
        On an even grid the step is a plain number, and `dt` is ignored.
        """
        if dt is None or not self.grid.nodes:
            dt = self.grid.dt(period)
        problem, more, present = self.problem, dict[str, Any](), crowd[2:]
        are_the_crowd = problem.cooperative or not crowd or (crowd[0] is x and crowd[1] is y)
        if y.shape[0] > (dy := problem.adjoint_dim):
            y, more["value"] = y[:dy], y[dy]
        if z.shape[0] > dy:
            z, more["z_value"] = z[:dy], z[dy]
        if problem.common_noise_dim:
            z, more["z_common"] = z[:, : problem.noise_dim], z[:, problem.noise_dim :]
        crowd = (x, y) if are_the_crowd else crowd[:2]
        law_x, law_y = (own if isinstance(own, Law) else self.law(own, *present) for own in crowd)
        law_y = law_y.marginal(*range(dy)) if law_y.particles.shape[0] > dy else law_y
        contract = contract._replace(constants=contract.constants or self.constants(period))
        more |= {"instruments": self._at(t, contract), "constants": contract.constants["own"]}
        return State(t, dt, x, y, z, law_x, law_y, period, contract, **more)

    def _at(self, t: Tensor, contract: Penalty) -> dict[str, Tensor]:
        """The instruments at one time."""
        usual = instruments_of(self.problem.contracts).items()
        found = {k: tf.constant(v, self.dtype) for k, v in usual} | contract.instruments
        for name, schedule in schedules_of(self.problem).items():
            times, values = np.array(schedule.times), found[name]
            passed = (tf.cast(t, self.dtype) - times[:-1]) / np.diff(times)  # Of each segment.
            rises = values[1:] - values[:-1]
            found[name] = values[0] + tf.tensordot(tf.clip_by_value(passed, 0, 1), rises, 1)
        return found

    def clock(self, period: int) -> tuple[Tensor, Tensor]:
        """The time and the step at a period's nodes, each [S + 1]. The last repeats its step."""
        widths = self.grid.widths(period)
        columns = self.grid.period_times(period), np.r_[widths, widths[-1]]
        return tf.constant(columns[0], self.dtype), tf.constant(columns[1], self.dtype)

    def record(self, s: State) -> dict[str, Any]:
        """What `Paths` keeps of one node."""
        found = {"costs": self.costs(s, "running"), "controls": self.controls(s)}
        if self.preferences.is_averse:
            found["risk_drift"] = risk_terms(self, self.completed(s))[0]
        if controls_volatility(self.problem):
            found["whole_z"] = whole_z(self.completed(s))
        return {"x": s.x, "y": whole_y(s), "z": whole_z(s), "price": self.price(s), **found}

    def costs(self, s: State, kind: Literal["running", "terminal"]) -> dict[str, Tensor]:
        """All money that the game has, discounted, by its names in `Paths`."""
        found = {"agent_cost": self._cost(f"{kind}_cost", s)}
        if isinstance(self.problem, Game) and self.problem.has_principal_costs:
            found["principal_cost"] = self._cost(f"principal_{kind}_cost", s)
        if pays(self.problem):
            found["payment"] = self.running_payment(s) if kind == "running" else self.payment(s)
        if self.preferences.is_averse:
            found["risk_premium"] = risk_terms(self, self.completed(s))[1] * (kind == "running")
            found["agent_cost"] += found["risk_premium"]
        return {name: discounted(self, s, money) for name, money in found.items()}

    def next_x(self, s: State, dw: Tensor) -> Tensor:
        """Equation (3.5): one Euler step of X, for increments of shape [noise_dim, K, N]."""
        return s.x + self.drift(s) * s.dt + self.diffusion(s, dw)

    def initial_state(self, normal: Tensor, first: Any = None) -> Tensor:
        """The `first` period's contract brings the constants, if they are not the problem's own."""
        own = ((first and first.constants) or self.constants(0))["own"]
        return self.checked.vector("initial_state", normal, normal, *[own] * bool(own))

    def inside(self, x: Tensor) -> Tensor:
        """The nearest X within any exits and walls."""
        boundary = boundary_of(self.problem)
        low, high = boundary.limits(x.shape[-3]).astype(self.dtype.name)
        return tf.minimum(tf.maximum(x, low), high) if boundary else x

    def drift(self, s: State) -> Tensor:
        return self.checked.vector("drift", s.x, s)

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        """For the increments of W, followed by those of any common noise."""
        s, own = self.completed(s), self.problem.noise_dim

        def part(name: str, dw: Tensor) -> Tensor:
            controls = [s.held] * takes_the_controls(getattr(self.problem, name))
            return self.checked.vector(name, s.x, s, dw, *controls)

        if not self.problem.common_noise_dim:
            return part("diffusion", dw)
        return part("common_diffusion", dw[own:]) + part("diffusion", dw[:own])

    def volatility(self, s: State) -> Tensor:
        """σ for all noises, [state_dim, noises, K, N]."""
        units = np.eye(dims_of(self.problem)[2])[..., None, None]
        zero = tf.zeros((len(units), *s.x.shape[1:]), s.x.dtype)
        return tf.stack([self.diffusion(s, zero + unit) for unit in units], axis=1)

    def completed(self, s: State) -> State:
        """With the whole of Z, of which the nets give only a part under controlled volatility."""
        problem: Any = self.problem
        return problem.with_whole_z(s) if s.held is None and controls_volatility(problem) else s

    def noise_trace(self, s: State) -> Tensor:
        """Σᵢⱼ σᵢⱼ Zᵢⱼ over all noises, [K, N]: the noise's part in a Hamiltonian."""
        s = self.completed(s)
        rows = tf.unstack(whole_z(s))[: self.problem.adjoint_dim]
        return sum(self.diffusion(s, z)[i] for i, z in enumerate(rows))

    def driver(self, s: State) -> Tensor:
        """The drift of `whole_y`."""
        return full_driver(self, self.completed(s), self.own_driver(s))

    def own_driver(self, s: State) -> Tensor:
        """As the problem states it: without payments, discounting and risk aversion."""
        return self.checked.vector("driver", s.y, s)

    def is_last(self, period: int) -> bool:
        return period == self.grid.periods[-1]

    def x_after(self, s: State) -> Tensor:
        """X just after the end of a period. The horizon leaves it as it is."""
        return (
            s.x if self.is_last(s.period) else self.checked.vector("state_after_deadline", s.x, s)
        )

    def target(self, s: State, y_after: Tensor) -> Tensor:
        """What `whole_y` must equal at the end of a period. The horizon ignores `y_after`."""
        own = y_after if s.value is None else y_after[:-1]
        return full_target(self, s, self.own_target(s, own), y_after)

    def own_target(self, s: State, y_after: Tensor) -> Tensor:
        """As the problem states it."""
        if self.is_last(s.period):
            return self.checked.vector("terminal", s.y, s)
        return self.checked.vector("adjoint_before_deadline", s.y, s, y_after)

    def carried(self, s: State, y_after: Tensor, change: Tensor) -> Tensor:
        """What a `change` of `y_after` adds to a deadline's target, to first order."""
        y_after, probe = tf.identity(y_after), tf.ones_like(y_after)
        try:  # A gradient is linear in its probe, so its own gradient is the derivative forwards.
            with tf.GradientTape() as outer:
                outer.watch(probe)
                with tf.GradientTape() as inner:
                    inner.watch(y_after)
                    target = self.target(s, y_after)
                back = inner.gradient(target, y_after, probe, _ZERO)
            return outer.gradient(back, probe, change, _ZERO)
        except LookupError:  # An operation without a gradient.
            return tf.zeros_like(change)

    def running_cost(self, s: State) -> Tensor:
        return self._cost("running_cost", s)

    def terminal_cost(self, s: State) -> Tensor:
        return self._cost("terminal_cost", s)

    def payment(self, s: State) -> Tensor:
        has_one = pays(self.problem, "payment")
        return self.checked.per_agent("payment", s) if has_one else tf.zeros_like(s.x[0])

    def running_payment(self, s: State) -> Tensor:
        if not pays(self.problem, "running_payment"):
            return tf.zeros_like(s.x[0])
        return self.checked.per_agent("running_payment", self.with_controls(s))

    def net_running_cost(self, s: State) -> Tensor:
        return self.running_cost(s) - self.running_payment(s)

    def net_final_cost(self, s: State) -> Tensor:
        """All that an agent pays at the end of a period, [K, N]."""
        paid = s.contract.payoff(s.x[0])
        return paid + self.terminal_cost(s) - self.payment(s) if self.is_last(s.period) else paid

    def with_controls(self, s: State) -> State:
        """The state with `law_a`, if the game has one."""
        return self.problem.with_law_of_controls(s) if isinstance(self.problem, Game) else s

    def slope(self, s: State, function: Callable[[State], Tensor]) -> Tensor:
        """∂ₓ of a function that gives [K, N], shaped like `s.x`. A planner moves X's law too."""

        def moved(x: Tensor) -> Tensor:
            law = s.law_x.of(x) if self.problem.cooperative else s.law_x
            return function(replace(s, x=x, law_x=law))

        return self.by_particle(moved, s.x, s.law_x)

    def by_particle(self, function: Callable[[Tensor], Tensor], at: Tensor, law: Any) -> Tensor:
        """The derivative of a function's average over all agents by one, over that one's weight."""
        at, weights = tf.identity(at), np.array(self.problem.shares)[:, None]
        if self.problem.cooperative and law.present is not None:
            weights = weights * law.present
        with tf.GradientTape() as tape:
            tape.watch(at)
            total = function(at) * weights
        return tape.gradient(total, at, unconnected_gradients=_ZERO) / weights

    def externality(self, s: State, function: Callable[[State], Tensor]) -> Tensor:
        """What one more agent like each, [K, N], adds to all others' `function` by the laws."""
        shares, given = np.array(self.problem.shares)[:, None], s.law_x.present
        given = tf.ones_like(s.x[0]) if given is None else given
        with tf.GradientTape() as tape:
            tape.watch(present := tf.identity(given))
            own = {n: law for n in ("law_x", "law_y", "law_a") if (law := getattr(s, n))}
            laws = {name: self.law(law.particles, present) for name, law in own.items()}
            total = function(replace(s, **laws)) * shares * given
        return tape.gradient(total, present, unconnected_gradients=_ZERO) / shares

    def controls(self, s: State) -> dict[str, Tensor]:
        controls = self.checked.call("controls", s) if isinstance(self.problem, Game) else {}
        if not hasattr(controls, "items"):
            raise self.checked.error(
                "controls", "must return a dictionary from names to [K, N] tensors"
            )
        return {key: self.checked.fit("controls", v, s.x.shape[1:]) for key, v in controls.items()}

    def price(self, s: State) -> list[Tensor]:
        """The price as a list of one scalar, or an empty list."""
        price = self.checked.call("price", s) if isinstance(self.problem, Game) else None
        return [] if price is None else [self.checked.fit("price", price, (1, 1))[0, 0]]

    def _cost(self, name: str, s: State) -> Tensor:
        is_game = isinstance(self.problem, Game)
        return self.checked.per_agent(name, s) if is_game else tf.zeros_like(s.x[0])
