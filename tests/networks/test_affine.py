import numpy as np
import pytest

import deepbsde_pa as dp
from deepbsde_pa.catalogue import LinearQuadratic, Threshold


def affine(problem, steps):
    solver = dp.make_solver(problem, settings={"time_steps": steps, "estimate_errors": False})
    solver.trainer.use(solver.contracts)
    return solver.trainer.affine(solver.trainer.terms, seed=0)


@pytest.mark.parametrize("units", [{}, {"x_unit": 1e4, "cost_unit": 0.01, "time_unit": 365}])
def test_it_solves_a_linear_quadratic_game_whose_idle_state_runs_away(units):
    game = LinearQuadratic(horizon=20, k=0.5, q=4, **units)
    found = affine(game, 200)
    assert found.y[0].mean() == pytest.approx(game.exact_y0(), rel=0.02)
    assert found.rates[50].item() * game.time_unit == pytest.approx(np.hypot(0.5, 2), rel=0.01)


def test_it_comes_near_the_price_under_a_kink_and_across_a_deadline():
    market = dp.example_market("two-periods")
    y = affine(market, 20).y[[0, 21], 0].mean(axis=-1)
    prices = -np.average(y, axis=1, weights=market.game().liquidity)
    np.testing.assert_allclose(prices, [0.16992, 0.14201], rtol=0.1)


def test_a_concave_cost_does_not_blow_the_cloud_up():
    """Near the prize, Riccati's equation would pass through a pole."""
    assert affine(Threshold(sigma=0.3), 12).x.std(axis=-1).max() < np.e * 0.3
