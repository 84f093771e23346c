"""The description of a REC market: what a market file holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from deepbsde_pa.core.contract import with_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.preferences import check_discount_rate
from deepbsde_pa.core.principal import Principal
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.validated import Validated, plain_key
from deepbsde_pa.rec.checks import MarketHooks
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.records import MarketTable, Period, Population
from deepbsde_pa.rec.rules import RegulatedGame

MAX_POPULATIONS = 200
MAX_PERIODS = 50


class Market(Validated):
    """A REC market, any regulator, and the settings with which to solve it."""

    market: MarketTable = MarketTable()
    principal: Principal | None = None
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
            if period.leftover_value:
                raise ValueError(
                    f"leftover_value is for the last period alone; after period {number}, a "
                    "surplus is banked"
                )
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
        if self.principal:
            self.principal.constraint_rows(self.column("share")[:, 0])
        check_discount_rate(self.market.discount_rate, sum(one.length for one in self.periods))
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
            return self.replace(periods=[one.with_penalty(weights=None) for one in self.periods])
        return self.replace(periods=with_weights(self.periods, weights))

    def game(self) -> RECGame:
        """The market as a problem for a solver."""
        kind = RegulatedGame if any(period.has_rules for period in self.periods) else RECGame
        return kind(self, MarketHooks)
