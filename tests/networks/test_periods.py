"""One loop over all periods gives what a problem that reads `s.period` asks for."""

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.structure import Structure

RATES = 1.0, -2.0, 1.0, 3.0


class Seasons(dp.FBSDE):
    """X halves at each deadline, and Y is multiplied by the period's number before it."""

    def initial_state(self, normal):
        return 1.0

    def drift(self, s):
        return RATES[s.period]

    def diffusion(self, s, dw):
        return 0.1 * dw

    def driver(self, s):
        return 0.0

    def terminal(self, s):
        return s.x

    def state_after_deadline(self, s):
        return s.x / 2

    def adjoint_before_deadline(self, s, y_after):
        return (s.period + 1) * y_after


SEASONS = Seasons(horizon=4, deadlines=[1, 2, 2.5], time_steps=[3, 2, 4, 3])


def test_periods_share_their_methods_only_if_they_do_the_same():
    assert Structure.of(SEASONS, "float32").alike == (0, 1, 0, 3)


def test_each_period_has_its_own_drift_steps_and_deadline():
    result = dp.solve(SEASONS, settings=QUICK.replace(time_steps=None, paths=32, anneal_steps=550))
    ends = result.means.x[result.means.grid.last_nodes(), 0, 0, 0]
    np.testing.assert_allclose(ends, [2, -1, 0, 4.5], atol=1e-5)
    assert result.y0.item() == pytest.approx(6 * 4.5, rel=0.01)


def test_a_residual_crosses_a_deadline_by_the_targets_derivative():
    class Exercised(Seasons):
        def adjoint_before_deadline(self, s, y_after):
            return tf.maximum(y_after, 1) ** 2

    f = Coefficients(Exercised(deadlines=[0.5]), TimeGrid((0.5, 1.0), (1, 1)), "float32")
    y = tf.constant([[[0.5, 3.0]]])
    s = f.state(tf.constant(0.5), y, y, y[:, None], 0, Penalty.of(None, "float32"))
    np.testing.assert_allclose(f.carried(s, y, 10 + 0 * y), [[[0, 60]]])
