import numpy as np
import pytest
import tensorflow as tf
from contract_cases import CASES, TwoTasks, Work
from helpers import QUICK, cli

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Bonus, Team, TwoTypes
from deepbsde_pa.control.reduction import Reduction
from deepbsde_pa.networks.penalty import Penalty

TWO = {"state_dim": 2, "noise_dim": 2, "control_dim": 2}


def like(base=Work, **members):
    return type("Mine", (base,), members)


@pytest.fixture(scope="module")
def team():
    return dp.best_contract(Team(), settings=QUICK.replace(time_steps=24))


def test_a_team_gets_its_closed_form(team):
    assert team.converged, team.failures
    assert team.principal_loss == pytest.approx(Team().best_loss(), rel=0.005)
    for t in 0.0, 0.6:
        x = np.interp(t, team.means.t, team.means.x[:, 0, 0, 0])
        assert team.sensitivity(t, [x]) == pytest.approx(Team().best_effort(t), rel=0.01)
    assert team.diagnostics["exploitability"] < 1e-6
    assert abs(team.diagnostics["reservation_gap"]) < 0.03
    assert team.warnings == ("the best of all contracts takes the place of the game's own payment",)


def test_the_pay_holds_an_agent_at_its_reservation_cost_and_rewards_its_luck(team):
    paths = team.simulate(40_000)
    effort = np.tensordot(paths.grid.trapezoid(), paths.controls["effort"] ** 2 / 2, 1)
    assert np.log(np.mean(np.exp(2 * (effort - paths.payment)))) / 2 == pytest.approx(0, abs=0.04)
    assert np.corrcoef(paths.payment[0], paths.x[-1, 0, 0])[0, 1] > 0.97


def test_its_folder_opens_with_the_game_and_with_no_other(team, tmp_path):
    folder = team.save(tmp_path)
    assert "best of all contracts on the path of X" in (folder / "report.html").read_text("utf-8")
    again = dp.load_result(folder, Team())
    assert again.sensitivity(0.0, [0.5]) == pytest.approx(team.sensitivity(0.0, [0.5]))
    np.testing.assert_array_equal(again.paths.payment, team.paths.payment)
    with pytest.raises(dp.InputError, match="is not the run's"):
        dp.load_result(folder, Team(risk_aversion=1.0))
    with pytest.raises(dp.InputError, match="best: is of another game"):
        dp.optimize(Bonus(), best=team)


@pytest.mark.parametrize("name", ["bounded", "two tasks", "congested", "careful", "steep"])
def test_the_best_terms_at_the_horizon_are_the_known_ones(name):
    """In these games the principal's adjoint is constant, so nothing needs training."""
    case = CASES[name]
    problem = Reduction(case.make(), case.observed)
    f, x = problem.parts("float32").f, tf.zeros((problem.state_dim, 1, 8))

    def at(y):
        return f.state(1.0, x, y, x[:, None] * x, 0, Penalty.of(None, "float32"))

    terms = problem.answer(at(problem.terminal(at(x))))[0].terms
    assert -terms.numpy()[0] == pytest.approx(np.ravel(case.first)[0], rel=0.005)


def test_each_population_is_held_at_its_own_reservation_cost():
    principal = dp.Principal(trade_off=1.0, constraint="each", reservation_cost=[0.1, -0.2])
    assert Reduction(TwoTypes(principal=principal)).reservation == pytest.approx([0.1, -0.2])


def tired(self, s, a):
    return tf.reduce_sum(a**2, axis=0) * (1 + s.x[1] ** 2) / 2


@pytest.mark.parametrize(
    ("game", "observed", "message"),
    [
        (Bonus(principal=None), None, "needs a Game with a principal"),
        (Work(risk_aversion=0.0).planner(), None, "a planner's problem"),
        (Work(exits=[(-1, None)]), None, "exits or walls"),
        (Work(), [1], "observed: must list components of X, from 0 to 0"),
        (Work(), 0, "observed: must list"),
        (like(TwoTasks, cost=tired)(**TWO), [0], "a hidden component that an agent's costs"),
        (
            like(TwoTasks, principal_terminal_cost=lambda _, s: (s.x[1] - 1) ** 2)(**TWO),
            [0],
            "a hidden component that the principal's costs are not linear in",
        ),
        (
            like(principal_terminal_cost=lambda _, s: -tf.floor(2 * s.x[0]))(),
            None,
            "a cost with a jump",
        ),
        (
            TwoTypes(principal=dp.Principal(trade_off=1.0, constraint=[[1.0, 0.0]])),
            None,
            "could charge one of them without end",
        ),
        (
            dp.example_market().replace(periods=[{"length": 1, "knots": [1], "auction": 0.1}]),
            None,
            "a principal who trades",
        ),
    ],
)
def test_what_the_reduction_does_not_cover_is_refused(game, observed, message):
    with pytest.raises(dp.InputError, match=message):
        dp.best_contract(game, observed=observed)


@pytest.mark.slow
def test_a_sensitivity_that_is_only_a_local_minimum_is_named():
    """Effort pays off only from Z = 1 on, and its risk then outweighs what it brings."""
    game = like(
        cost=lambda _, s, a: a[0] + a[0] ** 2 / 2,
        principal_terminal_cost=lambda _, s: -1.8 * s.x[0],
    )(bounds=[(0, None)])
    best = dp.best_contract(game, settings=QUICK)
    assert best.principal_loss == pytest.approx(0, abs=1e-3) or "local minimum" in best.failures[0]


@pytest.mark.slow
def test_the_command_takes_a_market_and_a_search_names_its_share(tmp_path):
    market, out = tmp_path / "single-knot.toml", tmp_path / "best"
    cli("init", market)
    assert cli("best-contract", market, "--out", out, "--time-limit", "1").returncode == 1
    assert cli("best-contract", market, "--out", out, "--resume").returncode == 0
    best = dp.load_result(out)
    assert best.principal_loss == pytest.approx(-0.81468, abs=best.errors["principal_loss"])
    x = [[np.interp(0.5, best.means.t, own) for own in best.means.x[:, :, 0, 0].T]]
    assert best.sensitivity(0.5, x) == pytest.approx(np.array([[2, 1]]) / 12, rel=0.01)
    found = dp.optimize(dp.load_market(market), solver="grid", best=out)
    idle = dp.solve(dp.load_market(market).with_weights([0.0]), solver="grid").principal_loss
    share = (idle + 0.79570) / (idle + 0.81468)
    assert found.diagnostics["share_of_best_contract"] == pytest.approx(share, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["team", "turbulent", "two types", "common noise", "discounted", "at a moving bound"]
)
def test_default_settings_give_the_known_contract(name, record_property):
    """`scripts/score.py run contracts` has the other cases."""
    case = CASES[name]
    best = dp.best_contract(case.make(), observed=case.observed)
    first, bar = best.sensitivity(0, best.means.x[0, :, 0].T), best.errors["principal_loss"]
    record_property("found", [best.principal_loss, bar, case.loss, first])
    assert best.converged, best.failures
    assert abs(best.principal_loss - case.loss) < min(bar, 0.01 * abs(case.loss))
    assert first.ravel() == pytest.approx(np.ravel(case.first), rel=0.03)
    assert best.diagnostics["exploitability_share"] < 1e-3
