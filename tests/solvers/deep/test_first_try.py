"""Kinds of model that a newcomer brings: a high level, a saddle, a law's shape, a zero figure."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, UNREFINED, in_units

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Linear, WholeLaw
from deepbsde_pa.core.noise import NoiseSource
from deepbsde_pa.networks.mean_field import CrowdState
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.solvers.deep.fit import Fit
from deepbsde_pa.solvers.deep.rounds import Rounds
from deepbsde_pa.verification.error_bars import largest_share


class Buyer(dp.ControlGame):
    """Buys at a price of 100 what is worth 100 − X_T/2 a unit: a = −X/(2 − t), whatever the 100."""

    def initial_state(self, normal):
        return 1 + 0.2 * normal

    def dynamics(self, s, a):
        return a

    def diffusion(self, s, dw):
        return 0.3 * dw

    def cost(self, s, a):
        return 100 * a + a**2 / 2

    def terminal_cost(self, s):
        return s.x**2 / 2 - 100 * s.x


def test_a_high_level_of_y_costs_no_accuracy():
    paths = dp.solve(Buyer(), settings=QUICK).paths
    best = -paths.x[:-1, 0] / (2 - paths.t[:-1, None, None])
    assert np.sqrt(np.mean((paths.controls["control"][:-1] - best) ** 2)) < 0.01


@pytest.mark.parametrize("time", [365, 0.01])
def test_components_that_nothing_has_driven_yet_start_in_their_own_units(market, time):
    """Such are a firm's capacity and its worth, whose units depend on that of time."""
    plain, other = (dp.solve(in_units(market, 1, 1, t), settings=QUICK) for t in (1, time))
    assert other.prices == pytest.approx(plain.prices, rel=1e-4)
    assert other.principal_loss == pytest.approx(plain.principal_loss, rel=1e-4)


class Watcher(dp.ControlGame):
    """A common noise stretches the first population. The second follows what it `reads` of it."""

    first, second = np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]])

    def __init__(self, reads):
        super().__init__(shares=[0.5, 0.5], common_noise_dim=1)
        self.reads = reads

    def initial_state(self, normal):
        return self.first * normal[0]

    def dynamics(self, s, a):
        return a

    def diffusion(self, s, dw):
        return 0.2 * self.second * dw[0]

    def common_diffusion(self, s, dw):
        return 0.25 * self.first * s.x[0] * dw[0]

    def cost(self, s, a):
        return a[0] ** 2 / 2

    def terminal_cost(self, s):
        return self.second * (s.x[0] - self.reads(s.law_x)[0, :1]) ** 2 / 2


@pytest.mark.parametrize(
    ("reads", "is_shape"),
    [
        (lambda law: law.population_means, False),
        (lambda law: law.mean, False),
        (lambda law: law.population_variances, True),
        (lambda law: law.population_quantiles(0.8), True),
        (lambda law: law.expect(tf.abs(law.particles)), True),
        (lambda law: tf.reduce_mean(law.particles**4, -1, keepdims=True), True),
    ],
)
def test_the_nets_see_the_shape_of_the_law_if_the_model_reads_it(reads, is_shape):
    assert Structure.of(Watcher(reads), "float32").reads_shape == is_shape


@pytest.mark.parametrize(("dim", "populations"), [(1, 2), (3, 2), (2, 9)])
def test_each_population_sees_the_shape_of_the_others(dim, populations):
    x = np.random.default_rng(0).standard_normal((dim, populations, 16)).astype("float32")
    wider = x.copy()
    wider[:, 0, :8] = 2 * x[:, 0, :8] - x[:, 0, :8].mean(-1, keepdims=True)
    for shape in (False, True):
        layer = CrowdState(2, shape)
        change = np.abs(layer(wider) - layer(x))
        assert len(change) == dim * layer.width(dim, populations)
        assert (change[:, 1, :8].max() > 0.01) == shape
        assert change[..., 8:].max() < 1e-6


@pytest.mark.slow
def test_following_a_quantile_that_a_common_noise_moves():
    # The quantile q is a martingale, so X − q is steered as X alone would be, with both noises.
    game = Watcher(lambda law: law.population_quantiles(0.8))
    result = dp.solve(game, settings={"accuracy": 0.015, "best_response_steps": 0})
    start, t = 0.8416, (np.arange(1000) + 0.5) / 1000
    variance = 0.2**2 + (0.25 * start) ** 2 * np.exp(0.25**2 * t)
    exact = start**2 / 4 + np.mean(variance / (2 - t)) / 2
    assert result.converged
    assert result.populations[1].cost == pytest.approx(exact, rel=0.015)


