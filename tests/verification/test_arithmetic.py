import os

import numpy as np
import pytest
import tensorflow as tf
from helpers import QUICK, python
from scipy.stats import norm
from tensorflow.python.ops.control_flow_util import GraphOrParentsInXlaContext

import deepbsde_pa as dp
from deepbsde_pa.core.noise import NoiseSource
from deepbsde_pa.verification.arithmetic import imprecise
from deepbsde_pa.verification.probe import Probe


class Arctan(dp.FBSDE):
    """Y₀ = E[arctan(1 + W₁)]."""

    def initial_state(self, normal):
        return 1.0

    def drift(self, s):
        return s.law_y.mean - s.law_y.expect(s.law_y.particles)  # Nothing but rounding.

    def diffusion(self, s, dw):
        return dw

    def driver(self, s):
        return 0.0

    def terminal(self, s):
        return tf.atan(s.x)


class Miscompiled(Arctan):
    """Stands in for a faulty compiler."""

    def terminal(self, s):
        compiled = GraphOrParentsInXlaContext(tf.compat.v1.get_default_graph())
        return tf.atan(s.x) * (0.9 if compiled else 1.0)


EXACT = norm(1).expect(np.arctan)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_rounding_is_no_reason_to_give_up_the_compiler():
    result = dp.solve(Arctan(), settings=QUICK)
    assert result.settings.compile
    assert result.y0.item() == pytest.approx(EXACT, rel=0.01)


def test_wrong_arithmetic_is_named_and_avoided():
    with pytest.warns(RuntimeWarning, match=r"computes Miscompiled\.terminal wrongly"):
        result = dp.solve(Miscompiled(), settings=QUICK.replace(time_steps=4))
    assert result.y0.item() == pytest.approx(EXACT, rel=0.01)


class Cancelling(Arctan):
    def driver(self, s):
        """A step from 0 to 1, as the difference of two steep ramps."""
        return 1e9 * tf.nn.relu(s.t - 0.25) - 1e9 * tf.nn.relu(s.t - 0.25 - 1e-9) + 0.1

    def terminal(self, s):
        return (s.x + 1e6) - 1e6


class SingleOnly(Cancelling):
    def diffusion(self, s, dw):
        return tf.constant(1.0) * dw


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (Arctan(), []),
        (dp.example_market("two-periods").game(), []),
        (Cancelling(), ["driver", "terminal"]),
        (SingleOnly(), []),
    ],
)
def test_terms_that_cancel_in_float32_are_named(problem, names):
    grid, rng = problem.time_grid(4), np.random.default_rng(0)
    noise = NoiseSource(problem, grid, "float32").draw(rng, 64, "plain")
    x, y = rng.standard_normal((2, len(grid.times()), *noise.initial.shape))
    paths = dp.Paths(grid, x, y, 0 * x[:, :, None], 0 * x[:1], x[0, 0], {}, None)
    probes = (Probe(problem, problem.contracts, paths, dtype) for dtype in ("float32", "float64"))
    assert imprecise(*probes, noise) == names


def test_no_flag_sets_the_vector_width():
    program = "import os, deepbsde_pa as d; d.configure_tensorflow(); print(os.getenv('XLA_FLAGS'))"
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    assert python("-c", program, env=environment).stdout.split() == [
        "--xla_backend_optimization_level=1"
    ]
