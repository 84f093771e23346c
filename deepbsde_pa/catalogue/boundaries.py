"""Games with exits and walls."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import ndtr

from deepbsde_pa.catalogue.closed_forms import closed_forms
from deepbsde_pa.catalogue.models import uniform
from deepbsde_pa.control.game import ControlGame
from deepbsde_pa.core.problem import State, Tensor, preferences_of


@closed_forms("risk aversion", "a planner")
class Default(ControlGame):
    """From U(0.2, 1), dX = a dt + σ dW at the cost a²/2. A firm that reaches 0 pays a `fine`.

    The exact values come from the transform of Cole and Hopf.
    """

    def __init__(self, fine: float = 0.35953, sigma: float = 0.5, **layout: Any) -> None:
        self.fine, self.sigma = fine, sigma
        super().__init__(exits=[(0, None)], **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.2 + 0.8 * uniform(normal)

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return a**2 / 2

    def exit_cost(self, s: State) -> Tensor:
        return self.fine

    def _means(self) -> np.ndarray:
        """The chance of default for a neutral firm, V and Y₀."""
        unit = self.sigma**2 / (1 - float(np.mean(preferences_of(self).gamma)) * self.sigma**2)
        spread, odds = self.sigma * self.horizon**0.5, np.exp(-self.fine / unit)
        gaps = (0.2 + 0.8 * (np.arange(4000) + 0.5) / 4000) / spread
        safe = 2 * ndtr(gaps) - 1  # For an idle firm.
        total = odds + (1 - odds) * safe
        slope = (1 - odds) * np.exp(-(gaps**2) / 2) * (2 / np.pi) ** 0.5 / spread
        rows = odds * (1 - safe) / total, np.log(total), slope / total
        return np.mean(rows, axis=1) * [1, -unit, -unit]

    def exact_exited(self) -> float:
        return float(self._means()[0])

    def exact_cost(self) -> float:
        return float(self._means()[1])

    def exact_y0(self) -> float:
        return float(self._means()[2])


class Producers(ControlGame):
    """Each sells its reserve at the rate a and the price 1 − a − `rivalry` · Q, until it is empty.

    Q is the whole crowd's output. After Chan and Sircar.
    """

    def __init__(self, rivalry: float = 0.5, sigma: float = 0.1, **layout: Any) -> None:
        self.rivalry, self.sigma = rivalry, sigma
        usual: dict[str, Any] = {"horizon": 2.0, "discount_rate": 0.2}
        super().__init__(exits=[(0, None)], bounds=[(0, None)], **usual | layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.1 + 0.4 * uniform(normal)

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return -a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return -a * (1 - a - self.rivalry * s.law_x.mass * s.law_a.mean)


class Storage(ControlGame):
    """A store between 0 and 1 buys at a price that has a season, and rises with the crowd's demand.

    What it lacks when it is empty costs `shortage`, and what it holds in the end is worth 1.
    """

    def __init__(self, shortage: float = 2.0, sigma: float = 0.3, **layout: Any) -> None:
        self.shortage, self.sigma = shortage, sigma
        super().__init__(walls=[(0, 1)], **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.2 + 0.4 * uniform(normal)

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return self.sigma * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return a**2 / 4 + a * (1 + 0.8 * tf.sin(2 * np.pi * s.t) + s.law_a.mean / 2)

    def terminal_cost(self, s: State) -> Tensor:
        return -s.x

    def wall_cost(self, s: State) -> Tensor:
        return self.shortage * (1 - s.x)