class Oscillators(dp.ControlGame):
    """Kuramoto's, from a uniform start. They can fall into step if the pull exceeds 3/4."""

    def initial_state(self, normal):
        return np.pi * tf.math.erf(normal / 2**0.5)

    def dynamics(self, s, a):
        return a

    def diffusion(self, s, dw):
        return dw

    def cost(self, s, a):
        cos, sin = tf.cos(s.x[0]), tf.sin(s.x[0])
        return a[0] ** 2 / 2 - 3 * (cos * s.law_x.expect(cos) + sin * s.law_x.expect(sin))


@pytest.mark.slow
def test_a_game_on_a_symmetric_start_names_its_second_solution():
    result = dp.solve(Oscillators(horizon=5.0, discount_rate=1.0), settings=UNREFINED)
    assert "several_solutions" in result.causes


@pytest.mark.slow
def test_a_planner_leaves_the_saddle():
    game = Oscillators(horizon=3.0, discount_rate=1.0).planner()
    result = dp.solve(game, settings=UNREFINED)
    assert result.agent_cost < -0.05  # On the saddle it is 0.
    assert abs(np.exp(1j * result.paths.x[-1]).mean()) > 0.6


def test_the_budget_ends_a_refinement_that_the_count_would_not():
    def doublings(first_work, **settings):
        solver = dp.make_solver(Linear(), settings=settings)
        fit = Fit(rounds := Rounds(solver.trainers, (), print))
        fit.errors.length = first_work // rounds.step_work // 2
        rounds.work = fit._first_work = first_work
        return fit.doublings_left()

    # Half of the work was the last round: three doublings add 7 times the first, and four add 15.
    assert doublings(10**10) == 3
    assert doublings(10**10, refinements=8) == doublings(10**10, accuracy=0.0025) == 5
    assert doublings(10**6) == 6


@pytest.mark.parametrize(("problem", "growth"), [(Linear(), 2), (WholeLaw(2), 4)], ids=str)
def test_twice_the_paths_are_four_times_the_work_if_each_agent_meets_every_other(problem, growth):
    def work(paths):
        solver = dp.make_solver(problem, settings={"paths": paths, "time_steps": 2})
        return Rounds(solver.trainers, (), print).step_work

    assert work(4096) / work(2048) == pytest.approx(growth, rel=0.03)


def test_the_worst_figure_is_named_with_its_period_or_component():
    scales = {"prices": np.array([2.0, 1.0]), "y0": np.ones((3, 1))}
    errors = {"prices": np.array([0.1, 0.1]), "y0": np.zeros((3, 1))}
    assert largest_share(scales, errors) == (0.1, "the price in period 2")
    errors["y0"][2] = 0.5
    assert largest_share(scales, errors) == (0.5, "component 2 of Y0")


def test_the_scenarios_of_many_batches_are_spread_more_evenly_than_those_of_each():
    game = Watcher(lambda law: law.mean)
    source, even, apart = NoiseSource(game, game.time_grid(4), "float64", 8), [], []
    for seed in range(6):
        reported = (source.for_a_report(seed, number, 32, "sobol") for number in range(128))
        drawn = (source.draw(np.random.default_rng([seed, n]), 32, "sobol") for n in range(128))
        for errors, batches in (even, reported), (apart, drawn):
            errors.append(
                np.mean([np.cos(b.increments[:, 1].sum(0)) for b in batches]) - np.e**-0.5
            )
    assert np.linalg.norm(even) < np.linalg.norm(apart) / 2


class Growth(dp.ControlGame):
    """Ramsey's saver, in log capital. One long step from no capital at all would make it rich."""

    def initial_state(self, normal):
        return 0.3 * normal

    def dynamics(self, s, a):
        return 0.5 * tf.exp(0.15 * s.law_x.mean - 0.65 * s.x) - 0.1 - a

    def diffusion(self, s, dw):
        return 0.15 * dw

    def cost(self, s, a):
        return -tf.math.log(a) - s.x

    def terminal_cost(self, s):
        return -3 * s.x


@pytest.mark.slow
def test_an_overshoot_of_a_time_step_is_no_saving():
    result = dp.solve(Growth(horizon=10.0, discount_rate=0.05, bounds=[(0, None)]))
    assert result.converged, result.failures
    # By finite differences.
    assert [result.agent_cost, result.y0.item()] == pytest.approx([6.8087, -2.7747], rel=0.002)
