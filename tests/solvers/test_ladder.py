"""The error estimate and the status, on problems small enough to climb in seconds."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, one_period

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Threshold, Tracking
from deepbsde_pa.core.progress import silent
from deepbsde_pa.solvers.ladder import Ladder
from deepbsde_pa.solvers.verdict import warnings

CLIMB = QUICK.replace(estimate_errors=True, time_steps=None, hidden=[8], anneal_steps=300)
EXACT = Tracking(25).exact_y0()


def test_fixed_steps_stay_fixed_and_their_error_is_a_warning():
    result = dp.solve(Tracking(25, time_steps=10), settings=CLIMB)
    error = abs(result.y0.item() - EXACT)
    assert result.converged
    assert result.paths.grid.steps == (10,)
    assert (
        0.02 * EXACT < error < result.errors["fixed_steps"]["y0"] < result.errors["y0"] < 5 * error
    )
    assert "time steps that you fixed" in result.warnings[0]


@pytest.mark.slow
def test_free_steps_are_refined_until_the_budget_ends():
    solver = dp.make_solver(Tracking(100), settings=CLIMB.replace(refinements=1, accuracy=0.004))
    result = solver.solve()
    assert result.paths.grid.steps == (100,)
    assert abs(result.y0.item() - Tracking(100).exact_y0()) < result.errors["y0"]
    assert not result.converged
    assert "from the time steps; raise refinements" in result.training.message
    traces = [trainer.train_step.traces for trainer in solver.trainers.built.values()]
    solver.solve()
    assert [trainer.train_step.traces for trainer in solver.trainers.built.values()] == traces


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "cause"), [({"max_steps": 40}, "max_steps"), ({"learning_rate": 1e-9}, "stalled")]
)
def test_too_little_training_is_not_convergence(changes, cause):
    result = dp.solve(Tracking(25, time_steps=6), settings=CLIMB.replace(**changes))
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
    result = dp.solve(Conformity(time_steps=4), settings=CLIMB)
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
    result = dp.solve(WithoutCosts(), settings=CLIMB.replace(hidden=[16, 16]))
    assert result.y0.item() == pytest.approx(Threshold().exact_y0(), rel=0.01)
    assert "no solution" in result.warnings[0]


@pytest.mark.slow
def test_shooting_does_not_call_a_false_solution_converged():
    result = dp.solve(
        Threshold(time_steps=20), settings=CLIMB.replace(scheme="shooting", hidden=[16, 16])
    )
    assert not result.converged
    assert 'try scheme = "feedback"' in result.training.message


@pytest.mark.slow
def test_periods_with_fixed_and_with_free_steps():
    first, second = dp.example_market("two-periods").periods
    market = dp.example_market("two-periods").replace(periods=[first.replace(steps=6), second])
    result = dp.solve(market, settings=CLIMB.replace(refinements=0))
    assert result.paths.grid.steps == (6, 52)
    assert 0 < result.errors["fixed_steps"]["y0"] < result.errors["parts"]["time_steps"]["y0"]


@pytest.mark.parametrize(("change", "steps"), [(0.01, 200), (0.02, 100)])
def test_a_change_that_finer_steps_do_not_shrink_is_put_down_to_training(change, steps):
    solver = dp.make_solver(Tracking(100), settings=CLIMB)
    ladder = Ladder(solver.trainers, solver.contracts, silent)
    ladder.rung = ladder.rung._replace(steps=(50,))
    ladder.scales = ladder.figures = {"y0": np.array(1.0)}
    ladder.bars.free_steps, ladder.bars.training = {"y0": np.array(0.02)}, {"y0": np.array(0.001)}

    def step_to(rung, count):
        ladder.rung = rung
        return {"y0": np.array(change)}

    ladder._step_to = step_to
    assert ladder._refine(5) and ladder._refine(4)
    assert ladder.rung.steps == (steps,)


@pytest.mark.parametrize(("knot", "weight", "skips"), [(1.16, 0.17, True), (0.55, 2.0, False)])
def test_time_steps_are_skipped_unless_rare_payers_make_training_noisy(knot, weight, skips):
    settings = QUICK.replace(estimate_errors=True)
    solver = dp.make_solver(one_period(knots=[knot], weights=[weight]), settings=settings)
    assert solver.trainer.skips
    solver.rough_fit(solver.contracts)
    assert solver.trainer.skips == skips


@pytest.mark.parametrize(("loss", "least"), [(0.1, 0.001), (0.9, 0.002)])
def test_noisy_training_is_not_believed_when_two_solutions_agree(market, loss, least):
    solver = dp.make_solver(market)
    ladder = Ladder(solver.trainers, solver.contracts, silent)
    ladder._train = lambda *_, **__: ladder.history["loss"].append(loss)
    ladder._train_on_a_first_grid()
    ladder.figures = {"prices": np.array([3.0, 3.0])}
    claimed = ladder._at_least_resolution({"prices": np.array([0.0, 0.5])})
    assert claimed["prices"] == pytest.approx([3 * least, 0.5])


@pytest.mark.parametrize(("loss", "warned"), [(0.9, []), (9.0, ["the residuals are 3.0 times"])])
def test_residuals_larger_than_y_are_a_warning(market, loss, warned):
    solver = dp.make_solver(market)
    ladder = Ladder(solver.trainers, solver.contracts, silent)
    ladder.history["loss"], ladder.bars.training = [loss], {"y0": np.array(0.001)}
    assert [text.partition(" the size")[0] for text in warnings(ladder)] == warned


@pytest.mark.parametrize(
    "change", [{"accuracy": 0.001}, {"architecture": "per_step"}, {"estimate_errors": False}]
)
def test_some_settings_use_every_time_step(market, change):
    assert not dp.make_solver(market, settings=dp.SolverSettings(**change)).trainer.skips
