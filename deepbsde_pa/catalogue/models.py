"""Games after other people's models, written as a user would. Below, m = E[X].

The forms and some constants differ from the sources', and no code is taken from them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.game import ControlGame
from deepbsde_pa.core.problem import Components, State, Tensor
from deepbsde_pa.core.result import Equilibrium


def uniform(normal: Tensor) -> Tensor:
    return (1 + tf.math.erf(normal / 2**0.5)) / 2


class Flock(ControlGame):
    """Birds keep near the flock for a long time: Y = tanh(T − t)(X − m), whose mean is zero.

    After github.com/Petroskld15/Mean-Field-Games.
    """

    def __init__(self, horizon: float = 100.0, **layout: Any) -> None:
        super().__init__(horizon=horizon, **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 10 + 2 * normal

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return 0.1 * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return a**2 / 2 + (s.x - s.law_x.mean) ** 2 / 2


class Sellers(ControlGame):
    """Three populations sell their shares, without noise, and all sales lower the price.

    After github.com/mohamed-c12/mean-field-optimal-execution.
    """

    def __init__(self, **layout: Any) -> None:
        super().__init__(horizon=60, shares=[0.25, 0.5, 0.25], bounds=[(0, None)], **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return np.array([[500.0], [750.0], [1000.0]])

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return -a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return 0.0

    def cost(self, s: State, a: Tensor) -> Tensor:
        return 0.006 * a**2 + 4e-5 * s.x**2 + 0.001 * s.x * s.law_a.mean

    def terminal_cost(self, s: State) -> Tensor:
        return 0.01 * s.x**2


class ExponentialUtility(ControlGame):
    """An agent keeps half its output, less the cost of its effort, which is a second state.

    At Y = 0 every effort is as good as any other. The best one is ½.
    """

    state_names = ("output", "spent")

    def __init__(self, **layout: Any) -> None:
        super().__init__(state_dim=2, **layout)

    def initial_state(self, normal: Tensor) -> Components:
        return [0.0, 0.0]

    def dynamics(self, s: State, a: Tensor) -> Components:
        return [a[0], a[0] ** 2 / 2]

    def diffusion(self, s: State, dw: Tensor) -> Components:
        return [0.5 * dw[0], 0.0]

    def cost(self, s: State, a: Tensor) -> Tensor:
        return 0.0

    def terminal_cost(self, s: State) -> Tensor:
        return tf.exp(-2 * (s.x[0] / 2 - s.x[1]))


class Savers(ControlGame):
    """Consumption has a logarithmic utility, so there is no best one unless Y < 0.

    After github.com/fjpAntunes/mean-field-tools.
    """

    def __init__(self, **layout: Any) -> None:
        super().__init__(bounds=[(0, None)], **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.5 + 0.5 * normal

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return (1.5 * s.law_x.mean - 0.1) * s.x - a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return 0.1 * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return -tf.math.log(a)

    def terminal_cost(self, s: State) -> Tensor:
        return (s.x - 5) ** 2 / 2


class QuantileBanks(ControlGame):
    """Banks are drawn to the 60% quantile of all reserves, under a common noise.

    After github.com/fjpAntunes/mean-field-tools.
    """

    def __init__(self, **layout: Any) -> None:
        super().__init__(common_noise_dim=1, **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return 2 * normal

    def shortfall(self, s: State) -> Tensor:
        return s.law_x.quantile(0.6) - s.x

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return 2 * self.shortfall(s) + a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return 0.91**0.5 * dw

    def common_diffusion(self, s: State, dw: Tensor) -> Tensor:
        return 0.3 * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        shortfall = self.shortfall(s)
        return a**2 / 2 - a * shortfall + 5 * shortfall**2

    def terminal_cost(self, s: State) -> Tensor:
        return 0.05 * self.shortfall(s) ** 2


class CrowdAversion(ControlGame):
    """Agents on a circle of length 1 seek the good places, and pay for the density there.

    After github.com/google-deepmind/open_spiel.
    """

    def __init__(self, **layout: Any) -> None:
        super().__init__(horizon=0.2, **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return uniform(normal)

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return a

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        angle = 2 * np.pi * s.x
        place = 2 * np.pi**2 * tf.cos(angle) ** 2 - (2 * np.pi**2 + 2) * tf.sin(angle)
        return a**2 / 2 + place + tf.math.log(s.law_x.density(s.x, 0.05, period=1.0))


class Producers(ControlGame):
    """Producers sell a reserve X until it runs out. Without `smoothing`, they stop with a jump.

    After the Cournot game of Chan and Sircar.
    """

    def __init__(self, smoothing: float = 0.0, **layout: Any) -> None:
        super().__init__(horizon=2, bounds=[(0, None)], **layout)
        self.smoothing = smoothing

    def initial_state(self, normal: Tensor) -> Tensor:
        return 0.1 + 0.4 * uniform(normal)

    def active(self, s: State) -> Tensor:
        if self.smoothing:
            return tf.tanh(tf.nn.relu(s.x) / self.smoothing)
        return tf.cast(s.x > 0, s.x.dtype)

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return -a * self.active(s)

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return 0.1 * self.active(s) * dw

    def cost(self, s: State, a: Tensor) -> Tensor:
        return -tf.exp(-0.2 * s.t) * a * (self.active(s) - a - s.law_a.mean / 2)


class TwoWells(ControlGame):
    """Agents buy a supply of sin 10t, and want to end at ¼ or at ¾. Their problem is not convex.

    The control is what an agent buys beyond that supply, so that its mean clears at zero.
    After github.com/lnurbek/price-mfg-solver.
    """

    def __init__(self, **layout: Any) -> None:
        super().__init__(traded=0, **layout)

    def initial_state(self, normal: Tensor) -> Tensor:
        return uniform(normal)

    def dynamics(self, s: State, a: Tensor) -> Tensor:
        return a + tf.sin(10 * s.t)

    def diffusion(self, s: State, dw: Tensor) -> Tensor:
        return 0.0

    def cost(self, s: State, a: Tensor) -> Tensor:
        return self.dynamics(s, a) ** 2 / 2

    def terminal_cost(self, s: State) -> Tensor:
        return 25 * (s.x - 0.25) ** 2 * (s.x - 0.75) ** 2


class Model(NamedTuple):
    game: ControlGame
    known: dict[str, Any]
    """The right values of some of the figures in `errors`."""

    def errors(self, result: Equilibrium) -> dict[str, float]:
        """The relative error of each known figure; of several entries, the worst."""
        figures = {
            "y0": result.y0.ravel(),
            "y0_rms": np.sqrt(np.mean(np.square(result.paths.y[0], dtype=float))),
            "cost": np.dot(self.game.shares, [p.running_cost for p in result.populations]),
            "final_mean": result.populations[0].terminal_mean,
            "price": result.prices,
        }
        errors = {name: np.divide(figures[name], right) - 1 for name, right in self.known.items()}
        return {name: float(max(np.ravel(error), key=abs)) for name, error in errors.items()}


def model_cases() -> dict[str, Model]:
    """The games by name. `tests/catalogue/test_models.py` derives their known values."""
    return {
        "flock": Model(Flock(), {"y0_rms": 2.0, "cost": 2.4965}),
        "sellers": Model(Sellers(), {"y0": [0.9532, 1.1995, 1.4444]}),
        "exponential": Model(ExponentialUtility(), {"y0": [-0.8825, 1.765], "cost": 0.8825}),
        "savers": Model(Savers(), {"y0": -10.031, "final_mean": 0.9697}),
        "banks": Model(QuantileBanks(), {"y0": -0.6913, "final_mean": 0.7254}),
        "crowd": Model(CrowdAversion(), {"y0_rms": 4.621, "cost": 0.4390}),
        "producers": Model(Producers(), {"y0": -0.480, "cost": -0.174}),
        "smooth producers": Model(Producers(smoothing=0.05), {"y0": -0.474, "cost": -0.166}),
        "wells": Model(TwoWells(), {"price": -0.346}),
    }
