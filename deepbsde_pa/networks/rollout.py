"""What the Keras models of all schemes share: nets, mean-field layers, and the recorded paths."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, State, Tensor, learned_dim
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.periods import Periods
from deepbsde_pa.networks.scan import record_scan, row
from deepbsde_pa.networks.scenarios import coefficients
from deepbsde_pa.networks.structure import Structure


class End(NamedTuple):
    """The last node of a period. With a leading axis, those of all periods."""

    period: Tensor
    t: Tensor
    dt: Tensor
    x: Tensor
    y: Tensor
    z: Tensor
    crowd: list[Tensor]
    present: Sequence[Tensor] = ()
    """What each agent counts for in the laws, [K, N], unless all count alike."""


class Rollout(keras.Model):
    """A model whose `call(noise, contracts)` runs a problem forward in time.

    `contracts` holds each period's, as `f.by_period` gives them. The model holds the problem's
    code, so it is its `nets` that are saved.

    Args:
        problem: Its methods are called through `f`, in the shapes that `State` gives.
        grid: The time steps.
        nets: A `DeepBSDE`, which gives Y and Z.
        crowd: Fixed particles X and Y at every node, for the laws, and who is present if agents
            can leave. By default the laws are those of the simulated agents themselves.
        structure: Tells which periods can share their compiled methods.
    """

    def __init__(
        self,
        problem: FBSDE,
        grid: TimeGrid,
        nets: Any,
        crowd: Sequence[Tensor] = (),
        structure: Structure | None = None,
    ) -> None:
        super().__init__(dtype=nets.dtype, autocast=False)
        self.f = coefficients(problem, grid, nets.dtype, getattr(nets, "scenarios", 1))
        """The problem's functions: φ, σ, ρ and the terminal condition."""
        self.grid, self.nets, self.crowd = grid, nets, crowd
        self.periods = Periods(grid, structure)
        self.by_value = bool(structure and structure.by_value)
        self.learned_dim = learned_dim(problem, self.by_value)
        self.law = self.f.law
        """The `EmpiricalLaw` layer, which makes `s.law_x` and `s.law_y` at every node."""
        self.price = getattr(problem, "price_layer", None)
        """The `ClearingPrice` layer, if the problem's methods take their price from one."""
        self.built = True

    @cached_property
    def y_size(self) -> tf.Variable:
        """The size of each component of Y, by which a mismatch is measured."""
        return tf.Variable(np.ones(self.learned_dim, self.dtype), trainable=False)

    def save(self, *args: Any, **options: Any) -> None:
        """Saves the nets, as a run folder does. A file holds no problem code."""
        self.nets.save(*args, **options)

    def save_weights(self, *args: Any, **options: Any) -> None:
        self.nets.save_weights(*args, **options)

    def load_weights(self, *args: Any, **options: Any) -> None:
        """From a file of `save` or `save_weights`."""
        try:
            self.nets.load_weights(*args, **options)
        except ValueError as error:
            needs = "it must be of a model with the same steps and nets"
            raise InputError(f"load_weights: {needs}. {str(error).splitlines()[0]}") from error

    def get_config(self) -> dict[str, Any]:
        raise InputError("this model holds its problem's code; `model.save` stores its nets")

    def padded(self, noise: Noise) -> Noise:
        """As `call` takes it."""
        return noise

    def cost_weights(self) -> np.ndarray:
        """The time for which each node's running costs count, [nodes]."""
        return self.grid.trapezoid()

    def at_the_end(self, contracts: Penalty, end: End, function: Callable[[State], Any]) -> Any:
        """A function of the state at one period's last node."""
        contract = row(contracts, end.period)

        return self.periods.ending(
            end.period, lambda period: function(self.state_at(end, period, contract))
        )

    def state_at(self, end: End, period: int, contract: Penalty) -> State:
        crowd = end.crowd or [end.x, end.y, *end.present]
        return self.f.state(end.t, end.x, end.y, end.z, period, contract, crowd, end.dt)

    def recorded(self, contracts: Penalty, steps: Any, ends: End, mismatch: Tensor) -> Any:
        """What `simulate` returns, from the records of all steps and each period's last node."""
        f = self.f

        def record(s: State, mismatch: Tensor) -> Any:
            found = f.one.record(s)
            if f.scenarios > 1:  # The nets blur a kink. What a scenario's price ends at is known.
                target = s.y - mismatch[: s.y.shape[0]]
                found["price"] = f.one.price(
                    replace(s, y=target, law_y=s.law_y.of(target), memo={})
                )
            return found, f.one.costs(s, "terminal") if f.is_last(s.period) else found["costs"]

        def step(_: Any, own: Any) -> Any:
            return (), self.at_the_end(contracts, own[0], lambda s: f.each(record, s, own[1]))

        last, final = record_scan(step, (), (ends, mismatch))[1]
        return {
            "steps": steps,
            "last": last,
            "final": row(final, len(self.grid.ends) - 1),
            "mismatch": mismatch,
        }

    def as_paths(self, tensors: Mapping[str, Any], whole: bool = False) -> tuple[Paths, np.ndarray]:
        """What `simulate` gives; and the mismatch, had Y run forward from each period's start.

        The paths hold Y alone, unless `whole` asks for all that the nets learn.
        """
        grid, found = self.grid, tf.nest.map_structure(np.asarray, tensors)

        def at_all_nodes(steps: np.ndarray, last: np.ndarray) -> np.ndarray:
            parts = ((steps[grid.step_slice(p)], last[p, None]) for p in grid.periods)
            return np.concatenate([part for pair in parts for part in pair])

        fields = tf.nest.map_structure(at_all_nodes, found["steps"], found["last"])
        spans, final = self.cost_weights().astype(self.dtype), found["final"]
        if (present := fields.get("present")) is not None:
            final = {name: present[-1] * money for name, money in final.items()}
            for name in "costs", "controls":
                fields[name] = {key: present * values for key, values in fields[name].items()}
            if "risk_drift" in fields:
                fields["risk_drift"] *= present[:, None]
            fields["mismatch"] = found["mismatch"] * present[grid.last_nodes(), None]
        fields |= {k: np.tensordot(spans, v, 1) + final[k] for k, v in fields.pop("costs").items()}
        fields = {"mismatch": found["mismatch"], "terminal_cost": final["agent_cost"]} | fields
        fields |= {name: fields.get(name, 0) + v for name, v in found.get("lumps", {}).items()}
        if "whole_z" in fields:
            fields["z_rest"], fields["z"] = fields["z"], fields.pop("whole_z")
        for name in () if whole else ("y", "z", "mismatch"):
            fields[name] = fields[name][:, : self.f.problem.adjoint_dim]
        price = fields.pop("price")
        if (scenarios := self.f.scenarios) > 1:
            fields |= {"scenarios": scenarios, "by_scenario": {"price": price[0]} if price else {}}
            price = [each.mean(axis=-1) for each in price]
        paths = Paths(grid=grid, price=price[0] if price else None, **fields)
        return paths, -found["residual"] if "residual" in found else paths.mismatch


class Simulation(Compiled):
    """A model's `simulate`, from NumPy to NumPy."""

    def __init__(self, model: Rollout, use_xla: bool) -> None:
        super().__init__(model.simulate, use_xla)
        self.model = model

    def paths(
        self, noise: Noise, contracts: Penalty, whole: bool = False
    ) -> tuple[Paths, np.ndarray]:
        """As `Rollout.as_paths` gives them."""
        return self.model.as_paths(self(self.model.padded(noise), contracts), whole)
