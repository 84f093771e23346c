import numpy as np
import pytest
from helpers import REFERENCE, one_period, reference_market, true_loss, with_firms, worst_percentile
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Linear
from scripts.families import random_market


def grid(market):
    return dp.solve(market, solver="grid")


@pytest.mark.parametrize(
    "name", [k for k, v in REFERENCE.items() if isinstance(v, dict) and "price" in v]
)
def test_reference_values(name):
    market, reference = reference_market(name), REFERENCE[name]
    result = grid(market.replace(solver={"grid_tolerance": 1e-4}))
    within = 3e-5 if name.startswith("single") else 1e-4  # Only those values are extrapolated.
    assert result.prices[0] == pytest.approx(reference["price"], abs=within)
    assert result.principal_loss == pytest.approx(reference["principal_loss"], abs=within)
    assert result.phi0 == pytest.approx(reference["phi0"], abs=within)
    assert worst_percentile(result, reference) < 5 * within


def explicit_price(market, spacing):
    """The price by another method: explicit finite differences for a firm's value function."""
    share, h, sigma, zeta, gamma, beta, v, eta = map(
        market.column, list(dp.Population.model_fields)[1:9]
    )
    m = np.arange(-0.6, 1.8, spacing)
    value = np.tile(market.periods[0].payoff(m), (2, 1))
    steps = int(sigma.max() ** 2 / (0.3 * spacing**2))
    for left in (np.arange(steps) + 0.5) / steps:
        slope = (value[:, 2:] - value[:, :-2]) / (2 * spacing)
        gain = (1 / zeta + 1 / gamma + left**2 / beta) * slope**2
        value[:, 1:-1] += (sigma**2 * np.diff(value, 2) / spacing**2 - gain) / (2 * steps)
        value[:, 0], value[:, -1] = 2 * value[:, 1] - value[:, 2], value[:, -2]
    y = -np.gradient(value, spacing, axis=1)

    def demand(price):
        start = norm.pdf(m, v + h - price / gamma, eta) * spacing
        return np.sum(share / gamma * ((start * y).sum(axis=1, keepdims=True) - price))

    return brentq(demand, 0, 0.4)


@pytest.mark.parametrize("weight", [0.205, 1.0])
def test_single_knot_prices_against_finite_differences(weight):
    market = one_period(knots=[0.9], weights=[weight])
    coarse, fine = (explicit_price(market, spacing) for spacing in (0.004, 0.002))
    truth, usual = (4 * fine - coarse) / 3, grid(market)
    assert abs(usual.prices[0] - truth) < usual.diagnostics["price_error"] + 1e-6
    refined = grid(market.replace(solver={"grid_tolerance": 1e-4}))
    assert refined.prices[0] == pytest.approx(truth, abs=2e-5)


def test_the_single_knot_loss_curve():
    for weight, loss in REFERENCE["single_knot_loss_curve"].items():
        found = true_loss(one_period(knots=[0.9]), [float(weight)])
        assert found == pytest.approx(loss, abs=1e-4 if float(weight) < 0.3 else 2e-4)


@pytest.mark.parametrize("kind", ["put", "call"])
def test_cole_hopf_closed_form_and_the_error_estimate(kind):
    """Without expansion, a is constant and exp(−aV/σ²) solves the heat equation."""
    firm = dp.example_market().populations[1].replace(share=1, expansion_cost=1e12, initial_std=0)
    market = one_period(knots=[0.8], weights=[0.3], kind=kind).replace(populations=[firm])
    sign, sigma = (1 if kind == "call" else -1), firm.volatility
    k = 0.3 * (1 / firm.trading_cost + (kind == "put") / firm.rental_cost) / sigma**2

    def y(price):
        depth = sign * (firm.initial_mean + firm.baseline_rate - price / firm.trading_cost - 0.8)
        inside = np.exp(-k * depth + (k * sigma) ** 2 / 2) * norm.cdf(depth / sigma - k * sigma)
        return -sign * 0.3 * inside / (inside + norm.cdf(-depth / sigma))

    result = grid(market)
    error = abs(result.prices[0] - brentq(lambda price: y(price) - price, -0.3, 0.3))
    assert error < 1e-5
    assert error < result.diagnostics["price_error"] + 1e-7


