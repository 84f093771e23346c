"""The periods and the populations of a REC market."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from deepbsde_pa.core.contract import Contract
from deepbsde_pa.core.settings import MAX_TIME_STEPS
from deepbsde_pa.core.validated import (
    Count,
    NonNegative,
    Positive,
    Real,
    Validated,
    Whole,
    one_of,
)

MAX_RATE_POINTS = 200


class Period(Contract):
    """A compliance period. It has the fields of `Contract`, for the penalty at its end, and:

    Attributes:
        length: Its duration.
        steps: Fixes its number of time steps. Left out, the deep solver chooses them.
        quota: The certificates that a firm surrenders at its end, if it has them. Needed in
            every period but the last.
        banking: Whether a firm keeps its surplus for the next period.
    """

    length: Positive
    steps: Annotated[Count, Field(le=MAX_TIME_STEPS)] = 52
    quota: NonNegative | None = None
    banking: bool = True

    def contract(self) -> Contract:
        return Contract(**{name: getattr(self, name) for name in Contract.model_fields})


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


class Labels(Validated):
    """The `[market]` table.

    Attributes:
        title: The heading of its reports.
        units: Those of `certificates` and of `money`.
        first_year: The year that names the first period. Each later one is named a year later.
    """

    title: str = Field("", max_length=200, coerce_numbers_to_str=True)
    units: Units = Units()
    first_year: Annotated[Whole, Field(le=9999)] | None = None

    @field_validator("units", mode="before")
    @classmethod
    def _as_a_pair(cls, units: Any) -> Any:
        is_pair = isinstance(units, list | tuple) and len(units) == 2
        return dict(zip(Units.model_fields, units, strict=True)) if is_pair else units
