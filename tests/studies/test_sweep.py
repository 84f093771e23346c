import contextlib
import multiprocessing
import os
import signal
import socket
import time
from functools import partial

import pandas as pd
import psutil
import pytest
from distributed import Client
from helpers import (
    QUICK,
    REFERENCE,
    checkpointed,
    cli,
    one_period,
    python,
    start,
    wait_until,
    write_market,
)

import deepbsde_pa as dp
from deepbsde_pa.inputs.values import parse_variation
from deepbsde_pa.studies.sweep.cases import plan, run_case
from deepbsde_pa.workers import run_jobs

MARKET = one_period(knots=[0.9], weights=[0.2])
VARY = [
    "--vary",
    "period.weights=0.05:0.4:8",
    "--vary",
    "population[2].volatility=0.15,-1",
    "--seeds",
    "2",
    "--solver",
    "grid",
]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The command of a sweep, less its folder, and the table that one worker makes of it."""
    folder = tmp_path_factory.mktemp("sweep")
    command = ["sweep", write_market(folder / "m.toml", MARKET), *VARY]
    assert cli(*command, "--workers", "1", "--out", folder / "out").returncode == 1
    return command, folder / "out" / "sweep.csv"


def test_the_table_has_the_known_curve_and_a_reason_for_each_failure(whole):
    table = pd.read_csv(whole[1]).query("seed == 0")
    good, bad = (rows for _, rows in table.groupby("status"))
    assert good["principal_loss"].tolist() == pytest.approx(
        list(REFERENCE["single_knot_loss_curve"].values()), abs=2e-4
    )
    assert len(bad) == 8
    assert bad["reason"].str.contains("volatility: must be greater").all()
    assert (whole[1].parent / "sensitivity.png").stat().st_size > 10_000


@pytest.mark.slow
def test_two_workers_a_dead_worker_and_a_killed_sweep_change_nothing(whole, tmp_path):
    command = [*whole[0], "--workers", "2", "--out", tmp_path, "--resume"]
    process = start("-m", "deepbsde_pa", *command)
    wait_until(lambda: len(checkpointed(tmp_path)) >= 3, process)
    workers = [
        c for c in psutil.Process(process.pid).children() if "spawn_main" in str(c.cmdline())
    ]
    workers[0].kill()
    wait_until(lambda: len(checkpointed(tmp_path)) >= 12, process)
    process.kill()
    process.communicate(timeout=60)  # Ends only once the orphaned workers have gone too.
    assert not (tmp_path / "sweep.csv").exists()
    assert cli(*command, "--seed", "5").returncode == 2
    cli(*command)
    assert (tmp_path / "sweep.csv").read_bytes() == whole[1].read_bytes()


def test_a_worker_that_dies_between_two_cases_is_replaced():
    cases = dict(enumerate(plan(MARKET, [("period.weights", [0.1, 0.2])], [0], "grid", False)))
    rows = run_jobs({index: partial(run_case, case) for index, case in cases.items()}, 1)
    first = next(rows)  # The sweep now stands still, with its worker idle.
    (worker,) = multiprocessing.active_children()
    worker.kill()
    while psutil.pid_exists(worker.pid):  # The pool marks itself broken, and then reaps it.
        time.sleep(0.01)
    assert [first, *rows] == [(index, run_case(case)) for index, case in cases.items()]


@contextlib.contextmanager
def scheduler(cwd):
    """Its address, and a function that starts a worker."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, cluster = f"tcp://127.0.0.1:{port}", []

    def launch(program, *arguments, cwd):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = ["-m", f"distributed.cli.dask_{program}", *arguments, *local]
        cluster.append(start(*command, stdout=None, stderr=None, cwd=cwd))
        return cluster[-1]

    try:
        launch("scheduler", "--port", port, cwd=cwd)
        Client(address, timeout=60).close()
        yield address, partial(launch, "worker", address, "--nthreads", 1, "--no-nanny")
    finally:
        for process in cluster:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(whole, tmp_path):
    with scheduler(tmp_path) as (address, join), Client(address) as client:
        workers, out = [join(cwd=tmp_path) for _ in range(2)], tmp_path / "out"
        client.wait_for_workers(2, timeout=60)
        sweep = start("-m", "deepbsde_pa", *whole[0], "--scheduler", address, "--out", out)
        wait_until(lambda: len(checkpointed(out)) >= 3, sweep)
        workers[0].kill()
        assert len(checkpointed(out)) < 32
        sweep.communicate(timeout=200)
    assert (out / "sweep.csv").read_bytes() == whole[1].read_bytes()


