"""Draws a run's overview in another process, which loads its libraries and fonts meanwhile."""

from __future__ import annotations

import io
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from deepbsde_pa.core.result import Result
from deepbsde_pa.files.run_folder import Paint, overview_png
from deepbsde_pa.workers import cores


@contextmanager
def painter() -> Iterator[Paint]:
    """Yields `overview_png`, for one use. If the other process fails or warns, this one draws."""
    helper = None
    if cores() > 1 and "seaborn" not in sys.modules:
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-c", f"import {__name__} as own; own.serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
    if helper is None:
        yield overview_png
        return

    def paint(result: Result) -> bytes:
        search = result.search and replace(result.search, surrogate=None)
        figures = replace(result, problem=None, model=None, diagnostics={}, search=search)
        image = helper.communicate(pickle.dumps(figures))[0]
        return overview_png(result) if helper.returncode else image

    with helper:
        try:
            yield paint
        finally:
            helper.kill()


def serve() -> None:
    """Reads a pickled result from standard input, and writes its PNG to standard output."""
    from deepbsde_pa.plots import overview, style

    with style.panels(1, 1) as (figure, (axes,)):  # The first text of each kind takes long.
        axes.set(xlabel=r"$\hat g$", yscale="log")
        axes.set_title(overview.__name__, fontweight="bold")
    figure.savefig(io.BytesIO(), format="png", dpi=110)
    result = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True) as caught:
        image = overview_png(result)
    sys.stdout.buffer.write(image)
    sys.stdout.flush()
    os._exit(bool(caught))  # A tidy exit would keep the command waiting.
