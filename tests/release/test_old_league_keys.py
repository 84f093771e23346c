"""A league of an earlier version keeps its runs, unless their keys missed some of the code.

The keys here are those that version 0.2.0 computed.
"""

import shutil
import sys

import league_script as script
import pytest
from folders import FORMAT_2

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Linear
from deepbsde_pa.inputs.python_file import load_python
from deepbsde_pa.store.migrate import league_key as old_league_key
from deepbsde_pa.studies.league import PROBLEMS

USUAL = dp.SolverSettings()
OF_THE_DEEP_SOLVER = {
    "oscillating": "e3ee3285e9babf66",
    "price-impact": "6fff13e32114be61",
    "barenblatt-100": "2842a26d7762c095",
}
"""The other problems hold factors of matrices, whose last digits differ between processors."""


@pytest.mark.parametrize("name", OF_THE_DEEP_SOLVER)
def test_a_built_in_problem_keeps_its_key(name):
    """It depends on the text of the problem's class, and on its attributes."""
    assert old_league_key(PROBLEMS[name](), "deep", USUAL, 0) == OF_THE_DEEP_SOLVER[name]


def test_classes_that_use_only_libraries_keep_their_key():
    settings = USUAL.replace(scheme="shooting", hidden=[4], time_limit=60)
    assert old_league_key(script.Shifted(), script.Alone, settings, 2) == "9c8aa7b23afd9b4f"


@pytest.mark.parametrize(
    "solver", [script.WithGlobal, script.WithHelper, script.WithBase, script.Altered]
)
def test_a_solver_that_uses_more_has_none(solver):
    assert old_league_key(Linear(), solver, USUAL, 0) is None


def test_a_problem_that_holds_a_users_function_has_none():
    problem = Linear()
    problem.weight = script.helper
    assert old_league_key(problem, "deep", USUAL, 0) is None


def test_a_file_that_imports_its_neighbour_has_none(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "crowds_rates.py").write_text("RATE = 1")
    own = shutil.copy(FORMAT_2 / "crowd.py", tmp_path)
    assert old_league_key(load_python(f"{own}:game")[0], "lsmc", USUAL, 0) == "891798a628dfc6d7"
    with (tmp_path / "crowd.py").open("a") as file:
        file.write("from crowds_rates import RATE\n")
    assert old_league_key(load_python(f"{own}:game")[0], "lsmc", USUAL, 0) is None
