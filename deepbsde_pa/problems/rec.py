"""The REC market of the paper's section 4, as a `Game`.

X = (inventory, capacity) and Y = (Yˣ, Yᶜ). −Yˣ is what one more certificate is worth to a firm.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from deepbsde_pa.core.problem import Components, Game, State, Tensor
from deepbsde_pa.problems.market import Market

if TYPE_CHECKING:
    from deepbsde_pa.networks import ClearingPrice


def positive(value: Tensor) -> Tensor:
    """value⁺, for tensors and arrays alike: the grid solver shares this file without TensorFlow."""
    return (value + abs(value)) / 2


class RECGame(Game):
    """Firms rent, expand and trade to lower their penalty, at a price that clears the market."""

    state_names = ("inventory", "capacity")

    def __init__(self, market: Market) -> None:
        ends = np.cumsum([period.length for period in market.periods]).tolist()
        super().__init__(
            contract=[period.contract() for period in market.periods],
            principal=market.principal,
            horizon=ends[-1],
            deadlines=ends[:-1],
            time_steps=[period.steps for period in market.periods],
            state_dim=2,
            shares=[population.share for population in market.populations],
            names=[p.name or f"Population {k + 1}" for k, p in enumerate(market.populations)],
        )
        self.market = market
        # The paper's symbols, each [K, 1].
        self.h = market.column("baseline_rate")
        self.sigma = market.column("volatility")
        self.zeta = market.column("rental_cost")
        self.gamma = market.column("trading_cost")
        self.beta = market.column("expansion_cost")
        self.v = market.column("initial_mean")
        self.eta = market.column("initial_std")

    @cached_property
    def _clearing_price(self) -> ClearingPrice:
        from deepbsde_pa.networks import ClearingPrice

        return ClearingPrice(self.gamma[:, 0].tolist())

    def price(self, s: State) -> Tensor:
        """Equation (4.12)."""
        return self._clearing_price(s.law_y)

    def rates(self, y: Tensor, price: Tensor) -> dict[str, Tensor]:
        """Equations (4.9) to (4.11), with the sign of S in Γ that lets the market clear.

        A learned Y can stray above zero, so rental and expansion are kept non-negative.
        """
        return {
            "expansion": positive(-y[1]) / self.beta,
            "rental": positive(-y[0]) / self.zeta,
            "trading": -(y[0] + price) / self.gamma,
        }

    def cost(self, rates: dict[str, Tensor], price: Tensor) -> Tensor:
        """The integrand of equation (4.3)."""
        alpha, g, trade = rates["expansion"], rates["rental"], rates["trading"]
        return (self.zeta * g**2 + self.gamma * trade**2 + self.beta * alpha**2) / 2 + price * trade

    def controls(self, s: State) -> dict[str, Tensor]:
        return self.rates(s.y, self.price(s))

    def running_cost(self, s: State) -> Tensor:
        return self.cost(self.controls(s), self.price(s))

    def initial_state(self, normal: Tensor) -> Components:
        return [self.v + self.eta * normal[0], 0.0]

    def drift(self, s: State) -> Components:
        rates, capacity = self.controls(s), s.x[1]
        return [self.h + capacity + rates["rental"] + rates["trading"], rates["expansion"]]

    def diffusion(self, s: State, dw: Tensor) -> Components:
        return [self.sigma * dw[0], 0.0]

    def driver(self, s: State) -> Components:
        return [0.0, -s.y[0]]

    def state_after_deadline(self, s: State) -> Components:
        period = self.market.periods[s.period]
        return [positive(s.x[0] - period.quota) if period.banking else 0.0, s.x[1]]

    def adjoint_before_deadline(self, s: State, y_after: Tensor) -> Components:
        import tensorflow as tf

        period = self.market.periods[s.period]
        banked = tf.where(s.x[0] > period.quota, y_after[0], 0) if period.banking else 0.0
        return [s.contract.slope(s.x[0]) + banked, y_after[1]]

    def weight_scale(self) -> float:
        """The marginal cost of closing a typical gap between an idle firm and the first knots."""
        first = self.market.periods[0]
        length, shares = first.length, np.array(self.shares)
        gap = np.array(first.knots) - self.v - self.h * length  # [K, knots]
        squared = (gap**2).mean(axis=1, keepdims=True) + self.eta**2 + self.sigma**2 * length
        response = length / self.zeta + length / self.gamma + length**3 / (3 * self.beta)
        return float(shares @ (np.sqrt(squared) / response)[:, 0]) or 1.0
