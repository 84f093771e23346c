"""A problem's methods on a time grid, as the rollouts call them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import instruments_of
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Game, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.checked import Checked
from deepbsde_pa.networks.mean_field import EmpiricalLaw
from deepbsde_pa.networks.penalty import Penalty


def whole_z(s: State) -> Tensor:
    """Z, followed by Z⁰ if there is a common noise."""
    return s.z if s.z_common is None else tf.concat([s.z, s.z_common], axis=1)


class Coefficients:
    """Builds each `State`, and evaluates the problem there. Every value is a full tensor."""

    scenarios = 1

    def __init__(self, problem: FBSDE, grid: TimeGrid, dtype: str) -> None:
        self.problem, self.grid, self.dtype = problem, grid, tf.as_dtype(dtype)
        self.law = EmpiricalLaw(problem.shares, dtype=dtype)
        self.checked = Checked(problem, dtype)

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
        """The agents' state, among themselves or among a given `crowd` of particles (X, Y).

        A planner's agents are always their own crowd.
        On an even grid the step is a plain number, and `dt` is ignored.
        """
        if dt is None or not self.grid.nodes:
            dt = self.grid.dt(period)
        crowd_x, crowd_y = crowd if crowd and not self.problem.cooperative else (x, y)
        laws = self.law(crowd_x), self.law(crowd_y)
        usual = instruments_of(self.problem.contracts).items()
        instruments = {k: tf.constant(v, self.dtype) for k, v in usual} | contract.instruments
        s = State(t, dt, x, y, z, *laws, period, contract, instruments=instruments)
        own = self.problem.noise_dim
        return replace(s, z=z[:, :own], z_common=z[:, own:]) if self.problem.common_noise_dim else s

    def state_at(self, paths: Paths, node: int, period: int, contract: Penalty) -> State:
        """The state at one node of recorded paths."""
        fields = paths.t, paths.x, paths.y, paths.z
        t, x, y, z = (tf.constant(field[node], self.dtype) for field in fields)
        dt = self.clock(period)[1][node - self.grid.node_slice(period).start]
        return self.state(t, x, y, z, period, contract, dt=dt)

    def clock(self, period: int) -> tuple[Tensor, Tensor]:
        """The time and the step at a period's nodes, each [S + 1]. The last repeats its step."""
        widths = self.grid.widths(period)
        columns = self.grid.period_times(period), np.r_[widths, widths[-1]]
        return tf.constant(columns[0], self.dtype), tf.constant(columns[1], self.dtype)

    def record(self, s: State) -> dict[str, Any]:
        """What `Paths` keeps of one node."""
        found = {"costs": self.costs(s, "running"), "controls": self.controls(s)}
        return {"x": s.x, "y": s.y, "z": whole_z(s), "price": self.price(s), **found}

    def costs(self, s: State, kind: Literal["running", "terminal"]) -> dict[str, Tensor]:
        """The agent's cost, and the principal's if it has one, by their names in `Paths`."""
        found = {"agent_cost": self._cost(f"{kind}_cost", s)}
        if isinstance(self.problem, Game) and self.problem.has_principal_costs:
            found["principal_cost"] = self._cost(f"principal_{kind}_cost", s)
        return found

    def next_x(self, s: State, dw: Tensor) -> Tensor:
        """Equation (3.5): one Euler step of X, for increments of shape [noise_dim, K, N]."""
        return s.x + self.drift(s) * s.dt + self.diffusion(s, dw)

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.checked.vector("initial_state", normal, normal)

    def drift(self, s: State) -> Tensor:
        return self.checked.vector("drift", s.x, s)

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        """For the increments of W, followed by those of any common noise."""
        if not self.problem.common_noise_dim:
            return self.checked.vector("diffusion", s.x, s, dw)
        own = self.problem.noise_dim
        common = self.checked.vector("common_diffusion", s.x, s, dw[own:])
        return self.checked.vector("diffusion", s.x, s, dw[:own]) + common

    def noise_trace(self, s: State) -> Tensor:
        """Σᵢⱼ σᵢⱼ Zᵢⱼ over all noises, [K, N]: the noise's part in a Hamiltonian."""
        return sum(self.diffusion(s, z)[i] for i, z in enumerate(tf.unstack(whole_z(s))))

    def driver(self, s: State) -> Tensor:
        return self.checked.vector("driver", s.y, s)

    def is_last(self, period: int) -> bool:
        return period == self.grid.periods[-1]

    def x_after(self, s: State) -> Tensor:
        """X just after the end of a period. The horizon leaves it as it is."""
        return (
            s.x if self.is_last(s.period) else self.checked.vector("state_after_deadline", s.x, s)
        )

    def target(self, s: State, y_after: Tensor) -> Tensor:
        """What Y must equal at the end of a period. The horizon ignores `y_after`."""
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
                back = inner.gradient(target, y_after, probe, tf.UnconnectedGradients.ZERO)
            return outer.gradient(back, probe, change, tf.UnconnectedGradients.ZERO)
        except LookupError:  # An operation without a gradient.
            return tf.zeros_like(change)

    def running_cost(self, s: State) -> Tensor:
        return self._cost("running_cost", s)

    def terminal_cost(self, s: State) -> Tensor:
        return self._cost("terminal_cost", s)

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
