"""Contracts under moral hazard, each with a best choice in closed form.

Effort a costs a²/2, and the principal receives the output X_T. It sees that output, but not the
effort. Agents have the risk aversion γ, and take part if their certainty equivalent is at least 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepbsde_pa.catalogue.closed_forms import closed_forms
from deepbsde_pa.control.game import ControlGame
from deepbsde_pa.core.instrument import Instrument
from deepbsde_pa.core.principal import Principal
from deepbsde_pa.core.problem import Components, State, Tensor, preferences_of


@closed_forms("risk aversion")
class Bonus(ControlGame):
    """Holmström and Milgrom's problem: dX = a dt + σ dW from X₀ = 0, and the pay is share · X_T.

    Effort equals the share. The best share is 1/(1 + γσ²), and the loss is then −share/2.
    """

    def __init__(self, volatility: Any = 0.5, risk_aversion: Any = 2.0, **game: Any) -> None:
        self.sigma = np.reshape(volatility, (-1, 1))
        game.setdefault("instruments", {"share": Instrument(value=0.2, low=0.0, high=2.0)})
        game.setdefault("principal", Principal(trade_off=1.0, reservation_cost=0.0))
        super().__init__(risk_aversion=risk_aversion, control_names=["effort"], **game)

    def initial_state(self, normal: Tensor) -> Components:
        return 0.0 * normal

    def dynamics(self, s: State, a: Tensor) -> Components:
        return a

    def diffusion(self, s: State, dw: Tensor) -> Components:
        return dw * self.sigma

    def cost(self, s: State, a: Tensor) -> Tensor:
        return a[0] ** 2 / 2

    def payment(self, s: State) -> Tensor:
        return s.instruments["share"] * s.x[0]

    def principal_terminal_cost(self, s: State) -> Tensor:
        return -s.x[0]

    def best_shares(self) -> np.ndarray:
        """[K]"""
        return 1 / (1 + preferences_of(self).gamma * self.sigma**2)[:, 0]

    def best_instruments(self) -> dict[str, Any]:
        return {"share": self.best_shares().item()}

    def best_loss(self) -> float:
        return float(-self.best_shares() @ self.shares / 2)


@closed_forms("risk aversion")
class TwoTypes(Bonus):
    """Each population has its own share, and gets its own 1/(1 + γₖσₖ²)."""

    def __init__(
        self,
        volatility: Sequence[float] = (0.4, 0.8),
        risk_aversion: Sequence[float] = (1.0, 3.0),
        shares: Sequence[float] = (0.4, 0.6),
        **game: Any,
    ) -> None:
        game.setdefault("instruments", {"share": Instrument(value=[0.2, 0.2], low=0.0, high=2.0)})
        super().__init__(volatility, risk_aversion, shares=shares, **game)

    def payment(self, s: State) -> Tensor:
        return s.instruments["share"][:, None] * s.x[0]

    def best_instruments(self) -> dict[str, Any]:
        return {"share": self.best_shares().tolist()}


@closed_forms("risk aversion")
class RelativePerformance(Bonus):
    """All outputs have σ⁰ dW⁰ besides, and the pay is b X_T + c E[X_T given W⁰].

    The loss is −b + b²/2 + γ(b²σ² + (b + c)²σ₀²)/2. So c = −b: nobody is paid for luck.
    """

    def __init__(self, common_volatility: float = 0.4, **bonus: Any) -> None:
        self.sigma_0 = common_volatility
        own, others = Instrument(value=0.2, low=0, high=2), Instrument(value=0, low=-2, high=2)
        bonus.setdefault("instruments", {"share": own, "benchmark": others})
        super().__init__(common_noise_dim=1, **bonus)

    def common_diffusion(self, s: State, dw: Tensor) -> Components:
        return self.sigma_0 * dw

    def payment(self, s: State) -> Tensor:
        return super().payment(s) + s.instruments["benchmark"] * s.law_x.mean[0]

    def best_instruments(self) -> dict[str, Any]:
        return {"share": self.best_shares().item(), "benchmark": -self.best_shares().item()}


@closed_forms("risk aversion")
class Team(Bonus):
    """After Elie, Mastrolia and Possamaï: the drift is a + αX + β₁E[X] + β₂E[a].

    The pay is share · X_T + ∫ wage(t) X dt, with a wage that is a schedule on so many `points`.
    With κ = α + β₁, the best effort is (1 + β₂) exp(κ(T − t))/(1 + γσ²), which the wage β₁ · effort
    brings about.
    """

    def __init__(
        self,
        alpha: float = 0.25,
        beta_1: float = 0.5,
        beta_2: float = 0.3,
        start: float = 0.5,
        points: int = 5,
        **bonus: Any,
    ) -> None:
        self.alpha, self.beta_1, self.beta_2, self.start = alpha, beta_1, beta_2, start
        times = np.linspace(0, bonus.get("horizon", 1.0), points)
        wage = Instrument(value=0.0, low=-1.0, high=3.0, times=times)
        bonus.setdefault(
            "instruments", {"share": Instrument(value=0.2, low=0, high=3), "wage": wage}
        )
        super().__init__(**bonus)

    def initial_state(self, normal: Tensor) -> Components:
        return self.start + 0.0 * normal

    def dynamics(self, s: State, a: Tensor) -> Components:
        return a + self.alpha * s.x + self.beta_1 * s.law_x.mean + self.beta_2 * s.law_a.mean

    def running_payment(self, s: State) -> Tensor:
        return s.instruments["wage"] * s.x[0]

    def best_effort(self, t: Any) -> np.ndarray:
        growth = np.exp((self.alpha + self.beta_1) * (self.horizon - np.asarray(t)))
        return (1 + self.beta_2) * self.best_shares().item() * growth

    def best_instruments(self) -> dict[str, Any]:
        wage = self.beta_1 * self.best_effort(self.instruments["wage"].times)
        return {"share": self.best_effort(self.horizon).item(), "wage": wage.tolist()}

    def best_loss(self) -> float:
        kappa, horizon = self.alpha + self.beta_1, self.horizon
        squares = np.expm1(2 * kappa * horizon) / (2 * kappa) if kappa else horizon
        gained = (1 + self.beta_2) ** 2 * self.best_shares().item() * squares / 2
        return float(-self.start * np.exp(kappa * horizon) - gained)
