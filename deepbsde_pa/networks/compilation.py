"""`tf.function` with XLA, and a way on when XLA cannot compile a user's code."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import tensorflow as tf

from deepbsde_pa.cache import TRACER
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.networks.traces import Recipe

_TRACER = ThreadPoolExecutor(1, TRACER)
_COMPILERS = ThreadPoolExecutor(2)  # Each takes some 100 MB while it works.


@contextmanager
def meanwhile(job: Callable[[], Any]) -> Iterator[None]:
    """Runs a job that traces on another thread during the block, and waits for its end."""
    running = _TRACER.submit(job)
    try:
        yield
    finally:
        wait([running])


class Compiled:
    """A function traced once for each set of argument shapes; with a `recipe`, once for good."""

    def __init__(
        self, function: Callable[..., Any], use_xla: bool, recipe: Recipe | None = None
    ) -> None:
        self._function, self._use_xla = function, use_xla
        # Unwrapped, the methods of several solvers would be warned of as one that is retraced.
        body = partial(recipe.replay, function) if recipe and use_xla else partial(function)
        self._graph = tf.function(body, jit_compile=use_xla, autograph=False)
        self._proven = False
        self._jobs: Callable[[], list[Future[Any]]] | None = None

    @property
    def traces(self) -> int:
        """How often the function has been traced."""
        return int(self._graph.experimental_get_tracing_count())

    @property
    def is_compiled(self) -> bool:
        return self._use_xla and self._proven

    def do_without_xla(self) -> None:
        self._use_xla = False
        self._graph = tf.function(partial(self._function), autograph=False)

    @contextmanager
    def compiling(self, *args: Any, familiar: bool = False) -> Iterator[None]:
        """Compiles on another core during the block, by a call that must change nothing.

        Tracing runs the problem's code. That too is left to another thread if the code is
        `familiar`: it has run before, and so has set up whatever it keeps.
        """

        def trace() -> list[Future[Any]]:
            with suppress(InputError):  # Whatever fails here is raised by the first real call.
                return [_COMPILERS.submit(self._graph.get_concrete_function(*args), *args)]
            return []

        if self._use_xla and not self._proven and not self.is_compiling:
            self._jobs = _TRACER.submit(trace).result if familiar else partial(list, trace())
        try:
            yield
        finally:
            self.wait()

    @property
    def is_compiling(self) -> bool:
        return self._jobs is not None

    def wait(self) -> None:
        """Until what `compiling` began has ended."""
        jobs = self._jobs
        try:
            wait(jobs() if jobs else ())
        except Exception:  # After an interrupt they are still to be waited for.
            self._jobs = None
            raise
        self._jobs = None

    def __call__(self, *args: Any) -> Any:
        try:
            outputs = self._graph(*args)
        except tf.errors.OpError as error:
            if self._proven:
                raise
            reason = next((line for line in error.message.splitlines() if len(line) > 25), "")
            if not self._use_xla:
                raise InputError(f"the problem's functions failed: {error.message}") from error
            warnings.warn(
                f"XLA cannot compile this problem, so it runs uncompiled and slower. {reason:.200}",
                RuntimeWarning,
                stacklevel=2,
            )
            self.do_without_xla()
            return self(*args)
        self._proven = True
        return outputs
