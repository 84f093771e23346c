"""How agents weigh risk and time."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.validated import NonNegative, Real, Validated, one_of


class Preferences(Validated):
    """An agent minimises V = ln E[exp(γ · its discounted cost)] / γ, given X₀.

    That is the cost's certainty equivalent, and at γ = 0 its mean.

    Attributes:
        risk_aversion: γ, for all agents or for each population. Its unit is 1 / money.
        discount_rate: r. Money at the time t counts exp(−rt) times.
    """

    risk_aversion: Annotated[
        NonNegative | tuple[NonNegative, ...],
        one_of("a number that is 0 or more, or a list with one for each population"),
    ] = 0.0
    discount_rate: Real = 0.0

    @property
    def gamma(self) -> np.ndarray:
        """[K, 1], or [1, 1] if all agents share it."""
        return np.reshape(self.risk_aversion, (-1, 1))

    @property
    def is_averse(self) -> bool:
        return bool(self.gamma.any())

    def discount(self, t: ArrayLike) -> np.ndarray:
        """exp(−rt)"""
        return np.exp(-self.discount_rate * np.asarray(t, float))


NEUTRAL = Preferences()


def check_discount_rate(rate: float, horizon: float) -> None:
    """Refuses one at which the money of one end of the horizon is lost in the other's rounding."""
    if abs(rate) > (most := -np.log(np.finfo(float).eps) / horizon):
        raise InputError(
            f"discount_rate: must be between {-most:.3g} and {most:.3g}, not {rate:g}, by which "
            f"money at the horizon would count exp({-rate * horizon:.3g}) times. It is a share for "
            "each unit of time, so 5% is 0.05"
        )
