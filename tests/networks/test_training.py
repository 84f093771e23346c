import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf

from deepbsde_pa.networks.training import Descent, annealing, gradient_of


@pytest.mark.parametrize("block", [1, 4])
def test_each_step_takes_its_batch_its_factor_and_the_optimisers_own_schedule(block):
    weight, rates = keras.Variable(1.0), [0.1] * 3 + [0.2] * 4
    schedule = keras.optimizers.schedules.PiecewiseConstantDecay([2], [0.1, 0.2])
    gradient = gradient_of(lambda target, scale: scale * (weight - target) ** 2 / 2, [weight])
    descent = Descent(gradient, [weight], keras.optimizers.SGD(schedule), True, block)
    losses = descent.run(map(np.float32, itertools.count()), tf.constant(2.0), annealing(7, 2))
    value, wanted = 1.0, []
    for step, rate in enumerate(rates):
        wanted.append((value - step) ** 2)
        value -= rate * min((step + 1) / 2, 1) * (1 - step / 7) * 2 * (value - step)
    np.testing.assert_allclose([*losses, weight.numpy()], [*wanted, value], rtol=1e-5)
    assert descent.traces == 1
