"""A slip in a model is an error that names it, or gives what was meant."""

import numpy as np
import pytest
import tensorflow as tf
from games import game_of, state_of
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Crowd, Linear, QuadraticMarket
from deepbsde_pa.core.principal import Outcome
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.verification.estimate import score_of

PLAIN = type(game_of(lambda s, a: a[0] ** 2 / 2))


def with_members(base=PLAIN, **members):
    return type("Mine", (base,), members)()


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("terminal_costs", "terminal_cost"),
        ("payments", "payment"),
        ("terminalCost", "terminal_cost"),
        ("final_cost", "terminal_cost"),
        ("final_payment", "payment"),
        ("runing_payment", "running_payment"),
        ("principle_terminal_cost", "principal_terminal_cost"),
    ],
)
def test_a_misspelt_method_names_the_one_that_was_meant(name, meant):
    with pytest.raises(dp.InputError, match=rf"Mine\.{name} is never called; .*\b{meant}\b"):
        with_members(**{name: lambda self, s: s.x[0]})


def test_a_method_of_the_other_kind_of_game_is_refused():
    with pytest.raises(dp.InputError, match="mean principal_running_cost"):
        with_members(QuadraticMarket, principal_cost=lambda self, s, a: 1.0)


def test_helpers_may_have_any_name():
    game = with_members(
        terminal_costs=lambda self, s: [s.x[0], s.x[0] ** 2],
        terminal_cost=lambda self, s: sum(self.terminal_costs(s)),
        _payments=lambda self, s: 1.0,
        distance=lambda self, s: s.x[0],
        exact_cost=lambda self: 1.0,
        expected_payment=lambda self, result: 1.0,
        discount_rate=0.1,
        cost=lambda self, s, a: tf.exp(-self.discount_rate * s.t) * a[0] ** 2,
    )
    f, s = state_of(game, np.random.default_rng(0))
    np.testing.assert_allclose(f.target(s, s.y), 1 + 2 * s.x)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"running_payment": lambda self, s, a: a[0]}, r"must be running_payment\(self, s\). The"),
        ({"payment": lambda self: 1.0}, r"must be payment\(self, s\)"),
        ({"payment": 3.0}, "must be a method"),
        ({"principal_cost": lambda self, s: 1.0}, r"must be principal_cost\(self, s, a\)"),
        ({"cost": lambda self, a, s: a[0] ** 2}, r"cost\(self, s, a\), in that order"),
        ({"terminal": lambda self, s: s.x[0]}, "is derived in a ControlGame; write terminal_cost"),
        ({"drift": lambda self, s: s.x}, "write dynamics"),
        ({"discount": 0.5}, "pass discount_rate= to the constructor"),
        ({"horizon": 2.0}, "pass horizon= to the constructor"),
        ({"risk_aversion": 2.0}, "pass risk_aversion= to the constructor"),
        ({"bounds": [(0, 1)]}, "pass bounds= to the constructor"),
    ],
)
def test_a_member_that_would_be_ignored_is_refused(members, message):
    with pytest.raises(dp.InputError, match=message):
        with_members(**members)


def towards_half_the_mean(mean):
    return game_of(lambda s, a: a[0] ** 2 / 2, final=lambda s: (s.x[0] - mean(s) / 2) ** 2 / 2)


def test_an_agent_cannot_move_an_expectation_of_its_own_state():
    game = towards_half_the_mean(lambda s: s.law_x.expect(s.x[0]))
    result = dp.solve(game, settings=QUICK.replace(time_steps=4, best_response_steps=20))
    assert result.converged
    assert result.y0.item() == pytest.approx(1 / 3, rel=0.005)  # Y₀ = (1 − Y₀)/2


@pytest.mark.parametrize("planner", [False, True])
def test_an_expectation_is_the_same_of_a_state_as_of_the_particles(planner):
    def cost(s, a, x, controls):
        crowding = s.law_x.expect(x**2)[0] * s.x[0] + s.law_a.expect(controls[0]) * a[0] / 4
        return a[0] ** 2 / 2 + crowding

    found = []
    for fields in (lambda s, a: (s.x, a), lambda s, a: (s.law_x.particles, s.law_a.particles)):
        game = game_of(lambda s, a, own=fields: cost(s, a, *own(s, a)), shares=[0.3, 0.7])
        f, s = state_of(game.planner() if planner else game, np.random.default_rng(0))
        few = (v[..., :5] + 1 for v in (s.x, s.y, s.z))
        apart = f.state(s.t, *few, 0, s.contract, (s.x, s.y))
        found.append([g(one) for g in (f.drift, f.driver, f.running_cost) for one in (s, apart)])
    for ours, wanted in zip(*found, strict=True):
        np.testing.assert_allclose(ours, wanted, atol=1e-9)


@pytest.mark.parametrize(
    "mean",
    [
        lambda s: tf.reduce_mean(s.x),
        lambda s: tf.stop_gradient(tf.reduce_mean(s.x[0], axis=-1, keepdims=True)),
        lambda s: tf.math.reduce_std(s.x),
        lambda s: s.law_x.expect(tf.abs(s.x[0][..., None, None] - s.x[0]))[..., 0, 0],
    ],
)
def test_any_other_average_over_the_paths_is_refused(mean):
    with pytest.raises(dp.InputError, match=r"Mine\.terminal_cost reads other agents' paths"):
        dp.solve(towards_half_the_mean(mean), settings=QUICK)


def test_so_is_one_behind_a_control_or_an_instrument_of_zero_or_in_an_equation():
    def cost(self, s, a):
        return a[0] ** 2 + s.instruments["tax"] * a[0] * tf.reduce_mean(a)

    hidden = with_members(Crowd, cost=cost)
    equation = with_members(Linear, driver=lambda self, s: tf.reduce_mean(s.y))
    for problem, name in (hidden, "cost"), (equation, "driver"):
        with pytest.raises(dp.InputError, match=f"{name} reads other agents' paths"):
            Structure.of(problem, "float32")


def test_a_principal_with_costs_of_its_own_counts_a_contracts_money():
    kind = type("Mine", (PLAIN,), {"principal_terminal_cost": lambda self, s: -s.x[0]})
    terms = {"contract": dp.Contract(knots=[1.0], weights=[0.5])}
    game = kind(principal=dp.Principal(trade_off=3.0, reservation_cost=1.0), **terms)
    agent, penalty, own = (np.array([[value]]) for value in (0.25, 0.5, -2.0))
    score = score_of(Outcome(agent, penalty, 0 * agent, own), game)
    assert (score.phi0, score.loss) == (1 - 0.25 - 0.5, -2 - 3 * (0.25 + 0.5))
    with pytest.raises(dp.InputError, match=r"principal\.utility"):
        kind(principal=dp.Principal(trade_off=3.0, utility=np.tanh), **terms)
