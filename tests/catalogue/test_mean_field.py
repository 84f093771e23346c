import numpy as np
import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa import catalogue as c

FINE = QUICK.replace(time_steps=None, anneal_steps=400)


def test_the_exact_solutions_give_the_known_values():
    one = np.ones((1, 1, 1))
    assert c.Linear().exact(0, 2 * one)[0].item() == pytest.approx(2.30606, abs=1e-5)
    assert c.PriceImpact().exact(0, one)[0].item() == pytest.approx(2.44566, abs=1e-5)
    assert c.PriceImpact().exact_mean(1).item() == pytest.approx(0.08108, abs=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        c.Linear(),
        c.PriceImpact(),
        *(pytest.param(p, marks=pytest.mark.slow) for p in (c.SystemicRisk(), c.QuadraticMarket())),
        pytest.param(c.TeamEffort(weight=0.5), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_y0_z_and_the_mean_path(problem):
    result = dp.solve(problem, settings=FINE)
    errors = c.errors(result)
    assert result.converged
    assert errors["y0"] < 0.008
    assert errors["z"] < 0.05
    assert errors["mean_path"] < 0.01
    if result.prices:
        assert result.prices[0] == pytest.approx(problem.exact_price(), rel=0.002)


@pytest.mark.slow
def test_a_drift_that_depends_on_the_whole_law():
    settings = FINE.replace(paths=64, evaluation_paths=128)
    errors = c.errors(dp.solve(c.WholeLaw(2, time_steps=15), settings=settings))
    assert errors["y0"] < 0.02
    assert errors["z"] < 0.06
    assert errors["mean_path"] < 0.01


@pytest.mark.slow
def test_shooting_is_of_first_order_and_has_the_right_limit():
    settings, problem = (
        FINE.replace(tolerance=0, scheme="shooting", anneal_steps=500),
        c.PriceImpact(),
    )
    results = [dp.solve(problem, settings=settings.replace(time_steps=m)) for m in (10, 20, 40)]
    for key in ("z", "mean_path"):
        orders = -np.diff(np.log2([c.errors(result)[key] for result in results]))
        np.testing.assert_allclose(orders, 1, atol=0.2)
    assert 2 * results[2].y0.item() - results[1].y0.item() == pytest.approx(2.44566, rel=0.001)


@pytest.mark.slow
def test_feedback_is_of_second_order():
    results = [dp.solve(c.PriceImpact(), settings=FINE.replace(time_steps=m)) for m in (6, 12)]
    coarse, fine = (abs(result.y0.item() - 2.44566) for result in results)
    assert fine < coarse / 3


@pytest.mark.slow
def test_algorithm_one_on_a_second_game():
    problem = c.TeamEffort()
    result = dp.optimize(problem, settings=FINE)
    assert result.weights[0] == pytest.approx(0.75, rel=0.02)
    assert result.principal_loss == pytest.approx(problem.exact_loss(), abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("letter", ["A", "B", "C5", "D", "E"])
def test_stated_accuracy(letter):
    problem, settings = c.benchmarks()[letter]
    result = dp.solve(problem, settings=settings)
    assert result.converged
    assert c.errors(result)["y0"] < 0.005
