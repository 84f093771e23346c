"""Games in which agents control their volatility, with closed forms. Below, m = E[X]."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf
from scipy.integrate import solve_bvp

from deepbsde_pa.catalogue.closed_forms import closed_forms
from deepbsde_pa.control.game import ControlGame
from deepbsde_pa.core.problem import State, Tensor


@closed_forms("a planner")
class Merton(ControlGame):
    """An investor holds the amount a of a risky asset, and minimises E[X_T^(1 − γ)]/(γ − 1).

    γ is the relative risk `aversion`. The best a is the share `premium`/(γσ²) of the wealth X.
    """

    def __init__(
        self,
        rate: float = 0.02,
        premium: float = 0.3,
        sigma: float = 0.4,
        aversion: float = 3.0,
        wealth: float = 1.0,
        **layout: Any,
    ) -> None:
        self.rate, self.premium, self.sigma = rate, premium, sigma
        self.aversion, self.wealth = aversion, wealth
        super().__init__(**layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.wealth

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return self.rate * s.x + self.premium * a

    def diffusion(self, s: State, dw: Tensor, a: Tensor) -> Tensor:  # type: ignore[override]
        return self.sigma * a * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return 0.0

    def terminal_cost(self, s: State) -> Tensor:
        return s.x ** (1 - self.aversion) / (self.aversion - 1)

    def exact_cost(self) -> float:
        growth = self.rate + (self.premium / self.sigma) ** 2 / (2 * self.aversion)
        certain = self.wealth * np.exp(growth * self.horizon)
        return float(certain ** (1 - self.aversion) / (self.aversion - 1))

    def exact_y0(self) -> float:
        return (1 - self.aversion) * self.exact_cost() / self.wealth


@closed_forms("a planner")
class ExponentialMerton(Merton):
    """The same, with the cost exp(−γX_T) for an absolute risk `aversion` γ."""

    def terminal_cost(self, s: State) -> Tensor:
        return tf.exp(-self.aversion * s.x)

    def exact_cost(self) -> float:
        gain = (self.premium / self.sigma) ** 2 * self.horizon / 2
        return float(np.exp(-self.aversion * self.wealth * np.exp(self.rate * self.horizon) - gain))

    def exact_y0(self) -> float:
        return float(-self.aversion * np.exp(self.rate * self.horizon) * self.exact_cost())


@closed_forms()
class NoisyEffort(ControlGame):
    """dX = (0.2X + a) dt + (σ + ηa) dW from N(1, 0.2²), costing a²/2 + (X − m/2)²/2 and cX_T²/2.

    V = PX²/2 + pX + const, so that a = −(PX + p + σηP)/(1 + η²P).
    """

    def __init__(self, sigma: float = 0.3, eta: float = 0.8, c: float = 3.0, **layout: Any) -> None:
        self.sigma, self.eta, self.c = sigma, eta, c
        super().__init__(**layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 1 + 0.2 * normal

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return 0.2 * s.x + a

    def diffusion(self, s: State, dw: Tensor, a: Tensor) -> Tensor:  # type: ignore[override]
        return (self.sigma + self.eta * a) * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return a**2 / 2 + (s.x - s.law_x.mean / 2) ** 2 / 2

    def terminal_cost(self, s: State) -> Tensor:
        return self.c * s.x**2 / 2

    def _at_the_start(self) -> np.ndarray:
        """P, p, the constant and m."""

        def rates(_: np.ndarray, u: np.ndarray) -> np.ndarray:
            (big, small, _, m), sigma = u, self.sigma
            level, bend = small + sigma * self.eta * big, 1 + self.eta**2 * big
            by_time = [
                big**2 / bend - 0.4 * big - 1,
                big * level / bend - 0.2 * small + m / 2,
                level**2 / bend / 2 - sigma**2 * big / 2 - m**2 / 8,
            ]
            return np.array([*by_time, 0.2 * m - (big * m + level) / bend])

        def ends(first: np.ndarray, last: np.ndarray) -> np.ndarray:
            return np.r_[last[:3] - [self.c, 0, 0], first[3] - 1]

        times = np.linspace(0, self.horizon, 50)
        return solve_bvp(rates, ends, times, np.ones((4, 50)), tol=1e-6).y[:, 0]

    def exact_cost(self) -> float:
        return float(self._at_the_start()[:3] @ [1.04 / 2, 1, 1])

    def exact_y0(self) -> float:
        return float(self._at_the_start()[:2].sum())


@closed_forms("risk aversion")
class Investors(ControlGame):
    """Each minimises the certainty equivalent of −(X_T − θm_T), under dX = a(μ dt + ν dW + σ dW⁰).

    After Lacker and Zariphopoulou. Each of the equally large `types` is (δ, θ, μ, ν, σ), with the
    risk tolerance δ.
    """

    def __init__(
        self, types: Any = ((1, 0.8, 0.2, 0.2, 0.3), (0.5, 0.3, 0.1, 0.3, 0.2)), **layout: Any
    ) -> None:
        self.delta, self.theta, self.mu, self.nu, self.sigma = np.transpose(types)[..., None]
        shares, aversion = [1 / len(types)] * len(types), (1 / self.delta[:, 0]).tolist()
        super().__init__(shares=shares, risk_aversion=aversion, common_noise_dim=1, **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.0

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return a * self.mu

    def diffusion(self, s: State, dw: Tensor, a: Tensor) -> Tensor:  # type: ignore[override]
        return a * self.nu * dw

    def common_diffusion(self, s: State, dw: Tensor, a: Tensor) -> Tensor:  # type: ignore[override]
        return a * self.sigma * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return 0.0

    def terminal_cost(self, s: State) -> Tensor:
        return s.law_x.mean * self.theta - s.x

    def exact_controls(self) -> np.ndarray:
        """[K, 1]"""
        variance = self.nu**2 + self.sigma**2
        alone, imitation = self.delta * self.mu / variance, self.theta * self.sigma / variance
        return alone + imitation * np.mean(self.sigma * alone) / (
            1 - np.mean(self.sigma * imitation)
        )

    def exact_cost(self) -> float:
        a = self.exact_controls()
        gain, common = (v * a - self.theta * np.mean(v * a) for v in (self.mu, self.sigma))
        risk = ((self.nu * a) ** 2 + common**2) / (2 * self.delta)
        return float(self.horizon * np.mean(risk - gain))
