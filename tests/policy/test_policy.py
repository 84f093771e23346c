"""The policy, the value and fresh paths, against Riccati solutions."""

import shutil

import numpy as np
import pytest
from helpers import FORMAT_1, QUICK, ROOT, python
from scipy.integrate import solve_ivp
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa.catalogue import CommonSystemicRisk, LinearQuadratic, random_game

FORMAT_2 = ROOT / "tests" / "release" / "format_2"
GAME = {"k": 0.2, "q": 2.0, "c": 3.0, "sigma": 0.4, "eta": 0.3, "control_names": ["effort"]}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def riccati(game, t):
    """The central 90% of the states at `t`, with the control, Y and the value there.

    In the game's own units the value is G·x²/2 + u·x + w, along a mean path that is known.
    """
    k, b, p, q, end = game.k, game.b, game.p, game.q, game.horizon / game.time_unit
    options = {"rtol": 1e-9, "atol": 1e-12, "dense_output": True, "method": "LSODA"}

    def gains(_, v):
        return [v[0] ** 2 - 2 * k * v[0] - q, v[1] ** 2 / (1 + b) - 2 * k * v[1] - q * (1 - p)]

    def moments(s, v):
        g, pull = slopes(s)
        return [(k - pull / (1 + b)) * v[0], 2 * (k - g) * v[1] + game.sigma**2]

    def terms(s):
        (g, pull), m = slopes(s), law(s)[0]
        return g, (pull - g) * m, -pull * m / (1 + b), m

    def constant(s, _):
        g, u, mean_control, m = terms(s)
        return [(u + b * mean_control) ** 2 / 2 - q * (p * m) ** 2 / 2 - game.sigma**2 * g / 2]

    slopes = solve_ivp(gains, (end, 0), [game.c, game.c], **options).sol
    law = solve_ivp(moments, (0, end), [1, game.eta**2], **options).sol
    g, u, mean_control, m = terms(s := t / game.time_unit)
    x = m + max(law(s)[1], 0) ** 0.5 * norm.ppf(np.linspace(0.05, 0.95, 9))
    value = g * x**2 / 2 + u * x + solve_ivp(constant, (end, 0), [0], **options).sol(s)
    control = -(g * x + u + b * mean_control) * game.x_unit / game.time_unit
    return (
        game.x_unit * x,
        control,
        (g * x + u) * game.cost_unit / game.x_unit,
        game.cost_unit * value,
    )


def assert_close(found, wanted, within=0.02):
    assert found.shape == wanted.shape
    assert np.abs(found - wanted).max() <= within * np.abs(wanted).max()


def assert_riccati(result, share):
    x, control, y, value = riccati(result.problem, t := share * result.problem.horizon)
    assert_close(next(iter(result.policy(t, x).values())), control)
    assert_close(result.adjoint(t, x[:, None]), y)
    assert_close(result.value(t, x), value)


@pytest.fixture(scope="module")
def result():
    return dp.solve(
        LinearQuadratic(**GAME), settings=QUICK.replace(time_steps=24, anneal_steps=400)
    )


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("game") / "run")


@pytest.mark.parametrize("share", [0, 0.5, 0.9, 1])
def test_the_policy_and_the_value_are_those_of_riccatis_equations(result, share):
    assert_riccati(result, share)


@pytest.mark.slow
def test_so_they_are_on_a_random_game_with_default_settings():
    found = dp.solve(random_game(7001))
    for share in 0.0, 0.07, 0.33, 0.8:
        assert_riccati(found, share)


def test_fresh_paths_have_the_law_of_the_solution_and_make_a_tidy_table(result):
    paths, x = result.simulate(paths=20_001, seed=3), riccati(result.problem, 1.0)[0]
    np.testing.assert_allclose(np.quantile(paths.x[-1], [0.05, 0.5, 0.95]), x[::4], atol=0.015)
    assert paths.agent_cost.mean() == pytest.approx(result.problem.exact_cost(), rel=0.02)
    np.testing.assert_allclose(paths.terminal_cost, 1.5 * paths.x[-1, 0] ** 2, rtol=1e-5)
    frame = result.paths.to_frame()
    assert [*frame] == ["t", "population", "path", "x", "effort"]
    row = frame[(frame.t == result.paths.t[3]) & (frame.path == 7)].iloc[0]
    assert (row.x, row.effort) == (
        result.paths.x[3, 0, 0, 7],
        result.paths.controls["effort"][3, 0, 7],
    )


