"""Games with exits and walls, each with a reference that does not come from the solver."""

from types import SimpleNamespace

import numpy as np
import tensorflow as tf
from finite_differences import reference

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Default, Producers, Storage


def uniform(normal, low, high):
    return low + (high - low) * (1 + tf.math.erf(normal / 2**0.5)) / 2


def closed(game):
    return SimpleNamespace(cost=game.exact_cost(), y0=game.exact_y0(), exited=game.exact_exited())


def producers(rivalry=0.5, sigma=0.1, planner=False):
    """A planner's agents act as if the rivalry were twice as strong."""
    felt = rivalry * (1 + planner)
    found = reference(
        ends=[(0, "exit", 0.0), (1.5, "wall", 0.0)],
        start=(0.1, 0.5),
        control=lambda t, y, _, crowd: np.maximum(1 - felt * crowd.flow + y, 0) / 2,
        drift=lambda x, a: -a,
        volatility=lambda a: sigma,
        cost=lambda t, x, a, crowd: -a * (1 - a - felt * crowd.flow),
        horizon=2.0,
        rate=0.2,
    )
    found.cost -= planner * rivalry * found.flow_squared
    return found


def storage(shortage=2.0, sigma=0.3, planner=False, aversion=0.0):
    def price(t, crowd):
        return 1 + 0.8 * np.sin(2 * np.pi * t) + crowd.flow * (1 + planner) / 2

    def cost(t, x, a, crowd):
        return a**2 / 4 + a * price(t, crowd)

    found = reference(
        ends=[(0, "wall", shortage), (1, "wall", 0.0)],
        start=(0.2, 0.6),
        control=lambda t, y, _, crowd: -2 * (y + price(t, crowd)),
        volatility=lambda a: sigma,
        cost=cost,
        terminal=lambda x: -x,
        aversion=aversion,
        damping=0.3 if planner else 0.5,
    )
    found.cost -= planner * found.flow_squared / 2
    return found


class Race(Default):
    """Between ruin at 0 and a prize at 1.2. Staying costs more while many others do."""

    def __init__(self):
        self.sigma = 0.6
        dp.ControlGame.__init__(self, exits=[(0, 1.2)], horizon=1.5)

    exact_cost = exact_y0 = property()

    def cost(self, s, a):
        return a**2 / 2 + 0.3 * s.law_x.mass

    def exit_cost(self, s):
        return 0.5 - 0.75 * s.x


def race():
    return reference(
        ends=[(0, "exit", 0.5), (1.2, "exit", -0.4)],
        start=(0.2, 1),
        control=lambda t, y, *_: -y,
        volatility=lambda a: 0.6,
        cost=lambda t, x, a, crowd: a**2 / 2 + 0.3 * crowd.mass,
        horizon=1.5,
    )


class Dividends(dp.ControlGame):
    """A firm pays out what it holds above 1.2, and closes at 0."""

    def __init__(self):
        super().__init__(exits=[(0, None)], walls=[(None, 1.2)], discount_rate=0.1)

    def initial_state(self, normal):
        return uniform(normal, 0.2, 1)

    def dynamics(self, s, a):
        return 0.2 + a

    def diffusion(self, s, dw):
        return 0.4 * dw

    def cost(self, s, a):
        return a**2

    def terminal_cost(self, s):
        return -0.5 * s.x

    def wall_cost(self, s):
        return -1.0


def dividends():
    return reference(
        ends=[(0, "exit", 0.0), (1.2, "wall", -1.0)],
        start=(0.2, 1),
        control=lambda t, y, *_: -y / 2,
        drift=lambda x, a: 0.2 + a,
        volatility=lambda a: 0.4,
        cost=lambda t, x, a, crowd: a**2,
        terminal=lambda x: -0.5 * x,
        rate=0.1,
    )


class Hedging(Default):
    """A firm may also pay to lessen its noise."""

    exact_cost = exact_y0 = property()

    def dynamics(self, s, a):
        return 0.1

    def diffusion(self, s, dw, a):
        return (0.6 - a) * dw

    def cost(self, s, a):
        return a**2


def hedging():
    return reference(
        ends=[(0, "exit", 0.3), (4, "wall", 0.0)],
        start=(0.2, 1),
        control=lambda t, y, bend, _: np.clip(0.6 * bend.clip(0) / (2 + bend.clip(0)), 0, 0.3),
        drift=lambda x, a: 0.1 + 0 * x,
        volatility=lambda a: 0.6 - a,
        cost=lambda t, x, a, crowd: a**2,
    )


def averse():
    return reference(
        ends=[(0, "exit", 0.35953), (4, "wall", 0.0)],
        start=(0.2, 1),
        control=lambda t, y, *_: -y,
        volatility=lambda a: 0.5,
        cost=lambda t, x, a, crowd: a**2 / 2,
        aversion=2.0,
    )


class Recession(Default):
    """Part of the noise is common. Firms ignore each other, so only the total matters."""

    def diffusion(self, s, dw):
        return 0.4 * dw

    def common_diffusion(self, s, dw):
        return 0.3 * dw


class Stores(Storage):
    """Several goods, each in a store and a market of its own."""

    def __init__(self, count):
        self.shortage, self.sigma = 2.0, 0.3
        sizes = dict.fromkeys(("state_dim", "noise_dim", "control_dim"), count)
        dp.ControlGame.__init__(self, walls=[(0, 1)] * count, **sizes)

    def cost(self, s, a):
        return tf.reduce_sum(super().cost(s, a), axis=0)

    def terminal_cost(self, s):
        return -tf.reduce_sum(s.x, axis=0)

    def wall_cost(self, s):
        return 2 * tf.cast(tf.reduce_min(s.x, axis=0) <= 0, s.x.dtype)


CASES = {
    "default": (Default, lambda: closed(Default())),
    "producers": (Producers, producers),
    "storage": (Storage, storage),
    "mild default": (lambda: Default(0.1, 0.8), lambda: closed(Default(0.1, 0.8))),
    "rivals": (lambda: Producers(1.0, 0.2), lambda: producers(1.0, 0.2)),
    "rough storage": (lambda: Storage(3.0, 0.6), lambda: storage(3.0, 0.6)),
    "race": (Race, race),
    "dividends": (Dividends, dividends),
    "hedging": (lambda: Hedging(0.3, bounds=[(0, 0.3)]), hedging),
    "averse default": (lambda: Default(risk_aversion=2.0), averse),
    "averse storage": (lambda: Storage(risk_aversion=2.0), lambda: storage(aversion=2.0)),
    "recession": (lambda: Recession(common_noise_dim=1), lambda: closed(Default())),
    "cartel": (lambda: Producers().planner(), lambda: producers(planner=True)),
    "planned storage": (lambda: Storage().planner(), lambda: storage(planner=True)),
}
