import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, UNREFINED
from volatility_cases import CASES, Prizes

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Prize, Targets


def ending(cost, **layout):
    return type("Mine", (Prize,), {"terminal_cost": lambda self, s: cost(s.x[0])})(**layout)


def test_the_prizes_formula_gives_the_known_values():
    found = Prize().exact_cost(), Prize().exact_y0(), Prize().exact_winners()
    assert found == pytest.approx((-0.1484, -0.3088, 0.5184), rel=4e-4)


@pytest.mark.parametrize(
    ("game", "is_rough"),
    [
        (Prize(), True),
        (Targets(), True),
        (ending(lambda x: x**2 + tf.floor(2 * x)), True),
        (ending(lambda x: tf.exp(-(x**2))), True),
        (ending(lambda x: -(x**2) / 4), False),
        (ending(lambda x: tf.abs(x - 0.3)), False),
        (ending(lambda x: tf.tanh(5 * x)), False),
        (ending(lambda x: (x + 2) ** -2), False),
        (Prize().planner(), True),
        (Targets().planner(), False),
    ],
)
def test_a_jump_or_a_ridge_calls_for_the_value_form_where_it_applies(game, is_rough):
    assert dp.make_solver(game).by_value == is_rough


def test_a_jump_that_agents_steer_for_without_a_noise_is_refused_before_training():
    with pytest.raises(dp.InputError, match=r"jumps in X, so the agents' own noise must move"):
        dp.make_solver(Prize(sigma=0.0, mark=0.1))


def test_a_final_jump_is_refused_where_agents_control_their_volatility():
    game = type("Mine", (Prize,), {"diffusion": lambda _, s, dw, a: (0.5 + a) * dw})
    with pytest.raises(dp.InputError, match="Beside that jump the Hamiltonian is not convex"):
        dp.make_solver(game(bounds=[(0, 1)]))


def test_a_cost_may_jump_in_a_component_that_nobody_steers():
    class Types(Prize):
        def dynamics(self, s, a):
            return [a[0], 0.0]

        def diffusion(self, s, dw):
            return [0.5 * dw[0], 0.0]

        def terminal_cost(self, s):
            return tf.where(s.x[1] > 0, s.x[0] ** 2, s.x[0] ** 2 + 1)

    assert not dp.make_solver(Types(state_dim=2)).by_value


def test_a_prize_that_a_principal_may_yet_choose_counts_too():
    def payment(self, s):
        return s.instruments["prize"] * tf.cast(s.x[0] > 0.5, s.x.dtype)

    instruments = {"prize": dp.Instrument(value=0.0, low=0.0, high=1.0)}
    game = type("Mine", (Prize,), {"payment": payment})(prize=0.0, instruments=instruments)
    assert dp.make_solver(game).by_value


def test_a_prize_is_solved_and_its_nets_can_be_asked():
    result = dp.solve(game := Prize(), settings=QUICK.replace(anneal_steps=400))
    assert result.converged, result.training.message
    assert result.y0.item() == pytest.approx(game.exact_y0(), rel=0.04)
    assert np.mean(result.simulate(8192).x[-1] >= 0.5) == pytest.approx(0.5184, abs=0.025)
    starts = np.quantile(result.paths.x[0], np.arange(0.05, 1, 0.1))
    assert result.value(0.0, starts).mean() == pytest.approx(game.exact_cost(), abs=0.015)
    assert result.policy(0.0, starts)["control"].mean() == pytest.approx(0.3088, rel=0.05)


class ByHand(dp.Game):
    sigma, initial_state, diffusion = 0.5, Prize.initial_state, Prize.diffusion

    def drift(self, s):
        return -s.y

    def driver(self, s):
        return 0.0

    def running_cost(self, s):
        return s.y**2 / 2

    def terminal_cost(self, s):
        return tf.exp(-2 * s.x**2)

    def terminal(self, s):
        return -4 * s.x * self.terminal_cost(s)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "solver"), [(Targets(), "shooting"), (Targets().planner(), "deep"), (ByHand(), "deep")]
)
def test_a_ridge_that_the_value_form_cannot_take_is_named(game, solver):
    result = dp.solve(game, solver=solver, settings=QUICK)
    assert not result.converged
    assert "ridge" in result.training.message


@pytest.mark.slow
@pytest.mark.parametrize("name", ["planned prize", "targets"])
def test_default_settings_give_the_closed_form(name, record_property):
    """`scripts/score.py run volatility` has the other cases."""
    result = dp.solve(game := CASES[name]())
    record_property("found", [result.agent_cost, game.exact_cost(), result.y0, game.exact_y0()])
    assert result.converged, result.training.message
    assert result.agent_cost == pytest.approx(game.exact_cost(), rel=0.01)
    assert result.y0.item() == pytest.approx(game.exact_y0(), abs=0.01 * result.y_rms.item())


@pytest.mark.slow
def test_two_prizes_cost_twice_one():
    result = dp.solve(game := Prizes(2), settings=UNREFINED)
    assert result.agent_cost == pytest.approx(game.exact_cost(), rel=0.02)


class Contest(Prize):
    """The principal pays the prize, and receives 2 X_T."""

    exact_cost = exact_y0 = property()

    def terminal_cost(self, s):
        return 0.0

    def payment(self, s):
        return s.instruments["prize"] * tf.cast(s.x[0] >= 0.5, s.x.dtype)

    def principal_terminal_cost(self, s):
        return -2 * s.x[0]


@pytest.mark.slow
def test_a_principal_finds_the_best_prize(record_property):
    def loss(prize):  # Y is a martingale, so the mean of X_T is −Y₀.
        winners, _, y0 = Prize(prize=prize)._means(0.0)
        return 2 * y0 + prize * winners

    sizes = np.linspace(0.05, 1.2, 231)
    result = dp.optimize(Contest(instruments={"prize": dp.Instrument(value=0.2, low=0, high=1.5)}))
    best = sizes[np.argmin([*map(loss, sizes)])]
    record_property("found", [result.instruments, best, result.principal_loss, loss(best)])
    assert result.converged, result.failures
    low, high = result.errors["instruments"]["prize"]
    assert 0.9 * best < low < best < high < 1.1 * best
    assert loss(result.instruments["prize"]) == pytest.approx(loss(best), rel=0.01)
    assert result.principal_loss == pytest.approx(loss(best), rel=0.03)
