"""What the measuring scripts share: timing a whole process, and copies of other revisions."""

import compileall
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

OURS = [sys.executable, "-m", "deepbsde_pa"]
ROOT = Path(__file__).resolve().parent.parent
RECORDS = ROOT / "runs" / "scores"
ENVIRONMENT = dict(os.environ)  # From before we tune it: a peer runs as its users would run it.
Row = dict[str, Any]


def whole_process(command: list[str], folder: Path, **variables: str) -> tuple[Row, str]:
    """Seconds and peak memory of a command, and what it printed."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=ENVIRONMENT | variables, stdout=out, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        out.seek(0), log.seek(0)
        if status:
            print(f"{shlex.join(command)} did not succeed:\n{log.read()[-600:]}", file=sys.stderr)
        unit = 2**30 if sys.platform == "darwin" else 2**20
        return {"seconds": seconds, "GiB": usage.ru_maxrss / unit, "ok": not status}, out.read()


@contextmanager
def checked_out(revision: str) -> Iterator[Path]:
    """A copy of a git revision. It and this checkout are compiled to bytecode, for fairness."""
    with tempfile.TemporaryDirectory() as name:
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", name], input=archive, check=True)
        for source in (Path(name), ROOT):
            compileall.compile_dir(source / "deepbsde_pa", quiet=1)
        yield Path(name)
