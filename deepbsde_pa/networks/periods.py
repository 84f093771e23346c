"""One compiled loop for all periods, though a problem's methods take `s.period` as an integer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.penalty import Penalty


class Periods:
    """Calls a function of the period from inside a loop over all M steps of a grid.

    Args:
        grid: The time steps.
        alike: For each period, the first one in which the methods do the same between deadlines;
            see `Structure`. By default all differ.
    """

    def __init__(self, grid: TimeGrid, alike: Sequence[int] = ()) -> None:
        self.grid = grid
        # On an even grid a period's step is a constant in its methods, and sets it apart.
        kinds = alike if alike and grid.nodes else grid.periods
        self._traced, self._branch = np.unique(kinds, return_inverse=True)

    def during(self, period: Tensor, function: Callable[[int], Any]) -> Any:
        """`function(period)`, which is traced once for all periods that are alike."""
        branches = [partial(function, traced) for traced in self._traced.tolist()]
        if len(branches) == 1:
            return branches[0]()
        return tf.switch_case(tf.gather(self._branch.astype(np.int32), period), branches)

    def after(self, deadline: Tensor, function: Callable[[int], Any], otherwise: Any) -> Any:
        """`function(deadline)` after a step that ends at one, as `deadlines` numbers them."""
        branches = [partial(function, period) for period in self.grid.periods[:-1]]
        return tf.switch_case(deadline, [*branches, lambda: otherwise]) if branches else otherwise

    def deadlines(self) -> np.ndarray:
        """The period that each step ends, or else the last period, [M]."""
        found = np.full(sum(self.grid.steps), self.grid.periods[-1], np.int32)
        found[self.grid.last_steps()] = self.grid.periods
        return found

    @staticmethod
    def contract(contracts: Sequence[Penalty], period: Tensor) -> Penalty:
        """`contracts[period]`."""
        knots = max(contract.knots.shape[0] for contract in contracts)
        padded = (contract.padded(knots) for contract in contracts)
        return tf.nest.map_structure(lambda *own: tf.gather(tf.stack(own), period), *padded)
