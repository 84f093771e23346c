"""The description of a REC market: what a market file holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from deepbsde_pa.core.contract import Contract, with_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.principal import Principal
from deepbsde_pa.core.settings import MAX_TIME_STEPS, OptimizerSettings, SolverSettings
from deepbsde_pa.core.validated import (
    Count,
    NonNegative,
    Positive,
    Real,
    Validated,
    one_of,
    plain_key,
)

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from deepbsde_pa.problems.rec import RECGame

MAX_POPULATIONS = 200
MAX_PERIODS = 50
MAX_RATE_POINTS = 200


class Period(Contract):
    """A compliance period. It has the fields of `Contract`, for the penalty at its end, and:

    Attributes:
        length: Its duration.
        steps: Its number of time steps.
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
            list of (time, rate) points makes it vary, linearly between them.
        volatility: σ, of its inventory.
        rental_cost: ζ: renting at the rate g costs ζg²/2.
        trading_cost: γ: trading at the rate Γ costs γΓ²/2, besides the price.
        expansion_cost: β: adding capacity at the rate α costs βα²/2.
        initial_mean: v, the mean of its normally distributed initial inventory.
        initial_std: η, the standard deviation of that inventory.
        capacity_volatility: The coefficient of dB in its capacity.
        expansion_delay: The time from ordering capacity until it generates.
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

    @field_validator("baseline_rate")
    @classmethod
    def _times_increase(cls, rate: Any) -> Any:
        if isinstance(rate, tuple) and np.any(np.diff([time for time, _ in rate]) <= 0):
            raise ValueError("its times must increase")
        return rate


class Market(Validated):
    """A REC market, its regulator, and the settings with which to solve it."""

    principal: Principal
    periods: tuple[Period, ...] = Field(alias="period", max_length=MAX_PERIODS)
    populations: tuple[Population, ...] = Field(alias="population", max_length=MAX_POPULATIONS)
    solver: SolverSettings = SolverSettings()
    optimizer: OptimizerSettings = OptimizerSettings()

    @field_validator("periods")
    @classmethod
    def _quotas_given(cls, periods: tuple[Period, ...]) -> tuple[Period, ...]:
        if not periods:
            raise ValueError("at least one is required")
        for number, period in enumerate(periods[:-1], start=1):
            if period.quota is None:
                raise ValueError(f"quota is required in period {number}, since another follows")
        return periods

    @classmethod
    def _faults_between_keys(cls, given: Mapping[str, Any]) -> Iterator[str]:
        with suppress(AttributeError, KeyError, TypeError, ValueError):  # Named by other checks.
            firms = given["population" if "population" in given else "populations"]
            total = sum(
                float({plain_key(k): v for k, v in dict(f).items()}["share"]) for f in firms
            )
            if abs(total - 1) > 1e-6:
                yield f"population: the values of share must sum to 1, not {total:.8g}"

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        self.principal.constraint_rows(self.column("share")[:, 0])
        shortest = min((period.length for period in self.periods[1:]), default=np.inf)
        for number, population in enumerate(self.populations, start=1):
            if population.expansion_delay > shortest:
                raise ValueError(
                    f"population[{number}].expansion_delay: must not exceed the length of any "
                    f"period after the first, {shortest:g}"
                )
        return self

    def column(self, field: str) -> np.ndarray:
        """One field of every population, [K, 1]."""
        values = [[getattr(population, field)] for population in self.populations]
        if any(isinstance(value, tuple) for (value,) in values):
            raise InputError(f"{field}: must be constant here")
        return np.array(values, float)

    def with_weights(self, weights: ArrayLike | None) -> Self:
        """The same market under other weights, as one vector over all periods' knots, or none."""
        if weights is None:
            return self.replace(periods=[period.replace(weights=None) for period in self.periods])
        return self.replace(periods=with_weights(self.periods, weights))

    def game(self) -> RECGame:
        """The market as a problem for a solver."""
        from deepbsde_pa.problems.rec import RECGame

        return RECGame(self)
