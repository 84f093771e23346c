"""The headline claims, with default settings and three seeds."""

import pytest
from helpers import REFERENCE, one_period, reference_market, true_loss, worst_percentile

import deepbsde_pa as dp

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("seed", [0, 1, 2])]


def test_ten_knots(market, seed):
    result, reference = dp.solve(market, seed=seed), REFERENCE["ten_knots_published_weights"]
    assert result.converged
    assert result.prices[0] == pytest.approx(reference["price"], rel=0.004)
    assert result.principal_loss == pytest.approx(reference["principal_loss"], abs=2e-4)
    assert result.phi0 == pytest.approx(reference["phi0"], abs=5e-4)
    assert worst_percentile(result, reference) < 0.005
    assert result.diagnostics["exploitability_share"] < 0.005


def test_a_steep_penalty(seed):
    result = dp.solve(reference_market("single_knot_steep"), seed=seed)
    assert result.converged
    assert result.prices[0] == pytest.approx(REFERENCE["single_knot_steep"]["price"], rel=0.015)


@pytest.mark.parametrize("start", [0.05, 0.4])
def test_the_best_single_weight(start, seed):
    result = dp.optimize(one_period(knots=[0.9], weights=[start]), seed=seed)
    assert result.converged
    assert result.weights[0] == pytest.approx(0.191, abs=0.01)


def test_the_best_ten_weights(market, seed):
    result = dp.optimize(market.with_weights(None), seed=seed)
    assert result.converged
    assert true_loss(market, result.weights) <= -0.8130
