"""One compilation serves other grids, periods and markets, and changes no result."""

import gc

import numpy as np
import pytest
from games import game_of
from helpers import QUICK, with_firms

import deepbsde_pa as dp
from deepbsde_pa.networks import reuse
from deepbsde_pa.networks.structure import Structure

SMALL = QUICK.replace(paths=32, evaluation_paths=64, anneal_steps=40, best_response_steps=2)


def programs():
    return {id(loan.program) for loan in reuse._LOANS}


def two_years(factor):
    """With a discount and price rules, each of whose numbers has the factor."""
    market = dp.example_market("two-periods")
    periods = [
        p.replace(knots=[factor * 0.9], weights=[0.2], quota=factor * 0.9, price_cap=0.11 / factor)
        for p in market.periods
    ]
    market = market.replace(periods=periods, market={"discount_rate": 0.05 * factor})
    numbers = {"rental_cost": 1.5, "trading_cost": 1.0, "initial_mean": 0.3, "baseline_rate": 0.4}
    numbers |= {"volatility": 0.1, "expansion_cost": 1.0, "obligation": 0.9, "risk_aversion": 0.5}
    return with_firms(market, **{key: factor * value for key, value in numbers.items()})


def test_a_market_with_other_numbers_compiles_nothing_and_gets_its_own_result():
    settings = SMALL.replace(time_steps=3)
    first = dp.solve(two_years(1.0), settings=settings)
    kept, other = programs(), dp.solve(two_years(1.2), settings=settings)
    assert dp.solve(two_years(1.0), settings=settings).summary() == first.summary()
    assert programs() == kept
    assert max(other.prices) <= 0.11 / 1.2 * 1.0001 < max(first.prices)
    assert other.means.x[0, 0, :, 0] == pytest.approx(0.36, abs=0.005)
    rental = other.paths.controls["rental"]
    np.testing.assert_allclose(rental, np.maximum(-other.paths.y[:, 0], 0) / 1.8, atol=1e-6)


@pytest.mark.slow
def test_a_used_program_gives_what_a_new_one_does():
    settings = SMALL.replace(estimate_errors=True, time_steps=None, refinements=1)
    dp.solve(two_years(1.0), settings=settings)
    used = dp.solve(two_years(1.2), settings=settings)
    reuse._LOANS.clear()
    assert dp.solve(two_years(1.2), settings=settings).summary() == used.summary()


def test_an_edit_to_a_game_or_a_living_solver_calls_for_other_programs():
    def model(weight):
        game = game_of(lambda s, a: weight[0] * a[0] ** 2)
        return (solver := dp.make_solver(game, settings=SMALL)).trainer.model, solver

    weight = [1.0]
    (first, solver), (second, other) = model(weight), model(weight)
    assert second is not first
    del solver, other
    gc.collect()
    assert model(weight)[0] in (first, second)
    weight[0] = 1.001
    assert model(weight)[0] not in (first, second)


def test_all_periods_of_a_market_share_their_methods():
    found = Structure.of(dp.example_market("three-periods-mwh").game(), "float32")
    assert (found.alike, found.alike_at_the_end) == ((0, 0, 0), (0, 0, 2))


def test_a_finer_grid_needs_no_new_program(solved):
    solver = dp.make_solver(solved.problem)
    solver.rough_fit(solver.contracts)
    coarse, trainers, traces = (
        solver.trainer,
        solver.trainers,
        solver.trainer.programs.descent.traces,
    )
    price = solver.sample(np.random.default_rng(0), "sobol").price.mean()
    trainers.move_to(trainers.resolution.with_steps(4, [True]))
    finer = solver.trainer.sample(np.random.default_rng(0), "sobol")
    list(solver.trainer.train(2, 0.1))
    assert (solver.trainer, coarse.programs.descent.traces) == (coarse, traces)
    assert finer.grid.steps == (104,)
    assert finer.price.mean() == pytest.approx(price, rel=0.005)
