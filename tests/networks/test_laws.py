"""What the laws offer, against formulas and against sums over all pairs."""

import numpy as np
import pytest
import tensorflow as tf
from games import game_of
from scipy.optimize import brentq
from scipy.stats import expon, norm

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Linear
from deepbsde_pa.networks import EmpiricalLaw
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scenarios import coefficients
from deepbsde_pa.networks.structure import Structure

SHARES = np.array([0.3, 0.7])
EVEN = (np.arange(4096) + 0.5) / 4096


def law_of(particles, shares=SHARES, dtype="float32"):
    return EmpiricalLaw(shares, dtype=dtype)(tf.constant(particles, dtype))


@pytest.mark.parametrize("level", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_variances_and_quantiles_are_weighted_by_the_shares(level, unit):
    parts = norm(3, 0.5), expon(0, 2)
    law = law_of([[unit * part.ppf(EVEN) for part in parts]])
    np.testing.assert_allclose(law.population_variances[0, :, 0] / unit**2, [0.25, 4], rtol=0.005)
    assert law.variance.numpy() / unit**2 == pytest.approx(0.075 + 2.8 + 0.21, rel=0.005)
    mixed = brentq(lambda x: SHARES @ [part.cdf(x) for part in parts] - level, 0, 20)
    assert law.quantile(level).numpy() / unit == pytest.approx(mixed, abs=0.04)
    each = [part.ppf(level) for part in parts]
    np.testing.assert_allclose(law.population_quantiles(level)[0, :, 0] / unit, each, atol=0.04)


def test_the_quantile_of_agents_who_coincide():
    np.testing.assert_allclose(law_of(np.full((1, 2, 8), 7.0)).quantile(0.9), 7)


def test_a_quantile_of_few_antithetic_particles_has_little_bias():
    half = np.random.default_rng(0).standard_normal((8000, 1, 16))
    found = law_of(np.concatenate([half, -half], axis=-1), [1.0]).quantile(0.6)
    assert np.mean(found) == pytest.approx(norm.ppf(0.6), abs=0.01)


@pytest.mark.parametrize(("dim", "period"), [(1, None), (1, 1.5), (1, 0.3), (2, None), (2, 1.5)])
def test_a_density_and_its_slope_are_those_of_all_pairs(dim, period):
    rng = np.random.default_rng(0)
    particles, x = 100 + rng.standard_normal((dim, 2, 300)), 100 + rng.normal(size=(dim, 1, 20))
    law, x = law_of(particles, dtype="float64"), tf.constant(x)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        found = law.density(x, 0.2, period)
        gaps = x[:, None, :, :, None] - particles[:, :, None, None]
        turns = period * np.arange(-30, 31) if period else np.zeros(1)
        bells = tf.exp(-(((gaps[..., None] + turns) / 0.2) ** 2) / 2) / (0.2 * (2 * np.pi) ** 0.5)
        each = tf.reduce_mean(tf.reduce_prod(tf.reduce_sum(bells, -1), 0), -1)
        exact = tf.tensordot(SHARES[None], each, 1)
    np.testing.assert_allclose(found, exact, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(law.population_densities(x, 0.2, period), each, 1e-3, 1e-5)
    np.testing.assert_allclose(tape.gradient(found, x), tape.gradient(exact, x), atol=2e-3)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("compiled", [False, True])
def test_without_a_period_distant_agents_are_no_neighbours(dim, compiled):
    rng = np.random.default_rng(0)
    particles = 0.3 * rng.standard_normal((dim, 2, 500)) + [[0], [-1024 * 0.7 * 0.05]]
    x = particles[:, :1, :40] + 128 * 0.7 * 0.05 * rng.integers(-8, 9, (dim, 1, 40))
    x[..., :4] = particles[:, 1:, :4]
    gaps = (x[:, 0, :, None, None] - particles[:, None]) / 0.05
    each = np.prod(norm.pdf(gaps) / 0.05, axis=0).mean(axis=-1)
    density = tf.function(lambda law, x: law.density(x, 0.05), jit_compile=compiled)
    found = density(law_of(particles, dtype="float64"), tf.constant(x))
    np.testing.assert_allclose(found[0, 0], each @ SHARES, rtol=1e-3, atol=1e-4)


def test_an_agent_does_not_count_itself_or_its_twin():
    """Two standard normals lie √2 apart, so their mean kernel is known."""
    rng, found = np.random.default_rng(0), []
    for half in rng.standard_normal((40, 1, 2, 128)):
        law = law_of(np.concatenate([half, -half], axis=-1))
        found.append(law.expect(law.density(law.particles, 0.05)))
    # With them, it would be 10% more.
    assert np.mean(found) == pytest.approx(norm(0, (2 + 0.05**2) ** 0.5).pdf(0), rel=0.035)
    lonely = law_of([[np.arange(8.0)]], [1.0])
    assert np.all(lonely.density(lonely.particles[0] + 0.5, 0.01) > 0)


def reader(**options):
    def cost(s, a):
        crowding = s.law_x.density(s.x, 0.3)[0] * s.law_x.variance[0]
        return a[0] ** 2 / 2 + crowding + s.x[0] * s.law_x.quantile(0.6)[0]

    game = game_of(cost, **options)
    type(game).common_diffusion = lambda self, s, dw: dw
    return game


@pytest.mark.slow
def test_each_scenario_has_its_own_statistics_when_compiled():
    game, rng = reader(common_noise_dim=1), np.random.default_rng(0)
    f = coefficients(game, game.time_grid(2), "float32", 2)
    x = tf.constant(rng.standard_normal((1, 1, 64)) * np.repeat([1, 2], 32), "float32")

    def driver(f, x):
        z = tf.zeros((1, 2, *x.shape[1:]))
        return f.driver(f.state(tf.constant(0.0), x, -x, z, 0, Penalty.of(None, "float32")))

    both = tf.function(lambda x: driver(f, x), jit_compile=True, autograph=False)(x)
    apart = [driver(f.one, part) for part in tf.split(x, 2, axis=-1)]
    np.testing.assert_allclose(both, np.concatenate(apart, axis=-1), atol=1e-4)


def test_the_structure_tells_which_statistics_are_read():
    class Reader(Linear):
        def driver(self, s):
            return s.law_x.density(s.x, 0.3) + s.law_y.population_quantiles(0.1)

    assert Structure.of(Reader(), "float32").statistics == {"quantile", "density"}
    assert not Structure.of(Linear(), "float32").statistics


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda law: law.quantile(60), "level must be"),
        (lambda law: law.density(law.particles[0], 0.1), "marginal"),
        (lambda law: law.marginal(1).density(law.particles[1], 0), "bandwidth must be"),
        (lambda law: law.density(law.particles, 0.1, period=-1), "period must be"),
    ],
)
def test_bad_arguments_are_named(ask, message):
    with pytest.raises(dp.InputError, match=message):
        ask(law_of(np.zeros((2, 2, 8))))
