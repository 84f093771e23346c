"""What the Keras models of all schemes share: nets, mean-field layers, and the recorded paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.coefficients import whole_y, whole_z
from deepbsde_pa.networks.periods import Periods
from deepbsde_pa.networks.scan import record_scan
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
        alike: The periods that can share their compiled methods; see `Periods`.
    """

    def __init__(
        self,
        problem: FBSDE,
        grid: TimeGrid,
        nets: Any,
        crowd: Sequence[Tensor] = (),
        alike: Sequence[int] = (),
    ) -> None:
        super().__init__(dtype=nets.dtype, autocast=False)
        self.f = coefficients(problem, grid, nets.dtype, getattr(nets, "scenarios", 1))
        """The problem's functions: φ, σ, ρ and the terminal condition."""
        self.grid, self.nets, self.crowd = grid, nets, crowd
        self.periods = Periods(grid, alike)
        self.law = self.f.law
        """The `EmpiricalLaw` layer, which makes `s.law_x` and `s.law_y` at every node."""
        self.price = getattr(problem, "price_layer", None)
        """The `ClearingPrice` layer, if the problem's methods take their price from one."""
        self.built = True

    def path_fields(
        self, record: Any, ends: Sequence[State], mismatch: Tensor, weights: np.ndarray
    ) -> dict[str, Any]:
        """The fields of `Paths`, from all recorded steps, and each period's last node and mismatch.

        Running costs are summed by `weights`, [nodes].
        """
        f, grid = self.f, self.grid
        order = np.argsort(np.r_[grid.step_nodes(), grid.last_nodes()])
        fields = tf.nest.map_structure(
            lambda *parts: tf.gather(tf.concat(parts, axis=0), order),
            record,
            self._last_records(ends, mismatch),
        )
        spans, final = tf.constant(weights, f.dtype), f.costs(ends[-1], "terminal")
        costs = {k: tf.tensordot(spans, v, 1) + final[k] for k, v in fields.pop("costs").items()}
        return {**fields, **costs, "mismatch": mismatch, "terminal_cost": final["agent_cost"]}

    def as_paths(self, tensors: Mapping[str, Any], whole: bool = False) -> tuple[Paths, np.ndarray]:
        """What `simulate` gives; and the mismatch, had Y run forward from each period's start.

        The paths hold Y alone, unless `whole` asks for all that the nets learn.
        """
        fields = tf.nest.map_structure(np.asarray, tensors)
        for name in () if whole else ("y", "z", "mismatch"):
            fields[name] = fields[name][:, : self.f.problem.adjoint_dim]
        price, residual = fields.pop("price"), fields.pop("residual", None)
        if (scenarios := self.f.scenarios) > 1:
            fields |= {"scenarios": scenarios, "by_scenario": {"price": price[0]} if price else {}}
            price = [each.mean(axis=-1) for each in price]
        paths = Paths(grid=self.grid, price=price[0] if price else None, **fields)
        return paths, paths.mismatch if residual is None else -residual

    def _last_records(self, ends: Sequence[State], mismatch: Tensor) -> Any:
        """Those of the periods' last nodes, stacked."""
        f, contracts = self.f, list[Any](end.contract for end in ends)

        def record(s: State, mismatch: Tensor) -> Any:
            found = f.one.record(s)
            if f.scenarios > 1:  # The nets blur a kink. What a scenario's price ends at is known.
                target = s.y - mismatch[: s.y.shape[0]]
                found["price"] = f.one.price(replace(s, y=target, law_y=self.law(target), memo={}))
            return found

        def step(_: Any, row: Any) -> Any:
            period, mismatch, (t, dt, x, y, z, *crowd) = row
            state = partial(f.state, t, x, y, z, crowd=crowd, dt=dt)
            contract = self.periods.contract(contracts, period)
            return (), self.periods.during(
                period, lambda p: f.each(record, state(p, contract), mismatch)
            )

        if len(ends) == 1:
            return tf.nest.map_structure(lambda v: v[None], f.each(record, ends[0], mismatch[0]))
        nodes = [
            (s.t, tf.convert_to_tensor(s.dt, f.dtype), s.x, whole_y(s), whole_z(s)) for s in ends
        ]
        columns = [*map(tf.stack, zip(*nodes, strict=True))]
        columns += [tf.gather(particles, self.grid.last_nodes()) for particles in self.crowd]
        return record_scan(step, (), (tf.range(len(ends)), mismatch, columns))[1]
