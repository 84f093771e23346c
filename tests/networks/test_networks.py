import numpy as np
import pytest
import tensorflow as tf
from helpers import SHOOTING

import deepbsde_pa as dp
from deepbsde_pa.core.noise import NoiseSource
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks import ClearingPrice, EmpiricalLaw
from deepbsde_pa.networks.classic import StackedBatchNorm
from deepbsde_pa.networks.scan import scan

GRID = TimeGrid((1.0, 3.0), (6, 3))


def test_law_and_price_by_hand():
    law = EmpiricalLaw([0.25, 0.75])(tf.constant([[[-1.0, -3.0], [-4.0, -8.0]]]))
    np.testing.assert_allclose(law.population_means, [[[-2], [-6]]])
    np.testing.assert_allclose(law.mean, [[[-5]]])
    np.testing.assert_allclose(law.expect(law.particles**2), [[[0.25 * 5 + 0.75 * 40]]])
    assert float(ClearingPrice([1, 3])(law)) == pytest.approx(4)


@pytest.mark.parametrize("xla", [False, True])
def test_scan_has_the_gradient_of_the_unrolled_loop(xla):
    rng = np.random.default_rng(0)
    start, weights, data = (tf.constant(rng.normal(size=s)) for s in [3, (5, 3), (5, 3)])

    def step(x, w, d):
        return tf.sin(x * w) + d * tf.reduce_mean(x)

    def unrolled(step, x, weights, data):
        for m in range(5):
            x = step(x, weights[m], data[m])
        return x

    def gradients(loop):
        with tf.GradientTape() as tape:
            tape.watch([start, weights])
            total = tf.reduce_sum(loop(step, start, weights, data) ** 2)
        return tape.gradient(total, [start, weights])

    def looped(step, *arguments):
        return scan(lambda *own: (step(*own), ()), *arguments)[0]

    found = tf.function(lambda: gradients(looped), jit_compile=xla, autograph=False)()
    for ours, theirs in zip(found, gradients(unrolled), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("sampling", ["plain", "antithetic", "sobol"])
@pytest.mark.parametrize("grid", [GRID, GRID.graded()], ids=["even", "graded"])
def test_noise_is_white_with_the_right_variance(market, sampling, grid):
    source = NoiseSource(market.game(), grid, "float64")
    noise = source.draw(np.random.default_rng(0), 2**15, sampling)
    scale = np.sqrt(np.delete(np.diff(grid.times()), 6))[:, None, None]
    normals = np.concatenate([noise.initial, noise.increments[:, 0] / scale]).reshape(22, -1)
    np.testing.assert_allclose(np.cov(normals), np.eye(22), atol=0.04)


def test_shooting_follows_the_papers_scheme(market):
    """Recovers ΔW from X, and checks that the saved nets and Euler's rule give the next Y."""
    solved = dp.solve(market, settings=SHOOTING.replace(max_steps=60))
    paths, dt = solved.paths, 1 / 12
    h, sigma, zeta, gamma = map(
        market.column, ("baseline_rate", "volatility", "rental_cost", "trading_cost")
    )
    y0, z = solved.model((paths.x, paths.y))
    (x, capacity), (y, y_capacity) = paths.x.swapaxes(0, 1), paths.y.swapaxes(0, 1)
    drift = h + capacity + np.maximum(-y, 0) / zeta - (y + paths.price[:, None, None]) / gamma
    dw = (np.diff(x, axis=0) - drift[:-1] * dt) / sigma
    assert dw.var() == pytest.approx(dt, rel=0.03)
    np.testing.assert_allclose(y[0], y0[0, 0], atol=1e-6)
    np.testing.assert_allclose(np.diff(y, axis=0), z[:, 0, 0] * dw, atol=1e-6)
    np.testing.assert_allclose(
        np.diff(y_capacity, axis=0), z[:, 1, 0] * dw - y[:-1] * dt, atol=1e-6
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
def test_stacked_batch_norm_has_the_gradient_of_its_definition(dtype, tolerance):
    rng, norm = np.random.default_rng(0), StackedBatchNorm(3, 5, dtype=dtype)
    norm.initialize(rng)
    x, weights = (tf.constant(rng.normal(2, 1, (3, 8, 5)), dtype) for _ in range(2))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        moments = tf.nn.moments(x, [1], keepdims=True)
        outputs = (
            norm(x, training=True),
            tf.nn.batch_normalization(x, *moments, norm.shift, norm.gain, 1e-6),
        )
    ours, defined = ([y, *tape.gradient(y, [x, norm.gain, norm.shift], weights)] for y in outputs)
    for found, wanted in zip(ours, defined, strict=True):
        np.testing.assert_allclose(found, wanted, atol=tolerance)
