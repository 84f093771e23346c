"""`tf.function` with XLA, and a way on when XLA cannot compile a user's code."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.errors import InputError


class Compiled:
    """A function that is traced once for each set of argument shapes."""

    def __init__(self, function: Callable[..., Any], use_xla: bool) -> None:
        self._function, self.use_xla, self._has_run = function, use_xla, False
        # Unwrapped, the methods of several solvers would be warned of as one that is retraced.
        self._graph = tf.function(partial(function), jit_compile=use_xla, autograph=False)

    @property
    def traces(self) -> int:
        """How often the function has been traced."""
        return int(self._graph.experimental_get_tracing_count())

    def do_without_xla(self) -> None:
        self.use_xla = False
        self._graph = tf.function(partial(self._function), autograph=False)

    def __call__(self, *args: Any) -> Any:
        traces, started = self.traces, (time.monotonic(), time.process_time())
        try:
            outputs = self._graph(*args)
        except tf.errors.OpError as error:
            if self._has_run:
                raise
            reason = next((line for line in error.message.splitlines() if len(line) > 25), "")
            if not self.use_xla:
                raise InputError(f"the problem's functions failed: {error.message}") from error
            warnings.warn(
                f"XLA cannot compile this problem, so it runs uncompiled and slower. {reason:.200}",
                RuntimeWarning,
                stacklevel=2,
            )
            self.do_without_xla()
            return self(*args)
        if self.traces > traces:
            wall, own = (clock := running_clock()).compiling
            clock.compiling = (
                wall + time.monotonic() - started[0],
                own + time.process_time() - started[1],
            )
        self._has_run = True
        return outputs
