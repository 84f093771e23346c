import numpy as np
import pytest
from helpers import QUICK, one_period, with_firms, write_market
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Bonus
from deepbsde_pa.verification.estimate import compliance
from scripts.planner import prices_without_noise


def ruled(rate=0.0, firms=({}, {}), **rules):
    market = one_period(knots=[0.9], weights=[0.3], **rules)
    firms = [firm.replace(**own) for firm, own in zip(market.populations, firms, strict=True)]
    return market.replace(market={"discount_rate": rate}, populations=firms)


AVERSE, UNEQUAL = [{"risk_aversion": 20}] * 2, [{"obligation": 0.5}, {"obligation": 1.2}]
# From a separate grid solver: the average and the first price, the amount sold, and E[X_T].
KNOWN = {
    "none": (ruled(), 0.1538, 0.1538, 0, [0.9076, 0.8891]),
    "discount": (ruled(0.1), 0.1512, 0.1438, 0, [0.9053, 0.8842]),
    "auction": (ruled(auction=0.05), 0.0460, 0.0460, 0.05, [0.9296, 0.9100]),
    "reserve": (ruled(auction=0.2, reserve_price=0.1), 0.1, 0.1, 0.0249, [0.9181, 0.8995]),
    "cap": (ruled(price_cap=0.1), 0.1, 0.1, 0.0249, [0.9181, 0.8995]),
    "floor": (ruled(0.3, price_floor=0.15), 0.1545, 0.15, -0.0042, [0.8984, 0.8724]),
    "risk aversion": (ruled(firms=AVERSE), 0.1623, 0.1815, 0, [0.9127, 0.9051]),
    "obligations": (ruled(firms=UNEQUAL), 0.1574, 0.1574, 0, [0.6828, 0.9996]),
}
MIXED = ruled(
    0.1,
    [{"obligation": 0, "risk_aversion": 5}, {"obligation": 1.3}],
    auction=0.03,
    leftover_value=0.08,
)


def five_periods():
    rules = [
        {"auction": 0.04, "reserve_price": 0.05, "banking_limit": 0.05},
        {"carry_shortfall": True, "price_cap": 0.2},
        {"auction": 0.1, "reserve_price": 0.16},
        {"banking_limit": 0.02},
        {"price_floor": 0.07, "leftover_value": 0.03},
    ]
    periods = [
        {"length": 1, "quota": quota, "knots": [quota], "weights": [weight], **own}
        for quota, weight, own in zip(
            [0.7, 1.3, 1.2, 1.2, 1.1], [0.4, 0.15, 0.3, 0.3, 0.25], rules, strict=True
        )
    ]
    market = ruled(0.05, UNEQUAL).replace(periods=periods, principal=None)
    return with_firms(market, volatility=0, initial_std=0, expansion_cost=4)


@pytest.mark.parametrize("name", KNOWN)
def test_the_grid_solver_gives_the_known_values(name):
    market, average, first, sold, ends = KNOWN[name]
    result = dp.solve(market, solver="grid")
    assert result.converged
    found = [*result.prices, result.means.price[0], *result.period_figures["sold"]]
    assert found == pytest.approx([average, first, sold], abs=1e-4)
    assert [p.terminal_mean for p in result.populations] == pytest.approx(ends, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KNOWN][1:])
def test_the_deep_solver_gives_them_too(name, record_property):
    market, average, first, sold, _ = KNOWN[name]
    result = dp.solve(market)
    record_property("found", [result.prices, result.errors["prices"]])
    assert result.converged, result.training.message
    assert [*result.prices, result.means.price[0]] == pytest.approx([average, first], rel=0.005)
    assert abs(result.prices[0] - average) <= result.errors["prices"][0] + 0.001 * average
    assert result.period_figures["sold"][0] == pytest.approx(sold, abs=3e-4)


@pytest.mark.slow
def test_the_two_solvers_agree_on_all_money_under_a_mixture_of_rules(tmp_path):
    grid, deep = (
        dp.solve(MIXED, solver="grid"),
        dp.solve(MIXED, settings=QUICK.replace(time_steps=20)),
    )
    assert deep.converged
    assert deep.prices == pytest.approx(grid.prices, rel=0.01)
    assert deep.principal_loss == pytest.approx(grid.principal_loss, abs=0.002)
    for ours, theirs in zip(deep.populations, grid.populations, strict=True):
        assert [ours.cost, ours.terminal_cost] == pytest.approx(
            [theirs.cost, theirs.terminal_cost], abs=0.002
        )
    for name, values in grid.period_figures.items():
        assert deep.period_figures[name] == pytest.approx(values, rel=0.03, abs=0.001)
    again = dp.load_result(deep.save(tmp_path))
    assert again.summary() == deep.summary()
    assert "sold by the regulator" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_what_the_regulator_sells_is_income_and_no_generation():
    """Under a linear penalty a firm's effort is fixed, so an auction changes nothing real."""
    linear = one_period(knots=[9], weights=[0.1])
    plain = dp.solve(linear, solver="grid")
    sold = dp.solve(
        linear.replace(periods=[linear.periods[0].replace(auction=0.02)]), solver="grid"
    )
    liquidity = sum(firm.share / firm.trading_cost for firm in linear.populations)
    friction = linear.principal.trade_off * 0.02**2 / liquidity / 2
    assert sold.principal_loss - plain.principal_loss == pytest.approx(friction, rel=1e-3)
    assert sold.period_figures["sales"] == pytest.approx([0.02 * (0.1 - 0.02 / liquidity)])


