"""Mean-field problems with known solutions, written only against the public interface.

Each is a short example of how to state a problem, and a test for a solver. `exact(t, x)` gives
Y and Z in the shapes of `State`, and `exact_mean(t)` gives E[Xₜ], [state_dim, K].
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.linalg import expm

from deepbsde_pa.catalogue.closed_forms import closed_forms
from deepbsde_pa.core.contract import Contract
from deepbsde_pa.core.principal import Principal
from deepbsde_pa.core.problem import FBSDE, Game, State, Tensor
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.networks import ClearingPrice
from deepbsde_pa.rec.examples import example_market
from deepbsde_pa.rec.market import Market

Exact = tuple[np.ndarray, np.ndarray]


def errors(result: Equilibrium) -> dict[str, float]:
    """A result's root-mean-square errors in Y₀, in Z along its paths, and in the mean path of X.

    Each is relative to the exact value's own size, or absolute where that is zero.
    """
    problem: Any = result.problem
    paths = result.paths
    y, z = zip(*(problem.exact(t, x) for t, x in zip(paths.t, paths.x, strict=True)), strict=True)
    pairs = {
        "y0": (paths.y[0], y[0]),
        "z": (paths.z[:-1], np.array(z[:-1])),
        "mean_path": (result.means.x[..., 0], np.array([problem.exact_mean(t) for t in paths.t])),
    }
    return {
        name: float(np.sqrt(np.mean((found - exact) ** 2) / (np.mean(exact**2) or 1.0)))
        for name, (found, exact) in pairs.items()
    }


def riccati(quadratic: float, linear: float, constant: float, end: float, left: float) -> float:
    """η at `left` before the end, where η′ = quadratic·η² + linear·η + constant ends at `end`."""
    top, bottom = expm(-left * np.array([[linear, constant], [-quadratic, 0]])) @ [end, 1]
    return top / bottom


class Linear(FBSDE):
    """A: dX = −ρE[Y] dt + σ dW,  dY = −aY dt + Z dW,  Y_T = X_T."""

    def __init__(
        self, x0: float = 2.0, rho: float = 0.1, a: float = 0.25, sigma: float = 1.0, **layout: Any
    ) -> None:
        super().__init__(**layout)
        self.x0, self.rho, self.a, self.sigma = x0, rho, a, sigma

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.x0

    def drift(self, s: State) -> Tensor:
        return -self.rho * s.law_y.mean

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def driver(self, s: State) -> Tensor:
        return -self.a * s.y

    def terminal(self, s: State) -> Tensor:
        return s.x

    def exact_mean(self, t: float) -> np.ndarray:
        whole, rest = (self.rho / self.a * np.expm1(self.a * (self.horizon - u)) for u in (0, t))
        return np.array([[self.x0 * (1 + rest) / (1 + whole)]])

    def exact(self, t: float, x: np.ndarray) -> Exact:
        growth = np.exp(self.a * (self.horizon - t))
        y = growth * (x - self.exact_mean(t) + self.exact_mean(self.horizon))
        return y, np.full((1, *x.shape), self.sigma * growth)


@closed_forms()
class PriceImpact(Game):
    """B: traders with inventory X trade at the rate α, and their mean rate moves the price.

    The cost is ∫ (c_α α²/2 + c_X X²/2 − γ X E[α]) dt + c_g X_T²/2, so α = −Y/c_α.
    """

    def __init__(
        self,
        x0: float = 1.0,
        c_x: float = 2.0,
        c_alpha: float = 2 / 3,
        c_g: float = 0.3,
        gamma: float = 2.0,
        sigma: float = 0.7,
        **layout: Any,
    ) -> None:
        super().__init__(**layout)
        self.x0, self.gamma, self.sigma = x0, gamma, sigma
        self.c_x, self.c_alpha, self.c_g = c_x, c_alpha, c_g

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.x0

    def drift(self, s: State) -> Tensor:
        return -s.y / self.c_alpha

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def driver(self, s: State) -> Tensor:
        return -(self.c_x * s.x + self.gamma * s.law_y.mean / self.c_alpha)

    def terminal(self, s: State) -> Tensor:
        return self.c_g * s.x

    def running_cost(self, s: State) -> Tensor:
        impact = self.gamma * s.x * s.law_y.mean / self.c_alpha
        return s.y**2 / (2 * self.c_alpha) + self.c_x * s.x**2 / 2 + impact

    def terminal_cost(self, s: State) -> Tensor:
        return self.c_g * s.x**2 / 2

    def _means(self, t: float) -> np.ndarray:
        """(E[X], E[Y]), which solve a linear equation."""
        flow = -np.array([[0, 1 / self.c_alpha], [self.c_x, self.gamma / self.c_alpha]])
        start, now = (expm(flow * (u - self.horizon)) @ [1, self.c_g] for u in (0, t))
        return now * self.x0 / start[0]

    def exact_mean(self, t: float) -> np.ndarray:
        return self._means(t)[:1, None]

    def exact(self, t: float, x: np.ndarray) -> Exact:
        eta = riccati(1 / self.c_alpha, 0, -self.c_x, self.c_g, self.horizon - t)
        mean_x, mean_y = self._means(t)
        return eta * (x - mean_x) + mean_y, np.full((1, *x.shape), self.sigma * eta)


class WholeLaw(FBSDE):
    """C: a drift that depends on the whole law of X, in d dimensions, and a driver with Z in it.

    It is built so that X = W and Y = sin(t + ΣXⁱ/√d). An error in E[Y] moves X, and comes back
    multiplied by g = (√d/2) ∫₀ᵀ exp(−t/2) cos t dt, so Y₀ magnifies errors by 1/(1 − g). At the
    usual horizon g reaches 1 at d = 22: shorten the horizon for more than about 10 dimensions.
    """

    def __init__(self, dim: int = 5, horizon: float = 0.5, **layout: Any) -> None:
        super().__init__(state_dim=dim, adjoint_dim=1, noise_dim=dim, horizon=horizon, **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.0

    def drift(self, s: State) -> Tensor:
        d, others = self.state_dim, s.law_x.particles
        own, theirs = tf.reduce_sum(s.x**2, axis=0), tf.reduce_sum(others**2, axis=0)
        inner = tf.einsum("dkn,dlm->knlm", s.x, others)  # Each agent against every particle.
        kernel = tf.exp((2 * inner - own[..., None, None] - theirs) / d)
        crowding = s.law_x.expect(kernel)[..., 0, 0]
        if_brownian = tf.exp(-own / (d + 2 * s.t)) * (d / (d + 2 * s.t)) ** (d / 2)
        mean_gap = s.law_y.mean[0] - tf.exp(-s.t / 2) * tf.sin(s.t)
        return [tf.sin(crowding - if_brownian) + mean_gap / 2] * d

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return dw

    def driver(self, s: State) -> Tensor:
        length = tf.sqrt(1 + s.y**2 + tf.reduce_sum(s.z**2, axis=1))
        return tf.reduce_sum(s.z, axis=1) / self.state_dim**0.5 - s.y / 2 + length - 2**0.5

    def terminal(self, s: State) -> Tensor:
        return tf.sin(s.t + tf.reduce_sum(s.x, axis=0) / self.state_dim**0.5)

    def exact_mean(self, t: float) -> np.ndarray:
        return np.zeros((self.state_dim, 1))

    def exact(self, t: float, x: np.ndarray) -> Exact:
        phase = t + x.sum(axis=0, keepdims=True) / self.state_dim**0.5
        return np.sin(phase), np.broadcast_to(np.cos(phase) / self.state_dim**0.5, (1, *x.shape))


@closed_forms()
class SystemicRisk(Game):
    """D: banks with reserves X borrow at the rate α, and dislike straying from the mean m.

    dX = (a(m − X) + α) dt + σ dW. With D = m − X, the cost is
    ∫ (α²/2 − qαD + εD²/2) dt + cD_T²/2, so α = qD − Y.
    """

    def __init__(
        self,
        a: float = 2.0,
        q: float = 1.0,
        epsilon: float = 10.0,
        c: float = 0.1,
        sigma: float = 1.0,
        initial_mean: float = 1.0,
        initial_std: float = 0.5,
        **layout: Any,
    ) -> None:
        super().__init__(**layout)
        self.a, self.q, self.epsilon, self.c, self.sigma = a, q, epsilon, c, sigma
        self.initial_mean, self.initial_std = initial_mean, initial_std

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.initial_mean + self.initial_std * normal

    def drift(self, s: State) -> Tensor:
        return (self.a + self.q) * (s.law_x.mean - s.x) - s.y

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def driver(self, s: State) -> Tensor:
        return (self.a + self.q) * s.y + (self.epsilon - self.q**2) * (s.law_x.mean - s.x)

    def terminal(self, s: State) -> Tensor:
        return self.c * (s.x - s.law_x.mean)

    def running_cost(self, s: State) -> Tensor:
        return s.y**2 / 2 + (self.epsilon - self.q**2) * (s.law_x.mean - s.x) ** 2 / 2

    def terminal_cost(self, s: State) -> Tensor:
        return self.c * (s.law_x.mean - s.x) ** 2 / 2

    def exact_mean(self, t: float) -> np.ndarray:
        return np.array([[self.initial_mean]])

    def exact(self, t: float, x: np.ndarray) -> Exact:
        linear, constant = 2 * (self.a + self.q), self.q**2 - self.epsilon
        eta = riccati(1, linear, constant, self.c, self.horizon - t)
        return eta * (x - self.initial_mean), np.full((1, *x.shape), self.sigma * eta)


@closed_forms()
class QuadraticMarket(Game):
    """E: a market's firms under the penalty κ(R − x)²/2, with controls that may be negative."""

    state_names = ("inventory", "capacity")

    def __init__(
        self, market: Market | None = None, kappa: float = 1.0, target: float = 1.0, **layout: Any
    ) -> None:
        market = market or example_market()
        super().__init__(state_dim=2, shares=market.column("share")[:, 0].tolist(), **layout)
        self.kappa, self.target = kappa, target
        self.h, self.sigma = market.column("baseline_rate"), market.column("volatility")
        self.v, self.eta = market.column("initial_mean"), market.column("initial_std")
        self.zeta, self.gamma = market.column("rental_cost"), market.column("trading_cost")
        self.beta = market.column("expansion_cost")
        self._response = market.game().response
        self.clearing_price = ClearingPrice(self.gamma[:, 0].tolist())

    def price(self, s: State) -> Tensor:
        return self.clearing_price(s.law_y)

    def controls(self, s: State) -> dict[str, Tensor]:
        trading = -(s.y[0] + self.price(s)) / self.gamma
        return {"expansion": -s.y[1] / self.beta, "rental": -s.y[0] / self.zeta, "trading": trading}

    def initial_state(self, normal: Tensor) -> Sequence[Tensor]:
        return [self.v + self.eta * normal[0], 0.0]

    def drift(self, s: State) -> Sequence[Tensor]:
        expansion, rental, trading = self.controls(s).values()
        return [self.h + s.x[1] + rental + trading, expansion]

    def diffusion(self, s: State, dw: Tensor) -> Sequence[Tensor]:
        return [self.sigma * dw[0], 0.0]

    def driver(self, s: State) -> Sequence[Tensor]:
        return [0.0, -s.y[0]]

    def terminal(self, s: State) -> Sequence[Tensor]:
        return [self.kappa * (s.x[0] - self.target), 0.0]

    def running_cost(self, s: State) -> Tensor:
        expansion, rental, trading = self.controls(s).values()
        effort = self.beta * expansion**2 + self.zeta * rental**2 + self.gamma * trading**2
        return effort / 2 + self.price(s) * trading

    def terminal_cost(self, s: State) -> Tensor:
        return self.kappa * (self.target - s.x[0]) ** 2 / 2

    def _steepness(self, left: float) -> np.ndarray:
        """∂Yˣ/∂X with the time `left` to go, [K, 1]."""
        return self.kappa / (1 + self.kappa * self._response(left))

    def exact_price(self) -> float:
        """E[−Yˣ] is linear in S, and clearing makes S its mean, weighted by π/γ."""
        horizon, steepness = self.horizon, self._steepness(self.horizon)
        liquidity = np.array(self.shares) / self.gamma[:, 0]
        at_zero = steepness * (self.target - self.v - self.h * horizon)
        return float(
            liquidity @ at_zero[:, 0] / (liquidity @ (1 - steepness * horizon / self.gamma)[:, 0])
        )

    def exact_mean(self, t: float) -> np.ndarray:
        horizon, price = self.horizon, self.exact_price()
        value = -self.exact(0, np.stack([self.v, 0 * self.v]))[0][0]
        capacity = value * (horizon * t - t**2 / 2) / self.beta
        built = value * (horizon * t**2 / 2 - t**3 / 6) / self.beta
        inventory = self.v + (self.h + value / self.zeta + (value - price) / self.gamma) * t + built
        return np.stack([inventory, capacity])[..., 0]

    def exact(self, t: float, x: np.ndarray) -> Exact:
        left = self.horizon - t
        projected = x[0] + (x[1] + self.h - self.exact_price() / self.gamma) * left
        y = self._steepness(left) * (projected - self.target)
        z = np.broadcast_to(self._steepness(left) * self.sigma, y.shape)
        return np.stack([y, left * y]), np.stack([z, left * z])[:, None]


