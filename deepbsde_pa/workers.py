"""Independent jobs on local processes, any of which may die at any moment."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import connection
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from deepbsde_pa.core.errors import InputError

Key = TypeVar("Key")
DIED = "the worker died each time that it ran this case; is it out of memory?"
_UNGUARDED = (
    "worker processes end as soon as they start. Each imports your script, so put its work under "
    '`if __name__ == "__main__":`'
)
_ATTEMPTS = 3
_PATIENCE = 1.0  # Seconds. On Windows, Ctrl-C is heeded only between two waits.


def cores() -> int:
    """Those that this process may use."""
    own = getattr(os, "sched_getaffinity", None)
    return len(own(0)) if own else os.cpu_count() or 1


def _start_worker(lifeline: Connection) -> None:
    """Leaves Ctrl-C to the parent. Ends when it does, or when it closes the `lifeline`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        connection.wait([parent.sentinel, lifeline])
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def run_jobs(
    jobs: Mapping[Key, Callable[[], Any]], workers: int, per_process: int | None = 6
) -> Generator[tuple[Key, Any], None, None]:
    """Yields each job's key and value as it ends; the value is None if its worker kept dying.

    Each worker is a pool of its own, so that a crash is put down to the right job. A process is
    replaced after `per_process` jobs, since TensorFlow never frees compiled code.
    """
    context = multiprocessing.get_context("spawn")
    lifeline, our_end = context.Pipe(duplex=False)

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            1, context, _start_worker, (lifeline,), max_tasks_per_child=per_process
        )

    waiting, crashes = deque(jobs), Counter[Key]()
    idle = [new_pool() for _ in range(min(workers, len(jobs)))]
    running: dict[Future[Any], tuple[Key, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                key, pool = waiting.popleft(), idle.pop()
                try:
                    future = pool.submit(jobs[key])
                except BrokenProcessPool:  # It died between two jobs, so this one is not to blame.
                    waiting.appendleft(key)
                    idle.append(new_pool())
                else:
                    running[future] = key, pool
            for future in wait(running, _PATIENCE, FIRST_COMPLETED).done:
                key, pool = running.pop(future)
                crashed = isinstance(future.exception(), BrokenProcessPool)
                idle.append(new_pool() if crashed else pool)
                crashes[key] += crashed
                if not crashed:
                    yield key, future.result()
                elif crashes.total() == 1 and not _can_start(idle[-1]):
                    raise InputError(_UNGUARDED)
                elif crashes[key] < _ATTEMPTS:
                    waiting.append(key)
                else:
                    yield key, None
    finally:
        if running:
            our_end.close()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)


def _can_start(pool: ProcessPoolExecutor) -> bool:
    future = pool.submit(os.getpid)
    while not future.done():
        wait([future], _PATIENCE)
    return future.exception() is None
