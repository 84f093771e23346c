"""What the first release wrote opens whole, and today's commands write all the keys it did.

The folders in `format_1` are never regenerated. Only their figures and reports are left out.
"""

import shutil

import numpy as np
import pandas as pd
import pytest
from folders import FORMAT_2, assert_has_all_of, assert_opens_whole, keys, status
from helpers import FORMAT_1, true_loss

import deepbsde_pa as dp
from deepbsde_pa import han

RUNS = ["search", "two_periods", "baseline"]
ONE, TWO = FORMAT_1 / "interrupted" / "start.toml", FORMAT_1 / "search" / "start.toml"


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_whole(name, tmp_path):
    folder = shutil.copytree(FORMAT_1 / name, tmp_path / "run")
    result = assert_opens_whole(folder)
    assert status("finite", folder, "--firms", 8, "--seed", 1) == (2 if name == "baseline" else 0)
    copy = dp.load_result(result.save(tmp_path / "copy"))
    assert copy.summary() == result.summary() | {"format_version": 3}


def test_the_other_stored_files_open():
    result = dp.load_result(FORMAT_1 / "search")
    surrogate = dp.load_model(FORMAT_1 / "search" / "surrogate.keras")
    assert float(surrogate(result.weights[None])[0]) == pytest.approx(
        result.principal_loss, abs=0.02
    )
    market = dp.load_market(FORMAT_1 / "search" / "market.toml")
    assert market.periods[1].weights == tuple(result.weights[1:])
    assert han.load_config(FORMAT_1 / "baseline" / "config.json").eqn_config.dim == 3


@pytest.mark.slow
def test_an_interrupted_search_keeps_its_rounds_and_ends_as_well(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "interrupted", tmp_path / "run")
    once = ONE.read_text(encoding="utf-8").replace("[solver]", "[solver]\nestimate_errors = false")
    (tmp_path / "m.toml").write_text(once, encoding="utf-8")
    assert status("optimize", tmp_path / "m.toml", "--out", folder, "--resume") in (0, 1)
    unbroken = pd.read_csv(FORMAT_1 / "interrupted_unbroken.csv")["w1"]
    resumed = pd.read_csv(folder / "search.csv")["w1"]
    np.testing.assert_allclose(resumed[:3], unbroken[:3], rtol=1e-12)
    found, released = (true_loss(dp.load_market(ONE), [w.iloc[-1]]) for w in (resumed, unbroken))
    assert found < released + 5e-4


@pytest.mark.slow
def test_a_solve_with_the_released_settings_writes_the_released_keys(tmp_path):
    assert status("solve", TWO, "--out", tmp_path) in (0, 1)
    assert_has_all_of(FORMAT_1 / "two_periods", tmp_path)


@pytest.mark.slow
def test_a_finished_search_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "search", tmp_path / "run")
    (folder / "summary.json").unlink()
    assert status("optimize", TWO, "--out", folder, "--resume") == 1  # Its rounds ran out.
    weights = dp.load_result(FORMAT_1 / "search").weights
    np.testing.assert_allclose(dp.load_result(folder).weights, weights, rtol=1e-6)
    assert_has_all_of(FORMAT_1 / "search", folder)


def test_a_sweep_resumes(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "sweep", tmp_path / "sweep")
    flags = ["--solver", "grid", "--vary", "principal.trade_off=4,8", "--workers", 1]
    assert status("sweep", ONE, "--out", folder, "--resume", *flags) == 0
    old, new = (pd.read_csv(where / "sweep.csv") for where in (FORMAT_1 / "sweep", folder))
    assert new.drop(columns="causes").equals(old)
    assert status("sweep", ONE, "--out", folder, "--overwrite", "--optimize", *flags) == 0
    assert_has_all_of(FORMAT_1 / "sweep", folder)
    assert_has_all_of(FORMAT_2 / "sweep", folder)


@pytest.mark.slow
def test_the_commands_write_the_released_keys(tmp_path):
    out = ["--out", tmp_path / "out", "--overwrite", "--seed", 1]
    once = TWO.read_text(encoding="utf-8").replace("[solver]", "[solver]\nestimate_errors = false")
    (tmp_path / "m.toml").write_text(once, encoding="utf-8")
    assert status("optimize", tmp_path / "m.toml", *out) == 1  # Its rounds run out.
    assert_has_all_of(FORMAT_1 / "search", tmp_path / "out")
    assert status("solve", ONE, "--solver", "grid", *out) == 0
    for release in (FORMAT_1, FORMAT_2):
        assert keys(release / "grid_summary.json") <= keys(tmp_path / "out" / "summary.json")
    config = FORMAT_1 / "baseline" / "config.json"
    assert status("baseline", config, "--dim", 2, "--set", "lambda=2", *out) in (0, 1)
    assert_has_all_of(FORMAT_1 / "baseline", tmp_path / "out")
    flags = ["--solvers", "grid", "--searches", "none", "--seeds", 1]
    assert status("compare", ONE, *flags, *out) == 0
    for name in ("comparison.csv", "curves.csv"):
        for release in (FORMAT_1, FORMAT_2):
            assert keys(release / "compare" / name) <= keys(tmp_path / "out" / name)


def test_the_exit_statuses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert status("--version") == status("init", "m", "--example", "single-knot") == 0
    assert status("init", "m") == 2
    assert status("init", "m", "--example", "single-knot", "--overwrite") == 0
    assert status("optimize", "m.toml", "--out", "a", "--solver", "grid", "--equal-start") == 0
    for command in ("solve", "optimize", "compare", "sweep", "baseline"):
        assert status(command, "none.toml", "--out", "b") == 2
    assert status("report", "b") == status("finite", "b") == 2
    assert status("league", "--out", "b", "--problems", "none.py:game") == 2
    (tmp_path / "stop.py").write_text("raise KeyboardInterrupt", encoding="utf-8")
    assert status("solve", "stop.py:game", "--out", "b") == 130
    flags = ["--solver", "grid", "--vary", "period.length=-1", "--workers", 1]
    assert status("sweep", "m.toml", "--out", "c", *flags) == 1
