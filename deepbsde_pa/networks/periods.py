"""One compiled loop for all periods, though a problem's methods take `s.period` as an integer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.structure import Structure


class Periods:
    """Calls a function of the period, given as a tensor. It is traced once for each kind of period.

    Without a `structure` that says which are alike, each is of its own kind. So it is on an even
    grid, where a period's step is a constant in its methods.
    """

    def __init__(self, grid: TimeGrid, structure: Structure | None = None) -> None:
        distinct = (*grid.periods,)
        shared = structure if grid.nodes else None
        self._inside = shared.alike if shared else distinct
        self._at_the_end = shared.alike_at_the_end if shared else distinct

    def during(self, period: Tensor, function: Callable[[int], Any]) -> Any:
        """`function(period)`, which calls the methods that act between deadlines."""
        return _chosen(self._inside, period, function)

    def ending(self, period: Tensor, function: Callable[[int], Any]) -> Any:
        """The same, for any methods."""
        return _chosen(self._at_the_end, period, function)

    def after(self, deadline: Tensor, function: Callable[[int], Any], otherwise: Any) -> Any:
        """`function(deadline)` after a step that ends at one; see `TimeGrid.step_deadlines`."""
        last = len(self._at_the_end) - 1
        kinds = *self._at_the_end[:-1], last
        return _chosen(kinds, deadline, lambda own: otherwise if own == last else function(own))


def _chosen(kinds: Sequence[int], period: Tensor, function: Callable[[int], Any]) -> Any:
    traced, branch = np.unique(kinds, return_inverse=True)
    branches = [partial(function, own) for own in traced.tolist()]
    if len(branches) == 1:
        return branches[0]()
    return tf.switch_case(tf.gather(branch.astype(np.int32), period), branches)
