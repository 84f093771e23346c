"""Ctrl-C: the first ends a run with the result that it has, and the second stops at once."""

from __future__ import annotations

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console

from deepbsde_pa.cli.terminal import INTERRUPTED, say
from deepbsde_pa.core.clock import Clock


@contextmanager
def stopping_gently(clock: Clock) -> Iterator[None]:
    """Until the run can end with a result, Ctrl-C raises `KeyboardInterrupt` as usual.

    Python handles no signal while XLA compiles, which can take many seconds. So a thread counts
    them. It may end the process at any point, since files are replaced whole or not at all.
    """
    usual = signal.getsignal(signal.SIGINT)
    if (
        usual is not signal.default_int_handler
        or threading.current_thread() is not threading.main_thread()
    ):
        yield
        return

    def handle(*_: Any) -> None:
        if not clock.can_stop:
            raise KeyboardInterrupt
        clock.interrupt()

    def watch() -> None:
        presses = 0
        while number := reader.recv(1):
            presses += number[0] == signal.SIGINT
            if presses > 1:
                Console(stderr=True).show_cursor()
                say("interrupted")
                os._exit(INTERRUPTED)
            if presses and clock.can_stop:
                say("Stopping with the result so far. Press Ctrl-C again to stop at once.")

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    signal.signal(signal.SIGINT, handle)
    before = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        signal.signal(signal.SIGINT, usual)
        writer.close()
        watcher.join()
        reader.close()