@pytest.mark.parametrize("name", ["discount", "reserve", "floor", "obligations"])
def test_without_noise_the_grid_solver_agrees_with_the_programme(name):
    market = with_firms(KNOWN[name][0], volatility=0, initial_std=0)
    assert dp.solve(market, solver="grid").prices == pytest.approx(
        prices_without_noise(market), rel=0.002
    )


@pytest.mark.slow
def test_five_periods_under_all_rules_agree_with_the_programme(record_property):
    result, wanted = dp.solve(five_periods()), prices_without_noise(five_periods())
    record_property("found", [result.prices, wanted, result.training.message])
    assert result.prices == pytest.approx(wanted, rel=0.01)
    assert result.converged


@pytest.mark.slow
def test_a_carried_shortfall(record_property):
    period = {"length": 1, "quota": 0.9, "knots": [0.9]}
    periods = [period | {"weights": [0.05], "carry_shortfall": True}, period | {"weights": [0.25]}]
    result = dp.solve(dp.example_market().replace(periods=periods))
    record_property("found", [result.prices, result.errors["prices"]])
    assert result.converged
    assert result.prices == pytest.approx([0.1642, 0.1502], rel=0.005)


@pytest.mark.slow
def test_under_weather_the_price_keeps_to_its_bounds_and_passes_the_checks():
    market = with_firms(ruled(0.1, price_floor=0.1, price_cap=0.2), common_volatility=0.1)
    result = dp.solve(market, settings=QUICK)
    prices = result.means.by_scenario["price"]
    assert [prices.min(), prices.max()] == pytest.approx([0.1, 0.2])
    assert result.converged, result.training.message


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"price_floor": 0.2, "price_cap": 0.1}, "price_floor: is above price_cap"),
        ({"reserve_price": 0.1}, "reserve_price: belongs to an auction"),
        ({"auction": 1, "reserve_price": 0.2, "price_cap": 0.1}, "could never sell"),
        ({"banking": False, "banking_limit": 0.1}, "banking = false forbids"),
        ({"leftover_value": 0.3}, "must be below the penalty"),
        ({"leftover_value": 0.1, "kind": "call"}, "rewards a surplus"),
        ({"auction": -1}, "auction: must"),
    ],
)
def test_contradictions_are_refused_with_the_reason(rules, cause):
    with pytest.raises(dp.InputError, match=cause):
        ruled(**rules)


def test_a_leftover_value_belongs_to_the_last_period_and_the_grid_to_one():
    market = dp.example_market("two-periods")
    with pytest.raises(dp.InputError, match="for the last period alone"):
        market.replace(periods=[p.replace(leftover_value=0.1) for p in market.periods])
    with pytest.raises(dp.InputError, match="carry_shortfall"):
        dp.solve(five_periods(), solver="grid")


def test_a_search_keeps_the_penalty_above_a_leftover_value(tmp_path):
    market = ruled(leftover_value=0.25).replace(principal={"trade_off": 60})
    result = dp.optimize(market, solver="grid")
    assert 0.25 < result.weights[0] < 0.251
    assert dp.load_result(result.save(tmp_path)).weights == result.weights


@pytest.mark.parametrize("weight", [0, 1e-6])
@pytest.mark.parametrize("leftover", [0, 0.1])
def test_a_knot_without_weight_changes_nothing(weight, leftover):
    without, found = (
        dp.solve(one_period(knots=knots, weights=weights, leftover_value=leftover), solver="grid")
        for knots, weights in (([0.9], [0.205]), ([3, 0.9], [weight, 0.205]))
    )
    assert found.prices[0] == pytest.approx(0.1533 if leftover else 0.1259, abs=1e-4)
    for name, values in without.period_figures.items():
        assert found.period_figures[name] == pytest.approx(values, abs=1e-3)


