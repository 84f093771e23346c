import numpy as np
import pytest
import tensorflow as tf
from boundary_cases import CASES, Stores, closed, producers, storage
from finite_differences import reference
from helpers import QUICK, UNREFINED
from scipy.special import ndtr

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Default, Producers, Storage
from deepbsde_pa.networks.boundary import meet
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.mean_field import EmpiricalLaw
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.verification.best_response import learned_gains
from deepbsde_pa.verification.error_bars import left_at_a_boundary


def like(base, **members):
    return type("Mine", (base,), members)


def test_the_references_give_the_known_values():
    found = closed(Default())
    assert [*vars(found).values()] == pytest.approx([0.06405, -0.2220, 0.09922], rel=3e-4)
    by_grid = reference(
        ends=[(0, "exit", 0.35953), (4, "wall", 0.0)],
        start=(0.2, 1),
        control=lambda t, y, *_: -y,
        volatility=lambda a: 0.5,
        cost=lambda t, x, a, crowd: a**2 / 2,
    )
    assert [by_grid.cost, by_grid.y0, by_grid.exited] == pytest.approx(
        [*vars(found).values()], 3e-3
    )


@pytest.mark.slow
def test_so_do_those_with_a_mean_field():
    found = producers()
    assert [found.cost, found.y0, found.exited] == pytest.approx([-0.1741, -0.4803, 0.9071], 1e-3)
    found = storage()
    assert [found.cost, found.y0, found.mean] == pytest.approx([-0.4649, -1.177, 0.4957], 2e-3)


def one_step(game, start, drift, dt, sigma):
    f, count = Coefficients(game, game.time_grid(round(1 / dt)), "float32"), 400_000
    dw = tf.constant(np.random.default_rng(0).normal(0, dt**0.5, (1, 1, count)), "float32")
    y = tf.zeros((2, 1, count))
    s = f.state(0.0, start + y[:1], y, y[:, None], 0, Penalty.of(None, "float32"))
    return tf.nest.map_structure(np.asarray, meet(f, s, dw, drift * dt + sigma * dw))


@pytest.mark.parametrize("drift", [-1.0, 0.0, 0.7])
def test_one_long_step_is_that_of_brownian_motion(drift):
    start, dt, sigma = 0.2, 0.25, 0.5

    def ruin(x, t):
        low, high = ((side * drift * t - x) / (sigma * t**0.5) for side in (-1, 1))
        return ndtr(low) + np.exp(-2 * drift * x / sigma**2) * ndtr(high)

    met, middles = one_step(Default(), start, drift, dt, sigma), (np.arange(4000) + 0.5) / 4000
    assert met.left.mean() == pytest.approx(ruin(start, dt), abs=0.003)
    assert met.share[-1].mean() == pytest.approx(1 - ruin(start, dt * middles).mean(), abs=0.002)
    assert met.dw[-1].mean() == pytest.approx(0, abs=0.002)  # A stopped martingale.
    assert np.abs(met.exit[:, met.left > 0]).max() < 1e-6
    push = met.x.mean() - start - drift * dt  # It exceeds d if X would have reached −d.
    assert push == pytest.approx(3 * ruin(start + 3 * middles, dt).mean(), abs=0.001)


@pytest.mark.parametrize("order", [0.5, 0.6, 0.75, 1.0])
def test_the_bar_covers_an_error_of_any_order_from_a_half(order):
    errors = np.array([50, 100, 200]) ** -order
    before, moved = ({"y0": change} for change in -np.diff(errors))
    assert 0.999 <= left_at_a_boundary(moved, before)["y0"] / errors[-1] <= 1.501


def test_a_law_with_absent_agents_is_that_of_the_others():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1, 2, 4000)) + np.array([[0.0], [1.0]])
    present = np.array([x[0, 0] > 0, x[0, 1] < 2], float)
    weights = present * [[0.25], [0.75]]
    law = EmpiricalLaw([0.25, 0.75], dtype="float64")(tf.constant(x), tf.constant(present))
    mean = np.average(x[0], weights=weights)
    assert float(law.mass) == pytest.approx(weights.sum() / 4000)
    assert law.mean.numpy().item() == pytest.approx(mean)
    assert law.variance.numpy().item() == pytest.approx(
        np.average((x[0] - mean) ** 2, None, weights)
    )
    assert law.population_means.numpy()[0, 0] == pytest.approx(x[0, 0][x[0, 0] > 0].mean())
    median = np.quantile(x[0], 0.5, weights=weights, method="inverted_cdf")
    assert law.quantile(0.5).numpy().item() == pytest.approx(median, abs=0.02)
    bells = np.exp(-(((x[0] - 0.3) / 0.2) ** 2) / 2) / (0.2 * (2 * np.pi) ** 0.5)
    density = law.density(tf.constant([[0.3]], "float64"), 0.2).numpy().item()
    assert density == pytest.approx(np.average(bells, weights=weights), rel=1e-3)


