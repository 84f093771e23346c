"""The rules that pick the next resolution. They train nothing."""

import pytest

from deepbsde_pa.deep.refinement import (
    Refinement,
    Room,
    Shares,
    coarse_resolution,
    fine_resolution,
    next_refinement,
)
from deepbsde_pa.deep.resolution import Resolution

BASE = Resolution(False, (6, 52), 256, (16, 16))
ROOM = Room(free=(False, True), widths=(16, 16), has_scenarios=False)
FIRST = Refinement("training", BASE)


def after(last, steps, training, particles=0.0, least=0.0, left=6, room=ROOM):
    errors = Shares(steps + training + particles, steps, training, particles, least)
    return next_refinement(last, errors, 0.005, left, room)


def test_the_largest_part_is_refined():
    assert after(FIRST, 0.01, 0.001) == ("free_steps", BASE._replace(steps=(6, 104)), 0)
    assert after(FIRST, 0.001, 0.01) == ("training", BASE, 1)
    assert after(FIRST, 0.001, 0.001, 0.01) == ("particles", BASE._replace(paths=512), 0)


def test_noisy_training_is_not_mistaken_for_too_few_steps():
    assert after(FIRST, 0.008, 0.004).part == "training"
    assert after(FIRST, 0.02, 0.004).part == "free_steps"


def test_steps_that_are_far_too_few_are_made_four_times_as_many():
    assert after(FIRST, 0.05, 0.001).resolution.steps == (6, 208)


def test_large_residuals_end_the_refinement_only_once_the_steps_are_fine():
    assert after(FIRST, 0.008, 0.01, least=0.01).part == "free_steps"
    assert after(FIRST, 0.004, 0.01, least=0.01) is None


def test_training_that_is_at_its_least_error_is_not_refined():
    assert after(FIRST, 0.002, 0.004, least=0.004).part == "free_steps"


@pytest.mark.parametrize(("common", "grown"), [(False, {"paths": 512}), (True, {"scenarios": 2})])
def test_longer_training_and_larger_sizes_take_turns(common, grown):
    room, steps = ROOM._replace(has_scenarios=common), [FIRST]
    for _ in range(3):
        steps.append(after(steps[-1], 0.0, 0.01, room=room))
    larger = BASE._replace(hidden=(24, 24), **grown)
    assert [(s.resolution, s.rounds) for s in steps[1:]] == [(BASE, 2), (larger, 2), (larger, 4)]


def test_it_stops_when_it_is_done_and_when_it_cannot_get_there():
    assert after(FIRST, 0.002, 0.002) is None
    assert after(FIRST, 0.01, 0.001, left=0) is None
    assert after(FIRST, 0.0, 0.05, left=3) is None
    assert after(FIRST, 0.0, 0.05, left=4) is not None
    assert after(FIRST, 0.0, 0.008, least=0.008) is None


@pytest.mark.parametrize(("free", "steps"), [((False, True), (6, 26)), ((False, False), (3, 26))])
def test_the_first_two_grids(free, steps):
    coarse = coarse_resolution(BASE, free)
    assert coarse.steps == steps
    assert fine_resolution(coarse, BASE, free).steps == BASE.steps
