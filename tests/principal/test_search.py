import keras
import numpy as np
import pytest
from helpers import QUICK, REFERENCE, one_period, true_loss

import deepbsde_pa as dp
from deepbsde_pa.principal.algorithm1 import Algorithm1, in_unit_ball
from deepbsde_pa.principal.trust_region import TrustRegionSearch


@pytest.mark.slow
def test_the_default_search_finds_the_grid_solvers_best_weight(tmp_path):
    market = dp.example_market("single-knot").with_weights([0.1])
    result, best = dp.optimize(market), dp.optimize(market, solver="grid")
    assert (result.search.method, best.search.method) == ("trust_region", "slsqp")
    assert result.converged
    assert not result.warnings
    assert result.weights == pytest.approx(best.weights, rel=0.02)
    assert true_loss(market, result.weights) < best.principal_loss + 2e-5
    surrogate = dp.load_model(result.save(tmp_path) / "surrogate.keras")
    assert float(surrogate(result.weights[None])[0]) == pytest.approx(best.principal_loss, abs=1e-3)
    assert "trust_region search" in repr(dp.load_result(tmp_path))


def test_the_trust_region_finds_the_best_of_ten_knots_and_fits_its_surrogate(market, tmp_path):
    result = dp.optimize(market, solver="grid", optimizer={"method": "trust_region"})
    best = REFERENCE["ten_knots_optimum"]["principal_loss"]
    assert (result.search.method, result.status) == ("trust_region", "converged")
    assert result.principal_loss == pytest.approx(best, abs=5e-5)
    result.search.surrogate.save(tmp_path / "surrogate.keras")
    surrogate = dp.load_model(tmp_path / "surrogate.keras")
    assert float(surrogate(result.weights[None])[0]) == pytest.approx(best, abs=2e-4)
    assert all(isinstance(layer, keras.layers.Dense) for layer in surrogate.net.layers)
    assert surrogate.net.layers[-1].kernel.numpy().any()  # It starts at zero.


def test_samples_are_uniform_in_the_ball():
    distances = np.linalg.norm(in_unit_ball(np.random.default_rng(0), 4000, 3), axis=1)
    assert distances.max() <= 1
    assert np.mean(distances < 0.5) == pytest.approx(1 / 8, abs=0.02)


@pytest.mark.slow
def test_the_search_finds_the_best_of_three_knots_and_traces_once(tmp_path):
    market = one_period(knots=[0.8, 1.04, 1.16])
    search = TrustRegionSearch(dp.make_solver(market, settings=QUICK))
    result = search.run()
    assert result.converged
    best = REFERENCE["ten_knots_optimum"]["principal_loss"]
    assert true_loss(market, result.weights) < best + 2e-4
    assert search.trainer.fit.experimental_get_tracing_count() == 1
    surrogate = dp.load_model(result.save(tmp_path) / "surrogate.keras")
    assert float(surrogate(result.weights[None])[0]) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("psi", ["relu", "exp"])
@pytest.mark.slow
def test_other_maps_psi_find_the_single_weight(psi):
    market = one_period(knots=[0.9], weights=[0.4])
    result = dp.optimize(market, solver="grid", optimizer={"method": "algorithm1", "psi": psi})
    assert result.weights[0] == pytest.approx(0.1906, abs=0.02)


def test_the_printed_algorithm_descends_and_traces_once():
    solver = dp.make_solver(one_period(knots=[0.9], weights=[0.1]), "grid")
    settings = dp.OptimizerSettings(as_printed=True, rounds=12, samples=5, surrogate_steps=200)
    result = (search := Algorithm1(solver, settings)).run()
    assert result.weights[0] == pytest.approx(0.19, abs=0.03)
    assert not result.search.surrogate.quadratic.kernel.numpy().any()
    for function in (search.trainer.fit, search.descend):
        assert function.experimental_get_tracing_count() == 1


def test_only_algorithm_1_is_printed():
    with pytest.raises(dp.InputError, match="as_printed runs Algorithm 1"):
        dp.OptimizerSettings(as_printed=True, method="trust_region")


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
