"""Slips in a hand-derived game, the paper's misprints among them."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa import catalogue
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.verification.optimality import contradictions


class NoRental(RECGame):
    def drift(self, s):
        inventory, capacity = super().drift(s)
        return [inventory - self.controls(s)["rental"], capacity]


class WrongTrade(RECGame):
    def rates(self, c, y, price):
        return super().rates(c, y, price) | {"trading": -(y[0] - price) / self.gamma}


class WrongSign(RECGame):
    def driver(self, s):
        return [0.0, s.y[0]]


class SlightlyOff(catalogue.SystemicRisk):
    def driver(self, s):
        return 1.03 * super().driver(s)


class HalfTheSlope(catalogue.PriceImpact):
    def terminal(self, s):
        return super().terminal(s) / 2


class ForgetsTheBank(RECGame):
    def adjoint_before_deadline(self, s, y_after):
        return [s.contract.slope(s.x[0]), y_after[1]]


class WithoutCosts(SlightlyOff):
    def running_cost(self, s):
        return 0.0


def faults(game):
    """The conditions hold at any state, so no training is needed."""
    grid, rng = game.time_grid(4), np.random.default_rng(0)
    x, y = rng.normal(0.5, 1, (2, len(grid.times()), game.state_dim, len(game.shares), 64))
    z = np.repeat(y[:, :, None], game.noise_dim, axis=2)
    paths = dp.Paths(grid, x, -y, z, x[:1], x[0, 0], {}, None)
    solution = SimpleNamespace(problem=game, settings=QUICK, contracts=game.contracts)
    return " ".join(contradictions(solution, paths))


@pytest.mark.parametrize(
    ("game", "fault"),
    [
        (NoRental(dp.example_market()), "the controls"),
        (WrongTrade(dp.example_market()), "the controls"),
        (WrongSign(dp.example_market()), "its driver"),
        (SlightlyOff(), "its driver"),
        (HalfTheSlope(), "its terminal"),
        (ForgetsTheBank(dp.example_market("two-periods")), "adjoint_before_deadline"),
    ],
)
def test_a_slip_is_named(game, fault):
    assert fault in faults(game)


@pytest.mark.parametrize(
    "game",
    [
        dp.example_market("three-periods-mwh").game(),
        catalogue.PriceImpact(),
        catalogue.SystemicRisk(),
        catalogue.QuadraticMarket(),
        catalogue.TeamEffort(weight=1.0),
        catalogue.Threshold(),
        catalogue.Tracking(),
        WithoutCosts(),
    ],
)
def test_a_right_game_or_one_without_costs_passes(game):
    assert not faults(game)


@pytest.mark.slow
@pytest.mark.parametrize("misprint", [NoRental, WrongTrade, WrongSign])
def test_a_misprint_is_exploitable_and_not_converged(misprint, market, record_property):
    result = dp.solve(misprint(market), settings=QUICK.replace(best_response_steps=300))
    record_property("share", result.diagnostics["exploitability_share"])
    assert not result.converged
    assert "Hamiltonian" in result.training.message
    assert result.diagnostics["exploitability_share"] > 0.02
