"""The derived coefficients, against those derived by hand and against SciPy's minimiser."""

import numpy as np
import pytest
import tensorflow as tf
from games import game_of, price_impact, state_of, systemic_risk, team_effort
from scipy.optimize import brentq, minimize

import deepbsde_pa as dp
from deepbsde_pa import catalogue
from deepbsde_pa.control.form import with_y


def controls(game, dtype="float64", **options):
    f, s = state_of(game, np.random.default_rng(0), dtype, **options)
    return np.array([*f.controls(s).values()]), s.y.numpy()[0], f.price(s)


@pytest.mark.parametrize(
    ("hand", "derive"),
    [
        (catalogue.PriceImpact(), price_impact),
        (catalogue.SystemicRisk(), systemic_risk),
        (catalogue.TeamEffort(weight=0.7), team_effort),
        (dp.example_market().game(), lambda hand: catalogue.Certificates(hand.market)),
    ],
    ids=["B", "D", "F", "REC"],
)
def test_the_coefficients_are_those_derived_by_hand(hand, derive):
    (f, s), (g, t) = (state_of(game, np.random.default_rng(1)) for game in (hand, derive(hand)))
    for name in ("drift", "driver", "running_cost", "price"):
        np.testing.assert_allclose(getattr(g, name)(t), getattr(f, name)(s), atol=1e-9)
    np.testing.assert_allclose(g.target(t, t.y), f.target(s, s.y), atol=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda a: a**4 / 4, lambda y: -np.cbrt(y)),
        (lambda a: tf.abs(a) ** 1.5 / 1.5, lambda y: -y * np.abs(y)),
        (lambda a: 2 * tf.sinh(a / 2) ** 2, lambda y: -np.arcsinh(y)),
    ],
    ids=["quartic", "sharp", "cosh"],
)
def test_convex_costs_in_any_units(cost, best, dtype, size):
    a, y, _ = controls(game_of(lambda s, a: cost(a[0])), dtype, size=size)
    np.testing.assert_allclose(a[0], best(y), rtol=1e-4, atol=1e-4 * np.abs(best(y)).mean())


def test_a_linear_cost_ends_on_its_bounds():
    a, y, _ = controls(game_of(lambda s, a: a[0] / 2, bounds=[(-1, 3)]))
    np.testing.assert_array_equal(a[0], np.where(y > -0.5, -1, 3))


def test_a_cost_that_is_infinite_on_its_bound():
    a, y, _ = controls(game_of(lambda s, a: a[0] ** 2 / 2 - tf.math.log(a[0]), bounds=[(0, None)]))
    np.testing.assert_allclose(a[0], (np.sqrt(y**2 + 4) - y) / 2, rtol=1e-8)


@pytest.mark.parametrize("quartic", [0, 1])
@pytest.mark.parametrize("bounds", [[(None, None)] * 3, [(-0.2, 0.3), (0.1, None), (None, None)]])
def test_entangled_controls(bounds, quartic):
    def cost(a):
        squares = (a[0] + a[1]) ** 2 + (a[1] - 2 * a[2]) ** 2 + 0.1 * (a[0] + 0.3) ** 2
        return squares + quartic * (a[0] - a[2]) ** 4

    a, y, _ = controls(game_of(lambda s, a: cost(a), bounds=bounds))
    for found, own in zip(a[:, 0].T[:16], y[0], strict=False):
        best = minimize(lambda v, y=own: cost(v) + y * sum(v), [0, 1, 0], bounds=bounds, tol=1e-14)
        np.testing.assert_allclose(found, best.x, atol=2e-4)


@pytest.mark.parametrize(
    ("power", "strength", "dtype"),
    [(2, -0.2, "float32"), (2, 1, "float64"), (2, 30, "float32"), (4, 5, "float32")],
)
def test_controls_agree_with_their_own_law(power, strength, dtype):
    shares = np.array([0.3, 0.7])
    game = game_of(
        lambda s, a: a[0] ** power / power + a[0] ** 2 / 8 + strength * a[0] * s.law_a.mean[0],
        shares=shares.tolist(),
    )
    (a,), y, _ = controls(game, dtype)
    slope = a ** (power - 1) + a / 4 + strength * shares @ a.mean(axis=1) + y
    np.testing.assert_allclose(slope, 0, atol=2e-3 if dtype == "float32" else 1e-7)


