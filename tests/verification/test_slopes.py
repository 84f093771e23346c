"""Jumps are found at any states, so these paths need no training."""

from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf

import deepbsde_pa as dp
from deepbsde_pa import catalogue
from deepbsde_pa.catalogue import models
from deepbsde_pa.control.terms import terms_at_fixed_controls
from deepbsde_pa.verification.slopes import jumps


def step(x):
    return tf.cast(x > 0, x.dtype)


def table(x):
    """It raises outside its range."""
    return tf.gather([0.0, 0.0, 0.0, 1.0, 1.0], tf.cast(2 * x, tf.int32))


def game(running=lambda x: 0.0, final=lambda x: 0.0, push=lambda x: 0.0, noise=lambda x: 1.0):
    class Mine(dp.ControlGame):
        def initial_state(self, normal):
            return normal

        def dynamics(self, s, a):
            return a + push(s.x)

        def diffusion(self, s, dw):
            return noise(s.x) * dw

        def cost(self, s, a):
            return a**2 / 2 + running(s.x)

        def terminal_cost(self, s):
            return final(s.x)

    return Mine()


def faults(game, spread=0.3, y=0.5, start=0.5, steps=24, agents=512):
    """X moves from `start` by 1, with this spread around it."""
    grid, rng = game.time_grid(steps).graded(), np.random.default_rng(0)
    t = grid.times()[:, None, None, None] / game.horizon
    x = start + t + spread * rng.standard_normal((game.state_dim, len(game.shares), agents))
    x, names = x.astype("float32"), getattr(game, "control_set", SimpleNamespace(names=[])).names
    y = np.full_like(x, y)
    z = np.repeat(y[:, :, None], game.noise_dim + game.common_noise_dim, axis=2)
    paths = dp.Paths(grid, x, y, z, x[:1], x[0, 0], dict.fromkeys(names, 0 * x[:, 0] + 0.4), None)
    solution = SimpleNamespace(problem=game, settings=dp.SolverSettings(), contracts=game.contracts)
    return " ".join(jumps(solution, paths, terms_at_fixed_controls if names else None))


class HandWritten(catalogue.Tracking):
    def running_cost(self, s):
        return super().running_cost(s) + step(s.x[0] - 1)


class FeeAtTheDeadline(catalogue.Crowd):
    def state_after_deadline(self, s):
        return s.x - 0.2 * step(s.x - 1)


JUMPS = {
    "producers": (models.Producers(), {"y": 0, "start": -0.2}, "Producers.cost jumps at x[0] ="),
    "bonus": (game(final=lambda x: -step(x - 1.4)), {"y": 0}, "terminal_cost jumps at x[0] = 1.4,"),
    "small, in a bowl": (game(final=lambda x: x**2 + 0.02 * step(x - 1.4)), {}, "terminal_cost"),
    "two that cancel": (game(running=lambda x: step(0.1 - abs(x - 1))), {}, ".cost jumps"),
    "out of reach": (game(final=lambda x: -step(x - 9)), {"y": 0}, "jumps at x[0] = 9,"),
    "crossed without noise": (game(running=lambda x: step(x - 0.77)), {"spread": 0}, "= 0.77,"),
    "friction": (game(push=lambda x: -tf.sign(x - 1)), {}, "dynamics jumps"),
    "two regimes": (game(noise=lambda x: 1 + step(x - 1)), {}, "diffusion jumps"),
    "stairs": (game(running=lambda x: tf.floor(20 * x) / 20), {"agents": 64}, ".cost jumps"),
    "a table": (game(final=table), {"spread": 0.1}, "terminal_cost jumps at x[0] = 1.5,"),
    "no gradient": (game(final=lambda x: tf.stop_gradient(x)), {}, "terminal_cost changes"),
    "hand-written": (HandWritten(1), {}, "running_cost jumps"),
    "deadline": (FeeAtTheDeadline(deadlines=[0.5]), {}, "state_after_deadline jumps"),
}
NONE = {
    "smooth producers": (models.Producers(0.05), {"y": 0, "start": -0.2}),
    "steep": (game(final=lambda x: tf.sigmoid((x - 1.4) / 0.002)), {"y": 0}),
    "kinks": (game(lambda x: abs(x - 1), lambda x: -tf.clip_by_value(x, 1.2, 1.6)), {"y": 0}),
    "a cusp": (game(noise=lambda x: tf.sqrt(tf.maximum(x - 1, 1e-12))), {}),
    "a circle": (game(running=lambda x: tf.sin(2 * np.pi * (x % 1))), {"y": 0}),
    "a pole out of reach": (game(running=lambda x: 1 / x), {"spread": 0.05}),
    "a wall out of reach": (game(running=lambda x: 1e6 * step(-x)), {"spread": 0.05}),
    "no cost": (game(), {"y": 0, "spread": 0}),
    "rounding": (game(final=lambda x: x**2 - 3 * x + 2.25), {"y": 0, "spread": 1e-4}),
    "a large constant": (game(running=lambda x: 1e5 + x**2), {}),
    "a long horizon": (models.Flock(), {"start": 1e3, "steps": 3000}),
    "wells": (models.TwoWells(), {"y": 0, "start": -0.5}),
    "banking": (dp.example_market("two-periods").game(), {"y": -0.1}),
    "a common noise": (catalogue.CommonSystemicRisk(), {}),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_named(name):
    problem, paths, fault = JUMPS[name]
    assert fault in faults(problem, **paths)


@pytest.mark.parametrize("name", NONE)
def test_a_game_without_one_passes(name):
    problem, paths = NONE[name]
    assert not faults(problem, **paths)
