"""Runs jobs on a Dask cluster, whose workers must hold the same code as this process."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import CancelledError
from typing import Any

from deepbsde_pa.core.errors import InputError

_PATIENCE = 2.0  # Seconds without a result, before the cluster is looked at.


def _portable() -> tuple[Callable[[], str], Callable[[str, bytes], Any]]:
    """Nested functions travel by value, so they run where the package is missing or different."""

    def installed() -> str:
        import hashlib
        import importlib.util
        import re
        import sys
        from pathlib import Path

        if not (spec := importlib.util.find_spec("deepbsde_pa")) or not spec.origin:
            return "no deepbsde-pa"
        files = sorted(Path(spec.origin).parent.rglob("*.py"))
        texts = sorted(file.read_text(encoding="utf-8") for file in files)
        module = sys.modules.get("deepbsde_pa")
        written = re.findall(r'__version__ = "(.+)"', Path(spec.origin).read_text("utf-8"))
        version = getattr(module, "__version__", None) or "".join(written)
        code = hashlib.sha256("".join(texts).encode()).hexdigest()[:8]
        return f"deepbsde-pa {version} (code {code})"

    def guarded(wanted: str, job: bytes) -> Any:
        """A worker may join at any time, so each case checks for itself."""
        return pickle.loads(job)() if (found := installed()) == wanted else found

    return installed, guarded


def on_dask(
    jobs: Mapping[int, Callable[[], Any]], address: str, say: Callable[[str], None]
) -> Generator[tuple[int, Any], None, None]:
    """As `workers.run_jobs`. Dask reruns the jobs of a lost worker by itself.

    Workers touch no disk, and the scheduler needs only Dask.
    """
    try:
        from distributed import Client, KilledWorker, wait
    except ImportError:
        raise InputError('--scheduler needs Dask: in the checkout, pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
    installed, guarded = _portable()
    ours = installed()

    def refuse_unless_ours(worker: str, found: str) -> None:
        if found != ours:
            raise InputError(
                f"--scheduler {address}: {worker} has {found}, but this is {ours}; "
                "install the same version on every worker, and restart them"
            )

    with client:
        try:
            for worker, found in client.run(installed, on_error="ignore").items():
                refuse_unless_ours(f"the worker {worker}", found)
            futures = {
                client.submit(guarded, ours, pickle.dumps(job), pure=False): index
                for index, job in jobs.items()
            }
            while futures:
                try:
                    done = wait([*futures], _PATIENCE, "FIRST_COMPLETED").done
                except TimeoutError:
                    if not client.nthreads():
                        say(f"{address} has no workers; start one with: dask worker {address}")
                    continue
                for future in done:
                    index = futures.pop(future)
                    try:
                        row = future.result()
                    except KilledWorker:
                        row = None
                    refuse_unless_ours("a worker", row if isinstance(row, str) else ours)
                    yield index, row
        except (CancelledError, ConnectionError):
            raise InputError(f"--scheduler {address}: was lost; go on with --resume") from None
