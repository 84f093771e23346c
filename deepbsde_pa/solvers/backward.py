"""The base of every scheme that trains one time step after another, from the last back."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.core.slips import refuse_near_misses
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.solvers.scheme import Node, Scheme


class BackwardScheme(Scheme):
    """A net for each step, trained from the last step back, each from the weights of the next.

    Write `residual`, and the class is a solver for `solve` and `league`. Training minimises the
    residual's mean square. Y and Z have a net each, unless you set `z_from_gradient = True`.
    """

    remedy = "check the residual, or raise anneal_steps, paths or hidden"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        refuse_near_misses(cls, BackwardScheme)

    @abstractmethod
    def residual(self, s: State, dw: Tensor, after: State) -> Tensor:
        """Of one step, in the units and the shape of `s.y`, [adjoint_dim, K, N].

        Args:
            s: The step's start, with the Y and Z of the nets in training. `self.f.driver(s)` is
                the drift of Y there.
            dw: ΔW, [noise_dim, K, N].
            after: The step's end, with the next step's Y and Z, which are held fixed. After a
                period's last step, Y is the target, and Z is that of `s`.
        """

    def loss(self, period: int, contract: Penalty, data: Any, key: Tensor) -> Tensor:
        node, later = data
        s, dw = self.batch(period, contract, node, key, self.settings.paths)
        t, x, crowd = s.t + s.dt, self.moved(s, dw), [particles[1] for particles in node.crowd]
        if later:
            weights = self.model.periods[period].named(later, 0.0)
            after = self.state(period, contract, weights, t, x, crowd)
        else:
            after = self._at_the_end(self.f.state(t, x, s.y, s.z, period, contract, crowd))
        y, z = tf.stop_gradient(after.y), tf.stop_gradient(after.z)
        after = self.f.state(t, x, y, z, period, contract, crowd)
        residual = self.residual(s, dw, after)
        if (shape := getattr(residual, "shape", None)) != s.y.shape:
            raise InputError(
                f"{type(self).__name__}.residual returned the shape {shape}; expected that of s.y, "
                f"{s.y.shape}. Z · ΔW is tf.reduce_sum(s.z * dw, axis=1)"
            )
        return tf.reduce_mean(self.relative(period, residual) ** 2)

    def _at_the_end(self, s: State) -> State:
        """Z is the last step's, since the target may have no gradient."""
        return replace(s, y=self.target(s))

    def sweep(self, period: int, nodes: Node, warm: bool) -> Iterator[tuple[Any, int]]:
        count = self.settings.anneal_steps
        later: list[Tensor] = []
        for step in reversed(range(self.grid.steps[period])):
            if warm or not later:
                self.load(period, step)
            node = Node(nodes.t[step], nodes.x[step], [c[step] for c in nodes.crowd])
            yield (node, later), count // 8 if warm else count // 2 if later else 8 * count
            self.store(period, step)
            later = [tf.identity(variable.value) for variable in self.working]
