"""Games by their costs, solved and optimised, against closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from games import game_of, price_impact, systemic_risk, team_effort
from helpers import QUICK, REFERENCE, SHOOTING
from scipy.optimize import brentq
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa import catalogue
from deepbsde_pa.catalogue import Crowd
from deepbsde_pa.networks.structure import Structure

BOUNDED_SLOPE = game_of(lambda s, a: tf.sqrt(1 + a[0] ** 2))
"""Its Hamiltonian has a minimum only where |Y| < 1."""


def mean_at_the_end(result):
    return result.populations[0].terminal_mean


@pytest.mark.slow
def test_a_planner_and_the_price_of_anarchy(tmp_path):
    result = dp.solve(Crowd().planner(), settings=QUICK.replace(best_response_steps=30))
    # The spread costs both alike: 0.04/3 + 0.045 ln 3. The mean costs 0.6 and 0.625.
    spread = 0.04 / 3 + 0.045 * np.log(3)
    assert result.converged
    assert not result.warnings
    assert mean_at_the_end(result) == pytest.approx(0.6, rel=0.01)
    assert result.principal_loss == pytest.approx(0.6 + spread, rel=0.01)
    anarchy = (0.625 + spread) / (0.6 + spread)
    assert result.diagnostics["price_of_anarchy"] == pytest.approx(anarchy, abs=0.002)
    opened = dp.load_result(result.save(tmp_path))
    assert opened.summary() == result.summary()
    assert "price of anarchy" in repr(opened)


@pytest.mark.slow
def test_the_search_finds_the_tax_without_tracing_again(tmp_path):
    from deepbsde_pa.principal.trust_region import TrustRegionSearch

    solver = dp.make_solver(Crowd(), settings=QUICK)
    result = TrustRegionSearch(solver).run()
    assert result.converged
    assert result.instruments["tax"] == pytest.approx(-0.4, rel=0.03)
    assert dp.load_result(result.save(tmp_path)).instruments == result.instruments
    assert mean_at_the_end(solver.solve(instruments={"tax": 1})) == pytest.approx(0.25, rel=0.01)
    assert solver.trainer.programs.descent.traces == 1
    for bad in ({"tax": 2}, {"toll": 0}):
        with pytest.raises(dp.InputError):
            solver.solve(instruments=bad)


def linear_final_cost(cost, **options):
    """Y = −2 exp(t − 1) for every agent, so each control is a known function of time."""
    return game_of(cost, lambda s, a: a - s.x, lambda s: -2 * s.x[0], **options)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [QUICK, SHOOTING])
def test_an_iterated_control_trains(settings):
    game = linear_final_cost(lambda s, a: a[0] ** 4 / 4, bounds=[(0, 1.1)])
    result = dp.solve(game, settings=settings.replace(time_steps=40))
    t = (np.arange(1000) + 0.5) / 1000
    effort = np.minimum(np.cbrt(2 * np.exp(t - 1)), 1.1)
    assert result.converged
    exact = np.exp(-1) + np.mean(effort * np.exp(t - 1))
    assert mean_at_the_end(result) == pytest.approx(exact, rel=0.015)


@pytest.mark.slow
def test_a_cost_that_is_concave_only_where_the_paths_go_is_not_converged():
    def cost(s, a):
        return a[0] ** 2 / 2 + tf.nn.relu(s.x[0] - 2.5) * tf.cos(a[0])

    game = game_of(cost, final=lambda s: -4 * s.x[0], bounds=[(-5, 5)])
    result = dp.solve(game, settings=QUICK.replace(anneal_steps=60))
    assert not result.converged
    assert "not convex" in result.training.message


@pytest.mark.parametrize(("y", "rests"), [(0.5, False), (1.5, True)])
def test_a_solution_that_rests_on_the_safeguard_fails_its_checks(y, rests):
    grid, x = BOUNDED_SLOPE.time_grid(2), np.ones((3, 1, 1, 100))
    adjoints = np.where(np.arange(100) == 0, y, 0.3) * x
    controls = {"control": 0 * x[:, 0]}
    paths = dp.Paths(grid, x, adjoints, 0 * x[:, None], 0 * x[:1], x[0, 0], controls, None)
    solution = SimpleNamespace(
        by_value=False,
        structure=Structure.of(BOUNDED_SLOPE, "float32"),
        problem=BOUNDED_SLOPE,
        settings=QUICK,
        contracts=(),
    )
    found = BOUNDED_SLOPE.hooks().failed_checks(solution, SimpleNamespace(paths=paths))
    assert ["1.0% of the agents" in text and "safeguard" in text for text in found] == [
        True
    ] * rests


def assert_close(result, y0, mean, record_property):
    record_property("found", [result.y0.item(), mean_at_the_end(result), result.training.message])
    assert result.converged
    assert not result.warnings
    assert result.y0.item() == pytest.approx(y0, rel=0.01, abs=0.003)
    assert mean_at_the_end(result) == pytest.approx(mean, rel=0.01)


@pytest.mark.slow
def test_the_crowds_planner_with_default_settings(record_property):
    """The guide to games has the game itself and its search, and `test_docs.py` checks them."""
    assert_close(dp.solve(Crowd().planner()), 1.2, 0.6, record_property)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hand", "derive"),
    [(catalogue.PriceImpact(), price_impact), (catalogue.SystemicRisk(), systemic_risk)],
    ids=["B", "D"],
)
def test_the_catalogue_by_its_costs(hand, derive, record_property):
    y0 = hand.exact(0, hand.exact_mean(0)[..., None])[0].item()
    assert_close(dp.solve(derive(hand)), y0, hand.exact_mean(1).item(), record_property)


@pytest.mark.slow
def test_team_effort_by_its_costs(record_property):
    result = dp.optimize(team_effort(catalogue.TeamEffort()))
    record_property("weight", result.weights[0])
    assert result.weights[0] == pytest.approx(0.75, rel=0.03)
    hand = catalogue.TeamEffort(weight=result.weights[0])
    y0 = hand.exact(0, np.ones(1))[0].item()
    assert_close(result, y0, hand.exact_mean(1).item(), record_property)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "bounds", "best"),
    [
        (lambda s, a: a[0] ** 4 / 4, None, lambda y: -np.cbrt(y)),
        (lambda s, a: a[0] ** 2 / 2, [(-0.6, 0.6)], lambda y: np.clip(-y, -0.6, 0.6)),
    ],
    ids=["quartic", "bounded"],
)
def test_without_noise_each_agent_keeps_one_control(cost, bounds, best, record_property):
    """Y = 2X_T is then constant, and X_T = X₀ + a(Y)."""
    starts = 1 + 0.2 * norm.ppf((np.arange(2000) + 0.5) / 2000)
    ends = np.array([brentq(lambda x, x0=x0: x0 + best(2 * x) - x, -9, 9) for x0 in starts])
    result = dp.solve(game_of(cost, noise=lambda s, dw: 0.0, bounds=bounds))
    assert_close(result, 2 * ends.mean(), ends.mean(), record_property)


@pytest.mark.slow
def test_the_market_by_its_costs_matches_the_one_derived_by_hand(market, solved, record_property):
    result = dp.solve(catalogue.Certificates(market))
    record_property("found", [result.prices, solved.prices, result.errors["prices"]])
    assert result.converged
    assert abs(result.prices[0] - solved.prices[0]) < solved.errors["prices"][0]
    assert abs(result.principal_loss - solved.principal_loss) < solved.errors["principal_loss"]
    reference = REFERENCE["ten_knots_published_weights"]
    assert result.prices[0] == pytest.approx(reference["price"], rel=0.005)