@pytest.mark.slow
def test_a_deep_case_is_the_same_whatever_ran_before_it():
    market = MARKET.replace(solver=QUICK.replace(max_steps=30))
    first, second = plan(
        market, [("solver.learning_rate", [0.01, 1e9])], [3], "deep", optimize=False
    )
    assert run_case(second)["status"] == "diverged"
    assert run_case(first)["price_1"] == dp.solve(market, seed=3).prices[0]


def test_cases_can_be_optimised():
    cases = plan(MARKET, [("principal.trade_off", [6, 12])], [0], "grid", optimize=True)
    usual, thrifty = (run_case(case)["w1"] for case in cases)
    assert usual == pytest.approx(0.1906, abs=0.001)
    assert thrifty < 0.1


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=1,2.5", [1, 2.5]),
        ("k=0:1:3", [0, 0.5, 1]),
        ("k=put,call", ["put", "call"]),
        ("k=[1,2],[3]", [[1, 2], [3]]),
        ("k=true,false", [True, False]),
        ("k=.1,+.9,2.,1e-1,08", [0.1, 0.9, 2, 0.1, 8]),
        ("k=[.1],[.2, 3]", [[0.1], [0.2, 3]]),
        ("k=Wind farms, 'a,b',True", ["Wind farms", "a,b", True]),
        ("k=1 : 10000 : 10000", list(range(1, 10001))),
        ("k=0:1:2,.5", [0, 1, 0.5]),
    ],
)
def test_values(text, values):
    assert parse_variation(text) == ("k", values)


@pytest.mark.parametrize("values", ["1:2:10001", "1:2", "1:2:0.5", "1:2:0", "[1,2", "1,,2", "1;2"])
def test_unclear_values_are_refused(values):
    with pytest.raises(dp.InputError, match=f"--vary k={values[:1] if values[0] == '1' else ''}"):
        parse_variation(f"k={values}")


@pytest.mark.parametrize(
    ("key", "count", "message"),
    [
        ("population.volatilty", 1, "did you mean volatility"),
        ("population[3].share", 1, "not from 1 to 2"),
        ("solver.paths", 10_001, "10000 cases"),
    ],
)
def test_a_bad_plan_is_refused(key, count, message):
    with pytest.raises(dp.InputError, match=message):
        plan(MARKET, [(key, [1] * count)], [0], "deep", optimize=False)


def test_a_key_that_a_later_one_would_undo_is_refused():
    one, every = ("population.2.volatility", [0.1, 0.3]), ("population.volatility", [0.2])
    with pytest.raises(dp.InputError, match="a later --vary sets the same"):
        plan(MARKET, [one, every], [0], "grid", optimize=False)
    assert len(plan(MARKET, [every, one], [0], "grid", optimize=False)) == 2


def test_a_case_fixes_its_steps_only_if_the_user_did():
    def free(market, *variations):
        return plan(market, variations, [0], "deep", optimize=False)[0].free_steps

    assert free(MARKET) == [0]
    assert free(MARKET, ("period.steps", [52])) == []
    assert free(one_period(knots=[0.9], weights=[0.2], steps=52)) == []


@pytest.mark.slow
def test_a_cluster_without_workers_or_with_other_code_says_so(whole, tmp_path):
    (other := tmp_path / "other" / "deepbsde_pa").mkdir(parents=True)
    (other / "__init__.py").write_text('__version__ = "0.0.9"')
    (tmp_path / "late").mkdir()
    with scheduler(cwd=other.parent) as (address, join):
        command = ["-m", "deepbsde_pa", *whole[0], "--scheduler", address, "--out"]
        sweep = start(*command, tmp_path / "late")
        assert any("has no workers" in line for line in sweep.stderr)
        join(cwd=other.parent)
        assert "a worker has deepbsde-pa 0.0.9" in sweep.communicate(timeout=100)[1]
        early = python(*command, tmp_path / "early")
    assert (sweep.returncode, early.returncode) == (2, 2)
    assert "the worker tcp://127.0.0.1" in early.stderr


def test_a_sweep_varies_a_setting_of_the_search_and_names_its_search():
    market = dp.example_market("single-knot")
    (case,) = plan(market, [("optimizer.tolerance", [0.02])], [0], "grid", optimize=True)
    row = run_case(case)
    assert (row["status"], row["search"]) == ("converged", "slsqp")
