"""The one model of the loss, and the coordinates that it is in."""

import numpy as np
import pytest
from helpers import one_period

import deepbsde_pa as dp
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.local_loss import LocalLoss, Samples
from deepbsde_pa.principal.neighbourhood import Neighbourhood


def around(centre, low=-np.inf, high=np.inf, root=None):
    ones = np.ones(len(centre))
    root = np.diag(ones) if root is None else root
    return Neighbourhood(np.array(centre, float), root, ones, low * ones, high * ones)


def fitted(near, pieces):
    points = near.sample(rng := np.random.default_rng(0), 0.1, 31)
    return LocalLoss.fit(near, [Samples(points, np.array([pieces(*p) for p in points]))], rng)


@pytest.mark.parametrize(
    ("radius", "low", "best"), [(1, -9, [0.3, -0.4]), (0.1, -9, [0.06, -0.08]), (1, 0, [0.3, 0])]
)
def test_a_step_keeps_to_the_ball_and_the_bounds(radius, low, best):
    def loss(a, b):
        return (a - 0.3) ** 2 + (b + 0.4) ** 2

    step = fitted(around([0, 0], low), lambda a, b: [loss(a, b)]).best(radius)
    assert step.choice == pytest.approx(best, abs=2e-3)
    assert step.gain == pytest.approx(loss(0, 0) - loss(*best), rel=0.01)
    assert step.choice.min() >= low


def test_a_choice_on_a_kink_has_the_gain_of_a_move_along_it():
    def pieces(a, b):
        return 0.3 * (a * a - a) + 0.7 * (b * b - b) - np.array([a * a / 2, 0.2 + b * b / 2])

    step = fitted(around(start := [1.0, 0.6**0.5], 0, 2), pieces).best(1.0)
    assert step.choice == pytest.approx([1.141, 0.950], abs=0.02)
    assert step.gain == pytest.approx(pieces(*start).max() + 0.63613, rel=0.1)


def test_the_slope_is_known_within_its_errors_though_each_round_has_its_own():
    rng, slope, inside = np.random.default_rng(0), np.array([0.3, -0.1]), []
    for _ in range(30):
        rounds = [
            Samples(v, (rng.normal() + v @ rng.normal(slope, 0.05) + np.sum(v**2, 1))[:, None])
            for v in rng.uniform(-0.1, 0.1, (6, 10, 2))
        ]
        local = LocalLoss.fit(around([0, 0]), rounds, rng)
        inside += [*(np.abs(local.slopes[0] - slope) < 2.5 * local.errors.std(axis=0))]
        assert local.errors.std() < 0.05
    assert np.mean(inside) > 0.85


def test_samples_at_a_bound_stay_in_the_ball_and_within_the_bound():
    near = around([0, 0, 1], low=0, root=np.triu(np.ones((3, 3))))
    samples = near.sample(np.random.default_rng(0), 0.5, 101)
    assert (samples.min(), len(samples), samples[0].tolist()) == (0, 101, [0, 0, 1])
    assert np.linalg.norm(near.coordinates(samples), axis=1).max() <= 0.5


def test_forty_knots_take_few_samples_and_doubling_their_weights_is_a_distance_of_one():
    market = one_period(knots=np.linspace(0.8, 1.16, 40), weights=[0.005] * 40)
    choices, paths = Choices(market.game()), dp.solve(market, solver="grid").paths
    near = Neighbourhood.of(choices, choices.start, paths)
    assert np.linalg.norm(near.coordinates(2 * choices.start)) == pytest.approx(1)
    assert len(near.sample(np.random.default_rng(0), 0.3, None)) < 15
