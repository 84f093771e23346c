import pytest

import deepbsde_pa as dp
from deepbsde_pa import han
from deepbsde_pa.catalogue import hard_cases

CASES = hard_cases()
ONE_OF_EACH = "1, rho 6", "2, rho 5", "3, sigma 0.1", "4", "5, T 20", "6, gap 0", "9"
"""`scripts/score.py run hard` has the other members of each kind, and the long ones."""


def test_the_formulas_give_the_known_values():
    known = {"3, sigma 0.1": -1.265, "3, sigma 0.3": -1.288, "4": 7.071, "5, T 20": 0.7071}
    known |= {"6, gap 0": -0.33377, "6, gap 0.1": -0.37097, "7, T 2": 1.4687, "8": 77.105}
    for name, y0 in known.items():
        assert CASES[name].y0 == pytest.approx(y0, rel=4e-4)
    assert [CASES[name].spread for name in ("4", "5, T 10")] == pytest.approx(
        [0.151, 0.354], abs=5e-4
    )


def is_right(result, y0):
    return result.y0.item() == pytest.approx(y0, rel=0.01, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_hard_problem_is_solved(name, record_property):
    case = CASES[name]
    result = dp.solve(case.problem)
    record_property("found", [result.y0.item(), result.errors["y0"], result.training.message])
    assert result.converged, result.training.message
    assert is_right(result, case.y0)
    if case.spread:
        assert result.populations[0].terminal_std == pytest.approx(case.spread, rel=0.03)


@pytest.mark.slow
def test_a_solution_that_repels_training_is_not_claimed():
    result = dp.solve(CASES["11"].problem)
    assert not result.converged
    assert "different starts find" in result.training.message


def controlled(strength):
    return han.preset("HJBLQ").changed(**{"lambda": strength}).equation()


@pytest.mark.slow
def test_a_strong_control_is_solved():
    result = dp.solve(controlled(10))
    assert result.converged, result.training.message
    assert is_right(result, 4.49293)


@pytest.mark.slow
def test_a_control_so_strong_that_rare_paths_decide_is_not_claimed():
    result = dp.solve(controlled(50), settings={"refinements": 0})
    assert not result.converged
    assert "systematic mismatch" in result.training.message
