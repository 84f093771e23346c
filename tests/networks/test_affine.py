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


def test_it_carries_the_slope_across_a_deadline():
    """Half of X is lost at t = 1, and the final cost is X²/2. So G = 1/2 after, and 1/8 before."""

    class Halved(LinearQuadratic):
        def state_after_deadline(self, s):
            return s.x / 2

    found = affine(Halved(horizon=2, b=0, q=0, deadlines=[1.0]), 40)
    np.testing.assert_allclose(found.slopes[[0, 40]].ravel(), [1 / 9, 1 / 2], rtol=0.01)


@pytest.mark.parametrize("problem", [dp.example_market(), Threshold(sigma=0.3)], ids=type)
def test_a_y_that_levels_off_starts_constant(problem):
    found = affine(problem, 12)
    assert not found.slopes.any()
    assert not found.y.any()
