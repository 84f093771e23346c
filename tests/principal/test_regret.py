"""Searches over a stand-in for the agents' solver, whose loss is a formula."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import one_period, true_loss

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Bonus
from deepbsde_pa.core.principal import Score
from deepbsde_pa.principal.local_loss import LocalLoss


def search(loss, seed=0, **optimizer):
    """`loss(a, b, rng)`"""
    template = dp.solve(one_period(knots=[0.9], weights=[0.2]), solver="grid")

    class Formula(dp.Solver):
        name = "formula"

        def fit(self, contracts, progress=None):
            self.contracts = contracts
            return dp.Convergence("converged", "")

        def simulate(self, noise):
            return replace(template.paths, x=template.paths.x[:, :, :1])

        def principal_loss(self, rng, sampling):
            return loss(**self.contracts.instruments, rng=own)

        def solve(self, contracts=None, progress=None):
            self.fit(contracts)
            return replace(
                template, contracts=contracts, score=Score(self.principal_loss(0, ""), 0)
            )

    own, free = np.random.default_rng(seed), dp.Instrument(value=0.2, low=-2, high=2)
    quick = {"surrogate_steps": 20, "descent_steps": 300} | optimizer
    return dp.optimize(
        Bonus(instruments={"a": free, "b": free}), solver=Formula, optimizer=quick, seed=seed
    )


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
        local = LocalLoss.from_samples(np.zeros(2), np.eye(2), rounds, rng)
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