def test_the_plot_shows_the_policy(result):
    (axes,) = result.plot_policy([0.25, 0.5]).axes
    x, shown = axes.lines[1].get_data()
    np.testing.assert_allclose(shown, result.policy(0.5, x)["effort"])


def test_a_far_point_gets_a_warning_and_a_wrong_one_an_error(result):
    with pytest.warns(RuntimeWarning, match="1 of 2 points lie far from all paths") as caught:
        result.policy(0.5, [0.6, 30])
    assert caught[0].filename == __file__
    for arguments, options, message in [
        ((1.5, [1]), {}, "t: must be a number from 0 to 1"),
        ((0.5, [[1, 2]]), {}, r"x: has the shape \[1, 2\]"),
        ((0.5, [np.nan]), {}, "finite"),
        ((0.5, [1]), {"population": "Mine"}, "'Population 1'"),
        ((0.5, [1]), {"scenario": 1}, "no common noise"),
    ]:
        with pytest.raises(dp.InputError, match=message):
            result.adjoint(*arguments, **options)


def test_a_folder_answers_as_the_result_did_once_it_has_its_problem(result, folder):
    with pytest.raises(dp.InputError, match=r"load_result\(folder, problem="):
        dp.load_result(folder).policy(0.5, [1])
    opened = dp.load_result(folder, problem=LinearQuadratic(**GAME))
    assert opened.policy(0.3, [0.8]) == result.policy(0.3, [0.8])
    assert opened.to_frame("populations").equals(result.to_frame("populations"))


@pytest.mark.parametrize(
    ("change", "named"),
    [({"sigma": 0.41}, "diffusion"), ({"eta": 0.2}, "initial_state"), ({"horizon": 2}, "horizon")],
)
def test_another_problem_is_refused(folder, change, named):
    with pytest.raises(dp.InputError, match=f"is not the run's.*{named}"):
        dp.load_result(folder, problem=LinearQuadratic(**GAME | change))


class Rewired(LinearQuadratic):
    def diffusion(self, s, dw):
        return -super().diffusion(s, dw[..., ::-1])


def test_a_noise_of_the_same_size_that_is_wired_otherwise_is_refused(folder):
    with pytest.raises(dp.InputError, match="diffusion"):
        dp.load_result(folder, problem=Rewired(**GAME))


def test_a_table_of_states_is_read_by_its_names_and_the_plot_holds_the_others_still():
    weather = dp.load_result(FORMAT_2 / "weather")
    frame, t = weather.paths.to_frame(), weather.paths.t[2]
    states = frame[(frame.t == t) & (frame.population == "Population 1")]
    by_name = weather.adjoint(t, states[["capacity", "t", "inventory"]])
    np.testing.assert_array_equal(
        by_name, weather.adjoint(t, states[["inventory", "capacity"]].values)
    )
    inventory, shown = weather.plot_policy([t]).axes[0].lines[0].get_data()
    capacity = states.query("scenario == 0").capacity.mean()
    wanted = weather.policy(t, np.column_stack([inventory, capacity + 0 * inventory]))
    np.testing.assert_allclose(shown, next(iter(wanted.values())), rtol=1e-4)


def test_older_folders_answer_as_far_as_their_nets_allow(tmp_path):
    weather = dp.load_result(FORMAT_2 / "weather")
    own = np.split(np.arange(weather.paths.x.shape[-1]), weather.paths.scenarios)[1]
    name, t, x = weather.populations[1].name, weather.paths.t[2], weather.paths.x[2, :, 1, own]
    for control, found in weather.policy(t, x, population=name, scenario=1).items():
        np.testing.assert_allclose(found, weather.paths.controls[control][2, 1, own], atol=1e-5)

    shot = dp.load_result(FORMAT_1 / "two_periods")
    assert_close(shot.simulate(4000).price, shot.means.price, 0.03)
    with pytest.raises(dp.InputError, match=r'shooting gives no Y away.*"feedback"'):
        shot.policy(0.5, [[0.5, 0.0]])
    with pytest.raises(dp.InputError, match="other values of"):
        dp.load_result(FORMAT_2 / "weather", problem=_dearer(weather.problem.market))


