"""Markets in which a firm's cost has a local minimum on each side of the quota."""

import numpy as np
import pytest
from helpers import QUICK, one_period
from scipy.optimize import brentq
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa.rec.convexity import local_minima

FIRM = dp.example_market().populations[1].replace(share=1, volatility=0, initial_std=0)


def alone(leftover, firm=FIRM, **contract):
    contract = {"knots": [0.78, 0.8], "weights": [0.3, 0.02]} | contract
    return one_period(**contract, leftover_value=leftover).replace(populations=[firm])


def by_brute_force(market, quota):
    """The price and E[X_T]. Each firm tries every X_T, and noise enters by Cole and Hopf."""
    (firm,), (period,) = market.populations, market.periods
    making = 1 / firm.rental_cost + 1 / (3 * firm.expansion_cost)
    response, idle = making + 1 / firm.trading_cost, firm.initial_mean + firm.baseline_rate
    x = np.linspace(-0.5, 2.5, 30_001)
    final = period.payoff(x) - period.leftover_value * np.maximum(x - quota, 0)

    def worth(start):
        cost = final + (x - start) ** 2 / (2 * response)
        weights = np.exp((cost.min() - cost) * response / (firm.volatility**2 + 1e-12))
        return (np.average(x, weights=weights) - start) / response

    starts = idle + firm.initial_std * norm.ppf((np.arange(500) + 0.5) / 500)

    def excess(price):
        return np.mean([*map(worth, np.unique(starts) - price / firm.trading_cost)]) - price

    price = brentq(excess, 0, 0.6, xtol=1e-5)
    return price, idle + making * price


NOISY = FIRM.replace(volatility=0.03, expansion_cost=1e9)


@pytest.mark.parametrize(
    "market",
    [
        alone(0.25),
        alone(0.2, NOISY),
        alone(0.25, NOISY, knots=[1.2], weights=[0.3], quota=0.8),
        alone(0.1, NOISY, knots=[0.8], weights=[0.3], smoothing=0.02),
        pytest.param(alone(0.18, FIRM.replace(initial_std=0.1)), marks=pytest.mark.slow),
        pytest.param(alone(0.15), marks=pytest.mark.slow),
    ],
    ids=["certain", "noisy", "a knot above the quota", "smoothed", "sorted", "indifferent"],
)
def test_the_grid_solver_finds_the_global_minimum(market):
    result = dp.solve(market, solver="grid")
    assert result.converged
    found = result.prices[0], result.populations[0].terminal_mean
    assert found == pytest.approx(by_brute_force(market, 0.8), abs=3e-4)


def test_a_local_minimum_is_told_from_the_global_one():
    """Without the leftover, firms stop at the first knot, which is a local minimum with it."""
    game = alone(0.25).game()
    local, best = (dp.solve(alone(value), solver="grid") for value in (0, 0.25))
    assert [*local_minima(best, game)] == []
    (message,) = local_minima(local, game)
    price, response = 0.08 / (0.8 + 1 / 3), 0.8 + 1 / 3 + 1 / 1.75
    saving = response * (0.25 - price) ** 2 / 2 - (0.25 - 0.02) * 0.02
    assert float(message.split("up to ")[1].split()[0]) == pytest.approx(saving, rel=0.03)


@pytest.mark.slow
def test_the_deep_solver_finds_the_global_minimum():
    result = dp.solve(alone(0.25))
    assert result.converged
    assert result.prices[0] == pytest.approx(0.25, rel=0.005)


@pytest.mark.slow
def test_firms_that_should_bank_but_do_not_are_found_out():
    """At the local minimum they pay the first penalty, and the first price is that penalty."""
    periods = [
        {"length": 1, "quota": quota, "knots": [quota], "weights": [weight]}
        for quota, weight in ((1.15, 0.02), (3, 0.4))
    ]
    result = dp.solve(alone(0).replace(periods=periods), settings=QUICK)
    assert result.prices == pytest.approx([0.02, 0.4], rel=0.01)
    assert not result.converged
    assert "local minimum" in result.training.message
