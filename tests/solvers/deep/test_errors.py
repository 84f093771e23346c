"""The error estimate and the status, on problems small enough to refine in seconds."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Threshold, Tracking
from deepbsde_pa.solvers.deep.errors import least_training_error

REFINED = QUICK.replace(estimate_errors=True, time_steps=None, hidden=[8], anneal_steps=300)
EXACT = Tracking(25).exact_y0()


@pytest.mark.slow
def test_fixed_steps_stay_fixed_and_their_error_is_a_warning():
    result = dp.solve(Tracking(25, time_steps=10), settings=REFINED)
    error = abs(result.y0.item() - EXACT)
    assert result.converged
    assert result.paths.grid.steps == (10,)
    assert 0.003 * EXACT < error < result.errors["fixed_steps"]["y0"] < result.errors["y0"]
    assert result.errors["y0"] < 0.1 * EXACT
    assert "time steps that you fixed" in result.warnings[0]


@pytest.mark.slow
def test_a_stiff_problem_gets_more_steps_and_says_when_the_budget_allows_too_few():
    solver = dp.make_solver(Tracking(100), settings=REFINED.replace(refinements=0, accuracy=0.001))
    result = solver.solve()
    assert result.paths.grid.steps[0] > 50
    assert abs(result.y0.item() - Tracking(100).exact_y0()) < result.errors["y0"]
    assert not result.converged
    assert "from the time steps; raise refinements" in result.training.message
    programs = solver.trainer.programs
    solver.solve()
    assert (solver.trainer.programs, programs.descent.traces) == (programs, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "cause"), [({"max_steps": 40}, "max_steps"), ({"learning_rate": 1e-9}, "stalled")]
)
def test_too_little_training_is_not_convergence(changes, cause):
    result = dp.solve(Tracking(25, time_steps=6), settings=REFINED.replace(**changes))
    assert not result.converged
    assert cause in result.training.message


class Conformity(dp.FBSDE):
    """Y = −tanh(3m) for m = E[X_T] = x₀ − Y: all go up, or all go down."""

    def initial_state(self, normal):
        return 0.05

    def drift(self, s):
        return -s.y

    def diffusion(self, s, dw):
        return 0.3 * dw

    def driver(self, s):
        return 0.0

    def terminal(self, s):
        return -tf.tanh(3 * s.law_x.mean)


def test_two_solutions_are_reported_as_two():
    result = dp.solve(Conformity(time_steps=4), settings=REFINED)
    found = sorted(np.ravel(one["y0"])[0] for one in result.diagnostics["solutions"])
    np.testing.assert_allclose(found, [-0.9962, 0.9930], atol=0.01)
    assert not result.converged
    assert "2 solutions" in result.training.message


class WithoutCosts(dp.FBSDE):
    sigma, prize = 0.1, 2.0
    initial_state, drift, diffusion = Threshold.initial_state, Threshold.drift, Threshold.diffusion
    driver, terminal = Threshold.driver, Threshold.terminal


@pytest.mark.slow
def test_a_false_solution_is_found_out_without_costs_too():
    result = dp.solve(WithoutCosts(), settings=REFINED.replace(hidden=[16, 16]))
    assert result.y0.item() == pytest.approx(Threshold().exact_y0(), rel=0.01)
    assert "no solution" in result.warnings[0]


@pytest.mark.slow
def test_shooting_does_not_call_a_false_solution_converged():
    result = dp.solve(
        Threshold(time_steps=20), settings=REFINED.replace(scheme="shooting", hidden=[16, 16])
    )
    assert not result.converged
    assert 'try scheme = "feedback"' in result.training.message


@pytest.mark.slow
def test_periods_with_fixed_and_with_free_steps():
    first, second = dp.example_market("two-periods").periods
    market = dp.example_market("two-periods").replace(periods=[first.replace(steps=6), second])
    result = dp.solve(market, settings=REFINED.replace(refinements=0))
    assert result.paths.grid.steps == (6, 26)
    assert 0 < result.errors["fixed_steps"]["y0"] < result.errors["parts"]["time_steps"]["y0"]


def test_the_least_training_error_grows_with_the_residuals_and_never_jumps():
    assert least_training_error(2.0, 0.1, 0.005) == pytest.approx(0.002)
    assert least_training_error(2, 16, 0.005) == pytest.approx(
        2 * least_training_error(2, 2, 0.005)
    )
    for residual in (0.1, 1.0):
        finer, usual = (least_training_error(1, residual, accuracy) for accuracy in (0.0049, 0.005))
        assert 0.97 < finer / usual < 1