def _dearer(market):
    return market.replace(populations=[one.replace(rental_cost=9) for one in market.populations])


def test_the_grid_solver_names_the_one_that_can_answer(market):
    with pytest.raises(dp.InputError, match=r'grid solver leaves no nets.*solver="deep"'):
        dp.solve(market, solver="grid").policy(0.5, [[0.5, 0.0]])


@pytest.mark.slow
def test_an_older_folder_of_a_game_knows_its_problem_in_a_new_process(tmp_path):
    shutil.copy(FORMAT_2 / "crowd.py", tmp_path)
    program = f"""
import deepbsde_pa as dp, numpy as np, pytest
from crowd import game
run = dp.load_result({str(FORMAT_2 / "control")!r}, problem=game)
for name, found in run.policy(run.paths.t[1], run.paths.x[1, :, 0].T).items():
    np.testing.assert_allclose(found, run.paths.controls[name][1, 0], atol=1e-4)
type(game).terminal_cost = lambda self, s: 7 * s.x[0] ** 2
with pytest.raises(dp.InputError, match="terminal"):
    dp.load_result({str(FORMAT_2 / "control")!r}, problem=game)
"""
    run = python("-c", program, cwd=tmp_path)
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
def test_under_a_common_noise_each_scenario_has_its_own_policy_and_value(caplog):
    """Y = η(X − m), so the value is η(X − m)²/2 and a constant, wherever m has gone."""
    found = dp.solve(
        game := CommonSystemicRisk(),
        settings=QUICK.replace(time_steps=24, paths=256, anneal_steps=550),
    )
    node, values = 8, []
    for scenario, crowd in enumerate(np.split(found.paths.x[node], 64, axis=-1)[:2]):
        x = crowd.mean() + crowd.std() * np.array([-1.0, 0, 1])
        y = game.exact(t := found.paths.t[node], x[None, None])[0].ravel()
        assert_close(found.adjoint(t, x, scenario=scenario), y, 0.05)
        values.append(found.value(t, x, scenario=scenario) - y * (x - x[1]) / 2)
        fresh = found.simulate(4096, scenario=scenario)
        assert fresh.x[node].mean() == pytest.approx(crowd.mean(), abs=0.02)
    np.testing.assert_allclose(values, np.mean(values), rtol=0.03)
    found.value(0.413, x, scenario=1)
    assert "retracing" not in caplog.text


@pytest.mark.slow
def test_the_value_of_a_market_counts_every_later_penalty():
    found = dp.solve(
        dp.example_market("two-periods"), settings=QUICK.replace(evaluation_batches=32)
    )
    for k, one in enumerate(found.populations):
        starts = np.quantile(found.paths.x[0, :, k], (np.arange(24) + 0.5) / 24, axis=-1)
        cost = found.value(0, starts, population=k).mean()
        assert cost == pytest.approx(
            one.running_cost + one.expected_penalty, abs=0.02 * found.agent_cost
        )
    # Just before a deadline, a certificate short costs the whole weight.
    short = np.quantile(found.paths.x[12, :, 1], 0.01, axis=-1)[None]
    assert found.adjoint(1 - 1e-9, short, population=1)[0, 0] == pytest.approx(
        -found.weights[0], rel=0.01
    )


@pytest.mark.slow
def test_a_planners_policy_is_that_of_its_own_paths():
    found = dp.solve(LinearQuadratic(**GAME).planner(), settings=QUICK.replace(max_steps=100))
    controls = found.policy(found.paths.t[4], np.sort(found.paths.x[4, 0, 0])[-20:])["effort"]
    order = np.argsort(found.paths.x[4, 0, 0])[-20:]
    assert_close(controls, found.paths.controls["effort"][4, 0, order], 0.005)