@pytest.fixture(scope="module")
def solved():
    solver = dp.make_solver(Default(), settings=QUICK.replace(time_steps=40, anneal_steps=400))
    return solver, solver.solve()


def test_firms_default_as_the_formula_says(solved):
    result, exact = solved[1], closed(Default())
    assert result.converged, result.training.message
    assert result.agent_cost == pytest.approx(exact.cost, rel=0.04)
    assert result.y0.item() == pytest.approx(exact.y0, rel=0.04)
    assert result.populations[0].exited == pytest.approx(exact.exited, abs=0.02)
    starts = np.linspace(0.24, 0.96, 10)
    assert result.value(0.0, starts).mean() == pytest.approx(exact.cost, rel=0.06)
    assert result.policy(0.0, starts)["control"].mean() == pytest.approx(-exact.y0, rel=0.05)
    with pytest.raises(dp.InputError, match="outside the exits and walls"):
        result.policy(0.5, [-0.1])


def test_results_know_who_has_left(solved, tmp_path):
    result = dp.load_result(solved[1].save(tmp_path), Default())
    paths, (own,) = result.simulate(8192), result.populations
    gone = paths.present == 0
    assert gone[-1].mean() == pytest.approx(own.exited, abs=0.02)
    assert np.all(np.diff(paths.present, axis=0) <= 0)
    assert np.abs(paths.x[:, 0][gone]).max() < 1e-5 and not paths.controls["control"][gone].any()
    assert own.terminal_mean == pytest.approx(paths.x[-1, 0][~gone[-1]].mean(), abs=0.03)
    assert result.means.x[-1].item() == pytest.approx(own.terminal_mean, abs=1e-3)
    assert paths.to_frame()["present"].mean() == pytest.approx(paths.present.mean())
    assert result.to_frame("populations")["exited"].item() == own.exited
    assert "have left" in repr(result)
    assert f"{own.exited:.1%} have left" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(dp.InputError, match="exit_cost"):
        dp.load_result(tmp_path, Default(fine=0.5))


def test_a_deviator_finds_what_idle_firms_lose():
    """They default with the chance 0.28, and so pay 0.036 more than they need to."""
    settings = QUICK.replace(time_steps=20, best_response_steps=200, paths=256)
    solver = dp.make_solver(Default(), settings=settings)
    solver.trainer.use(solver.contracts)
    solver.trainer.start()
    assert learned_gains(solver, lambda *_: None).mean() > 0.02


def test_a_store_stays_between_its_walls():
    result = dp.solve(Storage(), settings=QUICK.replace(time_steps=40, anneal_steps=300))
    assert result.converged, result.training.message
    assert [result.agent_cost, result.y0.item()] == pytest.approx([-0.4649, -1.177], rel=0.02)
    assert 0 <= result.paths.x.min() < 0.01 and 0.9 < result.paths.x.max() <= 1


def test_a_start_at_y_zero_is_not_taken_for_a_loss_of_digits():
    members = {"cost": lambda _, s, a: 2 * (a - 1) ** 2, "diffusion": lambda _, s, dw, a: a * dw}
    trainer = dp.make_solver(like(Default, **members)(bounds=[(0.5, 2)]), settings=QUICK).trainer
    trainer.use(trainer.contracts)
    trainer.start()
    assert trainer.checked


def test_a_helper_may_have_the_name_of_a_cost_that_the_game_lacks():
    members = {"wall_cost": lambda _, x: x**2, "cost": lambda own, s, a: a**2 + own.wall_cost(s.x)}
    assert dp.make_solver(like(Default, **members)()).by_value


def by_hand(self, s, a):
    return a**2 + a * tf.reduce_mean(s.law_a.particles)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Producers(sigma=0.0), "has exits, so the agents' own noise must move"),
        (lambda: like(Storage, initial_state=lambda _, z: z)(), "start outside the wall at 0"),
        (lambda: like(Default, initial_state=lambda _, z: -1.0)(), "start outside the exit at 0"),
        (lambda: like(Producers, cost=by_hand)(), "Mine.cost reads the particles of agents who"),
        (lambda: like(Default, exit_cost=lambda _, s: 1 / s.x)(), "exit_cost is not finite"),
        (lambda: like(Default, wall_cost=lambda _, s: 1.0)(), "wall_cost is never paid"),
        (lambda: like(Producers, exit_costs=lambda _, s: 1.0)(), "did you mean exit_cost"),
        (lambda: Default(walls=[(0, 3)]), "cannot have an exit and a wall"),
        (lambda: Default(walls=[(None, -1)]), "leave no room"),
        (lambda: Default(walls=(None, 3)), r"walls: expected a list of \(low, high\) pairs"),
        (lambda: Default(walls=[None, None]), "has 2 entries, but X has 1"),
        (
            lambda: like(Storage, state_after_deadline=lambda _, s: s.x - 1)(deadlines=[0.5]),
            "X cannot jump",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused_before_training(make, message):
    with pytest.raises(dp.InputError, match=message):
        dp.make_solver(make())


@pytest.mark.parametrize("solver", ["shooting", "lsmc", "dbdp"])
def test_other_solvers_refuse_a_boundary(solver):
    with pytest.raises(dp.InputError, match="cannot handle exits or walls"):
        dp.make_solver(Storage(), solver=solver)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["producers", "dividends", "hedging", "averse default"])
