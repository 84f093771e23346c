"""A program written against a release keeps working. Pins go only with a changelog entry."""

import json

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, ROOT
from interface import commands, defaults, describe, flag_defaults

import deepbsde_pa as dp
from deepbsde_pa import catalogue, han, networks
from deepbsde_pa.solvers.lsmc import LSMCSolver

FIRST, SECOND = (
    json.loads((ROOT / "tests" / "release" / name).read_bytes())
    for name in ("interface.json", "interface_2.json")
)


def takes_every_call(old, new):
    in_order = [s.partition("*")[0].replace("=", "").split() for s in (old, new)]
    old_all, new_all = (set(s.split()) - {"*"} for s in (old, new))
    return (
        in_order[1][: len(in_order[0])] == in_order[0]
        and all(p in new_all or p + "=" in new_all for p in old_all)
        and all(p.endswith("=") for p in new_all - old_all)
    )


@pytest.mark.parametrize("new", ["b a * c=", "a b * c", "a b * d=", "a b e * c=", "a * b c="])
def test_a_break_would_be_noticed(new):
    assert takes_every_call("a b * c=", "a b= e= * c= f=")
    assert not takes_every_call("a b * c=", new)


@pytest.mark.parametrize("name", FIRST["api"] | SECOND["api"])
def test_every_name_takes_its_released_arguments(name):
    today = describe(name)
    for release in (FIRST, SECOND):
        for member, old in release["api"].get(name, {}).items():
            assert member in today
            assert old is None or takes_every_call(old, today[member]), member


@pytest.mark.parametrize("name", SECOND["api"])
def test_every_argument_and_setting_keeps_its_default(name):
    today = describe(name, defaults)
    for member in SECOND["api"][name].keys() & SECOND["defaults"].keys():
        assert SECOND["defaults"][member].items() <= today[member].items(), member


def test_every_command_takes_its_released_flags():
    for name, old in [*FIRST["commands"].items(), *SECOND["commands"].items()]:
        new = commands()[name]
        assert set(old) <= set(new)
        assert not any(flag.endswith("!") for flag in set(new) - set(old))
    assert SECOND["flag_defaults"].items() <= flag_defaults().items()


@pytest.mark.parametrize(
    "name", ["deep", "picard", "lsmc", "literal", "dbdp", "splitting", "fbsnn"]
)
def test_every_solver_keeps_its_name(name):
    assert dp.make_solver(GAME, name, QUICK).name == name


def test_a_subclass_of_the_least_squares_solver_is_a_solver():
    class Mine(LSMCSolver):
        name = "mine"

    assert isinstance(dp.make_solver(GAME, Mine, QUICK), type(dp.make_solver(GAME, "lsmc", QUICK)))


def test_the_examples_and_the_leagues_problems_keep_their_names():
    examples = {"ten-knots": 1, "single-knot": 1, "weather": 1}
    for name, periods in (examples | {"two-periods": 2, "three-periods-mwh": 3}).items():
        assert len(dp.example_market(name).periods) == periods
    problems = ["quadratic-10", "quadratic-100", "basket-10", "oscillating", "barenblatt-100"]
    with pytest.raises(dp.InputError, match="no solver applies"):  # So it knew all the names.
        dp.league(solvers=["grid"], problems=[*problems, "price-impact"], seeds=[0])


class Effort(dp.Game):
    """Pays w(9 − X)⁺ for an effort that costs a²/2, so a = w, and the best w is 1/λ."""

    def initial_state(self, normal):
        return 0.1 * normal

    def drift(self, s):
        assert isinstance(s.law_y, networks.Law)
        return -s.y + 0 * s.t * s.dt * s.period * s.z[0] * s.law_x.mean

    def diffusion(self, s, dw):
        return 0.2 * dw

    def driver(self, s):
        return 0.0

    def running_cost(self, s):
        return s.y[0] ** 2 / 2


class ByHand(dp.Solver):
    """A user's own solver of that game, on the even grid that it may assume."""

    name = "by hand"

    def fit(self, contracts, progress=None):
        self.contracts = contracts
        return dp.Convergence("converged", "by formula")

    def simulate(self, noise):
        w, dt = self.contracts[0].weights[0], self.grid.dt(0)
        moves = np.concatenate([0.1 * noise.initial[None], w * dt + 0.2 * noise.increments])
        x = np.cumsum(moves, axis=0)
        cost = np.full(x.shape[2:], w**2 / 2)
        return dp.Paths(self.grid, x, 0 * x - w, 0 * x[:, None], 0 * x[:1], cost, {}, None)


GAME = Effort(
    contract=dp.Contract(knots=[9], weights=[0.3], kind="put", smoothing=0.0),
    principal=dp.Principal(trade_off=2, reservation_cost=0, constraint="each", utility="linear"),
    horizon=1.0,
    time_steps=5,
    names=["All"],
)


def test_a_users_game_and_solver(tmp_path):
    stages = set()
    deep = dp.solve(GAME, settings=QUICK, seed=1, progress=lambda stage, *_: stages.add(stage))
    own = dp.make_solver(GAME, ByHand, QUICK, 1).solve()
    assert "equilibrium" in stages
    for result in (deep, own, dp.load_result(own.save(tmp_path / "own"))):
        assert (result.status, result.failures) == ("converged", [])
        assert result.y0.item() == pytest.approx(-0.3, rel=0.005)
        assert result.principal_loss == pytest.approx(-0.3 + 0.3**2, abs=0.002)
        assert len(result.paths.t) == 13
    assert isinstance(deep.model, networks.DeepBSDE)
    y0, z = deep.model((deep.paths.x, deep.paths.y))
    np.testing.assert_allclose(y0[0], deep.paths.y[0], atol=1e-6)
    np.testing.assert_allclose(z, deep.paths.z[:-1], atol=1e-6)
    best = dp.optimize(
        GAME,
        solver=ByHand,
        settings=QUICK,
        optimizer=dp.OptimizerSettings(samples=6),
        checkpoint=tmp_path / "search.npz",
    )
    assert best.weights[0] == pytest.approx(0.5, rel=0.02)
    assert isinstance(best.search.surrogate, networks.Surrogate)


def test_a_users_market():
    paper = dp.example_market("single-knot")
    market = dp.Market(
        principal=paper.principal,
        periods=[dp.Period(length=1, steps=4, knots=[0.9], weights=[0.205])],
        populations=[dp.Population(**p.model_dump()) for p in paper.populations],
    )
    assert market.game().time_steps == (4,)
    assert dp.Period(length=1, knots=[0.9]).steps == 52
    assert dp.solve(market, solver="grid").prices[0] == pytest.approx(0.12591, abs=5e-5)
    found = dp.compare(market, solvers=["grid"], searches=[], seeds=[0], exact=0.12591)
    assert found.solvers[0]["error"] < 1e-3


def test_the_layers_the_catalogue_and_the_presets():
    law = networks.EmpiricalLaw([1.0])(tf.constant([[[-1.0, -3.0]]]))
    assert float(networks.ClearingPrice([2.0], component=0)(law)) == 2
    assert set(catalogue.benchmarks()) >= {"A", "B", "C5", "C10", "D", "E", "F"}
    config = han.preset("HJBLQ", dim=2).changed(num_time_interval=3, num_iterations=10)
    assert config.equation().time_steps == (3,)
    assert [row[0] for row in han.run_baseline(config, tuned=False, seed=1).history] == [0, 10]