@pytest.mark.parametrize(
    ("power", "bounds"), [(2, (None, None)), (2, (-0.1, 0.6)), (4, (None, None)), (4, (-0.5, 0.1))]
)
def test_the_price_clears_a_traded_control(power, bounds):
    shares, dear = np.array([0.2, 0.8]), np.array([[1.0], [3.0]])
    options = {"shares": shares.tolist(), "bounds": [bounds], "traded": 0}
    (a,), y, (price,) = controls(game_of(lambda s, a: dear * a[0] ** power / power, **options))

    def best(p):
        wanted = -np.sign(y + p) * np.abs((y + p) / dear) ** (1 / (power - 1))
        return wanted if bounds[0] is None else np.clip(wanted, *bounds)

    assert price.numpy() == pytest.approx(
        brentq(lambda p: shares @ best(p).mean(axis=1), -9, 9), abs=1e-7
    )
    np.testing.assert_allclose(a, best(price.numpy()), atol=1e-6)


def test_noise_that_depends_on_the_state_enters_the_driver():
    game = game_of(
        lambda s, a: a[0] ** 2, noise=lambda s, dw: s.x**2 * dw[0] + s.x * dw[1], noise_dim=2
    )
    f, s = state_of(game, np.random.default_rng(2))
    np.testing.assert_allclose(f.driver(s), -2 * s.x * s.z[:, 0] - s.z[:, 1])


def test_a_deadline_follows_the_chain_rule():
    contract = dp.Contract(knots=[1.0], weights=[2.0])
    game = game_of(lambda s, a: a[0] ** 2, deadlines=[0.5], contract=[contract] * 2)
    type(game).state_after_deadline = lambda self, s: 0.5 * tf.nn.relu(s.x - 1)
    f, s = state_of(game, np.random.default_rng(3))
    np.testing.assert_allclose(f.target(s, s.y), np.where(s.x > 1, 0.5 * s.y, -2))


def test_a_planner_differentiates_through_both_laws():
    shares = np.array([0.3, 0.7])

    def mean(values):
        return shares @ np.mean(values, axis=-1)[0]

    game = game_of(
        lambda s, a: a**2 / 2 + a * s.law_a.mean + s.x * s.law_x.expect(s.law_x.particles**2),
        final=lambda s: (s.x - s.law_x.mean / 2) ** 2,
        shares=shares.tolist(),
    )
    f, s = state_of(game.planner(), np.random.default_rng(4))
    x, y = s.x.numpy(), s.y.numpy()
    np.testing.assert_allclose(f.drift(s), -y + 2 * mean(y) / 3, atol=1e-9)
    np.testing.assert_allclose(f.driver(s), -mean(x**2) - 2 * x * mean(x), atol=1e-9)
    np.testing.assert_allclose(f.target(s, s.y), 2 * x - 1.5 * mean(x), atol=1e-9)


