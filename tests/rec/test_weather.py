"""Solutions under a common noise, against what is known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from games import systemic_risk
from helpers import QUICK, one_period, with_firms

import deepbsde_pa as dp
from deepbsde_pa import catalogue
from deepbsde_pa.rec.checks import martingale_gap

FIRST, SECOND = dp.example_market().populations
FIRMS = [FIRST.replace(common_volatility=0.1), SECOND.replace(common_volatility=0.2)]
KNOWN = {0.2: (0.20925, 0.03101), 1.0: (0.61544, 0.12370)}


def equal_knots(kappa, count=70, step=0.03):
    """κ(2 − x)²/2, down to x = −0.1."""
    knots = 2 - step * (np.arange(count) + 0.5)
    return one_period(knots=knots, weights=[kappa * step] * count).replace(populations=FIRMS)


@pytest.mark.parametrize("kappa", KNOWN)
def test_the_formulas_give_the_known_values(kappa):
    game = catalogue.QuadraticWeather(equal_knots(kappa), kappa)
    assert (game.exact_price(), game.exact_price_std()) == pytest.approx(KNOWN[kappa], rel=2e-4)


@pytest.fixture(scope="module")
def quick():
    market = equal_knots(1.0).replace(principal={"trade_off": 6, "price_variance_cost": 10})
    return dp.solve(market, settings=QUICK.replace(time_steps=20, best_response_steps=20))


def test_the_price_moves_as_it_should_and_clears_every_scenario(quick):
    period = quick.summary()["periods"][0]
    assert quick.converged
    assert period["price"] == pytest.approx(KNOWN[1.0][0], rel=0.01)
    assert period["price_std"] == pytest.approx(KNOWN[1.0][1], rel=0.05)
    assert period["price_percentiles"]["90"] == pytest.approx(0.61544 + 1.2816 * 0.1237, rel=0.02)
    trades = quick.paths.controls["trading"].reshape(21, 2, quick.paths.scenarios, -1)
    np.testing.assert_allclose([0.25, 0.75] @ trades.mean(axis=-1), 0, atol=1e-5)
    assert quick.diagnostics["exploitability_share"] < 0.005


def test_the_regulator_pays_for_the_variance(quick):
    costs = [p.running_cost * 6 - p.terminal_mean for p in quick.populations]
    extra = quick.principal_loss - np.dot([0.25, 0.75], costs)
    assert extra == pytest.approx(10 * quick.price_stds[0] ** 2, rel=0.01)


def test_a_price_that_reverts_is_no_martingale(quick):
    prices = quick.means.by_scenario["price"].copy()
    prices[-1] = (prices[-1] + prices[0]) / 2
    reverting = replace(quick, means=replace(quick.means, by_scenario={"price": prices}))
    assert martingale_gap(quick)[0] < 0.01 < 0.05 < martingale_gap(reverting)[0]


@pytest.mark.slow
def test_firms_that_coincide_in_each_scenario():
    market = with_firms(equal_knots(1.0), volatility=0, initial_std=0)
    result = dp.solve(market, settings=QUICK.replace(scenarios=128, paths=32))
    # Under a quadratic penalty, the firms' own noise does not reach the price.
    assert result.prices[0] == pytest.approx(KNOWN[1.0][0], rel=0.02)
    assert result.price_stds[0] == pytest.approx(KNOWN[1.0][1], rel=0.1)


def test_a_run_folder_keeps_the_scenarios(quick, tmp_path):
    opened = dp.load_result(quick.save(tmp_path))
    assert opened.summary() == quick.summary()
    assert {"Price", "Compliance"} <= {axes.get_title("left") for axes in opened.plot().axes}
    y0, _ = dp.load_model(tmp_path / "model.keras")((opened.paths.x, opened.paths.y))
    np.testing.assert_allclose(y0[0], opened.paths.y[0], atol=1e-5)


def assert_price(result, price, record_property):
    found = result.prices, result.errors["prices"], result.price_stds, result.errors["price_stds"]
    record_property("found", [price, *found, result.training.message, result.warnings])
    assert result.converged
    assert result.prices[0] == pytest.approx(price, rel=0.01)
    assert abs(result.prices[0] - price) < result.errors["prices"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "by_knots"), [(0.2, False), (1.0, True)])
def test_the_quadratic_penalty(kappa, by_knots, record_property):
    market = equal_knots(kappa)
    result = dp.solve(market if by_knots else catalogue.QuadraticWeather(market, kappa))
    assert_price(result, KNOWN[kappa][0], record_property)
    assert result.price_stds[0] == pytest.approx(KNOWN[kappa][1], rel=0.05)


@pytest.mark.slow
def test_identical_firms_end_at_no_price_or_the_whole_penalty(record_property):
    firm = SECOND.replace(share=1, initial_std=0)
    market = one_period(knots=[0.9], weights=[0.25]).replace(populations=[firm])
    truth = dp.solve(with_firms(market, trading_cost=1e8), solver="grid").prices[0]
    result = dp.solve(with_firms(market, volatility=0, common_volatility=firm.volatility))
    assert_price(result, truth, record_property)
    assert set(result.means.deadline_prices().round(4).flat) == {0, 0.25}


@pytest.mark.slow
def test_the_square_of_a_conditional_mean(record_property):
    problem = catalogue.SquaredMean()
    result = dp.solve(problem)
    record_property("found", [result.y0, result.errors, result.training.message])
    assert result.converged
    assert abs(result.y0.item() - problem.exact_y0()) < result.errors["y0"] < 0.015 * 0.5


@pytest.mark.slow
def test_systemic_risk_by_its_costs(record_property):
    hand = catalogue.CommonSystemicRisk()
    game = systemic_risk(hand, common_noise_dim=1)
    type(game).common_diffusion = staticmethod(hand.common_diffusion)
    result = dp.solve(game)
    paths = result.paths
    x, y = (v.reshape(len(v), paths.scenarios, -1)[:-1] for v in (paths.x, paths.y))
    exact = np.array([hand.exact(t, own[None])[0][0] for t, own in zip(paths.t, x, strict=False)])
    error = np.linalg.norm(y - exact) / np.linalg.norm(exact)
    record_property("found", [error, result.training.message, result.warnings])
    assert result.converged
    assert error < 0.015


@pytest.mark.slow
def test_two_periods_under_linear_penalties_keep_their_price(record_property):
    market = with_firms(dp.example_market("two-periods"), common_volatility=0.1)
    periods = [p.replace(knots=[9], weights=[0.2], quota=9) for p in market.periods]
    result = dp.solve(market.replace(periods=periods), settings=QUICK)
    assert result.converged
    np.testing.assert_allclose(result.prices, 0.2, rtol=0.003)
    np.testing.assert_allclose(result.price_stds, 0, atol=1e-6)