def test_default_settings_give_the_reference(name, record_property):
    """`scripts/score.py run boundaries` has the other cases."""
    game, exact = (make() for make in CASES[name])
    result = dp.solve(game)
    found = np.array([result.agent_cost, result.y0.item(), result.populations[0].exited])
    gaps = np.abs(found - [exact.cost, exact.y0, exact.exited])
    bars = [result.errors["agent_cost"], result.errors["y0"], *result.errors.get("exited", [1])]
    record_property("found", [found, gaps, gaps / bars])
    assert result.converged, result.training.message
    assert np.all(gaps <= [0.01 * max(abs(exact.cost), 0.06), 0.01 * abs(exact.y0), 0.01])
    assert np.all(gaps <= 1.5 * np.array(bars))


@pytest.mark.slow
def test_the_bar_covers_the_slow_convergence_at_a_dear_exit():
    game = Default(0.6, 0.37)
    result = dp.solve(game, settings={"refinements": 3, "best_response_steps": 0})
    assert not result.converged
    assert "time steps" in result.training.message
    assert result.agent_cost - game.exact_cost() == pytest.approx(result.errors["agent_cost"], 0.4)


@pytest.mark.slow
def test_two_stores_cost_twice_one():
    result = dp.solve(Stores(2), settings=UNREFINED)
    assert result.agent_cost == pytest.approx(2 * -0.4649, rel=0.02)


ROUGH = QUICK.replace(time_steps=50, anneal_steps=550, evaluation_batches=32)


@pytest.mark.slow
def test_only_those_who_remain_pay_at_a_deadline():
    """A penalty of 0.1 for all who remain is a fine that is 0.1 lower, and a cost of 0.1."""
    none, flat = (dp.Contract(knots=[1e3], weights=[weight]) for weight in (0.0, 1e-4))
    game = like(Default, exact_cost=property(), exact_y0=property())
    result = dp.solve(game(0.45953, deadlines=[0.5], contract=[none, flat]), settings=ROUGH)
    assert result.agent_cost == pytest.approx(0.1 + 0.06405, rel=0.01)
    assert result.populations[0].exited == pytest.approx(0.0992, abs=0.012)


@pytest.mark.slow
def test_those_who_remain_clear_the_market():
    game = like(Default, exact_cost=property(), exact_y0=property())(traded=0)
    result = dp.solve(game, settings=ROUGH.replace(best_response_steps=100))
    assert result.converged, result.failures
    assert np.abs(result.means.controls["control"]).max() < 1e-4
    assert result.means.price[0] == pytest.approx(-result.y0.item(), rel=1e-3)
    assert result.populations[0].exited > 0.0992  # What one gains, another loses.


@pytest.mark.slow
def test_walls_hold_under_a_common_noise():
    """Without a mean field, only the total noise matters."""
    members = {"cost": lambda _, s, a: a**2 / 4 + a}
    split = {"common_diffusion": lambda _, s, dw: 0.3 * dw}
    whole = like(Storage, **members)(sigma=0.5)
    parts = like(Storage, **members, **split)(sigma=0.4, common_noise_dim=1)
    one, other = (dp.solve(game, settings=ROUGH) for game in (whole, parts))
    assert other.y0.item() == pytest.approx(one.y0.item(), rel=0.01)
    assert other.agent_cost == pytest.approx(one.agent_cost, abs=0.01)


@pytest.mark.slow
def test_a_principal_chooses_the_fine():
    """The principal bears the effort, and 0.3 for each default. So that is the best fine."""
    game = like(
        Default,
        exact_cost=property(),
        exact_y0=property(),
        exit_cost=lambda _, s: s.instruments["fine"],
        principal_cost=lambda _, s, a: a[0] ** 2 / 2,
        principal_terminal_cost=lambda _, s: -0.3,
    )(instruments={"fine": dp.Instrument(value=0.1, low=0.0, high=1.0)})
    result = dp.optimize(game)
    assert result.converged, result.failures
    assert result.instruments["fine"] == pytest.approx(0.3, rel=0.05)

    def loss(fine):
        return Default(fine).exact_cost() + (0.3 - fine) * Default(fine).exact_exited() - 0.3

    regret = loss(result.instruments["fine"]) - loss(0.3)
    assert regret < min(result.errors["regret"], 0.1 * (loss(0.1) - loss(0.3)))
    assert result.principal_loss == pytest.approx(loss(0.3), rel=0.01)
