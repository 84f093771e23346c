"""Several training steps in one compiled call.

A call from Python costs about half as much as a step of a small problem does, and XLA can update
variables in place only inside one call.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.scan import row
from deepbsde_pa.networks.traces import Recipe

_MOST_STEPS, _MOST_BYTES = 20, 2**24
# Lasting threads: each new one would leave its freed memory in a heap of its own.
_DRAWER, _PAIR = ThreadPoolExecutor(1), ThreadPoolExecutor(2)
Value = TypeVar("Value")


def block_size(batch: Noise) -> int:
    return int(np.clip(_MOST_BYTES // batch.increments.nbytes, 1, _MOST_STEPS))


def prefetched(draw: Callable[[], Noise], count: int = sys.maxsize) -> Iterator[Noise]:
    """`draw()` so many times, on another core, a block ahead of its use."""

    def several(size: int) -> list[Noise]:
        return [draw() for _ in range(size)]

    yield (first := draw())
    size = block_size(first)
    starts = chain([1], range(max(size, 2), count, size))
    jobs = (partial(several, min(size - done % size, count - done)) for done in starts)
    yield from chain.from_iterable(_ahead(jobs, _DRAWER, 1))


def in_pairs(jobs: Iterator[Callable[[], Value]]) -> Iterator[Value]:
    """The jobs' values in order, computed two at a time."""
    return _ahead(jobs, _PAIR, 2)


def _ahead(jobs: Iterator[Callable[[], Value]], pool: Executor, lead: int) -> Iterator[Value]:
    pending = deque(map(pool.submit, islice(jobs, lead)))
    try:
        while pending:
            pending.extend(map(pool.submit, islice(jobs, 1)))
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


class Blocks(Compiled):
    """Repeats `step(noise, contracts, rate)`, which returns a loss."""

    def __init__(
        self,
        step: Callable[[Noise, Any, Tensor], Tensor],
        use_xla: bool,
        recipe: Recipe | None = None,
    ) -> None:
        def block(noise: Noise, contracts: Any, rates: Tensor, count: Tensor) -> Tensor:
            def body(index: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
                loss = step(row(noise, index), contracts, tf.gather(rates, index))
                return index + 1, tf.where(tf.range(rates.shape[0]) == index, loss, losses)

            start = 0, tf.zeros(rates.shape, noise.increments.dtype)
            return tf.while_loop(lambda i, _: i < count, body, start, parallel_iterations=1)[1]

        super().__init__(block, use_xla, recipe)

    def run(self, batches: Iterator[Noise], contracts: Any, rates: Sequence[float]) -> np.ndarray:
        """The losses of steps at as many of `rates` as fit into a block."""
        first = next(batches)
        rates = rates[: block_size(first)]
        drawn = [first, *islice(batches, len(rates) - 1)]
        return self(*_arguments(drawn, contracts, rates)).numpy()[: len(rates)]

    def getting_ready(
        self, like: Noise, contracts: Any, familiar: bool
    ) -> AbstractContextManager[None]:
        """Compiles in the background, by a block of no steps."""
        return self.compiling(*_arguments([like], contracts, []), familiar=familiar)


def _arguments(drawn: list[Noise], contracts: Any, rates: Sequence[float]) -> tuple[Any, ...]:
    """A short block is padded, so that one compilation serves all."""
    size = block_size(drawn[0])
    noise = Noise(*map(np.stack, zip(*drawn, *drawn[:1] * (size - len(drawn)), strict=True)))
    padded = np.pad(np.array(rates, np.float32), (0, size - len(rates)))
    return noise, contracts, padded, np.array(len(rates), np.int32)
