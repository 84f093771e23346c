import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, REFERENCE, in_units, one_period, with_firms

import deepbsde_pa as dp
from deepbsde_pa.rec.schedule import Schedule
from scripts.planner import prices_without_noise

TWO = dp.example_market("two-periods")


@pytest.mark.slow
def test_without_a_second_penalty_the_first_period_is_the_one_period_game():
    result = dp.solve(TWO.with_weights([0.205, 0]), settings=QUICK.replace(time_steps=26))
    one = REFERENCE["single_knot_published_weight"]
    np.testing.assert_allclose(result.prices, [one["price"], 0], atol=0.002)
    inventory = result.summary()["periods"][0]["mean_inventory"]
    np.testing.assert_allclose(
        inventory, [p["terminal_mean"] for p in one["populations"]], atol=0.004
    )


@pytest.mark.parametrize("delay", [0, 0.37])
@pytest.mark.slow
def test_linear_penalties_reach_the_first_best_of_the_whole_horizon(delay):
    """Each certificate is worth 1/λ, so effort and output have closed forms, extensions and all."""
    periods = [
        {"length": length, "quota": 9, "knots": [9], "weights": [1 / 6]} for length in (1, 0.5)
    ]
    market = with_firms(
        TWO.replace(periods=periods),
        expansion_delay=delay,
        capacity_volatility=0.2,
        baseline_rate=[(0.25, 0.2), (1.25, 0.6)],
    )
    result = dp.solve(market, settings=QUICK.replace(time_steps=30, anneal_steps=400))
    effort = 1.5 / np.array([1.75, 1.25]) + (1.5 - delay) ** 3 / 3
    best = -np.dot([0.25, 0.75], np.array([0.6, 0.2]) + 0.6 + effort / 12)
    assert result.principal_loss == pytest.approx(best, abs=5e-4)
    assert result.diagnostics["first_best_loss"] == pytest.approx(best)
    np.testing.assert_allclose(result.prices, 1 / 6, rtol=0.003)
    variance = 0.1**2 + np.array([0.1, 0.15]) ** 2 + 0.2**2 * (1 - delay) ** 3 / 3
    np.testing.assert_allclose(result.paths.assessed[0].var(axis=1), variance, rtol=0.07)


