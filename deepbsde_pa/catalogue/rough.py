"""Games whose costs have a jump or a ridge. The transform of Cole and Hopf gives their values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, ndtri, softmax

from deepbsde_pa.catalogue.closed_forms import closed_forms
from deepbsde_pa.control.game import ControlGame
from deepbsde_pa.core.problem import State, Tensor


class _Steering(ControlGame):
    """dX = a dt + σ dW at the cost a²/2. Then V = −σ² ln E[exp(−g(x + σW_T)/σ²)]."""

    sigma: float

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return a**2 / 2


@closed_forms("a planner")
class Prize(_Steering):
    """From N(0, 0.2²), those who end above a `mark` get `prize` (1 − P/2); P is their share."""

    def __init__(
        self, prize: float = 0.6, mark: float = 0.5, sigma: float = 0.5, **layout: Any
    ) -> None:
        self.prize, self.mark, self.sigma = prize, mark, sigma
        super().__init__(**layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.2 * normal

    def terminal_cost(self, s: State) -> Tensor:
        won = tf.cast(s.x[0] >= self.mark, s.x.dtype)
        return -self.prize * (1 - s.law_x.expect(won) / 2) * won

    def _means(self, winners: float) -> np.ndarray:
        """The chance of winning, V and Y₀, if the crowd has that share of `winners`.

        A planner's agents act as if twice as many won. Its V is then a marginal cost.
        """
        spread = self.sigma * self.horizon**0.5
        gap = (0.2 * ndtri((np.arange(4000) + 0.5) / 4000) - self.mark) / spread
        odds = np.exp(self.prize * (1 - winners * (1 + self.cooperative) / 2) / self.sigma**2)
        total = 1 + (odds - 1) * ndtr(gap)
        slope = (odds - 1) * np.exp(-(gap**2) / 2) / (2 * np.pi) ** 0.5 / spread / total
        rows = odds * ndtr(gap) / total, -(self.sigma**2) * np.log(total), -(self.sigma**2) * slope
        return np.mean(rows, axis=1)

    def exact_winners(self) -> float:
        return float(brentq(lambda share: self._means(share)[0] - share, 0, 1))

    def exact_cost(self) -> float:
        winners = self.exact_winners()
        return float(self._means(winners)[1] - self.cooperative * self.prize * winners**2 / 2)

    def exact_y0(self) -> float:
        return float(self._means(self.exact_winners())[2])


@closed_forms("a planner")
class Targets(_Steering):
    """From a `start`, an agent may make for any of some `targets`, of a `width`. After Kappen."""

    def __init__(
        self,
        targets: Sequence[float] = (-1.0, 1.0),
        width: float = 0.2,
        sigma: float = 0.5,
        start: float = 0.0,
        **layout: Any,
    ) -> None:
        self.targets, self.width, self.sigma, self.start = np.array(targets), width, sigma, start
        super().__init__(**layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return self.start

    def terminal_cost(self, s: State) -> Tensor:
        misses = (s.x - self.targets[:, None, None]) / self.width
        return -(self.sigma**2) * tf.reduce_logsumexp(-(misses**2) / 2, axis=0)

    def _exponents(self) -> tuple[np.ndarray, float]:
        variance = self.width**2 + self.sigma**2 * self.horizon
        return -((self.start - self.targets) ** 2) / (2 * variance), variance

    def exact_cost(self) -> float:
        exponents, variance = self._exponents()
        return float(-(self.sigma**2) * (logsumexp(exponents) + np.log(self.width / variance**0.5)))

    def exact_y0(self) -> float:
        exponents, variance = self._exponents()
        return float(self.sigma**2 * softmax(exponents) @ (self.start - self.targets) / variance)
