"""A batch of simulated paths, as every solver returns them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from deepbsde_pa.core.time_grid import TimeGrid

if TYPE_CHECKING:
    import pandas as pd

OPTIONAL_TOTALS = "principal_cost", "terminal_cost", "payment", "risk_premium"
"""The fields of `Paths` that are like `agent_cost`, or None."""
OPTIONAL_BY_NODE = "z_rest", "present"


@dataclass(frozen=True, repr=False)
class Paths:
    """N agents of each of K populations, at the nodes `t`. A deadline appears twice in `t`."""

    grid: TimeGrid
    x: np.ndarray
    """[nodes, state_dim, K, N]"""
    y: np.ndarray
    """[nodes, adjoint_dim, K, N]"""
    z: np.ndarray
    """[nodes, adjoint_dim, noise_dim, K, N]. A period's last node repeats the one before."""
    mismatch: np.ndarray
    """Y less what it should be at the end of each period, [periods, adjoint_dim, K, N]."""
    agent_cost: np.ndarray
    """Discounted costs and any risk premium, without penalties and payments, [K, N]."""
    controls: Mapping[str, np.ndarray]
    """Each [nodes, K, N]."""
    price: np.ndarray | None
    """[nodes], if the game has a price."""
    principal_cost: np.ndarray | None = None
    """Like `agent_cost`, if the principal has costs of its own."""
    scenarios: int = 1
    """Under a common noise, the paths are so many equal runs, each with its own path of W⁰.

    `z` then holds Z⁰ after Z, and `price` is the mean over the scenarios.
    """
    by_scenario: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Under a common noise, the `price`, [nodes, scenarios]. A result's `means` have that of all
    batches, and the `compliance`, [periods, scenarios]: the share of the contract's weight that
    agents escape."""
    terminal_cost: np.ndarray | None = None
    """That part of `agent_cost`, if the solver has kept it apart."""
    names: tuple[str, ...] = ()
    """Those of the populations, and next those of X's components, if the paths are a result's."""
    state_names: tuple[str, ...] = ()
    payment: np.ndarray | None = None
    """All that the principal pays an agent, discounted, [K, N], if the game has payments."""
    risk_premium: np.ndarray | None = None
    """That part of `agent_cost`, if agents are averse to risk."""
    risk_drift: np.ndarray | None = None
    """Then the drift θ that they act as if W had, [nodes, noises, K, N]. Folders do not keep it."""
    z_rest: np.ndarray | None = None
    """Under controlled volatility, the nets' part of Z: see `control/volatility.py`."""
    present: np.ndarray | None = None
    """With exits, 1 until an agent leaves and then 0, [nodes, K, N]. X then stays at the exit, and
    the controls are 0. A result's `means` are of those who remain, and have their share here."""
    surprise: np.ndarray | None = None
    """In the value form, what the path realises less V, [nodes, K, N]. Folders do not keep it."""
    luck: np.ndarray | None = None
    """And what the noise has added to V, [K, N]. Its mean is zero, so mean costs leave it out."""

    def as_a_crowd(self) -> list[np.ndarray]:
        """What the laws are made from: X, Y, and who is present if agents can leave."""
        return [self.x, self.y, *([] if self.present is None else [self.present])]

    @property
    def liable(self) -> np.ndarray:
        """1 for an agent who is present at the end of each period, [periods, K, N]."""
        present = np.ones(self.x[:, 0].shape) if self.present is None else self.present
        return present[self.grid.last_nodes()]

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """Over those who remain, or else over all: [nodes, ..., K, N] → [nodes, ..., K, 1]."""
        if self.present is None:
            return values.mean(axis=-1, keepdims=True)
        weights = np.expand_dims(self.present, (*range(1, values.ndim - 2),)) + 1e-12
        return np.average(values, -1, np.broadcast_to(weights, values.shape), keepdims=True)

    @property
    def z_of_nets(self) -> np.ndarray:
        """What a `State` is made from."""
        return self.z if self.z_rest is None else self.z_rest

    @property
    def t(self) -> np.ndarray:
        """[nodes]"""
        return self.grid.times()

    @property
    def assessed(self) -> np.ndarray:
        """The output on which each period's contract is paid, [periods, K, N]."""
        return self.x[self.grid.last_nodes(), 0].astype(float)

    def state_columns(self) -> list[str]:
        """A name for each component of X: its own, or else `x`, or `x0`, `x1` and so on."""
        dim = self.x.shape[1]
        return [
            *self.state_names,
            *(f"x{i}" if dim > 1 else "x" for i in range(len(self.state_names), dim)),
        ]

    def to_frame(self) -> pd.DataFrame:
        """A row for each time, population and path, with each state and each control.

        Several periods add the column `period`, from 1, since a deadline's time appears twice. A
        common noise adds `scenario`, and exits add `present`.
        """
        from deepbsde_pa.core.frames import tidy_frame

        _, _, populations, count = self.x.shape
        labels = {"t": self.t[:, None, None], "population": np.arange(populations)[:, None]}
        labels["path"] = np.arange(count)
        if len(self.grid.ends) > 1:
            periods = np.repeat(self.grid.periods, np.add(self.grid.steps, 1))
            labels["period"] = 1 + periods[:, None, None]
        if self.scenarios > 1:
            labels["scenario"] = np.arange(count) * self.scenarios // count
        names = [*self.names] or [f"Population {k + 1}" for k in range(populations)]
        states = zip(self.state_columns(), self.x.swapaxes(0, 1), strict=False)
        present = [] if self.present is None else [("present", self.present > 0)]
        return tidy_frame(labels, names, [*states, *self.controls.items(), *present])

    def first_scenario(self) -> Paths:
        """Its paths alone, which make up one law."""
        if self.scenarios == 1:
            return self
        own = slice(self.x.shape[-1] // self.scenarios)
        arrays = (v[..., own] for v in (self.x, self.y, self.z, self.mismatch, self.agent_cost))
        x, y, z, mismatch, cost = arrays
        controls = {name: values[..., own] for name, values in self.controls.items()}
        price = None if self.price is None else self.by_scenario["price"][:, 0]
        more = {n: v[..., own] for n in OPTIONAL_BY_NODE if (v := getattr(self, n)) is not None}
        return Paths(self.grid, x, y, z, mismatch, cost, controls, price, **more)

    def deadline_prices(self) -> np.ndarray:
        """The price at the end of each period, [periods, scenarios]; zeros without a price."""
        alone = np.zeros(len(self.x)) if self.price is None else self.price
        return self.by_scenario.get("price", alone[:, None])[self.grid.last_nodes()].astype(float)

    def __repr__(self) -> str:
        nodes, _, populations, paths = self.x.shape
        return f"Paths(nodes={nodes}, populations={populations}, paths={paths})"
