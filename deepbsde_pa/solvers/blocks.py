"""Several training steps in one compiled call.

A call from Python costs about half as much as a step of a small problem does, and XLA can update
variables in place only inside one call.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from itertools import islice, repeat
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.scan import row
from deepbsde_pa.networks.traces import Recipe

_MOST_STEPS, _MOST_BYTES = 20, 2**24
Value = TypeVar("Value")


def block_size(batch: Noise) -> int:
    return int(np.clip(_MOST_BYTES // batch.increments.nbytes, 1, _MOST_STEPS))


def prefetched(draw: Callable[[], Noise]) -> Iterator[Noise]:
    """`draw()` again and again, on another core, a block ahead of its use."""
    yield (first := draw())
    yield from ahead(repeat(draw), block_size(first), threads=1)


def ahead(jobs: Iterator[Callable[[], Value]], lead: int, threads: int) -> Iterator[Value]:
    """The jobs' values in order. Other threads compute them, up to `lead` before their use."""
    pool = ThreadPoolExecutor(threads)
    try:
        pending = deque(map(pool.submit, islice(jobs, lead)))
        while pending:
            pending.extend(map(pool.submit, islice(jobs, 1)))
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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
