"""A rate for each population that is piecewise linear in time, and may jump."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepbsde_pa.core.problem import Tensor

Points = Sequence[tuple[float, float]]

_INSTANT = 1e-20  # The length that stands in for zero in a division.


class Schedule(NamedTuple):
    """Interpolates each population's (time, rate) points, and is flat outside them.

    A rate is its first value, plus each segment's rise times how far that segment is completed.
    No term is larger than a rise, so nothing cancels, however steep a segment is.
    """

    first: Tensor
    """[K, 1]"""
    rises: Tensor
    """[K, segments], and so are the rest."""
    starts: Tensor
    ends: Tensor
    widths: Tensor

    @classmethod
    def of(cls, rates: Sequence[float | Points]) -> Schedule:
        """From a constant or its points for each population. A repeated time is a jump."""
        tables = [np.array(rate if np.ndim(rate) else [(0.0, rate)], float) for rate in rates]
        longest = max(map(len, tables))
        padded = [np.pad(table, [(0, longest - len(table)), (0, 0)], "edge") for table in tables]
        times, values = np.transpose(padded, (2, 0, 1))  # Each [K, points].
        widths = np.maximum(np.diff(times), _INSTANT)
        return cls(values[:, :1], np.diff(values), times[:, :-1], times[:, 1:], widths)

    def average(self, start: Tensor, length: Tensor) -> Tensor:
        """The mean rates over a span of time, [K, 1]. `start` is a scalar tensor."""
        if not self.rises.shape[-1]:
            return self.first
        import tensorflow as tf

        # The shares of the span that pass before each segment starts, and before it ends.
        before, until = (
            tf.clip_by_value((times - start) / (length + _INSTANT), 0, 1)
            for times in (self.starts, self.ends)
        )
        middle = start - self.starts + length * (before + until) / 2
        completed = 1 - until + (until - before) * tf.clip_by_value(middle / self.widths, 0, 1)
        return self.first + tf.reduce_sum(self.rises * completed, axis=1, keepdims=True)

    def total(self, until: float | np.ndarray) -> np.ndarray:
        """∫ rate dt from 0; `until` broadcasts against [K, 1]."""
        inside = np.clip(until - self.starts, 0, self.widths)
        completed = inside**2 / (2 * self.widths) + np.maximum(until - self.ends, 0)
        return self.first * until + (self.rises * completed).sum(axis=-1, keepdims=True)
