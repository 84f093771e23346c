"""What version 0.2.0 wrote, with the keys that it added to format 2, opens whole and resumes.

The folders in `format_2_late` are never regenerated. Only their figures and reports are left out.
`solve` is of `two.toml`, `search` and `league` are of `bonus.py`, and the others are of `one.toml`.
"""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from folders import (
    FORMAT_2,
    assert_has_all_of,
    assert_opens_whole,
    assert_same_league,
    columns,
    leaves,
    status,
)
from helpers import checkpointed, true_loss

import deepbsde_pa as dp

STORED = FORMAT_2.with_name("format_2_late")


@pytest.fixture
def copies(tmp_path, monkeypatch):
    """Works in a copy of all the folders."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copies"))
    return tmp_path / "copies"


@pytest.mark.parametrize("name", ["solve", "search", "whatif/before", "whatif/after"])
def test_a_run_opens_whole(name, copies):
    assert_opens_whole(copies / name)


def test_a_search_keeps_its_rounds_and_its_surrogate():
    search = dp.load_result(STORED / "search").search
    assert search.convergence.history == columns(STORED / "search" / "search.csv")
    assert search.samples == columns(STORED / "search" / "samples.csv")
    stored = json.loads((STORED / "surrogate.json").read_bytes())
    surrogate = dp.load_model(STORED / "search" / "surrogate.keras")
    np.testing.assert_allclose(surrogate(np.array(stored["choices"])), stored["losses"], rtol=1e-6)


def test_a_calibration_opens_and_is_made_again_with_its_keys(copies):
    stored = json.loads((STORED / "calibration" / "summary.json").read_bytes())
    assert leaves(stored).items() <= leaves(dp.load_result("calibration").summary()).items()
    fit = ["--to", "prices.csv", "--fit", "population.rental_cost", "--solver", "grid"]
    assert status("calibrate", "one.toml", *fit, "--out", "calibration", "--resume") == 0
    assert_has_all_of(STORED / "calibration", copies / "calibration")
    assert dp.load_result("calibration").prices == pytest.approx([0.15], rel=0.002)


def test_a_comparison_of_policies_is_replaced_by_one_with_its_keys(copies):
    change = ["--change", "period.weights=*0.8", "--solver", "grid"]
    assert status("whatif", "one.toml", *change, "--out", "whatif", "--overwrite") == 0
    stored, found = (pd.read_csv(root / "whatif" / "whatif.csv") for root in (STORED, copies))
    assert [*stored.columns] == [*found.columns]
    assert [*stored.figure] == [*found.figure]


def test_a_league_resumes_with_its_finished_runs(copies):
    entrants = ["--solvers", "lsmc", "--problems", "bonus.py:game", "--seeds", 1]
    assert status("league", "--out", "league", "--resume", *entrants) == 0
    stored, found = (pd.read_csv(root / "league" / "league_runs.csv") for root in (STORED, copies))
    assert_same_league(stored, found)


@pytest.mark.slow
def test_an_unfinished_solve_ends_at_the_equilibrium(copies):
    assert status("solve", "one.toml", "--out", "unfinished_solve", "--resume") == 0
    result = dp.load_result("unfinished_solve")
    truth = dp.solve(dp.load_market("one.toml"), solver="grid").prices[0]
    assert abs(result.prices[0] - truth) < result.errors["prices"][0]
    stored = checkpointed(STORED / "unfinished_solve")["rounds"]["history"]
    assert result.training.history["loss"][: len(stored["loss"])] == stored["loss"]


@pytest.mark.slow
def test_an_unfinished_search_keeps_its_rounds_and_ends_near_the_best(copies):
    assert status("optimize", "one.toml", "--out", "unfinished_search", "--resume") in (0, 1)
    stored = checkpointed(STORED / "unfinished_search")["history"]
    result, market = dp.load_result("unfinished_search"), dp.load_market("one.toml")
    found = result.search.convergence.history
    assert {key: found[key][: len(stored["round"])] for key in stored} == stored
    best = dp.optimize(market, solver="grid").principal_loss
    gain = true_loss(market, [0.0]) - best
    assert true_loss(market, result.weights) - best < market.solver.accuracy * gain
