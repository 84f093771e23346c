"""The REC market of the paper's section 4, as a `Game`, over any number of periods.

X = (inventory, capacity) and Y = (Yˣ, Yᶜ). −Yˣ is what one more certificate is worth to a firm.

A delay δ on new capacity would make the state a whole history. Instead, what capacity will
generate at t + δ is booked at t: to the inventory if t + δ is in the same period, and otherwise
to a third component, `pending`, which joins the inventory after the deadline. At every deadline
the inventory is then exactly that of the delayed model.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import Principal
from deepbsde_pa.core.problem import Components, Game, State, Tensor
from deepbsde_pa.rec.records import MarketTable, Period, Population
from deepbsde_pa.rec.schedule import Schedule

if TYPE_CHECKING:
    from deepbsde_pa.networks import ClearingPrice


def positive(value: Tensor) -> Tensor:
    """value⁺, for tensors and arrays alike, so that the grid solver needs no TensorFlow."""
    return (value + abs(value)) / 2


class Description(Protocol):
    """What the game reads of a `Market`."""

    market: MarketTable
    principal: Principal | None
    periods: tuple[Period, ...]
    populations: tuple[Population, ...]

    def column(self, field: str) -> np.ndarray: ...

    def with_weights(self, weights: None) -> Self: ...


class Constants(NamedTuple):
    """A market's numbers in one period, as its methods read them. Each is [K, 1]."""

    h: Schedule
    sigma: Tensor
    zeta: Tensor
    gamma: Tensor
    beta: Tensor
    v: Tensor
    eta: Tensor
    sigma_c: Tensor
    sigma_0: Tensor
    quota: Tensor
    banking: Tensor
    """1 if a surplus goes on to the next period, and else 0."""
    in_time_until: Tensor
    """After this time, what new capacity generates comes too late for the deadline."""
    rules: Any = ()


