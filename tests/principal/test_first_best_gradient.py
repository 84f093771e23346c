import numpy as np
import pytest
from helpers import QUICK, SHOOTING, in_units, one_period, true_loss

import deepbsde_pa as dp
from deepbsde_pa.api import make_search
from deepbsde_pa.core.contract import with_weights
from deepbsde_pa.principal.first_best_gradient import GradientSearch
from deepbsde_pa.principal.space import Ball
from deepbsde_pa.rec.checks import first_best
from deepbsde_pa.rec.grid_solver import GridSolver
from scripts.families import random_market


def estimated(market, settings):
    """A solver at the market's own contracts, and the mean of four gradients there."""
    search = GradientSearch(dp.make_solver(market, settings=settings))
    search.solver.rough_fit(search.contracts(search.state.u))
    return search.solver, np.mean([search.estimate_gradient((key, 0)) for key in range(4)], axis=0)


def method(market, settings=QUICK, **optimizer):
    solver = dp.make_solver(market, settings=settings)
    return make_search(solver, dp.OptimizerSettings(**optimizer)).method


def test_the_gradient_in_weights_and_a_knot_is_the_grid_solvers():
    def market(low, high, place, free=False):
        knot = dp.Instrument(value=place, low=0.5, high=1.5) if free else place
        return one_period(knots=[0.7, knot], weights=[low, high])

    point = np.array([0.04, 0.06, 0.95])
    losses = [
        [dp.solve(market(*(point + side * step)), solver="grid").principal_loss for side in (-1, 1)]
        for step in 0.01 * np.eye(3)
    ]
    _, gradient = estimated(market(*point, free=True), QUICK)
    assert gradient == pytest.approx(np.diff(losses)[:, 0] / 0.02, rel=0.15)


@pytest.mark.slow
def test_the_gradient_over_two_periods_matches_differences_of_the_loss():
    point = np.array([0.12, 0.08])
    market = dp.example_market("two-periods").with_weights(point)
    solver, gradient = estimated(market, dp.SolverSettings())
    start, long = solver.snapshot(), dp.OptimizerSettings(inner_steps=600)

    def loss(weights):
        solver.restore(start)
        solver.refit(with_weights(market.game().contracts, weights), long, (9, 0))
        return solver.principal_loss(np.random.default_rng(0), "sobol")

    rises = [loss(point + step) - loss(point - step) for step in 0.01 * np.eye(2)]
    assert gradient == pytest.approx(np.array(rises) / 0.02, rel=0.1)


@pytest.mark.slow
def test_the_gradient_follows_the_units():
    market = one_period(knots=[0.8, 1.0], weights=[0.04, 0.06])
    plain, real = (estimated(m, QUICK)[1] for m in (market, in_units(market, 55_000, 1000, 365)))
    assert real * 1000 / 55_000 == pytest.approx(plain, rel=0.02)


@pytest.mark.parametrize("banking", [True, False])
def test_the_first_best_contracts_reach_the_bound_on_the_loss(banking):
    market = dp.example_market("two-periods")
    market = market.replace(periods=[p.replace(banking=banking) for p in market.periods])
    ideal = market.game().specialist().first_best_contracts(10.0)
    solver = dp.make_solver(market, "lsmc", QUICK.replace(time_steps=52))
    solver.fit(ideal)
    loss = solver.principal_loss(np.random.default_rng(0), "sobol")
    assert loss == pytest.approx(first_best(market.game()), abs=0.005)


@pytest.mark.parametrize(
    ("principal", "period"),
    [
        ({"constraint": "each"}, {}),
        ({"utility": "exponential", "risk_aversion": 1.0}, {}),
        ({}, {"kind": "call"}),
    ],
)
def test_there_is_no_gradient_where_its_formula_fails(principal, period):
    market = dp.example_market()
    periods = [market.periods[0].replace(**period)]
    market = market.replace(principal=market.principal.replace(**principal), periods=periods)
    assert method(market) == "trust_region"


def test_there_is_no_gradient_under_a_common_noise():
    assert method(dp.example_market("weather")) == "trust_region"


def test_the_settings_choose_the_search(market):
    assert method(market) == "first_best_gradient"
    assert method(market, SHOOTING) == "trust_region"
    assert method(market, samples=6) == method(market, gradients=False) == "trust_region"
    assert method(market, as_printed=True, conditioning=True) == "trust_region"
    assert method(market, as_printed=True, common_random_numbers=True) == "algorithm1"


@pytest.mark.parametrize("psi", ["relu", "exp"])
def test_the_surrogate_finds_a_minimum_from_gradients_alone(psi):
    solver = dp.make_solver(one_period(knots=[0.8, 0.9, 1.0], weights=[1.0] * 3), "grid")
    search, rng = GradientSearch(solver, dp.OptimizerSettings(psi=psi)), np.random.default_rng(0)
    hessian, best = np.array([[3, 1, 0], [1, 2, -1], [0, -1, 2]]), np.array([1.1, 0.9, 1.05])
    for point in 1 + 0.25 * rng.uniform(-1, 1, (8, 1, 3)):
        search.state.weights.append(point)
        search.state.losses.append(rng.normal(size=1))
        search.state.gradients.append((point - best) @ hessian)
    search.fit_quadratic(ball := Ball.euclidean(search.state.u, 0.3, search.psi))
    assert search.psi(search.descend(ball)) == pytest.approx(best, abs=0.02)
    slopes = search.surrogate.slopes(np.ones((1, 3))) / 0.3
    assert slopes.numpy()[0] == pytest.approx((1 - best) @ hessian, abs=0.03)


def test_all_inner_solves_have_as_many_knots_so_that_they_compile_once():
    counts = []

    class Counting(GridSolver):
        def rough_fit(self, contracts, progress):
            self.refit(contracts, None, ())

        def refit(self, contracts, search, key):
            counts.append(len(contracts[0].knots))
            super().refit(contracts, search, key)

    solver = dp.make_solver(one_period(knots=[0.9]), Counting)
    result = GradientSearch(solver, dp.OptimizerSettings(rounds=2)).run()
    assert len(counts) > result.search.inner_solves
    assert set(counts) == {2}


@pytest.mark.slow
def test_where_a_hard_quota_is_best_the_search_ends_and_says_so():
    market = random_market(2)
    result = dp.optimize(market, settings=dp.SolverSettings(refinements=0))
    assert result.search.convergence.status == "converged"
    assert any("hard quota" in warning for warning in result.warnings)
    assert true_loss(market, result.weights) < true_loss(market, market.periods[0].weights)
