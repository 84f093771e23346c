import math

import numpy as np
import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa import catalogue as c
from deepbsde_pa.networks.feedback_nets import FeedbackNets
from deepbsde_pa.networks.structure import Structure


def random_nets(steps, hidden):
    nets, rng = (
        FeedbackNets((2, 1, 2), 3, steps, hidden, "spline", "tanh"),
        np.random.default_rng(0),
    )
    nets.place(np.linspace(0, 1, steps + 1), jumps=True)
    for variable in nets.trainable_variables:
        variable.assign(rng.normal(size=variable.shape).astype("float32"))
    return nets


def test_new_units_a_wider_net_and_a_finer_grid_keep_the_function():
    x = np.random.default_rng(1).normal(size=(4, 2, 3, 5)).astype("float32")
    nets, wider = random_nets(4, [3, 3]), random_nets(8, [5, 4])
    nets.set(offsets=0)
    before = nets.at(nets.by_step(), x)
    nets.rescale(np.full((1, 3, 1), 7.0), np.array([[[0.1], [2], [30]]]))
    wider.take_over(nets)
    finer = [values[::2] for values in wider.at(wider.by_step(), np.repeat(x, 2, axis=0))]
    for after in (nets.at(nets.by_step(), x), finer):
        for ours, wanted in zip(after, before, strict=True):
            np.testing.assert_allclose(ours, wanted, atol=1e-4)


def test_what_the_coefficients_read():
    separation, tracking = (Structure.of(p, "float32") for p in (c.Separation(), c.Tracking()))
    assert separation.reads == {
        "drift": {"z"},
        "diffusion": {"dw"},
        "driver": {"z"},
        "target": {"x"},
    }
    assert tracking.reads["driver"] == {"x", "law_x"}
    assert (separation.mean_field, tracking.mean_field) == (False, True)


def test_a_problem_that_needs_its_step_as_a_number_gets_even_steps():
    class Plain(c.Linear):
        def diffusion(self, s, dw):
            return dw * math.sqrt(s.dt) / s.dt**0.5

    result = dp.solve(Plain(), settings=QUICK)
    np.testing.assert_allclose(result.paths.t, np.linspace(0, 1, 13))
    assert result.y0.item() == pytest.approx(2.30606, rel=0.005)


@pytest.mark.slow
def test_a_stiff_driver():
    result = dp.solve(c.AmericanPut(), settings=QUICK.replace(time_steps=25, anneal_steps=550))
    assert result.y0.item() == pytest.approx(4.487, rel=0.015)
