"""Linear-quadratic games, and random ones over ranges wide enough to show where a solver fails."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from deepbsde_pa.catalogue.closed_forms import closed_forms
from deepbsde_pa.catalogue.mean_field import Exact
from deepbsde_pa.control.game import ControlGame
from deepbsde_pa.core.problem import State, Tensor


@closed_forms()
class LinearQuadratic(ControlGame):
    """dX = (kX + a) dt + σ dW from N(1, η²), at the cost

        ∫ a²/2 + b·a·E[a] + q(X − pm)²/2 dt + cX_T²/2,    where m = E[X].

    Then Y = G(X − m) + Mm, where G and M solve Riccati equations. The game is stated in other
    units: X, the cost and time are those above, times `x_unit`, `cost_unit` and `time_unit`.
    """

    def __init__(
        self,
        horizon: float = 1.0,
        k: float = 0.0,
        b: float = 0.5,
        p: float = 0.5,
        q: float = 1.0,
        c: float = 1.0,
        sigma: float = 0.3,
        eta: float = 0.2,
        x_unit: float = 1.0,
        cost_unit: float = 1.0,
        time_unit: float = 1.0,
        **layout: Any,
    ) -> None:
        super().__init__(horizon=horizon * time_unit, **layout)
        self.k, self.b, self.p, self.q, self.c, self.sigma, self.eta = k, b, p, q, c, sigma, eta
        self.x_unit, self.cost_unit, self.time_unit = x_unit, cost_unit, time_unit

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.x_unit * (1 + self.eta * normal)

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return self.k / self.time_unit * s.x + a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * self.x_unit / self.time_unit**0.5 * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        effort = (self.time_unit / self.x_unit) ** 2 * a * (a / 2 + self.b * s.law_a.mean)
        gap = (s.x - self.p * s.law_x.mean) / self.x_unit
        return self.cost_unit / self.time_unit * (effort + self.q * gap**2 / 2)

    def terminal_cost(self, s: State) -> Tensor:
        return self.cost_unit * self.c * (s.x / self.x_unit) ** 2 / 2

    def exact(self, t: float, x: np.ndarray) -> Exact:
        g, pull, growth_after = self._riccati(t)[:3]
        mean = np.exp(self._riccati(0)[2] - growth_after)
        y = g * (x / self.x_unit - mean) + pull * mean
        z = np.full((1, *x.shape), g * self.sigma / self.time_unit**0.5)
        return self.cost_unit / self.x_unit * y, self.cost_unit / self.x_unit * z

    def exact_y0(self) -> float:
        return float(self.cost_unit / self.x_unit * self._riccati(0)[1])

    def exact_y0_rms(self) -> float:
        g, pull = self._riccati(0)[:2]
        return float(self.cost_unit / self.x_unit * np.hypot(g * self.eta, pull))

    def exact_cost(self) -> float:
        g, _, _, of_mean, of_noise = self._riccati(0)
        return float(self.cost_unit * ((g * self.eta**2 + of_mean) / 2 + of_noise))

    def _riccati(self, t: float) -> np.ndarray:
        """G, M, ln(m_T/m), P and h at t. The cost still to pay is (G·Var X + Pm²)/2 + h."""
        k, b, p, q = self.k, self.b, self.p, self.q

        def change(_: float, values: np.ndarray) -> list[float]:
            g, pull, _, of_mean, _ = values
            effort = pull / (1 + b)  # −E[a]/m
            return [
                g**2 - 2 * k * g - q,
                pull * effort - 2 * k * pull - q * (1 - p),
                effort - k,
                2 * (effort - k) * of_mean - (1 + 2 * b) * effort**2 - q * (1 - p) ** 2,
                -(self.sigma**2) * g / 2,
            ]

        span, end = np.array([self.horizon, t]) / self.time_unit, [self.c, self.c, 0, self.c, 0]
        return solve_ivp(change, span, end, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]


def random_game(number: int) -> LinearQuadratic:
    """The game with this number. docs/catalogue.md gives the ranges."""
    rng = np.random.default_rng(number)

    def between(low: float, high: float) -> float:
        """Log-uniform."""
        return float(low * (high / low) ** rng.random())

    return LinearQuadratic(
        horizon=between(0.2, 50),
        k=rng.uniform(-1, 0.5),
        b=rng.uniform(0, 1),
        p=rng.uniform(0, 0.9),
        q=between(0.1, 30),
        c=between(0.1, 100),
        sigma=between(0.01, 1) * (rng.random() > 0.2),
        eta=between(0.02, 1) * (rng.random() > 0.2),
        x_unit=between(0.01, 1e4),
        cost_unit=between(0.01, 1e6),
        time_unit=between(1, 365),
    )
