import numpy as np
import pytest
from helpers import QUICK, REFERENCE, SHOOTING, one_period, python, worst_percentile

import deepbsde_pa as dp
from deepbsde_pa.rec.finite import head_counts

BOTH = pytest.mark.parametrize("settings", [QUICK, SHOOTING], ids=["feedback", "shooting"])


def test_defaults_meet_the_reference_values(solved):
    reference = REFERENCE["ten_knots_published_weights"]
    assert solved.converged
    assert solved.prices[0] == pytest.approx(reference["price"], rel=0.004)
    assert solved.principal_loss == pytest.approx(reference["principal_loss"], abs=2e-4)
    assert solved.phi0 == pytest.approx(reference["phi0"], abs=5e-4)
    assert worst_percentile(solved, reference) < 0.005
    for found, wanted in zip(solved.populations, reference["populations"], strict=True):
        for key in ("running_cost", "expected_penalty", "net_trade"):
            assert getattr(found, key) == pytest.approx(wanted[key], abs=3e-4)


def test_diagnostics_vouch_for_it(solved):
    found = solved.diagnostics
    assert 0 < found["exploitability_share"] < 0.005
    assert found["exploitability_method"] == "grid"
    assert found["price_drift"][0] < 0.005
    assert abs(found["price_gap"][0]) < 0.005
    assert found["first_best_loss"] == pytest.approx(REFERENCE["first_best_loss"], abs=1e-5)
    assert not solved.warnings


def test_the_market_clears_on_every_batch(solved):
    net_trade = solved.paths.controls["trading"].mean(axis=-1) @ [0.25, 0.75]
    assert np.abs(net_trade).max() < 1e-6 < np.abs(solved.paths.controls["trading"]).mean()


def test_the_error_bars_hold_and_are_the_sum_of_their_parts(solved):
    summary, grid = solved.summary(), dp.solve(solved.problem, solver="grid")
    errors, parts = summary["errors"], summary["errors"]["parts"]
    assert abs(solved.prices[0] - grid.prices[0]) < errors["prices"][0] < 0.005 * grid.prices[0]
    assert abs(solved.principal_loss - grid.principal_loss) < errors["principal_loss"] < 0.004
    assert np.abs(solved.y0 - grid.y0).max() < errors["y0"] < 0.002
    for name in ("prices", "y0", "principal_loss"):
        three = [parts[part][name] for part in ("time_steps", "training", "sampling")]
        assert np.min(three) > 0
        np.testing.assert_allclose(np.sum(three, axis=0), errors[name])
    assert f"{solved.prices[0]:.5f} +/- {errors['prices'][0]:.5f}" in repr(solved)
    assert errors["fixed_steps"] is None


def test_a_run_on_a_graded_grid_opens_as_it_was_saved(solved, tmp_path):
    loaded = dp.load_result(solved.save(tmp_path))
    assert loaded.summary() == solved.summary()
    np.testing.assert_array_equal(loaded.paths.t, solved.paths.t)
    assert loaded.problem.steps_are_fixed() == (False,)


@pytest.mark.slow
@BOTH
def test_a_plateau_far_from_the_solution_is_not_convergence(market, settings):
    result = dp.solve(market, settings=settings.replace(learning_rate=1e-9))
    assert not result.converged
    assert "stalled" in result.training.message


def test_divergence_is_an_error_and_not_a_result(market):
    with pytest.raises(dp.DivergenceError, match="diverged"):
        dp.solve(market, settings=QUICK.replace(learning_rate=1e9))


@BOTH
@pytest.mark.slow
def test_many_contracts_trace_once_and_start_warm(settings):
    solver = dp.make_solver(one_period(knots=[0.9]), settings=settings)
    contracts = [
        dp.Contract(knots=[1.0], weights=[0.2]),
        dp.Contract(knots=[1.02], weights=[0.21], smoothing=0.01),
        dp.Contract(knots=[0.7], weights=[0.1], kind="call"),
        dp.Contract(knots=[0.9], weights=[0.0]),
    ]
    results, traces = [solver.solve(contracts[0])], solver.trainer.programs.descent.traces
    results += [solver.solve(contract) for contract in contracts[1:]]
    assert solver.trainer.programs.descent.traces == traces
    cold, warm = (result.training.history["loss"][0] for result in results[:2])
    assert warm < cold / 2
    for result in results:
        assert result.prices[0] == pytest.approx(result.diagnostics["grid_price"], abs=0.003)
    first = results[0]  # Later solves must not have changed its model.
    np.testing.assert_allclose(
        first.model((first.paths.x, first.paths.y))[0][0], first.paths.y[0], atol=1e-6
    )


