"""The scheme of Han and E, and of the paper's section 3.2, as a Keras model.

    (3.5)  X_{m+1} = X_m + φ(t, X, law of X, Y, law of Y) Δt + σ ΔW
    (3.6)  X_0 = ξ
    (3.7)  Y_{m+1} = Y_m + ρ(t, X, law of X, Y, law of Y) Δt + Z_m ΔW,  with Z_m from a net
    (3.8)  Y_0 from a net

`call` runs them, and returns how far Y ends from its terminal condition. The loss (3.9) is the
mean square of that mismatch: see `deep/shooting.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import Rollout
from deepbsde_pa.networks.scan import record_scan, row, scan
from deepbsde_pa.networks.shooting_nets import StepWeights

Pair = tuple[Tensor, Tensor]
"""X, [state_dim, K, N], and Y, [adjoint_dim, K, N]."""


class ShootingModel(Rollout):
    """Y₀ and Z come from nets, and Y runs forward. `full_gradient` is that of the settings."""

    def __init__(
        self,
        problem: FBSDE,
        grid: TimeGrid,
        nets: Any,
        crowd: Sequence[Tensor] = (),
        full_gradient: bool = False,
    ) -> None:
        super().__init__(problem, grid, nets, crowd)
        self.full_gradient = full_gradient

    def call(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        """Y less its target at the end of each period, [periods, adjoint_dim, K, N]."""
        now, mismatches = self.start(noise), []
        for period, contract in enumerate(contracts):
            weights, steps, end = self._inputs(noise, period)
            now = scan(partial(self.step, period, contract), now, weights, steps)  # A for loop.
            mismatch, now = self.close(self.state(period, contract, now, row(weights, -1), end))
            mismatches.append(mismatch)
        return tf.stack(mismatches)

    def start(self, noise: Noise) -> Pair:
        x = self.f.initial_state(noise.initial)  # (3.6)
        return x, self.nets.periods[0].y0(x)  # (3.8)

    def step(self, period: int, contract: Penalty, now: Pair, weights: Any, data: Any) -> Pair:
        node, dw = data
        return self.euler(self.state(period, contract, now, weights, node), dw)

    def state(
        self, period: int, contract: Penalty, now: Pair, weights: StepWeights, node: Any
    ) -> State:
        """All that φ and ρ may read at one node: X and Y, their laws, and Z from its net."""
        (x, y), (t, *crowd) = now, node
        # A kink leaves a mismatch that no net can remove. Through Z's inputs it would pull on
        # Y₀ and bias the solution. Without that path, training stops where the mismatch has mean
        # zero given X₀ and is uncorrelated with every ΔW, which is the equation to be solved.
        seen = now if self.full_gradient else (tf.stop_gradient(x), tf.stop_gradient(y))
        z = self.nets.periods[period].z(weights, *seen)
        return self.f.state(t, x, y, z, period, contract, crowd)  # It calls the layer `self.law`.

    def euler(self, s: State, dw: Tensor) -> Pair:
        """One step, for increments `dw` of shape [noise_dim, K, N]."""
        x = s.x + self.f.drift(s) * s.dt + self.f.diffusion(s, dw)  # (3.5)
        y = s.y + self.f.driver(s) * s.dt + tf.reduce_sum(s.z * dw, axis=1)  # (3.7)
        return x, y

    def close(self, s: State) -> tuple[Tensor, Pair]:
        """The mismatch at the end of a period, and (X, Y) at the start of the next."""
        # Each period's nets answer for that period's mismatch alone. Otherwise they would bend
        # the solution to shrink the part of a neighbour's mismatch that no net can remove.
        x = tf.stop_gradient(self.f.x_after(s))
        y = s.y if self.f.is_last(s.period) else self.nets.periods[s.period + 1].y0(x)
        target = self.f.target(s, tf.stop_gradient(y))  # At the horizon, ∂ₓĝ(X_T).
        return s.y - target, (x, y)

    def simulate(self, noise: Noise, contracts: Sequence[Penalty]) -> dict[str, Any]:
        """The same paths as `call` follows, recorded as the fields of `Paths`."""
        now, records, ends, mismatches = self.start(noise), [], [], []
        for period, contract in enumerate(contracts):
            weights, steps, end = self._inputs(noise, period)
            step = partial(self._recorded_step, period, contract)
            now, record = record_scan(step, now, (weights, steps))
            ends.append(self.state(period, contract, now, row(weights, -1), end))
            mismatch, now = self.close(ends[-1])
            records.append(record)
            mismatches.append(mismatch)
        record = tf.nest.map_structure(lambda *parts: tf.concat(parts, axis=0), *records)
        return self.path_fields(record, ends, tf.stack(mismatches), self.grid.trapezoid())

    def _recorded_step(
        self, period: int, contract: Penalty, now: Pair, inputs: Any
    ) -> tuple[Pair, dict[str, Any]]:
        weights, (node, dw) = inputs
        s = self.state(period, contract, now, weights, node)
        return self.euler(s, dw), self.f.record(s)

    def _inputs(self, noise: Noise, period: int) -> tuple[StepWeights, Any, Any]:
        """What the loop over a period reads: the Z nets' weights, and (node, ΔW), by step.

        A node is its time, followed by the particles of any fixed `crowd`. The last comes third.
        """
        times = tf.constant(self.grid.period_times(period), self.dtype)
        nodes = [times, *(particles[self.grid.node_slice(period)] for particles in self.crowd)]
        steps = [field[:-1] for field in nodes], noise.increments[self.grid.step_slice(period)]
        return self.nets.periods[period].by_step(), steps, row(nodes, -1)
