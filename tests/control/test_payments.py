import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK
from scipy.integrate import quad, solve_ivp
from scipy.stats import norm

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Bonus, RelativePerformance, Team, TwoTypes

CHECKED = QUICK.replace(best_response_steps=40)


class Homing(Bonus):
    """Pays a quadratic cost for ending away from zero, so that Y depends on X."""

    def initial_state(self, normal):
        return 1 + 0.3 * normal

    def payment(self, s):
        return -(s.x[0] ** 2) / 2

    def riccati(self, gamma, rate):
        """V = p x²/2 + q, in the money of its own time."""

        def backwards(t, v):
            caution = gamma * np.exp(-rate * t) * self.sigma.item() ** 2
            return [
                rate * v[0] + (1 - caution) * v[0] ** 2,
                rate * v[1] - self.sigma.item() ** 2 * v[0] / 2,
            ]

        return solve_ivp(backwards, (1, 0), [1, 0], dense_output=True, rtol=1e-9).sol


def test_risk_aversion_and_discounting_give_the_riccati_solution():
    game = Homing(volatility=0.6, risk_aversion=1.5, discount_rate=0.4)
    result, exact = dp.solve(game, settings=CHECKED), game.riccati(1.5, 0.4)
    assert result.converged
    assert result.y0.item() == pytest.approx(exact(0)[0], rel=0.02)
    assert result.agent_cost == pytest.approx(exact(0) @ [1.09 / 2, 1], rel=0.02)
    assert result.diagnostics["exploitability_share"] < 0.003
    x = np.array([0.4, 1.0])
    assert result.value(0.5, x) == pytest.approx(exact(0.5)[0] * x**2 / 2 + exact(0.5)[1], rel=0.03)


@pytest.mark.slow
def test_exploitability_sees_a_policy_that_ignores_risk(monkeypatch):
    from deepbsde_pa.networks import coefficients

    monkeypatch.setattr(coefficients, "full_driver", lambda f, s, driver: driver)
    result = dp.solve(Homing(volatility=0.6, risk_aversion=2.5), settings=CHECKED)
    assert result.diagnostics["exploitability_share"] > 0.01


@pytest.mark.slow
def test_a_common_noise_moves_the_value_through_the_crowd():
    game, b, c = RelativePerformance(0.6, volatility=0.3, risk_aversion=3), 0.8, -0.3
    result = dp.make_solver(game, settings=QUICK).solve(instruments={"share": b, "benchmark": c})
    premium = 3 * ((0.3 * b) ** 2 + (0.6 * (b + c)) ** 2) / 2
    assert result.populations[0].risk_premium == pytest.approx(premium, rel=0.01)
    assert result.principal_loss == pytest.approx(-b + b**2 / 2 + premium, abs=0.004)
    assert result.y0.shape == (1, 1)
    assert result.adjoint(0.5, [0.4]) == pytest.approx([-b], rel=0.01)
    cost_to_go = -(b * 0.4) - c * np.interp(
        0.5, result.paths.t, result.paths.first_scenario().x.mean(axis=(1, 2, 3))
    )
    cost_to_go += 0.5 * (b**2 / 2 - b * (b + c) + premium)
    assert result.value(0.5, [0.4]) == pytest.approx([cost_to_go], abs=0.02)


@pytest.mark.parametrize("constraint", ["average", "each"])
def test_the_flat_part_makes_the_reservation_cost_bind(constraint):
    principal = dp.Principal(trade_off=1.5, reservation_cost=0.1, constraint=constraint)
    game, b = TwoTypes(principal=principal), np.array([0.9, 0.6])
    result = dp.make_solver(game, settings=QUICK).solve(instruments={"share": b})
    costs = b**2 * (np.array([1, 3]) * np.array([0.4, 0.8]) ** 2 - 1) / 2
    phi0 = 0.1 - (costs.max() if constraint == "each" else costs @ game.shares)
    assert [p.cost for p in result.populations] == pytest.approx(costs, abs=0.002)
    assert result.phi0 == pytest.approx(phi0, abs=0.002)
    assert result.principal_loss == pytest.approx(
        (1.5 * b**2 - b) @ game.shares - 1.5 * phi0, abs=0.004
    )


