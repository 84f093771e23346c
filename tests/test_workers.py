import _thread
import multiprocessing
import os
import signal
import threading
import time
from functools import partial

import pytest
from helpers import python

import deepbsde_pa as dp
from deepbsde_pa import runtime
from deepbsde_pa.workers import run_jobs


def test_jobs_that_are_given_up_take_only_their_own_workers_with_them():
    own = multiprocessing.get_context("spawn").Process(target=time.sleep, args=(600,), daemon=True)
    own.start()
    jobs = run_jobs({"quick": int, "endless": partial(time.sleep, 600)}, workers=2)
    assert next(jobs) == ("quick", 0)
    jobs.close()
    assert own.is_alive()
    own.kill()


def test_ctrl_c_is_heeded_where_it_does_not_end_a_wait():
    """Like Windows, `interrupt_main` only sets a flag, which Python reads between two waits."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    jobs = run_jobs({"quick": os.getpid, "endless": partial(time.sleep, 3600)}, workers=2)
    next(jobs)
    gave_up = threading.Timer(60, lambda: [c.kill() for c in multiprocessing.active_children()])
    gave_up.start()
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        next(jobs)
    signal.signal(signal.SIGINT, usual)
    assert gave_up.is_alive()
    gave_up.cancel()


def test_no_process_lives_to_compile_more_than_a_few_solves():
    """The largest example exhausts Linux's memory maps in 16."""
    processes = [pid for _, pid in run_jobs(dict.fromkeys(range(9), os.getpid), workers=1)]
    assert max(map(processes.count, processes)) <= 8


def test_a_script_without_a_guard_is_told_so(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from deepbsde_pa.workers import run_jobs\nprint('run')\n[*run_jobs({1: int}, 1)]"
    )
    run = python(script)
    assert "if __name__" in run.stderr.splitlines()[-1]
    assert run.stdout.count("run") == 3  # Itself, a worker, and one to make sure.


def test_a_process_that_was_forked_after_a_solve_is_told_to_spawn(market):
    runtime.load_keras()
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        pytest.raises(dp.InputError, match="spawn"),
    ):
        pool.apply(dp.solve, [market])
