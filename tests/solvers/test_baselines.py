import numpy as np
import pytest
from helpers import QUICK, SHOOTING

import deepbsde_pa as dp
from deepbsde_pa.catalogue import PriceImpact, RotatedQuadratic, errors


@pytest.mark.slow
def test_the_literal_solver_reaches_the_price_of_the_compiled_one(market):
    settings = SHOOTING.replace(time_steps=4, architecture="per_step", full_gradient=True)
    ours, literal = (
        dp.solve(market, solver=name, settings=settings) for name in ("deep", "literal")
    )
    assert literal.converged
    assert literal.prices == pytest.approx(ours.prices, rel=0.01)


@pytest.mark.parametrize("solver", ["picard", "lsmc"])
def test_picard_methods_solve_a_problem_that_depends_on_the_law_of_y(solver):
    result = dp.solve(PriceImpact(), solver=solver, settings=QUICK.replace(time_steps=25))
    assert result.converged
    assert errors(result)["y0"] < 0.03
    assert errors(result)["z"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["picard", "lsmc"])
def test_a_baseline_refines_its_time_steps_until_it_meets_the_accuracy(solver):
    result = dp.solve(problem := PriceImpact(), solver=solver, settings={"best_response_steps": 0})
    assert result.converged
    assert result.settings.time_steps is None
    assert abs(result.y0.item() - problem.exact(0, np.ones((1, 1, 1)))[0]) < result.errors["y0"]


def test_least_squares_monte_carlo_does_not_vouch_for_poor_polynomials():
    problem = RotatedQuadratic(8, draw=2)
    result = dp.solve(problem, solver="lsmc", settings=QUICK.replace(time_steps=10))
    assert abs(result.y0.item() / problem.exact_y0() - 1) > 0.03
    assert not result.converged
    assert "polynomials of a higher degree" in result.training.message


@pytest.mark.slow
def test_least_squares_monte_carlo_crosses_deadlines():
    result = dp.solve(dp.example_market("two-periods"), solver="lsmc", settings=QUICK)
    np.testing.assert_allclose(result.prices, [0.16992, 0.14201], rtol=0.04)
