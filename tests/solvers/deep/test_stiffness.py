"""Fast feedback, long horizons, no noise, and rounds that diverge."""

import numpy as np
import pytest
from helpers import QUICK
from scipy.linalg import expm

import deepbsde_pa as dp
from deepbsde_pa.catalogue import LinearQuadratic
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.stiffness import period_stiffness, step_factor, stiff_grid, stiff_part

FREE = QUICK.replace(time_steps=None, paths=64, anneal_steps=400)


def assert_exact(result, within):
    game = result.problem
    assert result.converged, result.training.message
    assert result.y0.item() == pytest.approx(game.exact_y0(), rel=within)
    assert result.populations[0].running_cost == pytest.approx(game.exact_cost(), rel=within)


def test_a_stiff_period_gets_short_steps_at_both_ends_and_others_stay_as_they_are():
    steps = round(25 * step_factor(100))
    even = TimeGrid((1.0, 3.0), (10, steps))
    grid, rate = stiff_grid(even, (0, 100)), 100 / 2
    np.testing.assert_array_equal(grid.period_times(0), even.graded().period_times(0))
    lengths = rate * grid.widths(1)
    assert lengths.sum() == pytest.approx(100)
    assert 0 < lengths[-1] < lengths[0] < 0.15 < 0.7 < lengths.max() < 1.5
    assert step_factor(0) == pytest.approx(1)


def test_the_pull_of_a_target_alone_is_no_stiffness():
    grid = TimeGrid((2.0,), (50,)).graded()
    left = (2 - grid.times()[:-1])[:, None, None, None]
    assert period_stiffness(grid, stiff_part(grid, 3 / left)) == (0,)
    assert period_stiffness(grid, stiff_part(grid, 40 + 0 * left)) == pytest.approx((80,))


class Reverting(dp.FBSDE):
    """Two components that return to zero, at the rates 30 and 3, while Y stays at 1."""

    def initial_state(self, normal):
        return 0.1 * normal

    def drift(self, s):
        return [-30 * s.x[0] + s.x[1], -3 * s.x[1]]

    def diffusion(self, s, dw):
        return [dw[0], 0.0]

    def driver(self, s):
        return 0.0

    def terminal(self, s):
        return 1.0


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_steps_far_longer_than_the_time_to_revert_keep_the_right_variance():
    problem = Reverting(horizon=4, state_dim=2, adjoint_dim=1, time_steps=40)
    solver = dp.make_solver(problem, settings=QUICK.replace(time_steps=None, anneal_steps=100))
    paths = solver.solve().paths
    np.testing.assert_allclose(solver.trainer.model.stiffness[0, :, 0, 0], [30, 3], rtol=0.01)
    assert 30 * paths.grid.widths(0)[5:15].min() > 3  # An explicit step would blow up.
    assert paths.x[5:15, 0].var() == pytest.approx(1 / 60, rel=0.1)


@pytest.mark.slow
def test_a_long_game_without_noise_that_would_run_away():
    game = LinearQuadratic(horizon=30, k=0.4, q=1, c=20, sigma=0, eta=0, x_unit=50, time_unit=7)
    result = dp.solve(game, settings=FREE)
    assert_exact(result, 0.01)
    assert result.paths.grid.steps[0] > 100
    assert np.ptp(result.paths.x, axis=-1).max() == 0  # Only training paths are spread.


def test_a_round_that_diverges_is_taken_again_more_gently():
    solver = dp.make_solver(LinearQuadratic(), settings=QUICK.replace(time_steps=20))

    def spoil(stage, done, total, note):
        if done == 100 and solver.trainer.caution == 1:
            solver.model.curves.assign(np.nan * solver.model.curves)

    assert_exact(solver.solve(progress=spoil), 0.02)
    assert solver.trainer.caution == 0.3


class Cancelling(Reverting):
    def drift(self, s):
        return (s.x + 1e7) - 1e7


def test_terms_that_cancel_in_float32_are_refused():
    with pytest.raises(dp.InputError, match=r"Cancelling\.drift loses its digits.*float64"):
        dp.solve(Cancelling(state_dim=2, adjoint_dim=1), settings=QUICK)


class DoubleWell(dp.ControlGame):
    """Agents start in the well at -1, and would like to end in the one at 1."""

    def initial_state(self, normal):
        return -1 + 0 * normal

    def dynamics(self, s, a):
        return 4 * s.x * (1 - s.x**2) + a

    def diffusion(self, s, dw):
        return dw

    def cost(self, s, a):
        return a[0] ** 2 / 2

    def terminal_cost(self, s):
        return (s.x[0] - 1) ** 2


@pytest.mark.slow
def test_a_target_that_fades_long_before_the_start_still_sets_the_scale_of_y():
    x, dx = np.linspace(-2.5, 2.5, 501, retstep=True)
    up, down = (1 / dx**2 + [[1], [-1]] * (4 * x * (1 - x**2)) / dx) / 2
    rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    # By Cole and Hopf, exp(-V) is the mean of exp(-final cost) for an idle agent.
    value = -np.log(expm(rates - np.diag(rates.sum(axis=1))) @ np.exp(-((x - 1) ** 2)))
    result = dp.solve(DoubleWell())
    assert result.converged, result.training.message
    assert result.agent_cost == pytest.approx(np.interp(-1, x, value), rel=0.01)
    assert result.y0.item() == pytest.approx(np.interp(-1, x, np.gradient(value, dx)), rel=0.01)
