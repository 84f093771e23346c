"""The periods and the populations of a REC market."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from deepbsde_pa.core.contract import Contract
from deepbsde_pa.core.settings import MAX_TIME_STEPS
from deepbsde_pa.core.validated import Count, NonNegative, Positive, Real, Validated, Whole, one_of

MAX_RATE_POINTS = 200
_SLIGHT = 0.01  # Knots with less than this share of the weight do not stand in for a quota.


def highest_knot(contract: Contract) -> float:
    """The highest that matters: those above it have next to no weight."""
    weights = contract.weights if any(contract.weights or ()) else None
    return float(np.quantile(contract.knots, 1 - _SLIGHT, method="inverted_cdf", weights=weights))


class Period(Contract):
    """A compliance period. It has the fields of `Contract`, for the penalty at its end, and:

    Attributes:
        length: Its duration.
        steps: Fixes its number of time steps. Left out, the deep solver chooses them.
        quota: The certificates that a firm surrenders at its end, if it has them. Needed in
            every period but the last.
        banking: Whether a firm keeps its surplus for the next period.
        auction: The certificates that the regulator offers, for each firm, evenly over the period.
        reserve_price: The auction sells nothing below it.
        price_floor: The regulator buys all that is offered at this price.
        price_cap: The regulator sells all that is wanted at this price.
        carry_shortfall: Whether a firm that falls short owes the rest, besides the penalty.
        banking_limit: The most that a firm may bank.
        leftover_value: In the last period, what each certificate above the quota is still worth.
    """

    length: Positive
    steps: Annotated[Count, Field(le=MAX_TIME_STEPS)] = 52
    quota: NonNegative | None = None
    banking: bool = True
    auction: NonNegative | None = None
    reserve_price: NonNegative | None = None
    price_floor: NonNegative | None = None
    price_cap: NonNegative | None = None
    carry_shortfall: bool = False
    banking_limit: NonNegative | None = None
    leftover_value: NonNegative = 0.0

    @model_validator(mode="after")
    def _rules_agree(self) -> Self:
        if faults := [*self._contradictions()]:
            raise ValueError("\n".join(faults))
        return self

    def _contradictions(self) -> Iterator[str]:
        cap = np.inf if self.price_cap is None else self.price_cap
        if (self.price_floor or 0) > cap:
            yield "price_floor: is above price_cap, so firms could buy at one to sell at the other"
        if self.reserve_price is not None and self.auction is None:
            yield "reserve_price: belongs to an auction, and there is none; or use price_floor"
        if (self.reserve_price or 0) > cap:
            yield "reserve_price: is above price_cap, so the auction could never sell"
        if self.banking_limit and not self.banking:
            yield "banking_limit: allows banking, which banking = false forbids"
        if not self.leftover_value:
            return
        if self.kind != "put":
            yield 'leftover_value: rewards a surplus, which kind = "call" penalises'
        elif self.weights is not None and self.leftover_value >= sum(self.weights):
            yield (
                f"leftover_value: must be below the penalty, {sum(self.weights):g}, or a "
                "certificate would be worth more to a firm that does not need it"
            )
        if self.quota is None and self.knot_ranges:
            yield "leftover_value: needs a quota, since a knot is free"

    @property
    def due(self) -> float:
        """The quota. A last period may have none, and its highest knot then stands in."""
        return highest_knot(self) if self.quota is None else self.quota

    def quota_under(self, contract: Contract) -> float:
        """A stand-in for a quota follows the contract, unless the firms' costs depend on it."""
        follows = self.quota is None and not self.leftover_value
        return highest_knot(contract) if follows else self.due

    @property
    def carry_range(self) -> tuple[float, float]:
        """The least and the most of X − quota that goes on to the next period."""
        most = np.inf if self.banking_limit is None else self.banking_limit
        return -np.inf if self.carry_shortfall else 0.0, most if self.banking else 0.0

    @property
    def has_price_rules(self) -> bool:
        return bool(self.auction) or (self.price_floor, self.price_cap) != (None, None)

    @property
    def has_rules(self) -> bool:
        """Whether it has any that the paper's equations lack."""
        carrying = self.carry_shortfall or self.banking_limit is not None
        return self.has_price_rules or carrying or bool(self.leftover_value)

    def contract(self) -> Contract:
        return Contract(**{name: getattr(self, name) for name in Contract.model_fields})

    def with_penalty(self, **fields: Any) -> Self:
        """A copy with other fields of `Contract`, whose leftover certificates are the same ones."""
        other = self.replace(**fields)
        has_moved = self.leftover_value and other.due != self.due
        return other.replace(quota=self.due) if has_moved else other


