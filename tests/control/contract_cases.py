"""Games whose best of all contracts is known. Effort costs a²/2, and the principal gets X_T."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.integrate import quad

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Bonus, RelativePerformance, Team, TwoTypes

PRINCIPAL = dp.Principal(trade_off=1.0, reservation_cost=0.0)


class Case(NamedTuple):
    make: Any
    loss: float
    first: Any
    """The sensitivity at the start, in the first population."""
    observed: Any = None


class Work(dp.ControlGame):
    def __init__(self, risk_aversion=2.0, principal=PRINCIPAL, **game):
        super().__init__(risk_aversion=risk_aversion, principal=principal, **game)

    def initial_state(self, normal):
        return 0.0 * normal

    def dynamics(self, s, a):
        return a

    def diffusion(self, s, dw):
        return 0.5 * dw

    def cost(self, s, a):
        return tf.reduce_sum(a**2, axis=0) / 2

    def principal_terminal_cost(self, s):
        return -s.x[0]


class Fading(Work):
    def dynamics(self, s, a):
        return a - 2 * s.x

    def principal_cost(self, s, a):
        return -s.x[0]

    def principal_terminal_cost(self, s):
        return 0.0


class Turbulent(Work):
    def diffusion(self, s, dw):
        return (0.6 + 0.4 * tf.tanh(2 * s.x)) * dw


class TwoTasks(Work):
    """One signal, a₀ + a₁/2, but the output is a₀ + 2a₁. So Z = 2/(1.25 + γσ²)."""

    def dynamics(self, s, a):
        return [a[0] + a[1] / 2, a[0] + 2 * a[1]]

    def principal_terminal_cost(self, s):
        return -s.x[1]


class Congested(Work):
    """Effort costs a·E[a]/2 more. Then Z = 1.5a, and the loss is −a + a² + γσ²Z²/2."""

    def cost(self, s, a):
        return a[0] ** 2 / 2 + a[0] * s.law_a.mean[0] / 2


class Careful(Work):
    """A second control lowers the noise, which the principal dislikes and can dictate."""

    def dynamics(self, s, a):
        return a[0]

    def diffusion(self, s, dw, a):
        return (0.8 - a[1]) * dw


def careful():
    noise = np.linspace(0, 0.8, 8001)
    losses = -0.5 / (1 + 2 * noise**2) + (0.8 - noise) ** 2 / 2
    return losses.min(), 1 / (1 + 2 * noise[losses.argmin()] ** 2)


class Steep(Work):
    """Effort costs a⁴/4, so Z = a³."""

    def cost(self, s, a):
        return a[0] ** 4 / 4 + a[0] ** 2 / 10


def steep():
    a = np.linspace(0, 1, 10001)
    z = a**3 + a / 5
    losses = -a + a**4 / 4 + a**2 / 10 + z**2 / 4
    return losses.min(), z[losses.argmin()]


class Fresh(Work):
    """At the bound a = 0.3, Z = 0.3 + X/2. The risk of that makes the principal dislike X."""

    def cost(self, s, a):
        return a[0] ** 2 / 2 + a[0] * s.x[0] / 2


def discounted(rate=0.5, trade_off=2.0, reservation=0.1):
    def z(t):
        return np.exp(-rate * (1 - t)) / trade_off / (1 + 0.5 * np.exp(-rate * t))

    return -quad(lambda t: np.exp(-rate) * z(t) / 2, 0, 1)[0] - trade_off * reservation, z(0)


def fresh():
    squares = quad(lambda t: (0.3 + 0.15 * t) ** 2 + 0.25 * t / 4, 0, 1)[0]
    return -3 * 0.3 + 0.045 + 0.3**2 / 4 + squares / 4, 0.3


CASES = {
    "bonus": Case(Bonus, -1 / 3, 2 / 3),
    "team": Case(Team, -2.366, 1.3 * np.exp(0.75) / 1.5),
    "fading": Case(Fading, -0.03173, (1 - np.exp(-2)) / 3),
    "turbulent": Case(lambda: Turbulent(4.0), -0.1929, 0.3482),
    "market": Case(dp.example_market, -0.81468, [1 / 6, 1 / 6]),
    "two types": Case(TwoTypes, TwoTypes().best_loss(), TwoTypes().best_shares()[0]),
    "common noise": Case(RelativePerformance, -1 / 3, 2 / 3),
    "bounded": Case(lambda: Work(bounds=[(0, 0.4)]), -0.4 + 0.16 * 0.75, 0.4),
    "discounted": Case(
        lambda: Work(
            discount_rate=0.5, principal=dp.Principal(trade_off=2.0, reservation_cost=0.1)
        ),
        *discounted(),
    ),
    "two tasks": Case(
        lambda: TwoTasks(state_dim=2, noise_dim=2, control_dim=2), -2 / 1.75, [2 / 1.75, 0], [0]
    ),
    "congested": Case(Congested, -1 / 6.25, 1.5 / 3.125),
    "careful": Case(lambda: Careful(control_dim=2), *careful()),
    "steep": Case(Steep, *steep()),
    "at a moving bound": Case(
        lambda: type("Rich", (Fresh,), {"principal_terminal_cost": lambda _, s: -3 * s.x[0]})(
            bounds=[(None, 0.3)]
        ),
        *fresh(),
    ),
}
