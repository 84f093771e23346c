"""The rule that picks the next refinement, and the sizes at which a fit begins. Nothing trains."""

import numpy as np
import pytest

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Linear
from deepbsde_pa.solvers.deep.errors import part_to_refine
from deepbsde_pa.solvers.deep.rounds import Rounds


def refined(steps, training, left=6, least=0.0, sampling=0.0, **more):
    parts = {"free_steps": steps, "training": training, "least": least, "sampling": sampling}
    errors = {name: np.atleast_1d(v) for name, v in (parts | more).items() if v is not None}
    return part_to_refine(errors, 0.005, left)


def test_the_largest_part_is_refined():
    assert refined(0.01, 0.001) == "free_steps"
    assert refined(0.001, 0.01) == "training"
    assert refined(0.001, 0.001, particles=0.01) == "particles"


def test_noisy_training_is_not_mistaken_for_too_few_steps():
    assert refined(0.007, 0.004) == "training"
    assert refined(0.02, 0.004) == "free_steps"


def test_it_is_the_worst_figures_parts_that_count():
    assert refined([0.001, 0.007], [0.004, 0.001], least=[0, 0], sampling=[0, 0]) == "free_steps"


def test_large_residuals_end_the_refinement_only_once_the_steps_are_fine():
    assert refined(0.008, 0.01, least=0.01) == "free_steps"
    assert refined(0.004, 0.01, least=0.01) is None


def test_training_that_is_at_its_least_error_is_not_refined():
    assert refined(0.002, 0.004, least=0.004) == "free_steps"
    assert refined(None, 0.004, least=0.004, sampling=0.002) is None


def test_it_stops_when_it_is_done_and_when_it_cannot_get_there():
    assert refined(0.002, 0.002) is None
    assert refined(0.01, 0.001, left=0) is None
    assert refined(0.001, 0.001, sampling=0.01) is None
    assert refined(0.0, 0.05, left=3) is None
    assert refined(0.0, 0.05, left=4) == "training"


@pytest.mark.parametrize(
    ("settings", "length", "refines"),
    [
        ({}, 550, True),
        ({"anneal_steps": 2200}, 2200, True),
        ({"anneal_steps": 2200, "max_steps": 8000}, 2000, True),
        ({"max_steps": 40}, 10, False),
        ({"learning_rate": 0.005}, 1100, True),
    ],
)
def test_long_rounds_are_refined_and_only_very_short_ones_are_not(settings, length, refines):
    solver = dp.make_solver(Linear(), settings=settings)
    rounds = Rounds(solver.trainers, (), print)
    assert (rounds.length, not rounds.is_short) == (length, refines)


def test_more_batches_are_drawn_where_sampling_is_the_largest_part():
    errors = {"training": 0.001, "least": 0.0, "free_steps": 0.002, "sampling": 0.004}
    errors = {name: np.array([value]) for name, value in errors.items()}
    assert part_to_refine(errors, 0.005, 6, may_sample=True) == "sampling"
    assert part_to_refine(errors, 0.005, 6) != "sampling"
