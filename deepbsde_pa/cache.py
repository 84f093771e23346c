"""Keeps XLA's compiled code, and some traces, between processes. It holds no results.

XLA names each entry by a hash of the whole computation, constants included. What it leaves out,
the library, the processor and the flags, names our folder. XLA trusts what it reads, so a process
is shown only entries whose checksums hold, as links in a folder of its own. What it adds there is
published, by a rename, when it ends.
"""

from __future__ import annotations

import atexit
import functools
import hashlib
import itertools
import os
import platform
import shutil
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

from filelock import FileLock

VARIABLE = "DEEPBSDE_PA_CACHE"
"""A folder, or `off`."""
MOST_BYTES = 2**27
TRACER = "deepbsde-pa-tracer"
"""The name of the one thread that traces beside the main one."""
_FLAG = "--tf_xla_persistent_cache_directory="
_PRIVATE = "process-"
_STARTED = time.time() - 3  # The package began to load a moment ago.
_views: list[View] = []
_counts = {"MainThread": itertools.count(2**40), f"{TRACER}_0": itertools.count(2**41)}
_other_count = itertools.count(2**42)


def root() -> Path | None:
    from platformdirs import user_cache_path

    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    return (Path(chosen).absolute() if chosen else user_cache_path("deepbsde-pa")) / "compiled"


def open_cache() -> None:
    """Call it before TensorFlow is imported. A folder that fails is done without."""
    flags, _, folder = os.environ.get("TF_XLA_FLAGS", "").partition(_FLAG)
    if _views or (folder and _PRIVATE not in folder):  # Ours already, or the user's own.
        return
    os.environ["TF_XLA_FLAGS"] = flags = flags.strip()  # Without a parent process's folder.
    if any(
        found.version.startswith("2.20.") for found in metadata.distributions(name="tensorflow")
    ):
        return  # It prints an error for each entry that it reads.
    with suppress(OSError):
        if (top := root()) and '"' not in str(top):
            _views.append(view := View(top))
            os.environ["TF_XLA_FLAGS"] = f'{flags} {_FLAG}"{view.private}"'.strip()
            atexit.register(view.close)


def fill_cache() -> None:
    """Call it before compiling. Checksums take a moment, which `--help` should not pay."""
    for view in _views:
        if view.environment is None:
            view.fill(environment())
            _number_functions_apart()


def _number_functions_apart() -> None:
    """A function's number is in its entry's name, and TensorFlow takes it from the count of all
    tensors so far, which any change of seed would move. A count of its own stays the same, if each
    thread that traces has one.
    """
    with suppress(ImportError):
        from tensorflow.python.framework import ops

        ops.uid = lambda: next(_counts.get(threading.current_thread().name, _other_count))


@contextmanager
def numbering_from(start: int) -> Iterator[None]:
    """The functions that this thread traces in the block are counted apart."""
    thread = threading.current_thread().name
    before, _counts[thread] = _counts.get(thread, _other_count), itertools.count(start)
    try:
        yield
    finally:
        _counts[thread] = before


def vouch_for_the_code(only_ours: bool) -> None:
    """Says whether this process runs no problem, and no patch, that a user has written."""
    for view in _views:
        view.keeps_traces = only_ours


def keeps_traces() -> bool:
    return any(view.keeps_traces and view.environment for view in _views) and bool(_source())


def read_trace(name: str) -> bytes | None:
    with suppress(OSError):
        return _trace_file(name).read_bytes()
    return None


def write_trace(name: str, content: bytes) -> None:
    with suppress(OSError):
        (draft := _trace_file(name).with_suffix(".draft")).write_bytes(content)
        draft.replace(_trace_file(name))


def _trace_file(name: str) -> Path:
    return _views[0].private / f"trace-{hashlib.sha256((_source() + name).encode()).hexdigest()}.pb"


@functools.cache
def _source() -> str:
    """A name for the Python code that a trace of ours runs. Empty if it may not be what loaded."""
    digest = hashlib.sha256()
    try:
        for file in sorted(Path(__file__).parent.rglob("*.py")):
            digest.update(file.read_bytes())
            if file.stat().st_mtime > _STARTED:
                return ""
    except OSError:
        return ""
    libraries = [sys.modules[name].__version__ for name in ("keras", "numpy", "scipy")]
    return repr([digest.hexdigest(), sys.version, *libraries])


def environment() -> str:
    """A name for all that changes compiled code, besides the computation."""
    facts = [platform.machine(), platform.system(), *platform.libc_ver()]
    for name in ("tensorflow", "tensorflow-cpu", "tf-nightly"):
        facts += [found.version for found in metadata.distributions(name=name)]
    switches = ("XLA_", "TF_XLA_", "TF_NUM_", "TF_ENABLE_", "CUDA_")
    flags = {name: value.partition(_FLAG)[0].strip() for name, value in os.environ.items()}
    facts += sorted(f"{k}={v}" for k, v in flags.items() if v and k.startswith(switches))
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        facts += [line for line in lines if line.startswith(("model", "flags", "Features", "CPU"))]
    except OSError:
        facts += [platform.node(), platform.processor()]
    return hashlib.sha256(repr([*facts, os.cpu_count()]).encode()).hexdigest()[:16]


class View:
    """One process's folder. Shared entries are named `ENVIRONMENT.CHECKSUM.NAME`."""

    def __init__(self, top: Path) -> None:
        top.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid") and top.stat().st_uid != os.getuid():
            raise PermissionError("another user's cache holds code that we should not run")
        self.top = top
        self.environment: str | None = None
        self.keeps_traces = False
        self.private = Path(tempfile.mkdtemp(prefix=f"{_PRIVATE}{os.getpid()}-", dir=top))
        self._lock = FileLock(self.private / "lock", thread_local=False)
        self._lock.acquire()
        self._known: set[str] = set()

    def fill(self, environment: str) -> None:
        self.environment = environment
        for entry in self.top.glob(f"{environment}.*.pb"):
            _, checksum, name = [*entry.name.split(".", 2), ""][:3]
            with suppress(OSError):  # Another process may remove it meanwhile.
                if _checksum(entry) == checksum:
                    os.link(entry, self.private / name)
                    self._known.add(name)
                else:
                    entry.unlink()

    def close(self) -> None:
        for path in [*self.private.glob("*.pb")]:
            if self.environment and path.name not in self._known:
                with suppress(OSError):
                    path.replace(self.top / f"{self.environment}.{_checksum(path)}.{path.name}")
        self._lock.release()
        shutil.rmtree(self.private, ignore_errors=True)
        with suppress(OSError):
            _trim(self.top)


def _checksum(path: Path) -> str:
    return f"{zlib.crc32(path.read_bytes()):08x}"


def _trim(top: Path) -> None:
    """Removes the oldest entries beyond the limit, and the folders of killed processes."""
    size = 0
    for entry in sorted(top.glob("*.pb"), key=lambda path: -path.stat().st_mtime):
        if (size := size + entry.stat().st_size) > MOST_BYTES:
            entry.unlink(missing_ok=True)
    for lock in top.glob(f"{_PRIVATE}*/lock"):
        with suppress(OSError):  # That includes a lock which is held.
            with FileLock(lock, blocking=False):
                pass
            shutil.rmtree(lock.parent, ignore_errors=True)
