"""Workers import this file, so it must not load TensorFlow."""

import os
from types import SimpleNamespace

from helpers import QUICK
from users_files import load

import deepbsde_pa as dp
from deepbsde_pa.studies import harness


def test_the_clock_stands_still_while_the_error_is_measured(tmp_path, monkeypatch):
    now = [0.0]
    clocks = dict.fromkeys(("monotonic", "process_time"), lambda: now[0])
    monkeypatch.setattr(harness, "time", SimpleNamespace(**clocks))

    class Steps(harness.Run):
        def train(self, solver, progress):
            for step in 1, 2:
                now[0] += 1
                progress("equilibrium", step, 2, "")
            now[0] += 1

        def error(self, solver):
            now[0] += 100
            return 0.5

        def figures(self, solver, trained):
            return {"status": "converged"}

    own = load(tmp_path)
    row = Steps(own.problem, own.Mine, QUICK, 0).measure()
    assert [point["seconds"] for point in row["curve"]] == [1, 2, 3]
    assert row["seconds"] == row["cpu_seconds"] == 3


class Where(harness.Run):
    def train(self, solver, progress):
        return os.getpid()

    def figures(self, solver, trained):
        return {"status": "converged", "process": trained}


def test_a_worker_is_replaced_before_its_compiled_code_piles_up():
    runs = {seed: Where(dp.example_market("single-knot"), "grid", QUICK, seed) for seed in range(5)}
    processes = {row["process"] for _, row in harness.measure_all("", runs, 1, lambda *_: None)}
    assert len(processes - {os.getpid()}) == 2


def test_a_file_that_is_edited_meanwhile_gives_no_result(tmp_path, monkeypatch):
    from deepbsde_pa.cli.studies import _for_workers

    monkeypatch.syspath_prepend(tmp_path)
    own = load(tmp_path)
    run = Where(_for_workers(tmp_path / "own.py:problem", own.problem), own.Mine, QUICK, 0)
    assert run.measure()["status"] == "converged"
    load(tmp_path, "return dw", "return 2 * dw")
    row = run.measure()
    assert (row["status"], "was it edited" in row["message"]) == ("failed", True)
