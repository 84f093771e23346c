"""Independent jobs on local processes, any of which may die at any moment."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, TypeVar

Key = TypeVar("Key")
DIED = "the worker died each time that it ran this case; is it out of memory?"
_ATTEMPTS = 3


def cores() -> int:
    """Those that this process may use."""
    own = getattr(os, "sched_getaffinity", None)
    return len(own(0)) if own else os.cpu_count() or 1


def _start_worker() -> None:
    """Leaves Ctrl-C to the parent, and ends with it, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def helping(jobs: Sequence[Callable[[], None]]) -> Iterator[Callable[[], bool]]:
    """Runs each job in a process beside this one, and yields a test of whether they are at work.

    That is false as soon as one fails. The caller does whatever they leave undone.
    """
    context = multiprocessing.get_context("spawn")
    helpers = [context.Process(target=_help, args=(job,), daemon=True) for job in jobs]
    try:
        for helper in helpers:
            helper.start()
        yield lambda: {helper.exitcode for helper in helpers} - {0} == {None}
    finally:
        for helper in filter(lambda one: one.is_alive(), helpers):
            helper.kill()
            helper.join()


def _help(job: Callable[[], None]) -> None:
    _start_worker()
    try:
        job()
    except Exception:  # The caller meets the same fault, and reports it.
        sys.exit(1)


def run_jobs(
    jobs: Mapping[Key, Callable[[], Any]], workers: int, per_process: int = 25
) -> Generator[tuple[Key, Any], None, None]:
    """Yields each job's key and value as it ends; the value is None if its worker kept dying.

    Each worker is a pool of its own, so that a crash is put down to the right job. A process is
    replaced after `per_process` jobs, since TensorFlow never frees compiled code.
    """

    def new_pool() -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(1, context, _start_worker, max_tasks_per_child=per_process)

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
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, pool = running.pop(future)
                crashed = isinstance(future.exception(), BrokenProcessPool)
                idle.append(new_pool() if crashed else pool)
                crashes[key] += crashed
                if not crashed:
                    yield key, future.result()
                elif crashes[key] < _ATTEMPTS:
                    waiting.append(key)
                else:
                    yield key, None
    finally:
        for child in multiprocessing.active_children() if running else ():
            child.kill()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)
