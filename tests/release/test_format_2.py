"""What the second release wrote opens whole and resumes, and today's commands write its keys.

The folders in `format_2` are never regenerated. Only their figures and reports are left out.
Each run is of its `start.toml`, or of `crowd.py`. `interrupted` is a search by gradients at default
settings, so its nets were trained on a share of the time steps. It stopped after one round, and
`interrupted_samples` after two.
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
    keys,
    status,
)
from helpers import QUICK, checkpointed, true_loss

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Basket
from deepbsde_pa.solvers.lsmc import LSMCSolver

LEAGUE = ["--solvers", "lsmc", "--problems", "crowd.py:game", "--seeds", 2]


@pytest.fixture
def copies(tmp_path, monkeypatch):
    """Works in a copy of all the folders."""
    monkeypatch.chdir(shutil.copytree(FORMAT_2, tmp_path / "copies"))
    return tmp_path / "copies"


@pytest.mark.parametrize("name", ["search", "weather", "control"])
def test_a_run_opens_whole(name, copies):
    assert_opens_whole(copies / name)


@pytest.mark.parametrize("name", ["search", "control"])
def test_a_search_keeps_its_rounds_and_its_surrogate(name):
    search = dp.load_result(FORMAT_2 / name).search
    assert search.convergence.history == columns(FORMAT_2 / name / "search.csv")
    assert search.samples == columns(FORMAT_2 / name / "samples.csv")
    stored = json.loads((FORMAT_2 / "surrogates.json").read_bytes())[name]
    surrogate = dp.load_model(FORMAT_2 / name / "surrogate.keras")
    np.testing.assert_allclose(surrogate(np.array(stored["choices"])), stored["losses"], rtol=1e-6)


def test_a_result_has_what_the_lessons_read():
    best, weather, control = (
        dp.load_result(FORMAT_2 / n) for n in ("search", "weather", "control")
    )
    assert best.search.convergence.history["w1"][-1] == best.weights[0]
    assert best.search.method == "first_best_gradient"
    assert best.search.inner_solves == 2 * len(best.search.samples["loss"])
    assert best.diagnostics["refinements"][-1]["steps"] == [6]
    assert best.errors["y0"] >= best.errors["parts"]["training"]["y0"] > 0
    assert best.populations[1].terminal_mean == pytest.approx(best.means.x[-1, 0, 1, 0])
    assert set(best.paths.controls) == {"expansion", "rental", "trading"}
    assert dp.load_market(FORMAT_2 / "search" / "market.toml").periods[0].weights == (
        *best.weights,
    )
    prices = weather.means.by_scenario["price"]
    assert (len(prices), weather.paths.scenarios) == (len(weather.means.t), 8)
    assert weather.price_stds[0] == pytest.approx(prices[-1].std(), rel=1e-5)
    assert weather.problem.common_noise_dim == 1
    assert control.instruments["tax"] == pytest.approx(-0.4, abs=0.05)
    assert set(control.paths.controls) == {"control"}


def test_the_stored_nets_give_the_stored_finite_markets(copies):
    assert status("finite", "search", "--firms", 8) == 0
    found = columns(copies / "search" / "finite.csv")
    for name, values in columns(FORMAT_2 / "search" / "finite.csv").items():
        assert found[name] == pytest.approx(values, rel=0.2)  # The draws need not be the same.


@pytest.mark.slow
def test_an_interrupted_search_goes_on(copies):
    def stop_after_the_second_round(stage, done, *_):
        if (stage, done) == ("search", 3):  # A round is saved after it is reported.
            raise KeyboardInterrupt

    market, file = dp.load_market("interrupted/start.toml"), "interrupted/checkpoint.npz"
    with pytest.raises(KeyboardInterrupt):
        dp.optimize(market, checkpoint=file, progress=stop_after_the_second_round)
    stored, found = (checkpointed(root / "interrupted")["history"] for root in (FORMAT_2, copies))
    assert {key: found[key][:1] for key in stored} == stored
    losses = [true_loss(market, [weight]) for weight in found["w1"]]
    assert losses[1] < losses[0]
    assert found["loss"][1] == pytest.approx(losses[1], rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "near"), [("interrupted", 0.05), ("interrupted_samples", 0.15)])
def test_an_interrupted_search_keeps_its_rounds_and_ends_near_the_best(name, near, copies):
    assert status("optimize", f"{name}/start.toml", "--out", name, "--resume") in (0, 1)
    stored, result = checkpointed(FORMAT_2 / name)["history"], dp.load_result(name)
    found, rounds = result.search.convergence.history, len(stored["round"])
    assert {key: found[key][:rounds] for key in stored} == stored
    market = dp.load_market(f"{name}/start.toml")
    best = dp.optimize(market, solver="grid")
    assert found["w1"][rounds] > 1.3 * best.weights[0]  # Far, at the break.
    assert result.search.convergence.status == "converged"
    assert result.weights == pytest.approx(best.weights, rel=near)  # Few paths are noisy.
    assert true_loss(market, result.weights) == pytest.approx(best.principal_loss, rel=0.002)


def test_a_league_resumes_with_its_finished_runs(copies):
    tables = ["league.csv", "league_runs.csv"]
    for name in tables:
        (copies / "league" / name).unlink()
    assert status("league", "--out", "league", "--resume", *LEAGUE) == 0
    for name in tables:  # A run that was repeated would have taken other seconds.
        stored, found = (pd.read_csv(root / "league" / name) for root in (FORMAT_2, copies))
        assert_same_league(stored, found)
    assert (copies / "league" / "league.png").stat().st_size


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("search", ["optimize", "search/start.toml"]),
        ("weather", ["solve", "weather/start.toml"]),
        ("control", ["optimize", "crowd.py:game"]),
        ("league", ["league", *LEAGUE]),
    ],
)
def test_the_released_command_writes_the_released_keys(name, command, copies):
    assert status(*command, "--out", "new") in (0, 1)
    if name == "search":
        assert status("finite", "new", "--firms", 8) == 0
    assert_has_all_of(FORMAT_2 / name, copies / "new")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problem"), [("search", "search/start.toml"), ("control", "crowd.py:game")]
)
def test_a_finished_search_resumes(name, problem, copies):
    (copies / name / "summary.json").unlink()
    assert status("optimize", problem, "--out", name, "--resume") in (0, 1)
    found, stored = dp.load_result(name), dp.load_result(FORMAT_2 / name)
    assert found.weights == pytest.approx(stored.weights, rel=1e-6)
    assert found.instruments == pytest.approx(stored.instruments, rel=1e-6)


@pytest.mark.slow
def test_a_subclass_of_our_solver_joins_the_league(tmp_path):
    class Mine(LSMCSolver):
        name = "mine"

    problems = {"basket-3": Basket(3, draw=1)}
    league = dp.league(solvers=["lsmc", Mine], problems=problems, seeds=[0], settings=QUICK)
    ours, theirs = league.table
    assert (theirs["solver"], theirs["y0_error"]) == ("mine", ours["y0_error"])
    league.save(tmp_path)
    assert keys(FORMAT_2 / "league" / "league.csv") <= keys(tmp_path / "league.csv")
