"""The headline claims, with default settings. `scripts/score.py` scores many more markets."""

import numpy as np
import pytest
import two_periods
from helpers import REFERENCE, reference_market, true_loss, worst_percentile

import deepbsde_pa as dp
from scripts.families import random_market

pytestmark = pytest.mark.slow


def assert_right(result, prices, within):
    assert result.converged
    np.testing.assert_allclose(result.prices, prices, rtol=within)
    assert np.all(np.abs(np.subtract(result.prices, prices)) <= result.errors["prices"])


@pytest.mark.parametrize("scheme", ["feedback", "shooting"])
def test_ten_knots(market, scheme):
    result = dp.solve(market, settings={"scheme": scheme}, seed=1)
    reference = REFERENCE["ten_knots_published_weights"]
    assert result.prices[0] == pytest.approx(reference["price"], rel=0.004)
    # The reference price is not extrapolated in time, and is itself off by a third of the bar.
    exact = dp.solve(market, solver="grid", settings={"grid_tolerance": 1e-4})
    assert_right(result, exact.prices, 0.004)
    assert result.principal_loss == pytest.approx(reference["principal_loss"], abs=2e-4)
    assert result.phi0 == pytest.approx(reference["phi0"], abs=5e-4)
    assert worst_percentile(result, reference) < 0.005
    assert result.diagnostics["exploitability_share"] < 0.005


@pytest.mark.parametrize("name", ["ten_knots_published_weights", "single_knot_steep"])
def test_a_tenth_of_a_percent_on_request(name, record_property):
    result = dp.solve(reference_market(name), settings={"accuracy": 0.001})
    record_property("found", [result.prices, result.errors["prices"], result.training.message])
    assert result.converged
    assert result.prices[0] == pytest.approx(REFERENCE[name]["price"], rel=0.001)


def test_a_price_beyond_its_bar_and_the_accuracy_is_found_out(record_property):
    market = random_market(4013)  # Half of its firms have little noise, and rest on the knot.
    exact = dp.solve(market, solver="grid", settings=dp.SolverSettings(grid_tolerance=1e-4))
    result = dp.solve(market)
    record_property("found", [result.prices, result.errors["prices"], result.training.message])
    gap, bar = abs(result.prices[0] - exact.prices[0]), result.errors["prices"][0]
    assert gap <= bar or not result.converged
    assert result.converged == (gap <= max(bar, 0.005 * exact.prices[0]))
    assert result.prices[0] == pytest.approx(exact.prices[0], rel=0.01)


@pytest.mark.parametrize("weight", [0.25, 1.0])
def test_two_periods_against_finite_differences(weight, record_property):
    market = dp.example_market("two-periods").with_weights([weight, weight])
    coarse, fine = (two_periods.prices(market.populations, weight, 0.9, h) for h in (0.006, 0.003))
    result = dp.solve(market)
    record_property("found", [result.prices, result.errors["prices"], (4 * fine - coarse) / 3])
    assert_right(result, (4 * fine - coarse) / 3, 0.004)
    assert not result.warnings
    if weight == 0.25:
        reference, period = REFERENCE["two_periods"], result.summary()["periods"][0]
        np.testing.assert_allclose(result.prices, reference["prices"], rtol=0.006)
        capacity = reference["mean_capacity_at_first_deadline"]
        np.testing.assert_allclose(period["mean_capacity"], capacity, rtol=0.02)


def test_the_best_ten_weights(market):
    result = dp.optimize(market.with_weights(None))
    assert result.converged
    assert true_loss(market, result.weights) <= -0.81335


def test_the_grid_solver_reaches_its_tolerance_over_the_family():
    for number in range(100, 110):
        assert dp.solve(
            random_market(number), solver="grid", settings={"grid_tolerance": 1e-4}
        ).converged
