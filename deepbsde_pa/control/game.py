"""A game as the paper's section 2 states it. Its FBSDE follows from the Hamiltonian:

H = dynamics · Y + cost,    a = argmin H,    driver = −∂ₓH,    Y_T = ∂ₓ(terminal_cost + ĝ).
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from deepbsde_pa.control.checks import ControlHooks
from deepbsde_pa.control.controls import Controls
from deepbsde_pa.core.boundary import Boundary
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import Components, Game, State, Tensor, overrides, preferences_of
from deepbsde_pa.core.slips import names_read

if TYPE_CHECKING:
    from deepbsde_pa.control.hamiltonian import Hamiltonian


class Cache:
    """No part of what identifies a game, and left behind when one is pickled or copied deeply."""

    def __init__(self) -> None:
        self.by_dtype: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()


class ControlGame(Game):
    """A `Game` whose drift, driver, terminal condition and controls are derived for you.

    Write `initial_state`, `dynamics`, `diffusion` and `cost`, with the controls `a` of shape
    [control_dim, K, N]. `terminal_cost`, `payment`, `running_payment`, `principal_cost`,
    `principal_terminal_cost` and `state_after_deadline` are optional. `diffusion` and
    `common_diffusion` may take `a` as a last argument. The Hamiltonian must be
    convex in `a`, and have a minimum, at the Y that agents have.

    Args:
        control_dim: The number of controls. By default that of `bounds` or `control_names`, or 1.
        bounds: (low, high) for each control. None or infinity leaves a side open.
        control_names: Names for the controls, for summaries.
        traded: The name or index of a control that agents buy from each other. Each pays
            price × that control on top of `cost`, at the price that makes its mean zero.
        exits: (low, high) for each component of X, as in `bounds`. An agent who reaches one
            leaves, and pays `exit_cost`. The laws are those of the agents who remain.
        walls: The same for walls, which reflect X. Each unit of their push costs `wall_cost`.
        **game: The arguments of `Game`.
    """

    def __init__(
        self,
        *,
        control_dim: int | None = None,
        bounds: Sequence[tuple[float | None, float | None] | None] | None = None,
        control_names: Sequence[str] | None = None,
        traded: int | str | None = None,
        exits: Sequence[tuple[float | None, float | None] | None] | None = None,
        walls: Sequence[tuple[float | None, float | None] | None] | None = None,
        **game: Any,
    ) -> None:
        super().__init__(**game)
        if self.adjoint_dim != self.state_dim:
            raise InputError("adjoint_dim: Y is the adjoint of X here, so leave it out")
        self.control_set = Controls.of(control_dim, bounds, control_names, traded)
        self.control_dim = len(self.control_set.names)
        self._hamiltonians = Cache()
        self._take_boundary(Boundary.of(exits, walls, self.state_dim))

    def _take_boundary(self, boundary: Boundary) -> None:
        name = type(self).__name__
        for kind, given in ("exit", boundary.has_exits), ("wall", boundary.has_walls):
            is_used = given or f"{kind}_cost" in names_read(self)
            if overrides(self, ControlGame, f"{kind}_cost") and not is_used:
                raise InputError(f"{name}.{kind}_cost is never paid; pass {kind}s=[(low, high)]")
        if boundary and self.deadlines and overrides(self, ControlGame, "state_after_deadline"):
            raise InputError(f"{name}.state_after_deadline: X cannot jump if it has exits or walls")
        if boundary:
            self._exits_and_walls = boundary

    def __repr__(self) -> str:
        return super().__repr__() + ".planner()" * self.cooperative

    @abstractmethod
    def dynamics(self, s: State, a: Tensor) -> Components:
        """The drift of X under the controls `a`: `state_dim` components. It may read `s.law_a`."""

    @abstractmethod
    def cost(self, s: State, a: Tensor) -> Tensor:
        """An agent's running cost, [K, N]. It may read `s.law_a`."""

    def terminal_cost(self, s: State) -> Tensor:
        """An agent's cost at the horizon, besides the contract, [K, N]."""
        return 0.0

    def exit_cost(self, s: State) -> Tensor:
        """What an agent pays on leaving, [K, N]. `s.x` is on the exit."""
        return 0.0

    def wall_cost(self, s: State) -> Tensor:
        """What an agent pays for each unit of a wall's push, [K, N]. `s.x` is on the wall."""
        return 0.0

    def principal_cost(self, s: State, a: Tensor) -> Tensor:
        """What an agent costs the principal for each unit of time, [K, N].

        If a game has this or `principal_terminal_cost`, their total over time and agents takes
        the place of the utility in the paper's loss.
        """
        return 0.0

    def planner(self) -> Self:
        """The mean field control problem: one planner minimises the agents' average cost.

        Solving it solves the game too, and reports the price of anarchy among its diagnostics.
        """
        if preferences_of(self).is_averse:
            raise InputError("risk_aversion: a planner's problem cannot have it")
        return self._as(cooperative=True)

    def _as(self, cooperative: bool) -> Self:
        other = copy.copy(self)
        vars(other).update(cooperative=cooperative, _hamiltonians=Cache())
        return other

    def hamiltonian(self, dtype: Any) -> Hamiltonian:
        """The game's H in one precision. The first call examines it, and may refuse it."""
        from deepbsde_pa.control.hamiltonian import Hamiltonian

        name = np.dtype(getattr(dtype, "name", dtype)).name
        if name not in (built := self._hamiltonians.by_dtype):
            built[name] = Hamiltonian(self, self.control_set, name)
        return built[name]

    def hooks(self) -> Any:
        return ControlHooks(self, self._as(cooperative=False) if self.cooperative else None)

    # The rest is `Game`'s interface, derived.

    @property
    def has_principal_costs(self) -> bool:
        return overrides(self, ControlGame, "principal_cost", "principal_terminal_cost")

    def starting_adjoint(self, dtype: Any) -> np.ndarray | None:
        return self.hamiltonian(dtype).first_adjoint

    def with_law_of_controls(self, s: State) -> State:
        return s if self.cooperative else self.hamiltonian(s.x.dtype).optimum(s).state

    def with_whole_z(self, s: State) -> State:
        hamiltonian = self.hamiltonian(s.x.dtype)
        if hamiltonian.volatility is None or s.held is not None:
            return s
        best = hamiltonian.optimum(s)
        return replace(hamiltonian.volatility.completed(best.state, best.a), memo={"held": best})

    def planners_externality(self, s: State) -> Tensor:
        return self.hamiltonian(s.x.dtype).crowding(s)

    def drift(self, s: State) -> Components:
        return self.hamiltonian(s.x.dtype).drift(s)

    def driver(self, s: State) -> Components:
        return self.hamiltonian(s.x.dtype).driver(s)

    def terminal(self, s: State) -> Components:
        return self.hamiltonian(s.x.dtype).terminal(s)

    def adjoint_before_deadline(self, s: State, y_after: Tensor) -> Components:
        return self.hamiltonian(s.x.dtype).before_deadline(s, y_after)

    def controls(self, s: State) -> dict[str, Tensor]:
        a = self.hamiltonian(s.x.dtype).optimum(s).a
        return {name: a[index] for index, name in enumerate(self.control_set.names)}

    def price(self, s: State) -> Tensor | None:
        traded = self.control_set.traded is not None
        return self.hamiltonian(s.x.dtype).optimum(s).price if traded else None

    def running_cost(self, s: State) -> Tensor:
        hamiltonian, traded = self.hamiltonian(s.x.dtype), self.control_set.traded
        cost, best = hamiltonian.at_optimum("cost", s), hamiltonian.optimum(s)
        return cost if traded is None else cost + best.price * best.a[traded]

    def principal_running_cost(self, s: State) -> Tensor:
        return self.hamiltonian(s.x.dtype).at_optimum("principal_cost", s)
