"""Searches over a stand-in for the agents' solver, whose loss is a formula."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import one_period, true_loss

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Bonus
from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.principal import Score
from deepbsde_pa.principal.direct import DerivativeFreeSearch, LatticeSearch


@cache
def template():
    market = one_period(knots=[0.9], weights=[0.2])
    return dp.solve(market, solver="grid", settings={"evaluation_paths": 8})


def formula(loss, truth=None, calls=None):
    """A solver whose `loss(a, b, rng)` gives a number, or one for each reservation constraint.

    A full solve gives the `truth`, if that differs. `calls` gets an entry for every solve.
    """

    class Formula(dp.Solver):
        name = "formula"

        def fit(self, contracts, progress=None):
            self.contracts = contracts
            if calls is not None:
                calls.append(contracts.instruments)
            return dp.Convergence("converged", "")

        def sample(self, rng, sampling):
            return replace(template().paths, x=template().paths.x[:, :, :1])

        def simulate(self, noise):
            raise NotImplementedError

        def principal_score(self, rng, sampling, loss=loss):
            values = self.contracts.instruments
            own = np.random.default_rng([rng.integers(2**32), abs(hash((*values.values(),)))])
            each = np.atleast_1d(loss(**values, rng=own))
            return Score(float(each.max()), 0, slacks=tuple(each.max() - each))

        def report(self, training):
            score = self.principal_score(np.random.default_rng(self.seed), "", truth or loss)
            return replace(template(), contracts=self.contracts, score=score, training=training)

        def solve(self, contracts=None, progress=None):
            return self.report(self.fit(contracts))

    return Formula


def game(pieces=1):
    free = dp.Instrument(value=0.2, low=-2, high=2)
    principal = dp.Principal(trade_off=1, constraint=[[1]] * pieces)
    return Bonus(instruments={"a": free, "b": free}, principal=principal)


def search(loss, seed=0, pieces=1, truth=None, calls=None, optimizer=(), **arguments):
    quick = {"surrogate_steps": 5, "surrogate_hidden": []} | dict(optimizer)
    solver = formula(loss, truth, calls)
    return dp.optimize(game(pieces), solver=solver, optimizer=quick, seed=seed, **arguments)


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
    result = search(two_populations, seed, pieces=2)
    short = two_populations(**result.instruments, rng=np.random, noise=0).max() - least
    assert result.converged
    assert short < result.errors["regret"]


def test_a_search_that_settles_too_early_has_not_converged():
    result = search(valley, optimizer={"method": "algorithm1", "radius": 0.01, "tolerance": 10})
    assert "settled" in result.search.convergence.message
    assert not result.converged
    assert result.errors["regret"] > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_never_a_minimum(seed):
    result = search(lambda a, b, rng: rng.standard_normal(), seed)
    assert not result.converged
    assert result.errors["gain"] == 0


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


def test_doing_nothing_can_be_best_and_then_no_gain_is_claimed():
    result = search(lambda a, b, rng: a**2 + b**2 + 1e-7 * rng.standard_normal())
    assert result.converged
    assert result.instruments == pytest.approx({"a": 0, "b": 0}, abs=0.003)
    assert result.errors["gain"] < 1e-5


def test_a_level_added_to_the_loss_changes_nothing():
    plain, raised = (
        search(lambda a, b, rng, level=level: level + valley(a, b, rng, 0)) for level in (0, 1e4)
    )
    assert raised.converged
    assert raised.instruments == pytest.approx(plain.instruments, abs=1e-3)
    for name in ("gain", "regret"):
        assert raised.errors[name] == pytest.approx(plain.errors[name], rel=0.01)


def test_a_search_that_short_trainings_mislead_returns_its_start_and_claims_no_gain():
    result = search(valley, truth=lambda a, b, rng: 1 + (a - 0.1) ** 2 + (b - 0.1) ** 2)
    assert result.instruments == {"a": 0.2, "b": 0.2}
    assert "beat its start" in result.failures[0]
    assert result.errors["gain"] == 0
    assert result.search.convergence.history["instrument_a"][-1] == 0.2


def test_so_does_an_unfinished_one_whose_short_trainings_err_at_the_start_alone():
    def truth(a, b, rng):
        return valley(a, b, rng) - ((a, b) == (0.2, 0.2))

    assert search(valley, truth=truth, optimizer={"rounds": 1}).instruments == {"a": 0.2, "b": 0.2}


@pytest.mark.parametrize("method", ["trust_region", "algorithm1"])
def test_every_inner_solve_is_counted(method):
    result = search(valley, calls=(calls := []), optimizer={"method": method, "rounds": 3})
    assert result.search.inner_solves == len(calls) - 1  # That one is the result's.


@pytest.mark.parametrize("kind", [DerivativeFreeSearch, LatticeSearch])
def test_so_are_those_of_the_searches_that_it_is_compared_with(kind):
    result = kind(dp.make_solver(game(), formula(valley, calls=(calls := []))), None, 17).run()
    assert result.search.inner_solves == len(calls) - 1 <= 17


@pytest.mark.parametrize("solves", [1, 5, 30])
def test_no_inner_solve_begins_after_the_time_limit(solves):
    class Calls(list):
        def append(self, call):
            super().append(call)
            running_clock().started -= 1e6 * (len(self) == solves)

    result = search(valley, calls=(calls := Calls()), settings={"time_limit": 1e5})
    assert len(calls) == solves + 1
    assert "time_limit = 100000 s stopped the search" in result.failures[-1]
    assert "gain" not in result.errors


@pytest.mark.parametrize("method", ["trust_region", "algorithm1"])
def test_a_resumed_search_ends_as_an_unbroken_one(method, tmp_path):
    def interrupt(stage, done, *_):
        if (stage, done) == ("search", 3):
            raise KeyboardInterrupt

    arguments = {"optimizer": {"method": method, "rounds": 5, "surrogate_hidden": [3]}}
    unbroken, file = search(valley, **arguments), tmp_path / "checkpoint.npz"
    with pytest.raises(KeyboardInterrupt):
        search(valley, checkpoint=file, progress=interrupt, **arguments)
    resumed = search(valley, checkpoint=file, **arguments)
    assert resumed.summary() == unbroken.summary()
    assert resumed.search.convergence.history == unbroken.search.convergence.history
    assert resumed.search.samples == unbroken.search.samples


def test_the_grid_solvers_search_has_a_regret_too(tmp_path):
    market = one_period(knots=[0.9], weights=[0.5])
    result = dp.optimize(market, solver="grid")
    ((low, high),) = result.errors["weights"]
    assert 0.17 < low < 0.1906 < high < 0.21
    assert result.errors["gain"] == pytest.approx(
        true_loss(market, [0]) - result.principal_loss, rel=0.01
    )
    assert "its range" in repr(dp.load_result(result.save(tmp_path)))
