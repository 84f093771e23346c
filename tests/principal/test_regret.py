"""Searches over a stand-in for the agents' solver, whose loss is a formula."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import one_period, true_loss

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Bonus
from deepbsde_pa.core.principal import Score
from deepbsde_pa.principal.local_loss import LocalLoss


def search(loss, seed=0, pieces=1, **optimizer):
    """`loss(a, b, rng)` gives a number, or one for each of the reservation constraints."""
    template = dp.solve(one_period(knots=[0.9], weights=[0.2]), solver="grid")

    class Formula(dp.Solver):
        name = "formula"

        def fit(self, contracts, progress=None):
            self.contracts = contracts
            return dp.Convergence("converged", "")

        def simulate(self, noise):
            return replace(template.paths, x=template.paths.x[:, :, :1])

        def principal_score(self, rng, sampling):
            each = np.atleast_1d(loss(**self.contracts.instruments, rng=own))
            return Score(each.max(), 0, slacks=tuple(each.max() - each))

        def solve(self, contracts=None, progress=None):
            self.fit(contracts)
            return replace(template, contracts=contracts, score=self.principal_score(0, ""))

    own, free = np.random.default_rng(seed), dp.Instrument(value=0.2, low=-2, high=2)
    quick = {"surrogate_steps": 20, "descent_steps": 300} | optimizer
    principal = dp.Principal(trade_off=1, constraint=[[1]] * pieces)
    game = Bonus(instruments={"a": free, "b": free}, principal=principal)
    return dp.optimize(game, solver=Formula, optimizer=quick, seed=seed)


def valley(a, b, rng, noise=1e-5):
    return (a + b - 1) ** 2 + 0.1 * (a - 0.8) ** 2 + noise * rng.standard_normal()


def test_the_regret_and_the_ranges_hold_the_truth():
    result = search(valley)
    assert result.converged
    assert (
        valley(**result.instruments, rng=np.random.default_rng(), noise=0) < result.errors["regret"]
    )
    assert result.errors["gain"] == pytest.approx(1.064, rel=0.01)
    for name, best in {"a": 0.8, "b": 0.2}.items():
        low, high = result.errors["instruments"][name]
        assert best - 0.3 < low < best < high < best + 0.3


def two_populations(a, b, rng, noise=1e-4):
    """Each works as hard as its share is large, and one flat fee must keep them both."""
    own = 0.3 * (a * a - a) + 0.7 * (b * b - b)
    return own - np.array([a * a / 2, 0.2 + b * b / 2]) + noise * rng.standard_normal(2)


@pytest.mark.parametrize("seed", range(2))
def test_a_minimum_where_two_reservation_constraints_bind_is_found(seed):
    ridge = np.linspace(0, 1.8, 10_001)
    least = min(two_populations((b * b + 0.4) ** 0.5, b, np.random, 0).max() for b in ridge[::5])
    result = search(two_populations, seed, pieces=2, descent_steps=2000)
    short = two_populations(**result.instruments, rng=np.random, noise=0).max() - least
    assert result.converged
    assert short < result.errors["regret"]


def test_a_choice_on_a_kink_has_the_regret_of_a_move_along_it():
    points = np.array([1.0, 0.6**0.5]) + np.random.default_rng(0).uniform(-0.1, 0.1, (30, 2))
    rounds = [(points, np.array([two_populations(*p, np.random, 0) for p in points]))]
    start, rng, bounds = np.array([1.0, 0.6**0.5]), np.random.default_rng(0), ([0, 0], [2, 2])
    local = LocalLoss.from_samples(start, np.eye(2), rounds, rng, np.zeros(2), bounds)
    best, gain, _ = local.best(local.slope, local.curvature, *bounds)
    assert best == pytest.approx([1.141, 0.950], abs=0.02)
    assert gain == pytest.approx(two_populations(*start, rng, 0).max() + 0.63613, rel=0.1)


def test_a_search_that_settles_too_early_has_not_converged():
    result = search(
        valley,
        rounds=2,
        radius=0.01,
        least_radius=0.1,
        tolerance=10,
        patience=1,
        adaptive_radius=False,
    )
    assert "settled" in result.search.convergence.message
    assert not result.converged
    assert result.errors["regret"] > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_never_a_minimum(seed):
    assert not search(lambda a, b, rng: rng.standard_normal(), seed).converged


def test_a_local_minimum_is_left_if_twice_the_choices_are_better():
    def two_wells(a, b, rng):
        wells = (a - 0.5) ** 2 - 0.25, 4 * (a - 1.1) ** 2 - 0.5
        return (wells[0] if a < 0.9 else wells[1]) + b**2 + 1e-5 * rng.standard_normal()

    result = search(two_wells)
    assert result.instruments["a"] == pytest.approx(1.1, abs=0.02)


def test_a_constant_loss_has_no_minimum():
    assert "does not depend on the choices" in search(lambda a, b, rng: 1.0).failures[0]


def test_a_choice_that_does_not_matter_is_named_and_stays_at_its_start():
    result = search(lambda a, b, rng: (a - 1) ** 2 + 1e-5 * rng.standard_normal())
    assert result.converged
    assert result.instruments == pytest.approx({"a": 1, "b": 0.2}, abs=0.01)
    assert result.errors["instruments"]["b"] == [-2, 2]
    assert "the loss does not depend on b" in result.warnings[-1]


def test_the_slope_is_known_within_its_noise_though_each_round_has_its_own_error():
    rng, slope, inside = np.random.default_rng(0), np.array([0.3, -0.1]), []
    for _ in range(30):
        points = rng.uniform(-0.1, 0.1, (6, 10, 2))
        rounds = [(v, rng.normal() + v @ rng.normal(slope, 0.05) + np.sum(v**2, 1)) for v in points]
        rounds, bounds = [(v, losses[:, None]) for v, losses in rounds], (-np.ones(2), np.ones(2))
        local = LocalLoss.from_samples(np.zeros(2), np.eye(2), rounds, rng, np.zeros(1), bounds)
        inside += [*(np.abs(local.slope - slope) < 2.5 * local.noise.std(axis=0))]
        assert local.noise.std() < 0.05
    assert np.mean(inside) > 0.85


def test_the_grid_solvers_search_has_a_regret_too(tmp_path):
    market = one_period(knots=[0.9], weights=[0.5])
    result = dp.optimize(market, solver="grid")
    ((low, high),) = result.errors["weights"]
    assert 0.17 < low < 0.1906 < high < 0.21
    assert result.errors["gain"] == pytest.approx(
        true_loss(market, [0]) - result.principal_loss, rel=0.01
    )
    assert "its range" in repr(dp.load_result(result.save(tmp_path)))
