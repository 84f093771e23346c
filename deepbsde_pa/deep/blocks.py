"""Several training steps in one compiled call, since a call costs half as much as a small step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.scan import row

_MOST_STEPS, _MOST_BYTES = 20, 2**24


class Blocks(Compiled):
    """Repeats `step(noise, contracts, rate)`, which returns a loss."""

    def __init__(self, step: Callable[[Noise, Any, Tensor], Tensor], use_xla: bool) -> None:
        def block(noise: Noise, contracts: Any, rates: Tensor, count: Tensor) -> Tensor:
            def body(index: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
                loss = step(row(noise, index), contracts, tf.gather(rates, index))
                return index + 1, tf.where(tf.range(rates.shape[0]) == index, loss, losses)

            start = 0, tf.zeros(rates.shape, noise.increments.dtype)
            return tf.while_loop(lambda i, _: i < count, body, start, parallel_iterations=1)[1]

        super().__init__(block, use_xla)

    def run(self, batches: Iterator[Noise], contracts: Any, rates: Sequence[float]) -> np.ndarray:
        """The losses of steps at as many of `rates` as fit into a block."""
        first = next(batches)
        size = int(np.clip(_MOST_BYTES // first.increments.nbytes, 1, _MOST_STEPS))
        count = min(size, len(rates))
        # A short block is padded, so that one compilation serves all.
        drawn = [first, *islice(batches, count - 1), *[first] * (size - count)]
        noise = Noise(*map(np.stack, zip(*drawn, strict=True)))
        padded = np.resize(np.array(rates[:count], np.float32), size)
        return self(noise, contracts, padded, np.array(count, np.int32)).numpy()[:count]