@closed_forms()
class TeamEffort(Game):
    """F: output grows with an agent's own effort a, and with the team's. Effort costs ca²/2.

    dX = (a + αX + βE[a]) dt + σ dW. The one knot lies far above X_T, so that the contract is
    linear with slope −w. The principal's best w is (1 + β)/λ.
    """

    def __init__(
        self,
        alpha: float = 0.25,
        beta: float = 0.5,
        c: float = 1.0,
        sigma: float = 0.3,
        x0: float = 1.0,
        trade_off: float = 2.0,
        weight: float | None = None,
        **layout: Any,
    ) -> None:
        contract = Contract(knots=(30.0,), weights=None if weight is None else (weight,))
        super().__init__(contract=contract, principal=Principal(trade_off=trade_off), **layout)
        self.alpha, self.beta, self.c, self.sigma, self.x0 = alpha, beta, c, sigma, x0
        self.trade_off = trade_off

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.x0

    def drift(self, s: State) -> Tensor:
        return self.alpha * s.x - (s.y + self.beta * s.law_y.mean) / self.c

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def driver(self, s: State) -> Tensor:
        return -self.alpha * s.y

    def controls(self, s: State) -> dict[str, Tensor]:
        return {"effort": -s.y[0] / self.c}

    def running_cost(self, s: State) -> Tensor:
        return s.y[0] ** 2 / (2 * self.c)

    def exact_weight(self) -> float:
        return (1 + self.beta) / self.trade_off

    def exact_loss(self) -> float:
        """The principal's loss at the best weight."""
        integral = np.expm1(2 * self.alpha * self.horizon) / (2 * self.alpha)
        gain = (1 + self.beta) ** 2 * integral / (2 * self.c * self.trade_off)
        return float(-self.x0 * np.exp(self.alpha * self.horizon) - gain)

    def exact_mean(self, t: float) -> np.ndarray:
        push = (1 + self.beta) * self.contracts[0].weight_vector()[0] / self.c
        effort = push * np.exp(self.alpha * self.horizon) * np.sinh(self.alpha * t) / self.alpha
        return np.array([[self.x0 * np.exp(self.alpha * t) + effort]])

    def exact(self, t: float, x: np.ndarray) -> Exact:
        y = -self.contracts[0].weight_vector()[0] * np.exp(self.alpha * (self.horizon - t))
        return np.full(x.shape, y), np.zeros((1, *x.shape))


def benchmarks() -> dict[str, tuple[FBSDE, SolverSettings]]:
    """The problems, on the grids and with the settings at which shooting's accuracy is stated."""
    once = SolverSettings(scheme="shooting", estimate_errors=False)
    usual = once.replace(evaluation_batches=16, best_response_steps=0)
    pairwise = usual.replace(paths=128, evaluation_paths=128, anneal_steps=2000)  # Cost is N².
    return {
        "A": (Linear(time_steps=50), usual),
        "B": (PriceImpact(time_steps=200), usual),
        "C5": (WholeLaw(5, time_steps=60), pairwise),
        "C10": (WholeLaw(10, time_steps=60), pairwise),
        "D": (SystemicRisk(time_steps=200), usual),
        "E": (QuadraticMarket(time_steps=100), usual),
        "F": (TeamEffort(time_steps=100), usual),
    }