def test_a_linear_penalty_of_slope_one_over_lambda_is_the_first_best():
    result = grid(one_period(knots=[5.0], weights=[1 / 6]))
    assert result.prices[0] == pytest.approx(1 / 6)
    assert result.principal_loss == pytest.approx(REFERENCE["first_best_loss"], abs=1e-5)


@pytest.mark.parametrize("weight", [0.3, 50])
def test_certain_firms_stop_exactly_at_the_knot(weight):
    result = grid(
        with_firms(one_period(knots=[0.9], weights=[weight]), volatility=0, initial_std=0)
    )
    for population in result.populations:
        assert population.terminal_mean == pytest.approx(0.9, abs=2e-4)


def test_sample_paths_agree_with_the_exact_means(market):
    result = grid(market.replace(solver={"evaluation_paths": 20000}))
    np.testing.assert_allclose(result.paths.x.mean(axis=-1), result.means.x[..., 0], atol=1e-3)
    np.testing.assert_allclose(result.means.x[-1, 0, :, 0], [0.91914, 0.8746], atol=1e-4)


def test_the_ten_knot_optimum(market):
    result = dp.optimize(market.with_weights(None), solver="grid")
    assert result.converged
    np.testing.assert_allclose(result.weights, REFERENCE["ten_knots_optimum"]["weights"], atol=5e-4)


def test_other_games_are_refused():
    with pytest.raises(dp.InputError, match="only the REC market"):
        grid(Linear())


@st.composite
def markets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    knots, count = draw(st.integers(1, 4)), draw(st.integers(1, 4))
    fields = list(dp.Population.model_fields)[2:9]
    firms = [
        dict(
            zip(
                fields,
                rng.uniform([0, 0.03, 0.5, 0.5, 0.5, 0, 0], [0.6, 0.3, 3, 3, 3, 0.8, 0.2]),
                strict=True,
            ),
            share=share,
        )
        for share in rng.dirichlet(np.ones(count))
    ]
    period = dp.Period(
        length=rng.uniform(0.3, 2),
        steps=4,
        knots=rng.uniform(0.3, 2, knots),
        weights=rng.uniform(0, 0.3, knots),
        kind=draw(st.sampled_from(["put", "call"])),
        smoothing=draw(st.sampled_from([0, 0.05])),
    )
    constraint = draw(st.sampled_from(["average", "each"]))
    principal = dp.Principal(trade_off=rng.uniform(2, 10), constraint=constraint)
    return dp.Market(principal=principal, periods=[period], populations=firms)


@given(markets())
def test_any_market_clears_and_none_beats_the_first_best(market):
    result = grid(market)
    assert result.converged
    trades = [population.net_trade for population in result.populations]
    assert np.dot(result.problem.shares, trades) == pytest.approx(0, abs=1e-8)
    assert result.diagnostics["loss_above_first_best"] > -1e-6


@given(markets())
def test_splitting_and_reordering_populations_changes_nothing(market):
    first, *rest = market.populations
    parts = [first.replace(share=first.share * part) for part in (0.3, 0.7)]
    whole, split = grid(market), grid(market.replace(populations=[parts[0], *rest[::-1], parts[1]]))
    assert split.prices[0] == pytest.approx(whole.prices[0], abs=1e-8)
    assert split.principal_loss == pytest.approx(whole.principal_loss, abs=1e-8)


@pytest.mark.parametrize("start", [1e-4, 200])
def test_the_search_recovers_from_a_start_of_the_wrong_size(start):
    result = dp.optimize(one_period(knots=[0.9], weights=[start]), solver="grid")
    assert result.converged
    assert result.weights[0] == pytest.approx(0.1906, abs=0.001)


@pytest.mark.parametrize("number", [3, 16, 20])
def test_its_error_bar_holds_where_the_layer_at_a_knot_is_thin(number):
    market = random_market(number)
    usual, fine = grid(market), grid(market.replace(solver={"grid_tolerance": 1e-4}))
    assert fine.converged
    assert (
        abs(usual.prices[0] - fine.prices[0])
        <= usual.errors["prices"][0] + fine.errors["prices"][0]
    )
