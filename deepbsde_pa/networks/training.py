"""The one training loop: steps of a Keras optimiser, several in each compiled call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.scan import Nest, record_scan

WARM_UP = 20
"""Steps over which the rate of a round rises to its peak."""
_MOST_BYTES = 2**24  # Of the batches of one call.

Gradient = Callable[[Nest, Nest], tuple[Tensor, list[Tensor]]]
"""From a batch, and what all batches share, to the loss and its gradient."""


def annealing(steps: int, warm_up: int = 1) -> np.ndarray:
    """Factors on the learning rate, [steps]. They rise to 1 and fall to 0 on straight lines."""
    done = np.arange(steps)
    falling = keras.optimizers.schedules.PolynomialDecay(1.0, max(steps, 1), 0.0)(done)
    return np.asarray(falling) * np.minimum((done + 1) / warm_up, 1)


def optimizer_for(given: Any, rate: float, **adam: float) -> keras.optimizers.Optimizer:
    """The user's, or a copy if that has served other variables. By default Adam."""
    if given is None:
        return keras.optimizers.Adam(rate, **adam)
    if not isinstance(given, keras.optimizers.Optimizer):
        raise InputError(f"training_optimizer: expected a Keras optimizer, got {given!r:.60}")
    return given.from_config(given.get_config()) if given.built else given


def gradient_of(loss: Callable[[Nest, Nest], Tensor], variables: Sequence[Any]) -> Gradient:
    """By automatic differentiation. If the loss has several entries, that of their sum."""

    def gradient(batch: Nest, shared: Nest) -> tuple[Tensor, list[Tensor]]:
        with tf.GradientTape() as tape:
            value = loss(batch, shared)
        return value, tape.gradient(value, variables)

    return gradient


class Descent(Compiled):
    """Trains `variables`. A call costs half as much as a small step, so each takes a `block`."""

    def __init__(
        self,
        gradient: Gradient,
        variables: Sequence[Any],
        optimizer: keras.optimizers.Optimizer,
        use_xla: bool,
        block: int = 20,
        averages: bool = False,
    ) -> None:
        super().__init__(self._steps, use_xla)
        self._gradient, self._trained, self._block = gradient, [*variables], block
        self.optimizer = optimizer
        optimizer.build(self._trained)
        self.memory = [v.value for v in optimizer.variables if v.name != "learning_rate"]
        """What the optimiser remembers of earlier steps."""
        self._blank = [variable.numpy() for variable in self.memory]
        self._averaged = self._trained if averages else []
        self._sums: list[np.ndarray] = []
        self._steps_summed = 0
        self.start_an_average()

    def run(self, batches: Iterator[Nest], shared: Nest, factors: np.ndarray) -> np.ndarray:
        """A step on a new batch for each factor on the learning rate. Returns their losses."""
        losses: list[np.ndarray] = []
        while (done := len(losses)) < len(factors):
            first = next(batches)
            size = sum(part.nbytes for part in tf.nest.flatten(first))
            size = int(np.clip(_MOST_BYTES // size, 1, self._block))
            count = min(size, len(factors) - done)
            # A short block is padded, so that one compilation serves all.
            drawn = [first, *islice(batches, count - 1), *[first] * (size - count)]
            stacked = tf.nest.map_structure(lambda *parts: np.stack(parts), *drawn)
            own = np.resize(factors[done : done + count], size).astype(np.float32)
            sums, found = self(stacked, shared, own, np.array(count, np.int32))
            losses += [*found.numpy()[:count]]
            self._sums = [a + b.numpy() for a, b in zip(self._sums, sums, strict=True)]
            self._steps_summed += count
        return np.array(losses)

    def start_an_average(self) -> None:
        """Of the variables, over all steps from now on."""
        self._sums = [np.zeros(variable.shape) for variable in self._averaged]
        self._steps_summed = 0

    def take_the_average(self) -> None:
        """Polyak and Ruppert's: it has the noise of all those batches together, not of the last."""
        for variable, total in zip(self._averaged, self._sums, strict=True):
            if self._steps_summed:
                variable.assign((total / self._steps_summed).astype(variable.dtype))

    def reset(self) -> None:
        """Makes the optimiser as good as new."""
        for variable, value in zip(self.memory, self._blank, strict=True):
            variable.assign(value, read_value=False)

    def _steps(self, batches: Nest, shared: Nest, factors: Tensor, count: Tensor) -> Any:
        def step(sums: list[Tensor], own: Nest) -> tuple[list[Tensor], Tensor]:
            loss, gradients = self._gradient(own[0], shared)
            before = [tf.identity(variable.value) for variable in self._trained]
            self.optimizer.apply(gradients, self._trained)
            # Scaling the move leaves the optimiser its own rate, which may be a schedule.
            for variable, old in zip(self._trained, before, strict=True):
                variable.assign(old + tf.cast(own[1], old.dtype) * (variable.value - old))
            return [total + v.value for total, v in zip(sums, self._averaged, strict=True)], loss

        start = [tf.zeros(variable.shape, variable.dtype) for variable in self._averaged]
        return record_scan(step, start, (batches, factors), count=count)
