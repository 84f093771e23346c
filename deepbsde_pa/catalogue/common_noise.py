"""Problems with a common noise W⁰ and known solutions. Means are conditional on its path."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.integrate import quad

from deepbsde_pa.catalogue.closed_forms import closed_forms
from deepbsde_pa.catalogue.mean_field import Exact, QuadraticMarket, SystemicRisk, riccati
from deepbsde_pa.core.problem import FBSDE, Components, State, Tensor
from deepbsde_pa.rec.market import Market


class SquaredMean(FBSDE):
    """dX = σ dW + σ⁰ dW⁰, and Y a martingale that ends at E[X_T]². So Y₀ = x₀² + (σ⁰)²T.

    With M independent particles in place of the law, it would be σ²T/M more.
    """

    def __init__(
        self, x0: float = 0.5, sigma: float = 1.0, sigma_0: float = 0.5, **layout: Any
    ) -> None:
        super().__init__(common_noise_dim=1, **layout)
        self.x0, self.sigma, self.sigma_0 = x0, sigma, sigma_0

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.x0

    def drift(self, s: State) -> Tensor:
        return 0.0

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def common_diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma_0 * dw

    def driver(self, s: State) -> Tensor:
        return 0.0

    def terminal(self, s: State) -> Tensor:
        return s.law_x.mean**2

    def exact_y0(self) -> float:
        return self.x0**2 + self.sigma_0**2 * self.horizon


@closed_forms()
class CommonSystemicRisk(SystemicRisk):
    """D, with a share of its variance in common. Y is still η(X − m), but m now moves."""

    def __init__(self, common_share: float = 0.5, **constants: Any) -> None:
        super().__init__(common_noise_dim=1, **constants)
        self.common_share = common_share

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * (1 - self.common_share) ** 0.5 * dw

    def common_diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * self.common_share**0.5 * dw

    def exact(self, t: float, x: np.ndarray) -> Exact:
        """For the particles of one scenario."""
        linear, constant = 2 * (self.a + self.q), self.q**2 - self.epsilon
        eta = riccati(1, linear, constant, self.c, self.horizon - t)
        own = np.full(x.shape, eta * self.sigma * (1 - self.common_share) ** 0.5)
        return eta * (x - x.mean(axis=-1, keepdims=True)), np.stack([own, 0 * own], axis=1)


@closed_forms()
class QuadraticWeather(QuadraticMarket):
    """E, for firms with a `common_volatility`. S₀ is unchanged, and dS = s(T − t) dW⁰."""

    def __init__(self, market: Market, kappa: float = 1.0, target: float = 2.0) -> None:
        super().__init__(market, kappa, target, common_noise_dim=1)
        self.sigma_0 = market.column("common_volatility")

    def common_diffusion(self, s: State, dw: Tensor) -> Components:
        return [self.sigma_0 * dw[0], 0.0]

    def exact_price_std(self) -> float:
        """At the horizon."""
        liquidity = np.array(self.shares) / self.gamma[:, 0]

        def volatility(left: float) -> float:
            reaction = liquidity / liquidity.sum() * self._steepness(left)[:, 0]
            return reaction @ self.sigma_0[:, 0] / (1 - left * reaction @ (1 / self.gamma[:, 0]))

        return quad(lambda left: volatility(left) ** 2, 0, self.horizon)[0] ** 0.5
