import random

import keras
import numpy as np
import pytest
import tensorflow as tf
from games import game_of
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Crowd, Linear, QuadraticMarket, errors


def broken(**methods):
    return type("Mine", (QuadraticMarket,), methods)()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"drift": lambda self, s: s.x[0]},
            r"Mine.drift returned shape \[2, 64\]; expected \[2, 2, 64\]",
        ),
        ({"drift": lambda self, s: [s.x[0]]}, "Mine.drift returned 1 components; expected 2"),
        ({"driver": lambda self, s: [0.0, np.ones(2)]}, r"Mine.driver returned shape \[2\]"),
        ({"driver": lambda self, s: None}, "Mine.driver returned NoneType"),
        (
            {"terminal": lambda self, s: tf.cast(s.x, tf.float64)},
            "terminal .*float64; expected float32",
        ),
        ({"terminal": lambda self, s: np.sin(s.x)}, "Mine.terminal calls NumPy"),
        ({"diffusion": lambda self, s, dw: s.x if s.t > 0 else s.y}, "diffusion .*tf.where"),
        ({"running_cost": lambda self, s: s.x}, "Mine.running_cost returned shape"),
    ],
)
def test_a_faulty_function_is_named_before_training(methods, message):
    def no_training(stage, done, total, note):
        assert done == 0

    with pytest.raises(dp.InputError, match=message):
        dp.solve(broken(**methods), settings=QUICK, progress=no_training)


OWN = np.random.default_rng(0)
DRAWS = {
    "tensorflow": lambda: tf.random.normal(()),
    "seeded": lambda: tf.random.stateless_uniform((), (1, 2)),
    "keras": lambda: keras.random.normal(()),
    "numpy": OWN.normal,
    "python": random.random,
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("method", ["initial_state", "driver"])
def test_a_random_draw_is_refused(method, draw):
    with pytest.raises(dp.InputError, match=f"Mine.{method} draws random numbers"):
        dp.solve(broken(**{method: lambda self, _: draw()}), settings=QUICK)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_random_cost_is_refused(draw):
    with pytest.raises(dp.InputError, match=r"Mine\.cost draws random numbers"):
        dp.solve(game_of(lambda s, a: a[0] ** 2 + draw() * a[0]), settings=QUICK)


@pytest.mark.parametrize(
    ("diffusion", "advice"),
    [
        (lambda self, s, a, dw: a * dw, r"diffusion\(self, s, dw, a\), in that order"),
        (lambda self, s, a: a, "as a last argument"),
        (lambda self, s, dw: s.a * dw, "as a last argument"),
        (lambda self, s, dw: s.law_a.mean * dw, "as a last argument"),
    ],
)
def test_a_diffusion_gets_the_controls_in_one_way(diffusion, advice):
    with pytest.raises(dp.InputError, match=rf"Mine\.diffusion .*{advice}"):
        dp.solve(type("Mine", (Crowd,), {"diffusion": diffusion})())


@pytest.mark.parametrize(
    ("name", "advice"),
    [("horizn", "mean horizon"), ("bound", "mean bounds"), ("T", "it takes .*horizon.*tax")],
)
def test_an_unknown_argument_is_named(name, advice):
    with pytest.raises(dp.InputError, match=f"^{name}: is not an argument of Crowd.*{advice}"):
        Crowd(**{name: 1})


def test_code_that_xla_cannot_compile_runs_with_a_warning():
    class Outside(Linear):
        def diffusion(self, s, dw):
            return tf.numpy_function(np.positive, [dw], dw.dtype)

    with pytest.warns(RuntimeWarning, match="runs uncompiled"):
        result = dp.solve(Outside(), settings=QUICK)
    assert errors(result)["y0"] < 0.01


def test_nan_in_a_coefficient_is_divergence():
    with pytest.raises(dp.DivergenceError, match="NaN"):
        dp.solve(broken(driver=lambda self, s: tf.sqrt(s.y - 1e6)), settings=QUICK)


def test_problems_are_checked_and_immutable():
    with pytest.raises(dp.InputError, match="shares: must sum to 1"):
        Linear(shares=[0.5, 0.4])
    with pytest.raises(dp.InputError, match="or a Game with a principal"):
        dp.optimize(Linear())
    with pytest.raises(AttributeError, match="immutable"):
        Linear().sigma = 2