@pytest.mark.slow
def test_seeds_repeat_and_differ(market):
    settings = QUICK.replace(max_steps=30)
    first, solver = (
        dp.solve(market, settings=settings, seed=1),
        dp.make_solver(market, "deep", settings, 2),
    )
    untrained, other = solver.snapshot(), solver.solve()
    solver.restore(untrained)
    solver.seed = 1
    again = solver.solve()
    assert first.summary() == again.summary()
    assert first.prices != other.prices


@pytest.mark.parametrize(
    "changes",
    [
        {"dtype": "float64", "architecture": "per_step"},
        {"full_gradient": True, "variance_reduction": False, "activation": "relu"},
    ],
)
@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["feedback", "shooting"])
def test_other_settings_reach_the_same_price(market, changes, scheme):
    result = dp.solve(market, settings=QUICK.replace(scheme=scheme, **changes))
    assert result.paths.x.dtype == result.settings.dtype
    assert result.prices[0] == pytest.approx(0.14795, rel=0.015)


@pytest.mark.slow
def test_the_standard_error_matches_the_spread_between_seeds(market):
    solver = dp.make_solver(market, settings=QUICK.replace(max_steps=60, evaluation_batches=16))
    training, scores = solver.fit(solver.contracts), []
    for solver.seed in range(30):
        scores.append(solver.report(training).score)
    spread = np.std([score.loss for score in scores], ddof=1)
    assert spread == pytest.approx(np.mean([score.loss_se for score in scores]), rel=0.4)


@pytest.mark.slow
def test_splitting_and_reordering_populations_changes_nothing(market):
    first, second = market.populations
    split = market.replace(
        populations=[second.replace(share=0.5), first, second.replace(share=0.25)]
    )
    whole, parts = (dp.solve(m, settings=QUICK) for m in (market, split))
    assert parts.prices[0] == pytest.approx(whole.prices[0], rel=0.005)
    assert parts.principal_loss == pytest.approx(whole.principal_loss, abs=4e-4)


def test_a_finite_markets_price_obeys_the_central_limit_theorem(solved):
    assert head_counts([0.25, 0.75], 10).sum() == 10
    rows = dp.finite_markets(solved, [8, 128], markets=256).rows
    liquidity = np.array([0.25 / 1.25, 0.75 / 1.75])
    variance = solved.paths.grid.trapezoid() @ solved.paths.y[:, 0].var(axis=-1) / [0.25, 0.75]
    one_firm = np.sqrt(liquidity**2 @ variance) / liquidity.sum() / solved.prices[0]
    for row in rows:
        assert row["price_error"] == pytest.approx(one_firm / row["firms"] ** 0.5, rel=0.12)


@pytest.mark.slow
def test_a_saved_model_gives_the_same_outputs_in_a_new_process(solved, tmp_path):
    folder = solved.save(tmp_path / "run")
    program = """
import numpy as np, deepbsde_pa as dp
paths = np.load("paths.npz")
y0, z = dp.load_model("model.keras")((paths["paths.x"], paths["paths.y"]))
np.savez("outputs.npz", y0, z)
"""
    assert python("-c", program, cwd=folder).returncode == 0
    theirs = np.load(folder / "outputs.npz").values()
    for ours, loaded in zip(solved.model((solved.paths.x, solved.paths.y)), theirs, strict=True):
        np.testing.assert_array_equal(ours, loaded)
    with pytest.raises(dp.InputError, match="overwrite=True"):
        solved.save(folder)


def test_a_refit_that_diverges_recovers():
    market = one_period(knots=[9], weights=[0.2])  # All fall short: the price is the weight.
    solver = dp.make_solver(market, settings=QUICK)
    solver.rough_fit(solver.contracts)
    reckless = dp.OptimizerSettings(inner_learning_rate=1e8)
    solver.refit(market.with_weights([0.3]).game().contracts, reckless, [0])
    price = solver.sample(np.random.default_rng(0), "sobol").price
    assert price.mean() == pytest.approx(0.3, rel=0.05)
