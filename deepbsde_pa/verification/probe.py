"""A problem's methods at some states of given paths, one call at a time. Every check uses this."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, State, Tensor, pays
from deepbsde_pa.networks.boundary import boundary_costs
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.verification.solution import Solution


class Probe:
    """Under a common noise, it looks at the first scenario of the `paths`."""

    def __init__(self, problem: FBSDE, contracts: Contracts, paths: Paths, dtype: str) -> None:
        self.paths, self.grid = paths.first_scenario(), paths.grid
        self.f = Coefficients(problem, paths.grid, dtype)
        self.contracts = penalties(contracts, paths.grid, dtype)

    @classmethod
    def of(cls, solution: Solution, paths: Paths) -> Probe:
        return cls(solution.problem, solution.contracts, paths, solution.settings.dtype)

    def nodes(self, shares: Iterable[float]) -> Iterator[int]:
        """In each period, those after these `shares` of its steps."""
        for period, steps in enumerate(self.grid.steps):
            first = self.grid.node_slice(period).start
            yield from (first + int(share * steps + 0.5) for share in shares)

    def state(self, node: int) -> State:
        period = int(np.searchsorted(self.grid.last_nodes(), node))
        fields = self.paths.t, self.paths.x, self.paths.y, self.paths.z_of_nets
        t, x, y, z = (tf.constant(field[node], self.f.dtype) for field in fields)
        dt = self.f.clock(period)[1][node - self.grid.node_slice(period).start]
        present = [tf.constant(own[node], self.f.dtype) for own in self.paths.as_a_crowd()[2:]]
        return self.f.state(t, x, y, z, period, self.contracts[period], [x, y, *present], dt)

    def states(self, shares: Iterable[float]) -> Iterator[State]:
        return map(self.state, self.nodes(shares))

    def values(self, period: int, point: Iterable[Any]) -> dict[str, Any]:
        """`method_values`, at a `point` of arrays."""
        tensors = (tf.constant(np.asarray(v), self.f.dtype) for v in point)
        return method_values(self.f, period, self.contracts[period], *tensors)


def method_values(
    f: Coefficients, period: int, contract: Penalty, t: Tensor, *fields: Tensor
) -> dict[str, Any]:
    """Every method of the problem, by name. The `fields` are X, Y, Z, ΔW and X₀'s normals."""
    x, y, z, dw, normal = fields
    s = f.state(t, x, y, z, period, contract)
    running, final = f.costs(s, "running"), f.costs(s, "terminal")
    optional: dict[str, Any] = {**boundary_costs(f, s)}
    if pays(f.problem):
        optional |= {"payment": f.payment(s), "running_payment": f.running_payment(s)}
    if f.preferences.is_averse:
        optional["risk_aversion"] = running["risk_premium"]
    return optional | {
        "initial_state": f.initial_state(normal),
        "drift": f.drift(s),
        "diffusion": f.diffusion(s, dw),
        "driver": f.driver(s),
        "terminal" if f.is_last(period) else "adjoint_before_deadline": f.target(s, y),
        "state_after_deadline": f.x_after(s),
        "running_cost": f.running_cost(s),
        "terminal_cost": f.terminal_cost(s),
        "principal_running_cost": running.get("principal_cost", []),
        "principal_terminal_cost": final.get("principal_cost", []),
        "controls": f.controls(s),
        "price": f.price(s),
    }