@pytest.mark.parametrize("equal_start", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_search_leaves_the_leftover_where_it_was(equal_start, tmp_path):
    game = one_period(knots=[0.9, 3], weights=[0.205, 0], leftover_value=0.1).game()
    found = dp.optimize(game.without_weights() if equal_start else game, solver="grid")
    assert found.weights[1] > 0.01
    stated = one_period(knots=[0.9, 3], weights=found.weights, leftover_value=0.1, quota=0.9)
    for market in stated, dp.load_market(found.save(tmp_path) / "market.toml"):
        again = dp.solve(market, solver="grid")
        assert again.prices == pytest.approx(found.prices, rel=1e-3)
        assert again.period_figures["delivered"] == pytest.approx(found.period_figures["delivered"])


def test_only_obliged_firms_comply_or_fall_short():
    """Idle firms end normally distributed. Half of the sellers end below zero."""
    dear = dict.fromkeys(("rental_cost", "trading_cost", "expansion_cost"), 1e6)
    market = ruled(firms=[dear | {"obligation": 0, "initial_mean": -0.2}, dear])
    result, std = dp.solve(market, solver="grid"), np.hypot(0.1, 0.15)
    gap = (0.9 - 0.7) / std
    short = std * (gap * norm.cdf(gap) + norm.pdf(gap))
    found = [result.period_figures[name][0] for name in ("in_compliance", "shortfall", "delivered")]
    assert found == pytest.approx([norm.sf(gap), 0.75 * short, 1 - short / 0.9], abs=1e-3)
    by_scenario = compliance(result.paths, result.contracts, result.problem)
    assert by_scenario.item() == pytest.approx(norm.sf(gap), abs=0.02)


@pytest.mark.parametrize("rate", [1000, -1000])
def test_an_absurd_discount_rate_is_refused(rate):
    with pytest.raises(dp.InputError, match="discount_rate: must be between -36 and 36"):
        ruled(rate)
    with pytest.raises(dp.InputError, match="discount_rate: must be between -18 and 18"):
        Bonus(horizon=2, discount_rate=rate)


def test_a_price_that_grows_steeply_has_the_right_average():
    """Under a linear penalty, it is the discounted penalty."""
    market = one_period(knots=[9], weights=[0.1]).replace(market={"discount_rate": 30})
    found = dp.solve(market.replace(solver={"evaluation_paths": 2}), solver="grid")
    assert found.prices[0] == pytest.approx(0.1 * (1 - np.exp(-30)) / 30, rel=1e-4)


def test_a_market_needs_no_regulator_but_for_optimize(tmp_path):
    market = dp.load_market(write_market(tmp_path / "m.toml", ruled().replace(principal=None)))
    result = dp.load_result(dp.solve(market, solver="grid").save(tmp_path / "run"))
    assert result.prices == pytest.approx([0.1538], abs=1e-4)
    assert result.principal_loss is None
    with pytest.raises(dp.InputError, match=r"\[principal\]"):
        dp.optimize(market)


def test_the_new_jersey_example_has_the_published_shares_and_penalties():
    market = dp.example_market("new-jersey")
    due = market.column("share")[:, 0] @ market.column("obligation")
    shares = [100 * period.quota * due.item() / (1_568_508 / 0.0205) for period in market.periods]
    assert 100 * np.array(shares) == pytest.approx([4.3, 4.9, 5.1, 5.1, 5.1, 4.9, 4.8], rel=1e-3)
    assert (market.periods[0].weights, market.periods[-1].weights) == ((268,), (208,))


@pytest.mark.slow
def test_new_jerseys_price_follows_the_penalty_and_trade_is_cheap():
    market = dp.example_market("new-jersey")
    result = dp.solve(market, settings={"accuracy": 0.01})
    paths, ends = result.paths, result.paths.grid.last_nodes()
    assert result.converged, result.failures
    assert result.means.price[ends][2:5] == pytest.approx([248, 238, 228], rel=0.05)
    assert paths.x[ends, 0, 1].mean(axis=-1)[2:5].max() < 200  # Owners keep nothing back.
    squares = paths.grid.trapezoid() @ np.mean(paths.controls["trading"] ** 2, axis=-1)
    friction = squares * market.column("trading_cost")[:, 0] / 2 @ result.shares
    assert 0.02 < friction / result.agent_cost < 0.06
    assert result.period_figures["due"][0] * market.market.firms == 3_289_500


@pytest.mark.slow
def test_all_checks_run_with_obligations_weather_and_a_deadline():
    market = dp.example_market("new-jersey")
    tiny = QUICK.replace(time_steps=2, max_steps=2, paths=16, scenarios=4, best_response_steps=2)
    result = dp.solve(
        market.replace(periods=market.periods[-2:]), settings=tiny.replace(compile=False)
    )
    assert result.diagnostics["exploitability"] > 0  # So little training leaves much to gain.
