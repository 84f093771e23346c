"""Raissi, *Forward-backward stochastic neural networks*: one net u(t, x), with Z = σᵀ∇u.

It minimises the squared residuals r of all Euler steps, plus the terminal mismatch. But r holds
a noise in the Hessian of u that is as large as its mean, so r² rewards too flat a u. The product of
two residuals, from one state under independent ΔW, has the square of the mean alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import row
from deepbsde_pa.solvers.scheme import Node, Scheme

_TIMES = 2  # Steps that a batch looks at, besides the last.
_TERMINAL_WEIGHT = 10.0


class FBSNN(Scheme):
    name, one_net, z_from_gradient, rate = "fbsnn", True, True, 0.5

    def loss(self, period: int, contract: Penalty, nodes: Node, key: Tensor) -> Tensor:
        steps, paths, total = self.grid.steps[period], self.settings.paths, 0.0
        keys = tf.unstack(tf.random.split(key, _TIMES + 2, alg="philox"))
        strata = (
            tf.range(_TIMES) * steps
            + tf.random.stateless_uniform([], keys.pop(), 0, steps, tf.int32)
        ) // _TIMES
        for step in tf.unstack(strata):
            s, dw = self.batch(period, contract, row(nodes, step), keys.pop(), paths)
            r = self._residual(s, dw)
            if self.settings.variance_reduction:
                other = self._residual(s, self._independent(dw))
                total += tf.reduce_mean(r * other) * steps**2 / _TIMES
            else:
                total += tf.reduce_mean(r**2) * steps / _TIMES
        last = row(nodes, steps - 1)
        s, dw = self.batch(period, contract, last, keys.pop(), paths)
        t, crowd = s.t + s.dt, [particles[1] for particles in last.crowd]
        end = self.state(period, contract, self.weights(period, t), t, self.moved(s, dw), crowd)
        mismatch = self.relative(period, end.y - tf.stop_gradient(self.target(end)))
        return _TERMINAL_WEIGHT * tf.reduce_mean(mismatch**2) + total

    def _independent(self, dw: Tensor) -> Tensor:
        """Another pair's."""
        return tf.concat([tf.roll(half, 1, -1) for half in tf.split(dw, 2, -1)], -1)

    def _residual(self, s: State, dw: Tensor) -> Tensor:
        nets, period = self.model.periods[s.period], s.period
        after = nets.value(self.weights(period, s.t + s.dt), self.moved(s, dw))
        r = self.relative(
            period, s.y + self.f.driver(s) * s.dt + tf.reduce_sum(s.z * dw, 1) - after
        )
        return sum(tf.split(r, 2, -1)) / 2 if self.settings.variance_reduction else r

    def sweep(self, period: int, nodes: Node, warm: bool) -> Iterator[tuple[Any, int]]:
        self.load(period, 0)
        yield nodes, self.settings.anneal_steps * (2 if warm else 12)
        self.store(period, 0)