class RECGame(Game):
    """Firms rent, expand and trade to lower their penalty, at a price that clears the market."""

    def __init__(self, market: Description, checks: Callable[[RECGame], Any] | None = None) -> None:
        self.market, self._checks = market, checks
        # The paper's symbols, each [K, 1].
        self.h = Schedule.of([population.baseline_rate for population in market.populations])
        self.sigma = market.column("volatility")
        self.zeta = market.column("rental_cost")
        self.gamma = market.column("trading_cost")
        self.beta = market.column("expansion_cost")
        self.v = market.column("initial_mean")
        self.eta = market.column("initial_std")
        self.sigma_c = market.column("capacity_volatility")
        self.sigma_0 = market.column("common_volatility")
        self.delay = market.column("expansion_delay")
        self.knot_factors: np.ndarray = market.column("obligation")
        self.liquidity = (market.column("share") / self.gamma)[:, 0]
        """πₖ/γₖ, [K]"""

        ends = np.cumsum([period.length for period in market.periods]).tolist()
        self._has_pending = bool(self.delay.any()) and len(ends) > 1
        self.state_names = ("inventory", "capacity", "pending")[: 2 + self._has_pending]
        super().__init__(
            contract=[period.contract() for period in market.periods],
            principal=market.principal,
            risk_aversion=market.column("risk_aversion")[:, 0].tolist(),
            discount_rate=market.market.discount_rate,
            horizon=ends[-1],
            deadlines=ends[:-1],
            time_steps=[period.steps for period in market.periods],
            state_dim=len(self.state_names),
            noise_dim=2 if self.sigma_c.any() else 1,
            common_noise_dim=int(self.sigma_0.any()),
            shares=[population.share for population in market.populations],
            names=[p.name or f"Population {k + 1}" for k, p in enumerate(market.populations)],
        )

    def steps_are_fixed(self) -> tuple[bool, ...]:
        return tuple("steps" in period.model_fields_set for period in self.market.periods)

    def without_weights(self) -> Self:
        return type(self)(self.market.with_weights(None), self._checks)

    def labels(self) -> dict[str, Any]:
        return self.market.market.model_dump(exclude_defaults=True)

    def hooks(self) -> Any:
        return self._checks(self) if self._checks else None

    @cached_property
    def price_layer(self) -> ClearingPrice:
        from deepbsde_pa.networks import ClearingPrice

        return ClearingPrice(self.gamma[:, 0].tolist(), name="price")

    def constants(self, period: int) -> Constants:
        own, end = self.market.periods[period], (*self.deadlines, self.horizon)[period]
        return Constants(
            **{name: getattr(self, name) for name in Constants._fields[:9]},
            quota=self.knot_factors * own.due,
            banking=float(own.banking),
            in_time_until=np.where(self.delay > 0, end - self.delay, 2 * end),
        )

    def price(self, s: State) -> Tensor:
        """Equation (4.12)."""
        return self.price_layer(s.law_y, s.constants.gamma)

    def rates(self, c: Constants, y: Tensor, price: Tensor) -> dict[str, Tensor]:
        """Equations (4.9) to (4.11), with the sign of S in Γ that lets the market clear.

        A learned Y can stray above zero, so rental and expansion are kept non-negative.
        """
        return {
            "expansion": positive(-y[1]) / c.beta,
            "rental": positive(-y[0]) / c.zeta,
            "trading": -(y[0] + price) / c.gamma,
        }

    def cost(self, c: Constants, rates: dict[str, Tensor], price: Tensor) -> Tensor:
        """The integrand of equation (4.3)."""
        alpha, g, trade = rates["expansion"], rates["rental"], rates["trading"]
        return (c.zeta * g**2 + c.gamma * trade**2 + c.beta * alpha**2) / 2 + price * trade

    def controls(self, s: State) -> dict[str, Tensor]:
        return self.rates(s.constants, s.y, self.price(s))

    def running_cost(self, s: State) -> Tensor:
        return self.cost(s.constants, self.controls(s), self.price(s))

    def initial_state(self, normal: Tensor, c: Constants | None = None) -> Components:
        c = c or self.constants(0)
        return self._used(c.v + c.eta * normal[0], 0.0, 0.0)

    def drift(self, s: State) -> Components:
        """Equations (4.5) and (4.6)."""
        rates, capacity, in_time = self.controls(s), s.x[1], self._in_time(s)
        generation = in_time * capacity + s.constants.h.average(*s.span) + rates["rental"]
        return self._used(
            generation + rates["trading"], rates["expansion"], (1 - in_time) * capacity
        )

    def diffusion(self, s: State, dw: Tensor) -> Components:
        capacity = s.constants.sigma_c * dw[1] if self.noise_dim == 2 else 0.0
        return self._used(s.constants.sigma * dw[0], capacity, 0.0)

    def common_diffusion(self, s: State, dw: Tensor) -> Components:
        return self._used(s.constants.sigma_0 * dw[0], 0.0, 0.0)

    def driver(self, s: State) -> Components:
        """Equations (4.7) and (4.8)."""
        in_time = self._in_time(s)
        later = (1 - in_time) * s.y[2] if self._has_pending else 0.0
        return self._used(0.0, -in_time * s.y[0] - later, 0.0)

    def state_after_deadline(self, s: State) -> Components:
        carried = self.carried(s)
        return self._used(carried + s.x[2] if self._has_pending else carried, s.x[1], 0.0)

    def adjoint_before_deadline(self, s: State, y_after: Tensor) -> Components:
        """Yˣ(T−) = ĝ′(X) + 1{X > quota} Yˣ(T+), and Yᶜ is continuous."""
        import tensorflow as tf

        onward = tf.where(self.carries_one_more(s), y_after[0], 0)
        return self._used(s.contract.slope(s.x[0]) + onward, y_after[1], y_after[0])

    def surplus(self, s: State) -> Tensor:
        """The inventory less the firm's own quota."""
        return s.x[0] - s.constants.quota

    def carried(self, s: State) -> Tensor:
        """A firm surrenders up to the quota and banks the rest. A shortfall is not carried."""
        return s.constants.banking * positive(self.surplus(s))

    def carries_one_more(self, s: State) -> Tensor:
        """Whether a further certificate would reach the next period."""
        return s.constants.banking * self.surplus(s) > 0

    def output(self, paths: Paths) -> np.ndarray:
        """Pending certificates arrive with the banked ones, but have not been counted before."""
        arrived = paths.x[paths.grid.last_nodes()[:-1], 2].sum(axis=0) if self._has_pending else 0
        return super().output(paths) + arrived

    def weight_scale(self) -> float:
        """The marginal cost of closing a typical gap between an idle firm and the first knots."""
        first = self.market.periods[0]
        length, shares = first.length, np.array(self.shares)
        gap = self.knot_factors * first.knots - self.v - self.h.total(length)  # [K, knots]
        squared = (gap**2).mean(axis=1, keepdims=True) + self.eta**2
        squared += (self.sigma**2 + self.sigma_0**2) * length
        return float(shares @ (np.sqrt(squared) / self.response(length))[:, 0]) or 1.0

    def response(self, left: float) -> np.ndarray:
        """The inventory gained in the time `left` per unit of a certificate's worth, [K, 1]."""
        return left / self.gamma + left / self.zeta + left**3 / (3 * self.beta)

    def _used(self, inventory: Tensor, capacity: Tensor, pending: Tensor) -> Components:
        return [inventory, capacity, pending][: self.state_dim]

    def _in_time(self, s: State) -> Tensor:
        """The share of this step whose generation, after the delay, meets the deadline, [K, 1]."""
        if not self.delay.any():
            return 1.0
        import tensorflow as tf

        start, length = s.span
        return tf.clip_by_value((s.constants.in_time_until - start) / length, 0, 1)