@pytest.mark.parametrize(
    ("cost", "options", "cause"),
    [
        (lambda s, a: -(a[0] ** 2), {}, "not convex"),
        (lambda s, a: -(a[0] ** 2), {"bounds": [(-1, 1)]}, "not convex"),
        (lambda s, a: (a[0] ** 2 - 1) ** 2, {}, "not convex"),
        (lambda s, a: a[0] ** 2 - tf.abs(a[0]), {}, "not convex"),
        (lambda s, a: a[0] ** 2 + a[1] ** 2 + 3 * a[0] * a[1], {"control_dim": 2}, "not convex"),
        (lambda s, a: (1 - 2 * s.t) * a[0] ** 2, {}, "not convex"),
        (lambda s, a: a[0], {}, "unbounded"),
        (lambda s, a: tf.exp(a[0]), {"final": lambda s: s.x[0]}, "unbounded"),
        (lambda s, a: a[0] ** 2, {"control_dim": 2}, "unbounded.* 'control_2'"),
        (lambda s, a: a[0] ** 2 / 2 - a[0] * s.law_a.mean[0], {}, "their own law"),
        (lambda s, a: s.instruments["tax"], {}, r"Mine.cost .*instruments: none"),
        (lambda s, a: a**2, {"control_dim": 2}, r"Mine.cost returned shape \[2, 1,"),
    ],
)
def test_a_hamiltonian_without_one_minimum_is_refused(cost, options, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.solve(game_of(cost, **options))


def savers(unit=1.0, **options):
    """Log utility of spending, and of what is left: a = X₀/2 and Y = −2/X₀."""
    game = game_of(
        lambda s, a: -tf.math.log(a[0]),
        lambda s, a: -a,
        lambda s: -tf.math.log(s.x[0]),
        lambda s, dw: 0.0,
        **options,
    )
    type(game).initial_state = lambda self, normal: unit
    return game


def exponential_utility():
    """The cost of effort is a state. Then a = 1/2, and Y is (−1, 2) times the expected cost."""
    game = game_of(
        lambda s, a: 0.0,
        lambda s, a: [a[0], a[0] ** 2 / 2],
        lambda s: tf.exp(2 * s.x[1] - s.x[0]),
        lambda s, dw: [0.5 * dw[0], 0.0],
        state_dim=2,
    )
    type(game).initial_state = lambda self, normal: 0.0
    return game


def at_adjoints(game, *y):
    """The controls of 64 agents with these Y, and whether each is the safeguard's."""
    h, (_, s) = game.hamiltonian("float32"), state_of(game, np.random.default_rng(0), "float32")
    s = with_y(h, s, np.stack(np.broadcast_arrays(*y))[:, None])
    return h.optimum(s).a.numpy().ravel(), h.safeguarded(s).ravel()


@pytest.mark.parametrize(
    ("unit", "bounds"), [(0.03, [(0, None)]), pytest.param(4e3, None, marks=pytest.mark.slow)]
)
def test_log_utility_starts_at_a_plausible_adjoint_and_needs_no_cap(unit, bounds):
    game = savers(unit, bounds=bounds)
    assert game.starting_adjoint("float32") == pytest.approx(np.array([[-2 / unit]]), rel=0.01)
    y = np.linspace(-8, 2, 64) / unit
    a, held = at_adjoints(game, y)
    np.testing.assert_allclose(a[~held], -1 / y[~held], rtol=1e-4)
    assert not held[y < -0.3 / unit].any()
    assert held[y > 0].all()
    assert (np.diff(a) >= 0).all()
    assert a.max() < 10 * unit


@pytest.mark.slow
def test_a_power_utility_is_not_followed_past_its_pole():
    """Costs of 1/a and 1/X_T are least at a = X₀/2, though they are negative beyond a = X₀."""
    game = game_of(
        lambda s, a: 1 / a[0],
        lambda s, a: -a,
        lambda s: 1 / s.x[0],
        lambda s, dw: 0.0,
        bounds=[(0, None)],
    )
    type(game).initial_state = lambda self, normal: 3.0
    assert game.starting_adjoint("float32").item() == pytest.approx(-1 / 1.5**2, rel=0.01)


def test_exponential_utility_has_moderate_controls_at_any_adjoint():
    game = exponential_utility()
    np.testing.assert_allclose(game.starting_adjoint("float32"), [[-0.88], [1.77]], rtol=0.15)
    multiplier = np.linspace(-1, 2, 64)
    a, held = at_adjoints(game, -0.3, multiplier)
    np.testing.assert_allclose(a[multiplier > 0.1], 0.3 / multiplier[multiplier > 0.1], rtol=1e-5)
    np.testing.assert_array_equal(
        held[np.abs(multiplier) > 0.1], multiplier[abs(multiplier) > 0.1] < 0
    )
    np.testing.assert_allclose(a[multiplier <= 0], 0.5, rtol=0.01)


def test_a_game_with_a_minimum_at_every_adjoint_starts_at_zero():
    assert game_of(lambda s, a: a[0] ** 4).starting_adjoint("float32") is None


@pytest.mark.parametrize("term", [tf.nn.relu, lambda m: m + tf.sin(m) / 2])
def test_a_curved_term_in_the_mean_control_is_not_taken_for_linear(term):
    (a,), y, _ = controls(game_of(lambda s, a: a[0] ** 2 / 2 + a[0] * term(s.law_a.mean[0])))
    np.testing.assert_allclose(a + y + term(a.mean()), 0, atol=1e-8)


def test_several_controls_that_read_their_means():
    mixing = np.array([[0.5, 2.0], [-1.0, -3.0]])
    game = game_of(
        lambda s, a: tf.reduce_sum(
            a**2 / 2 + a * tf.tensordot(tf.constant(mixing, a.dtype), s.law_a.mean, 1), 0
        ),
        control_dim=2,
    )
    a, y, _ = controls(game)
    np.testing.assert_allclose(a + y + (mixing @ a.mean(axis=(1, 2)))[:, None, None], 0, atol=1e-9)


def test_a_planner_needs_convexity_in_the_crowds_control_too():
    game = game_of(lambda s, a: a[0] ** 2 / 2 - 0.7 * a[0] * s.law_a.mean[0])
    with pytest.raises(dp.InputError, match="not convex for a planner"):
        dp.solve(game.planner())


@pytest.mark.parametrize(
    "options",
    [
        {"control_dim": 0},
        {"bounds": (0, 1)},
        {"bounds": [(1, 1)]},
        {"bounds": [(0, 1)], "control_dim": 2},
        {"control_names": ["a", "a"]},
        {"traded": "gold"},
        {"traded": 0, "bounds": [(0, 1)]},
        {"adjoint_dim": 2},
        {"instruments": {"tax": 0.1}},
        {"instruments": {"tax": {"value": 2, "low": 0, "high": 1}}},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(dp.InputError, match=f"^{next(iter(options))}"):
        game_of(lambda s, a: a[0] ** 2, **options)