@pytest.mark.slow
def test_a_schedule_is_joined_by_straight_lines_and_survives_a_folder(tmp_path):
    wage = dp.Instrument(value=[1.0, 0.0, 0.5], low=-1, high=3, times=[0.2, 0.6, 0.9])
    instruments = {"share": dp.Instrument(value=0.3, low=0, high=3), "wage": wage}
    game = Team(alpha=0.0, instruments=instruments, risk_aversion=0)
    result = dp.solve(game, settings=QUICK.replace(time_steps=30))
    effort = 0.3 + quad(np.interp, 0, 1, (wage.times, wage.value), points=wage.times)[0]
    assert result.y0.item() == pytest.approx(-effort, rel=0.01)
    again = dp.load_result(result.save(tmp_path), problem=game)
    assert again.instruments == {"share": 0.3, "wage": [1.0, 0.0, 0.5]}
    assert again.summary() == result.summary()
    assert "Schedule: wage" in [axes.get_title("left") for axes in again.plot().axes]
    with pytest.raises(dp.InputError, match="is not the run's"):
        dp.load_result(tmp_path, problem=Team(alpha=0.0, instruments=instruments))


@pytest.mark.slow
def test_a_risk_averse_agent_works_for_a_payment_that_jumps():
    class Digital(Bonus):
        def payment(self, s):
            return tf.cast(s.x[0] > 0.3, s.x.dtype)

    # By Cole and Hopf, exp(−2V) is the mean of exp(2 · payment) for an agent who does nothing.
    result, odds = dp.solve(Digital()), np.exp(2) - 1
    mean, slope = 1 + odds * norm.sf(0.3, scale=0.5), odds * norm.pdf(0.3, scale=0.5)
    assert result.converged, result.failures
    assert result.agent_cost == pytest.approx(-np.log(mean) / 2, rel=0.01)
    assert result.y0.item() == pytest.approx(-slope / mean / 2, rel=0.01)


@pytest.mark.slow
def test_a_game_may_use_the_new_names_for_something_else():
    class Own(Bonus):
        def __init__(self):
            self.risk_aversion, self.discount_rate = 5.0, 0.5
            super().__init__(risk_aversion=0.0)

        def payment(self, s):
            return 3 * s.x[0]

    result = dp.solve(Own(), settings=QUICK)
    assert [result.y0.item(), result.agent_cost] == pytest.approx([-3, -4.5], rel=0.005)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Bonus(risk_aversion=-1), "risk_aversion: must be"),
        (lambda: Bonus(risk_aversion=[1, 2]), "2 entries, for 1 population"),
        (lambda: Bonus().planner(), "a planner's problem cannot"),
        (lambda: dp.Instrument(value=[1, 2], low=0, high=3, times=[0]), "times has 1"),
        (lambda: dp.Instrument(value=[1, 2], low=0, high=3, times=[1, 0]), "must increase"),
        (lambda: dp.Instrument(value=[1, 2], low=[0, 0, 0], high=3), "value's shape"),
        (lambda: dp.Instrument(value=[1, 4], low=0, high=3), "got 0, 4, 3"),
        (lambda: dp.Instrument(value=[1, [2]], low=0, high=3), "value: must be"),
        (
            lambda: Team(instruments={"w": {"value": 0, "low": 0, "high": 1, "times": [2]}}),
            "beyond",
        ),
    ],
)
def test_bad_input_is_named(build, cause):
    with pytest.raises(dp.InputError, match=cause):
        build()


@pytest.mark.slow
@pytest.mark.parametrize(
    "game",
    [
        Bonus(volatility=0.9, risk_aversion=1.3),
        RelativePerformance(0.7, volatility=0.35, risk_aversion=4),
        Team(
            alpha=-0.3,
            beta_1=0.6,
            beta_2=0.5,
            start=1.0,
            points=12,
            volatility=0.7,
            risk_aversion=1,
        ),
        TwoTypes(volatility=[1.0, 0.3], risk_aversion=[2.5, 5], shares=[0.3, 0.7]),
    ],
    ids=lambda game: type(game).__name__,
)
def test_the_search_finds_the_closed_form(game, record_property):
    result = dp.optimize(game)
    record_property(
        "found",
        [result.principal_loss / game.best_loss(), result.instruments, result.errors["regret"]],
    )
    assert result.converged, result.failures
    assert result.principal_loss == pytest.approx(game.best_loss(), rel=0.005)
    for name, best in game.best_instruments().items():
        low, high = np.moveaxis(result.errors["instruments"][name], -1, 0)
        assert np.all((low <= best) & (best <= high))
        if name != "wage":
            assert result.instruments[name] == pytest.approx(
                best, rel=0.1 if "wage" in game.instruments else 0.03
            )
