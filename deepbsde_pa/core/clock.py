"""When a run must stop: at its time limit, or when it is asked to."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")


class OutOfTimeError(Exception):
    """Ends a round of training early. The solver catches it, and goes back to its last result."""


class Clock:
    """Every part of a run reads the one clock that `running_clock` gives."""

    def __init__(self, limit: float | None = None) -> None:
        self.limit, self.started = limit, time.monotonic()
        self.interrupted = ""
        """What has ended the run as if its time were up, if anything has."""
        self.can_stop = False
        """Whether the run has come far enough to end with a result."""
        self.longest_pause = 0.0
        """In seconds, between two reports of training. Compiling takes about so long."""
        self.compiling = 0.0, 0.0
        """The seconds that it has taken so far: on the wall, and of the processor."""

    def interrupt(self, by: str = "an interrupt") -> None:
        """From any thread."""
        self.interrupted = by

    def left(self, share: float = 1.0) -> float:
        """The seconds until this share of the limit has passed."""
        if self.interrupted:
            return 0.0
        return share * (self.limit or math.inf) - (time.monotonic() - self.started)

    @property
    def is_up(self) -> bool:
        return self.left() <= 0

    def require(self, seconds: float = 0.0, share: float = 1.0) -> None:
        """Raises `OutOfTimeError` unless more than so many seconds of this `share` are left."""
        self.can_stop = True
        if self.left(share) <= seconds:
            raise OutOfTimeError

    def until_up(self, items: Iterable[T], least: int) -> Iterator[T]:
        """`items` for half of the time that is left, and the first `least` in any case."""
        kept = self.left() / 2 if self.limit else 0.0  # For what is made of them.
        for count, item in enumerate(items, start=1):
            yield item
            if count >= least and self.left() <= max(kept, 0):
                return

    @property
    def cause(self) -> str:
        """What stopped the run, as the subject of a sentence."""
        return self.interrupted or f"time_limit = {self.limit:g} s"


_RUNNING: ContextVar[Clock | None] = ContextVar("clock", default=None)


def running_clock() -> Clock:
    """That of the innermost `timed` block, or one without a limit."""
    return _RUNNING.get() or Clock()


@contextmanager
def timed(limit: float | None) -> Iterator[Clock]:
    """Starts a run's clock. A part of a run, such as a search's last solve, keeps that run's."""
    clock = _RUNNING.get() or Clock(limit)
    token = _RUNNING.set(clock)
    try:
        yield clock
    finally:
        _RUNNING.reset(token)