@pytest.mark.parametrize("banking", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_surplus_is_banked_or_forfeited(banking):
    first, second = TWO.with_weights([0.05, 0.3]).periods
    market = TWO.replace(periods=[first.replace(banking=banking), second])
    result = dp.solve(market, settings=QUICK.replace(max_steps=100))
    before, after = result.paths.x[12:14]
    assert (before[0] > 0.9).any()
    np.testing.assert_allclose(after[0], banking * np.maximum(before[0] - 0.9, 0), atol=1e-6)
    np.testing.assert_array_equal(after[1], before[1])


@pytest.mark.slow
def test_a_market_in_days_has_the_price_of_one_in_years():
    market = one_period(knots=[0.9], weights=[0.3], smoothing=0.02)
    result = dp.solve(in_units(market, 55_000, 1000, 365), settings=QUICK)
    assert result.converged
    assert result.prices[0] / 1000 == pytest.approx(dp.solve(market, solver="grid").prices[0], 0.01)


@pytest.mark.slow
def test_units_change_nothing():
    market = one_period(knots=[0.9], weights=[0.3], smoothing=0.02)
    optimizer = dp.OptimizerSettings(rounds=2, samples=4)
    plain, real = (
        dp.optimize(m, settings=QUICK, optimizer=optimizer)
        for m in (market, in_units(market, 55_000, 1000, 365))
    )
    assert real.weights[0] / 1000 == pytest.approx(plain.weights[0], rel=0.02)
    assert real.prices[0] / 1000 == pytest.approx(plain.prices[0], rel=0.01)
    assert real.principal_loss / 55_000 == pytest.approx(plain.principal_loss, abs=2e-4)


@pytest.mark.parametrize("changes", [{"volatility": 0}, {"volatility": 0, "initial_std": 0}])
@pytest.mark.slow
def test_firms_without_noise(changes):
    market = with_firms(one_period(knots=[0.9], weights=[0.205]), **changes)
    alone = market.replace(populations=[market.populations[1].replace(share=1)])
    result = dp.solve(alone, settings=QUICK.replace(anneal_steps=400))
    assert result.converged
    assert result.prices[0] == pytest.approx(result.diagnostics["grid_price"], rel=0.01)


def test_the_programme_gives_the_price_of_one_firm_that_must_close_a_gap():
    """In the second period alone, or by banking: then both periods' certificates are worth S."""
    firm = TWO.populations[1].replace(share=1, volatility=0, initial_std=0, initial_mean=0)
    periods = [
        {"length": length, "quota": quota, "knots": [quota], "weights": [9]}
        for length, quota in ((0.5, 0.0), (1.5, 2.0))
    ]
    price = (2 - 2 * firm.baseline_rate) / (2 / firm.rental_cost + 8 / 3 / firm.expansion_cost)
    found = prices_without_noise(TWO.replace(periods=periods, populations=[firm]))
    np.testing.assert_allclose(found, price, rtol=1e-5)


def test_the_programme_refuses_a_market_in_which_firms_would_sooner_bank_than_comply():
    periods = [
        {"length": 1, "quota": quota, "knots": [quota], "weights": [weight]}
        for quota, weight in ((0.5, 0.01), (3.0, 9))
    ]
    market = with_firms(TWO.replace(periods=periods), volatility=0, initial_std=0)
    with pytest.raises(ValueError, match="not convex"):
        prices_without_noise(market)


@pytest.mark.slow
@pytest.mark.parametrize("initial_std", [0, 0.1])
def test_banking_without_noise_agrees_with_a_quadratic_programme(initial_std):
    market = with_firms(
        TWO.replace(periods=TWO.periods[:1] * 3), volatility=0, initial_std=initial_std
    )
    result = dp.solve(market, settings={"best_response_steps": 0})
    assert result.converged
    np.testing.assert_allclose(result.prices, prices_without_noise(market), rtol=0.01)


def test_a_schedule_interpolates_and_integrates():
    schedule = Schedule.of([2.0, [(1, 0), (3, 4)]])
    rates = [schedule.average(tf.constant(t), 0.0)[:, 0] for t in (0.0, 2.0, 5.0)]
    np.testing.assert_allclose(rates, [[2, 0], [2, 2], [2, 4]])
    np.testing.assert_allclose(schedule.average(tf.constant(0.5), 3.0), [[2], [2]], rtol=1e-6)
    np.testing.assert_allclose(schedule.total(4.0), [[8], [8]])


@pytest.mark.parametrize("width", [0, 1e-9, 1e-6])
def test_a_step_in_a_schedule_is_exact_in_float32(width):
    schedule = Schedule.of([[(0, 0.2), (0.5, 0.2), (0.5 + width, 0.8)], 1.0])
    rates = [schedule.average(tf.constant(t), 0.1)[0, 0] for t in (0.1, 0.475, 0.9)]
    np.testing.assert_allclose(rates, [0.2, 0.65, 0.8], rtol=1e-5)
    totals = schedule.total(np.array([0.25, 1.0])[:, None, None])[..., 0]
    np.testing.assert_allclose(totals, [[0.05, 0.25], [0.5, 1]], rtol=1e-5)


@pytest.mark.slow
def test_both_solvers_integrate_a_jump_between_two_nodes(market):
    """Only the total matters to the price, and it is that of a constant rate of 0.5."""
    season = with_firms(market, baseline_rate=[(0.4, 0.2), (0.4, 0.7)])
    flat = dp.solve(with_firms(market, baseline_rate=0.5), solver="grid")
    assert dp.solve(season, solver="grid").prices == pytest.approx(flat.prices)
    deep = dp.solve(season, settings=QUICK)
    assert deep.prices == pytest.approx(flat.prices, rel=0.02)
    with pytest.raises(dp.InputError, match="given twice for a jump"):
        with_firms(market, baseline_rate=[(0.4, 0.2), (0.4, 0.7), (0.4, 0.1)])


def test_only_the_total_of_a_varying_rate_matters_in_one_period(market):
    varying = [
        p.replace(baseline_rate=[(0, 0), (1, 2 * p.baseline_rate)]) for p in market.populations
    ]
    flat, sloped = (
        dp.solve(m, solver="grid") for m in (market, market.replace(populations=varying))
    )
    assert sloped.prices == pytest.approx(flat.prices)
    assert sloped.means.x[26, 0, 1, 0] == pytest.approx(flat.means.x[26, 0, 1, 0] - 0.125)


def test_what_cannot_be_solved_is_refused():
    with pytest.raises(dp.InputError, match="one period"):
        dp.solve(TWO, solver="grid")
    with pytest.raises(dp.InputError, match="expansion_delay: must not exceed"):
        with_firms(TWO, expansion_delay=1.5)
    with pytest.raises(dp.InputError, match="quota is required in period 1"):
        TWO.replace(periods=[TWO.periods[0].replace(quota=None)] * 2)


@pytest.mark.slow
def test_three_periods_agree_with_least_squares_monte_carlo():
    market = TWO.replace(periods=TWO.periods[:1] * 3)
    settings = QUICK.replace(time_steps=26, paths=256, anneal_steps=550)
    deep, other = (dp.solve(market, solver=s, settings=settings) for s in ("deep", "lsmc"))
    assert deep.converged
    assert not deep.warnings
    np.testing.assert_allclose(deep.prices, other.prices, atol=0.03 * max(other.prices))
