"""A failed check changes the status, whatever the solver says of itself."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa.catalogue import LinearQuadratic, model_cases
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.verification.diagnostics import diagnose

SETTINGS = QUICK.replace(time_steps=10, evaluation_paths=64, evaluation_batches=2, paths=64)


class Confident(dp.Solver):
    """Plays the exact policy of a linear-quadratic game, times `slip`, and claims to be right."""

    name, slip = "confident", 1.0

    def fit(self, contracts, progress=None):
        t = self.grid.times()
        self.ends = np.array([self.problem.exact(one, np.array([0.0, 1.0]))[0] for one in t])
        return Convergence("converged", "sure")

    def simulate(self, noise):
        """For b = 0, by exponential steps, which are stable however long."""
        game, (level, slope) = self.problem, self.slip * np.diff(self.ends, prepend=0).T
        x = [1 + game.eta * noise.initial.astype(float)]
        for n, (dt, dw) in enumerate(zip(self.grid.widths(0), noise.increments, strict=True)):
            rate, push = game.k - slope[n : n + 2].mean(), -level[n : n + 2].mean()
            moved = (push * dt + game.sigma * dw) * np.expm1(rate * dt) / (rate * dt)
            x.append(x[-1] * np.exp(rate * dt) + moved)
        x = np.array(x)
        y = level[:, None, None, None] + slope[:, None, None, None] * x
        running = y**2 / 2 + game.q * (x - game.p * x.mean(axis=-1, keepdims=True)) ** 2 / 2
        cost = np.tensordot(self.grid.trapezoid(), running, 1)[0] + game.c * x[-1, 0] ** 2 / 2
        z = 0 * y[:, :, None]
        return dp.Paths(self.grid, x, y, z, 0 * y[:1], cost, {"control": -y[:, 0]}, None)


class Timid(Confident):
    slip = 0.6


def with_bars(result, bar):
    bars = {"y0": bar, "agent_cost": bar, "prices": [bar], "fixed_steps": None}
    return replace(result, errors=bars)


def judged(kind, game, bar):
    solver = kind(game, SETTINGS)
    return diagnose(solver, with_bars(solver.report(solver.fit(game.contracts)), bar), print)


def test_a_run_far_from_the_known_solution_is_not_converged():
    game = LinearQuadratic(b=0)
    wrong = judged(Timid, game, bar=0.01)
    assert not wrong.converged
    assert "from the known solution" in wrong.training.message
    assert wrong.diagnostics["failed_checks"] == ["reference"]
    assert judged(Confident, game, bar=0.01).converged
    assert judged(Timid, game, bar=0.3).converged  # Its bar admits the error.


def test_a_method_that_only_has_the_name_of_a_solution_is_ignored():
    class Other(LinearQuadratic):
        def exact_y0(self, needed):
            return needed

    assert judged(Confident, Other(b=0), bar=0.01).converged


@pytest.mark.parametrize(("factor", "status"), [(1.004, "converged"), (1.007, "not_converged")])
def test_a_price_far_from_the_grids_is_not_converged(factor, status, market, monkeypatch):
    solver = dp.make_solver(market, "grid", market.solver.replace(evaluation_paths=64))
    result = solver.report(solver.fit(solver.contracts))
    result = replace(result, means=replace(result.means, price=factor * result.means.price))
    monkeypatch.setattr(type(solver), "exact", False)
    monkeypatch.setattr(type(solver.problem.hooks()), "exact_gains", lambda *_: np.zeros((2, 2)))
    result = diagnose(solver, with_bars(result, 2e-4), print)
    assert result.status == status
    assert ("the grid solver" in result.training.message) == (status == "not_converged")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "k", "steps"), [(Timid, 0, 100), (Confident, 0, 50), (Confident, 0.5, 100)]
)
def test_only_a_wrong_policy_is_exploitable_even_on_long_steps(kind, k, steps, record_property):
    game = LinearQuadratic(horizon=50, k=k, b=0, sigma=0.1, eta=2)
    settings = SETTINGS.replace(time_steps=steps, best_response_steps=300)
    result = dp.solve(game, solver=kind, settings=settings)
    record_property("share", result.diagnostics.get("exploitability_share"))
    assert result.converged == (kind is Confident)
    assert ("no equilibrium" in result.training.message) == (kind is Timid)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["producers", "smooth producers"])
def test_a_jump_is_the_cause(name):
    result = dp.solve(model_cases()[name].game, settings=QUICK)
    assert ("Producers.cost jumps" in result.training.message) == (name == "producers")
