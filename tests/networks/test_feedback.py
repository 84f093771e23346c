import math

import numpy as np
import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa import catalogue as c
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.feedback_nets import FeedbackNets
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.solvers.deep.scales import regridded, rescale, step_scales


def random_nets(steps, hidden, architecture):
    grid, rng = TimeGrid((1.0, 3.0), (steps, steps)), np.random.default_rng(0)
    layout = {"hidden": hidden, "architecture": architecture, "activation": "tanh"}
    nets = FeedbackNets(rows=20, dims=(2, 1, 2), populations=3, steps=grid.steps, **layout)
    nets.write(step_scales(grid, 2, jumps=True, stiffness=(0, 0)))
    nets.curves.assign(0.5 * rng.normal(size=nets.curves.shape).astype("float32"))
    return nets, grid


@pytest.mark.parametrize("architecture", ["time_conditioned", "per_step"])
def test_new_units_a_wider_net_and_a_finer_grid_keep_the_function(architecture):
    x = np.random.default_rng(1).normal(size=(8, 2, 3, 5)).astype("float32")
    (nets, old), (wider, new) = (
        random_nets(*own, architecture) for own in ((4, [3, 3]), (8, [5, 4]))
    )
    before, arrays = nets.at(nets.used_steps(), x), nets.read()
    factors = np.reshape([7, 7, 7, 0.1, 2, 30], (2, 1, 3, 1))
    rescale(nets, arrays, old.step_slice(1), nets.periods_of_curves() == 1, factors)
    nets.write(arrays)
    wider.write(regridded(arrays, old, wider, new))
    finer = [values[::2] for values in wider.at(wider.used_steps(), np.repeat(x, 2, axis=0))]
    for after in (nets.at(nets.used_steps(), x), finer):
        for ours, wanted in zip(after, before, strict=True):
            np.testing.assert_allclose(ours, wanted, atol=1e-4, rtol=1e-4)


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
