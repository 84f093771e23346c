"""A contract as tensors, so that one compiled step serves every contract."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import tensorflow as tf

from deepbsde_pa.core.contract import Contract, Contracts, instruments_of
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.time_grid import TimeGrid


class Penalty(NamedTuple):
    """ĝ inside a compiled function; `Contract` gives the formulas."""

    knots: Tensor
    """[J]"""
    weights: Tensor
    """[J]"""
    sign: Tensor
    smoothing: Tensor
    instruments: dict[str, Tensor]
    """The principal's other choices, which reach the coefficients in the same way."""
    constants: dict[str, Any]
    """The problem's numbers in this period, as `Coefficients.constants` names them."""

    @classmethod
    def of(
        cls, contract: Contract | None, dtype: str, instruments: Mapping[str, Any] | None = None
    ) -> Penalty:
        """The tensors of a contract, or of ĝ = 0."""
        contract = contract or Contract(knots=(0.0,), weights=(0.0,))
        values = contract.knots, contract.weight_vector(), contract.sign, contract.smoothing
        named = {name: tf.constant(value, dtype) for name, value in (instruments or {}).items()}
        knots, weights, sign, smoothing = (tf.constant(value, dtype) for value in values)
        return cls(knots, weights, sign, smoothing, named, {})

    def padded(self, knots: int) -> Penalty:
        """The same ĝ on so many knots."""
        if not (more := knots - self.knots.shape[0]):
            return self
        places, weights = (tf.pad(column, [[0, more]]) for column in (self.knots, self.weights))
        return self._replace(knots=places, weights=weights)

    def payoff(self, x: Tensor) -> Tensor:
        """ĝ(x), in the shape of `x`."""
        depth, width = self._depth(x), self._width()
        smooth = width * tf.math.softplus(depth / width)
        options = tf.where(self.smoothing > 0, smooth, tf.nn.relu(depth))
        return tf.reduce_sum(self.weights * options, axis=-1)

    def slope(self, x: Tensor) -> Tensor:
        """ĝ′(x), in the shape of `x`."""
        depth = self._depth(x)
        smooth = tf.sigmoid(depth / self._width())
        exercised = tf.where(self.smoothing > 0, smooth, tf.cast(depth > 0, depth.dtype))
        return self.sign * tf.reduce_sum(self.weights * exercised, axis=-1)

    def _depth(self, x: Tensor) -> Tensor:
        factors = self.constants["knot_factors"][..., None] if self.constants else 1
        return self.sign * (x[..., None] - factors * self.knots)

    def _width(self) -> Tensor:
        # The branch that `tf.where` drops must stay finite too, or its gradient is NaN.
        return tf.where(self.smoothing > 0, self.smoothing, tf.ones_like(self.smoothing))


def penalties(contracts: Contracts, grid: TimeGrid, dtype: str) -> tuple[Penalty, ...]:
    """One for each period; zero if there are no contracts."""
    values = instruments_of(contracts)
    return tuple(Penalty.of(c, dtype, values) for c in contracts or [None] * len(grid.periods))
