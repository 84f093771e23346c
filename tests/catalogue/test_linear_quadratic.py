import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_ivp

import deepbsde_pa as dp
from deepbsde_pa.catalogue import LinearQuadratic, random_game
from deepbsde_pa.catalogue.mean_field import riccati
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty


@pytest.mark.parametrize("number", range(6))
def test_y0_is_that_of_the_closed_form(number):
    g = random_game(number)
    left, unit = g.horizon / g.time_unit, g.cost_unit / g.x_unit
    own = riccati(1, -2 * g.k, -g.q, g.c, left)
    mean = riccati(1 / (1 + g.b), -2 * g.k, -g.q * (1 - g.p), g.c, left)
    assert g.exact_y0() == pytest.approx(unit * mean, rel=1e-6)
    assert g.exact_y0_rms() == pytest.approx(unit * np.hypot(own * g.eta, mean), rel=1e-6)


@pytest.mark.slow
def test_the_exact_policy_costs_what_is_stated_in_the_games_own_units():
    """The game's methods move two agents, who have the crowd's mean and variance."""
    game = LinearQuadratic(k=0.3, sigma=0.8, eta=0.5, x_unit=40, cost_unit=700, time_unit=12)
    f, none = Coefficients(game, game.time_grid(), "float64"), Penalty.of(None, "float64")
    sides = np.array([[[-1.0, 1.0]]])

    def state(t, values):
        x = values[:2].reshape(sides.shape)
        return f.state(*(tf.constant(v, tf.float64) for v in (t, x, *game.exact(t, x))), 0, none)

    def change(t, values):
        s = state(t, values)
        spreading = sides * f.diffusion(s, tf.ones_like(s.x)) ** 2 / (2 * np.std(s.x))
        return np.r_[np.ravel(f.drift(s) + spreading), np.mean(f.running_cost(s))]

    start = np.r_[np.ravel(f.initial_state(tf.constant(sides))), 0]
    end = solve_ivp(change, (0, game.horizon), start, rtol=1e-5, first_step=2).y[:, -1]
    cost = end[2] + np.mean(f.terminal_cost(state(game.horizon, end)))
    assert cost == pytest.approx(game.exact_cost(), rel=1e-4)


@pytest.mark.slow
def test_a_random_game_is_solved():
    """In this one, the spread of X_T is so noisy on a few batches that it seems never to settle."""
    game = random_game(6007)
    result = dp.solve(game)
    assert result.converged, result.training.message
    assert result.y0.item() == pytest.approx(game.exact_y0(), rel=0.01)
    assert result.populations[0].running_cost == pytest.approx(game.exact_cost(), rel=0.01)
