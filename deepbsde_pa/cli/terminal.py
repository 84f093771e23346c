"""What every command shares: progress on standard error, messages and exit statuses."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from rich import progress as bars
from rich.console import Console

from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.progress import Progress

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_SECONDS_BETWEEN_LINES = 5.0


def say(message: str) -> None:
    """To standard error."""
    _write(sys.stderr, message)


def show(result: object) -> None:
    """To standard output."""
    if not _write(sys.stdout, str(result)):
        say("warning: the summary could not be printed, since the output is closed or full")


def _write(stream: TextIO | None, text: str) -> bool:
    """A reader that has gone must not end a run."""
    try:
        if stream:
            print(text, file=stream, flush=True)
    except (OSError, ValueError):
        with suppress(OSError, ValueError):  # Or Python would fail to flush it, on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno() if stream else -1)
        return False
    return True


@contextmanager
def showing_after(result: object) -> Iterator[None]:
    """The block saves the result. It is shown even if that fails, as on a full disk."""
    try:
        yield
    finally:
        show(result)


@contextmanager
def progress_display() -> Iterator[Progress]:
    """Bars on a terminal; in a log, a line for each stage now and then."""
    console = Console(stderr=True)
    if not console.is_terminal:
        printed: dict[str, float] = {}

        def line(stage: str, done: int, total: int, note: str) -> None:
            if stage not in printed or time.monotonic() - printed[stage] > _SECONDS_BETWEEN_LINES:
                printed[stage] = time.monotonic()
                parts = f"{done}/{total}" * bool(total), note
                say(f"{stage}: {', '.join(filter(None, parts))}")

        yield line
        return
    columns = (
        bars.TextColumn("{task.description:12}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.fields[note]}", markup=False),
    )
    with bars.Progress(*columns, console=console, transient=True, refresh_per_second=4) as display:
        tasks: dict[str, bars.TaskID] = {}

        def bar(stage: str, done: int, total: int, note: str) -> None:
            if stage not in tasks:
                tasks[stage] = display.add_task(stage, total=None, note=note)
            display.update(tasks[stage], completed=done, total=total or None, note=note)

        yield bar


@contextmanager
def exit_statuses() -> Iterator[None]:
    """Turns the failures that users can act on into one message and an exit status."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    except InputError as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except OSError as error:
        say(f"error: {error.filename or 'cannot write the results'}: {error.strerror or error}")
        sys.exit(BAD_INPUT)
    except DivergenceError as error:
        say(f"diverged: {error}")
        sys.exit(NOT_CONVERGED)
    except KeyboardInterrupt:
        say("interrupted")
        sys.exit(INTERRUPTED)
