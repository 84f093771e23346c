import numpy as np
import pytest
from helpers import QUICK
from volatility_cases import CASES

import deepbsde_pa as dp
from deepbsde_pa.catalogue import ExponentialMerton, Investors, Merton, NoisyEffort


def test_the_formulas_give_the_known_values():
    known = [0.3983, -0.7965, 0.09811, -0.2002, 0.7415, 1.750]
    games = Merton(), ExponentialMerton(aversion=2.0), NoisyEffort()
    found = [value for game in games for value in (game.exact_cost(), game.exact_y0())]
    assert found == pytest.approx(known, rel=3e-4)
    assert Investors().exact_controls().ravel() == pytest.approx([2.273, 0.5682], rel=2e-4)
    assert Investors().exact_cost() == pytest.approx((0.04897 - 0.08058) / 2, rel=1e-3)


def test_mertons_policy_value_and_z_also_from_a_folder(tmp_path):
    result = dp.solve(game := Merton(), settings=QUICK.replace(anneal_steps=400))
    assert result.converged, result.training.message
    assert result.agent_cost == pytest.approx(game.exact_cost(), rel=0.005)
    x, paths = np.array([0.9, 1.1, 1.3]), result.paths
    # Z = V'' σa, and V'' X = −3Y.
    assert np.median(paths.z[4:8, :, 0] / paths.y[4:8]) == pytest.approx(-3 * 0.4 * 0.625, rel=0.03)
    stored = dp.load_result(result.save(tmp_path / "run"), game)
    assert stored.policy(0.5, x)["control"] == pytest.approx(0.625 * x, rel=0.05)
    assert stored.value(0.5, x) == pytest.approx(Merton(horizon=0.5).exact_cost() / x**2, rel=0.01)
    assert stored.simulate(4096).x[-1].mean() == pytest.approx(np.exp(0.2075), rel=0.02)


@pytest.mark.parametrize(
    ("final", "cause"), [(lambda x: -x, "no minimum"), (lambda x: -(x**2), "not convex")]
)
def test_a_hamiltonian_without_a_minimum_is_refused_before_training(final, cause):
    game = type("Gambler", (Merton,), {"terminal_cost": lambda self, s: final(s.x)})()
    with pytest.raises(dp.InputError, match=cause):
        dp.make_solver(game)


@pytest.mark.parametrize("solver", ["shooting", "dbdp", "lsmc", "literal"])
def test_the_other_solvers_refuse_it(solver):
    with pytest.raises(dp.InputError, match="controlled volatility"):
        dp.make_solver(Merton(), solver)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exponential", "effort", "investors"])
def test_default_settings_give_the_closed_form(name, record_property):
    """`scripts/score.py run volatility` has the other cases."""
    result = dp.solve(game := CASES[name]())
    record_property("found", [result.agent_cost, game.exact_cost(), result.training.message])
    assert result.converged, result.training.message
    assert abs(result.agent_cost - game.exact_cost()) <= result.errors["agent_cost"]
    assert result.agent_cost == pytest.approx(game.exact_cost(), rel=0.01)
    if isinstance(game, Investors):
        assert result.means.controls["control"][5] == pytest.approx(game.exact_controls(), rel=0.01)
    else:
        assert result.y0.item() == pytest.approx(game.exact_y0(), rel=0.01)