class Population(Validated):
    """A kind of firm.

    Attributes:
        name: A label for summaries and plots.
        share: π, its share of all firms.
        baseline_rate: h, the certificates that it generates per unit of time at no cost. A
            list of (time, rate) points makes it vary, linearly between them. A time that is
            given twice is a jump.
        volatility: σ, of its inventory.
        rental_cost: ζ: renting at the rate g costs ζg²/2.
        trading_cost: γ: trading at the rate Γ costs γΓ²/2, besides the price.
        expansion_cost: β: adding capacity at the rate α costs βα²/2.
        initial_mean: v, the mean of its normally distributed initial inventory.
        initial_std: η, the standard deviation of that inventory.
        capacity_volatility: The coefficient of dB in its capacity.
        expansion_delay: The time from ordering capacity until it generates.
        common_volatility: σ⁰, the coefficient in its inventory of a noise that all firms share,
            such as the weather. It is negative for firms that gain when others lose.
        obligation: A factor on the knots and the quotas. It is 0 for a pure seller, who pays a
            penalty only for a negative inventory.
        risk_aversion: A firm minimises ln E[exp(risk_aversion · cost)] / risk_aversion.
    """

    name: str = Field("", max_length=200, coerce_numbers_to_str=True)
    share: Positive
    baseline_rate: Annotated[
        Real
        | Annotated[
            tuple[tuple[NonNegative, Real], ...], Field(min_length=1, max_length=MAX_RATE_POINTS)
        ],
        one_of(f"a finite number, or a list of up to {MAX_RATE_POINTS} [time, rate] pairs"),
    ]
    volatility: NonNegative
    rental_cost: Positive
    trading_cost: Positive
    expansion_cost: Positive
    initial_mean: Real
    initial_std: NonNegative
    capacity_volatility: NonNegative = 0.0
    expansion_delay: NonNegative = 0.0
    common_volatility: Real = 0.0
    obligation: NonNegative = 1.0
    risk_aversion: NonNegative = 0.0

    @field_validator("baseline_rate")
    @classmethod
    def _times_increase(cls, rate: Any) -> Any:
        steps = np.diff([time for time, _ in rate] if isinstance(rate, tuple) else [])
        if np.any(steps < 0) or np.any(steps[1:] + steps[:-1] == 0):
            raise ValueError("its times must increase, or be given twice for a jump")
        return rate


class Units(Validated):
    """The names of the units in which a market is written. They convert nothing."""

    certificates: str = Field("", max_length=20)
    money: str = Field("", max_length=20)


class MarketTable(Validated):
    """The `[market]` table.

    Attributes:
        title: The heading of its reports.
        units: Those of `certificates` and of `money`.
        first_year: The year that names the first period. Each later one is named a year later.
        discount_rate: r. All money at the time t counts exp(−rt) times.
        firms: How many there are. Reports then give the whole market's totals too.
        note: A sentence for the top of its reports.
    """

    title: str = Field("", max_length=200, coerce_numbers_to_str=True)
    units: Units = Units()
    first_year: Annotated[Whole, Field(le=9999)] | None = None
    discount_rate: Real = 0.0
    firms: Count | None = None
    note: str = Field("", max_length=500)

    @field_validator("units", mode="before")
    @classmethod
    def _as_a_pair(cls, units: Any) -> Any:
        is_pair = isinstance(units, list | tuple) and len(units) == 2
        return dict(zip(Units.model_fields, units, strict=True)) if is_pair else units
