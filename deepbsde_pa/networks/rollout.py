"""What the Keras models of all schemes share: nets, mean-field layers, and the recorded paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.scenarios import coefficients


class Rollout(keras.Model):
    """A model whose `call(noise, contracts)` runs a problem forward in time.

    It holds the problem's code, so it cannot be saved. Its `nets` can.

    Args:
        problem: Its methods are called through `f`, in the shapes that `State` gives.
        grid: The time steps.
        nets: A `DeepBSDE`, which gives Y and Z.
        crowd: Fixed particles X and Y at every node, for the laws. By default the laws are those
            of the simulated agents themselves.
    """

    def __init__(
        self, problem: FBSDE, grid: TimeGrid, nets: Any, crowd: Sequence[Tensor] = ()
    ) -> None:
        super().__init__(dtype=nets.dtype, autocast=False)
        self.f = coefficients(problem, grid, nets.dtype, getattr(nets, "scenarios", 1))
        """The problem's functions: φ, σ, ρ and the terminal condition."""
        self.grid, self.nets, self.crowd = grid, nets, crowd
        self.law = self.f.law
        """The `EmpiricalLaw` layer, which makes `s.law_x` and `s.law_y` at every node."""
        self.price = getattr(problem, "price_layer", None)
        """The `ClearingPrice` layer, if the problem's methods take their price from one."""
        self.built = True

    def path_fields(
        self,
        records: Sequence[Any],
        ends: Sequence[State],
        mismatches: Sequence[Tensor],
        weights: np.ndarray,
    ) -> dict[str, Any]:
        """The fields of `Paths`, from each period's recorded steps, last node and mismatch.

        Running costs are summed by `weights`, [nodes].
        """
        f, parts = self.f, []
        for record, end, mismatch in zip(records, ends, mismatches, strict=True):
            last = f.record(end)
            if f.scenarios > 1:  # The nets blur a kink. What a scenario's price ends at is known.
                target = end.y - mismatch
                last["price"] = f.price(replace(end, y=target, law_y=self.law(target)))
            parts += [record, tf.nest.map_structure(lambda v: v[None], last)]
        fields = tf.nest.map_structure(lambda *pieces: tf.concat(pieces, axis=0), *parts)
        spans, final = tf.constant(weights, f.dtype), f.costs(ends[-1], "terminal")
        costs = {k: tf.tensordot(spans, v, 1) + final[k] for k, v in fields.pop("costs").items()}
        return {**fields, **costs, "mismatch": tf.stack(mismatches)}
