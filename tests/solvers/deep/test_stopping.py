"""Time limits, interrupts and checkpoints. The clock is moved by hand, so nothing here is timed."""

import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import QUICK, checkpointed, cli, start, wait_until, write_market

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Linear
from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.store.checkpoint import Checkpoint

SMALL = QUICK.replace(
    estimate_errors=True, time_steps=None, hidden=[8], paths=64, anneal_steps=200, accuracy=0.01
)
EXACT = 2.30606


def up_at(words, steps=0):
    """A `progress` under which time is up once a note has these words, after so many steps."""

    def progress(stage, done, total, note):
        if words in note and done >= steps:
            running_clock().started -= 1e6

    return progress


@pytest.fixture(scope="module")
def solver():
    """One for all tests, so that each resolution compiles once."""
    return dp.make_solver(Linear(), settings=SMALL.replace(time_limit=1e5))


def solved(solver, store=None, progress=lambda *_: None):
    solver.trainer.forget()
    if store:
        solver.checkpoint(store.load(), lambda state: store.save(*state))
    return solver.solve(progress=progress)


@pytest.fixture(scope="module")
def unbroken(solver):
    reports = []
    return solved(solver, progress=lambda *report: reports.append(report)), reports


def test_progress_gives_the_stage_an_early_answer_and_the_time_left(unbroken):
    result, reports = unbroken
    assert result.converged
    assert result.y0.item() == pytest.approx(EXACT, abs=result.errors["y0"])
    notes = [note for *_, note in reports]
    assert any(note.startswith("settling; Y0 about 2.3") and " left" in note for note in notes)
    assert all(done <= total for _, done, total, _ in reports if total)
    assert reports[1][2] == 3 * SMALL.anneal_steps  # The whole first estimate, from the start.


@pytest.mark.parametrize("stage", ["settling", "other starts", "finer time steps"])
def test_a_stopped_solve_has_a_result_and_goes_on_to_the_unbroken_one(
    solver, unbroken, tmp_path, stage
):
    store = Checkpoint(tmp_path / "solve.npz", {})
    stopped = solved(solver, store, up_at(stage))
    assert not stopped.converged
    assert stopped.causes == ("out_of_time",)
    assert "time_limit = 100000 s stopped the solve before its error" in stopped.training.message
    assert stopped.y0.item() == pytest.approx(EXACT, rel=0.05)
    assert stopped.errors["y0"] is None
    assert "+/-" not in repr(stopped)
    assert (stopped.errors["parts"]["training"]["y0"] is None) == (stage == "settling")
    assert solved(solver, store).summary() == unbroken[0].summary()


def test_a_solve_that_is_stopped_in_its_first_round_has_a_result_too(solver):
    result = solved(solver, progress=up_at("first solution", 60))
    assert not result.converged
    assert 0 < result.y0.item() < 2 * EXACT


def test_slow_training_stops_early_enough_to_end_within_its_limit(solver, monkeypatch):
    watch = SimpleNamespace(now=0.0, monotonic=lambda: watch.now)
    for module in ("core.clock", "solvers.deep.rounds"):
        monkeypatch.setattr(f"deepbsde_pa.{module}.time", watch)

    def progress(*_):
        watch.now += 1.1e4

    assert solved(solver, progress=progress).causes == ("out_of_time",)
    assert 5e4 < watch.now < solver.settings.time_limit - 1.1e4


@pytest.mark.slow
def test_a_finished_solve_goes_on_to_a_finer_accuracy_but_not_with_other_settings(tmp_path):
    file, fine = tmp_path / "solve.npz", SMALL.replace(accuracy=0.0002)
    first = dp.solve(Linear(), settings=SMALL, checkpoint=file)
    stopped = dp.solve(
        Linear(), settings=fine.replace(time_limit=1e5), checkpoint=file, progress=up_at("+/-")
    )
    assert "at an estimated error of" in stopped.training.message
    assert stopped.y0 == pytest.approx(first.y0, rel=1e-3)
    second = dp.solve(Linear(), settings=fine, checkpoint=file)
    assert second.converged
    assert abs(second.y0.item() - EXACT) < second.errors["y0"] < first.errors["y0"]
    losses = first.training.history["loss"]
    assert second.training.history["loss"][: len(losses)] == losses
    with pytest.raises(dp.InputError, match=r"solver\.paths changed"):
        dp.solve(Linear(), settings=fine.replace(paths=32), checkpoint=file)


def test_a_search_over_the_grid_solver_stops_too(market):
    settings = {"time_limit": 1e5}
    result = dp.optimize(market, solver="grid", settings=settings, progress=up_at("loss"))
    assert result.failures == ["time_limit = 100000 s stopped the search"]
    assert np.isfinite(result.principal_loss)


@pytest.mark.slow
def test_a_stopped_search_has_an_equilibrium_and_resumes_without_a_limit(market, tmp_path):
    arguments = {"optimizer": {"rounds": 3, "tolerance": 1e-9}, "checkpoint": tmp_path / "c.npz"}

    def progress(stage, *_):
        running_clock().started -= 1e6 * (stage == "search")

    first = dp.optimize(
        market, settings=QUICK.replace(time_limit=1e5), progress=progress, **arguments
    )
    assert "stopped the search after round 1" in first.failures[-1]
    exact = dp.solve(market.with_weights(first.weights), solver="grid")
    assert first.prices == pytest.approx(exact.prices, rel=0.05)
    assert (
        dp.optimize(market, settings=QUICK, **arguments).search.convergence.history["round"][-1]
        == 3
    )


@pytest.mark.slow
@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_leaves_a_result_or_at_least_a_checkpoint(tmp_path, presses):
    market = dp.example_market("two-periods").replace(solver=SMALL.replace(accuracy=0.02))
    command = ["solve", write_market(tmp_path / "m.toml", market), "--out", out := tmp_path / "run"]
    process = start("-m", "deepbsde_pa", *command)
    wait_until(lambda: checkpointed(out).get("stage") == "settling", process)
    os.killpg(process.pid, signal.SIGINT)
    while "Ctrl-C again" not in process.stderr.readline():
        assert process.poll() is None
    if presses == 2:
        os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    assert (out / "summary.json").exists() == (presses == 1)
    if presses == 1:
        assert "an interrupt stopped the solve" in dp.load_result(out).training.message
        return
    run = cli(*command, "--resume", "--time-limit", 1e4)
    assert run.returncode == 0
    assert "WARNING" not in run.stderr.replace("WARNING: All log messages before absl", "")
