"""A rate for each population that is piecewise linear in time, and may jump."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deepbsde_pa.core.problem import Tensor

Points = Sequence[tuple[float, float]]

_INSTANT = 1e-20  # The length that stands in for zero in a division.


class Schedule:
    """Interpolates each population's (time, rate) points, and is flat outside them.

    A rate is its first value, plus each segment's rise times how far that segment is completed.
    No term is larger than a rise, so nothing cancels, however steep a segment is.

    Args:
        rates: For each population, a constant or its points. A repeated time is a jump.
    """

    def __init__(self, rates: Sequence[float | Points]) -> None:
        tables = [np.array(rate if np.ndim(rate) else [(0.0, rate)], float) for rate in rates]
        longest = max(map(len, tables))
        padded = [np.pad(table, [(0, longest - len(table)), (0, 0)], "edge") for table in tables]
        times, values = np.transpose(padded, (2, 0, 1))  # Each [K, points].
        self._first, self._rises = values[:, :1], np.diff(values)
        self._starts, self._ends = times[:, :-1], times[:, 1:]
        self._widths = np.maximum(np.diff(times), _INSTANT)

    def average(self, start: Tensor, length: Tensor) -> Tensor:
        """The mean rates over a span of time, [K, 1]. `start` is a scalar tensor."""
        if not self._rises.any():
            return self._first
        import tensorflow as tf

        # The shares of the span that pass before each segment starts, and before it ends.
        before, until = (
            tf.clip_by_value((times - start) / (length + _INSTANT), 0, 1)
            for times in (self._starts, self._ends)
        )
        middle = start - self._starts + length * (before + until) / 2
        completed = 1 - until + (until - before) * tf.clip_by_value(middle / self._widths, 0, 1)
        return self._first + tf.reduce_sum(self._rises * completed, axis=1, keepdims=True)

    def total(self, until: float | np.ndarray) -> np.ndarray:
        """∫ rate dt from 0; `until` broadcasts against [K, 1]."""
        inside = np.clip(until - self._starts, 0, self._widths)
        completed = inside**2 / (2 * self._widths) + np.maximum(until - self._ends, 0)
        return self._first * until + (self._rises * completed).sum(axis=-1, keepdims=True)
