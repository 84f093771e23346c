import numpy as np
import pytest
import tensorflow as tf

from deepbsde_pa.networks.some_steps import gradient_at_some_steps


@pytest.mark.parametrize(("steps", "stride"), [(1, 1), (11, 1), (13, 2), (19, 3), (26, 4), (52, 4)])
def test_the_gradient_is_exact_on_average_over_the_turns(steps, stride):
    w, x, pull = np.random.default_rng(steps).normal(size=(3, steps, 2))

    def gradient(turn):
        with tf.GradientTape() as tape:
            tape.watch(weights := tf.constant(w))
            zeros = gradient_at_some_steps(
                lambda w, x: tf.sin(w * x), weights, [tf.constant(x)], tf.constant(turn)
            )
            loss = tf.reduce_sum(pull * zeros)
        assert not zeros.numpy().any()
        return tape.gradient(loss, weights).numpy()

    found = np.array([gradient(turn) for turn in range(7, 7 + stride)])
    np.testing.assert_allclose(found.mean(axis=0), pull * x * np.cos(w * x), atol=1e-12)
    assert np.count_nonzero(found) == w.size  # Each step was taken at one turn alone.
