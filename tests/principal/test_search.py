import numpy as np
import pytest
from helpers import QUICK, REFERENCE, one_period, true_loss

import deepbsde_pa as dp
from deepbsde_pa.principal.space import Ball
from deepbsde_pa.principal.trust_region import TrustRegionSearch


def test_the_default_search_finds_the_grid_solvers_best_weight(tmp_path):
    market = dp.example_market("single-knot").with_weights([0.1])
    result, best = dp.optimize(market), dp.optimize(market, solver="grid")
    assert (result.search.method, best.search.method) == ("first_best_gradient", "slsqp")
    assert result.converged
    assert not result.warnings
    assert result.weights == pytest.approx(best.weights, rel=0.02)
    assert true_loss(market, result.weights) < best.principal_loss + 2e-5
    surrogate = dp.load_model(result.save(tmp_path) / "surrogate.keras")
    assert float(surrogate(result.weights[None])[0]) == pytest.approx(best.principal_loss, abs=1e-3)
    assert "first_best_gradient search" in repr(dp.load_result(tmp_path))


@pytest.mark.slow
def test_the_trust_region_finds_it_too():
    result = dp.optimize(one_period(knots=[0.9], weights=[0.1]), optimizer={"gradients": False})
    assert (result.search.method, result.status) == ("trust_region", "converged")
    assert result.weights[0] == pytest.approx(0.1906, rel=0.02)


def test_samples_are_uniform_in_the_ball():
    ball = Ball(
        np.ones(3), 0.5, np.triu(np.ones((3, 3))), (np.full(3, -np.inf), np.full(3, np.inf))
    )
    distances = np.array(
        [ball.distance(u) for u in ball.sample(np.random.default_rng(0), 4000, False)]
    )
    assert distances.max() <= 0.5
    assert np.mean(distances < 0.25) == pytest.approx(1 / 8, abs=0.02)


def test_samples_at_the_bound_stay_in_the_ball_and_non_negative():
    ball = Ball(
        np.array([0, 0, 1.0]), 0.5, np.triu(np.ones((3, 3))), (np.zeros(3), np.full(3, np.inf))
    )
    samples = ball.sample(np.random.default_rng(0), 101, True)
    assert samples.min() == 0
    assert max(map(ball.distance, samples)) <= 0.5


@pytest.mark.slow
def test_the_search_finds_the_best_of_three_knots_and_traces_once(tmp_path):
    market = one_period(knots=[0.8, 1.04, 1.16])
    search = TrustRegionSearch(dp.make_solver(market, settings=QUICK))
    result = search.run()
    assert result.converged
    best = REFERENCE["ten_knots_optimum"]["principal_loss"]
    assert true_loss(market, result.weights) < best + 2e-4
    for function in (search.fit_net, search.descend):
        assert function.experimental_get_tracing_count() == 1
    surrogate = dp.load_model(result.save(tmp_path) / "surrogate.keras")
    assert float(surrogate(result.weights[None])[0]) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("psi", ["softplus", "exp"])
@pytest.mark.slow
def test_other_maps_psi_find_the_single_weight(psi):
    market = one_period(knots=[0.9], weights=[0.4])
    solver = dp.make_solver(market, "grid")
    result = TrustRegionSearch(solver, dp.OptimizerSettings(psi=psi)).run()
    assert result.weights[0] == pytest.approx(0.1906, abs=0.004)


def test_the_printed_algorithm_descends():
    market = one_period(knots=[0.9], weights=[0.05])
    printed = dp.OptimizerSettings(as_printed=True, rounds=25)
    assert not (printed.common_random_numbers or printed.variance_reduction)
    result = dp.optimize(market, solver="grid", optimizer=printed)
    assert result.weights[0] == pytest.approx(0.19, abs=0.03)
    assert result.search.method == "algorithm1"
    assert not result.search.surrogate.quadratic.numpy().any()


def test_common_random_numbers_keeps_its_former_name():
    old, new = (
        dp.OptimizerSettings(**{k: False}) for k in ("common_noise", "common_random_numbers")
    )
    assert old == new == dp.OptimizerSettings(**new.model_dump())
    assert not (old.common_random_numbers or new.common_noise)
    assert new.replace(common_noise=True).common_random_numbers
    assert old.replace(common_random_numbers=True).common_noise
    with pytest.raises(dp.InputError, match="differs from common_random_numbers"):
        dp.OptimizerSettings(common_noise=True, common_random_numbers=False)


def test_a_search_that_runs_out_of_rounds_says_so():
    solver = dp.make_solver(one_period(knots=[0.9], weights=[0.05]), "grid")
    result = TrustRegionSearch(solver, dp.OptimizerSettings(rounds=2)).run()
    assert result.training.status == "converged"
    assert result.summary()["status"] == "not_converged"


@pytest.mark.slow
def test_the_deep_search_never_consults_the_grid_solver(monkeypatch):
    from deepbsde_pa.rec import reduced
    from deepbsde_pa.solvers import base

    monkeypatch.delattr(reduced, "Policy")
    monkeypatch.setattr(base, "diagnose", lambda solver, result, progress: result)
    market = one_period(knots=[0.9], weights=[0.0])
    result = dp.optimize(market, settings=QUICK, optimizer=dp.OptimizerSettings(rounds=3))
    assert result.weights[0] > 0.01


def test_steps_held_back_by_a_small_ball_are_not_convergence():
    solver = dp.make_solver(one_period(knots=[0.9], weights=[0.05]), "grid")
    assert (
        not TrustRegionSearch(solver, dp.OptimizerSettings(radius=0.01, rounds=3)).run().converged
    )
