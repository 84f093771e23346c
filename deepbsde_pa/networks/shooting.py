"""The scheme of Han and E, and of the paper's section 3.2, as a Keras model.

    (3.5)  X_{m+1} = X_m + φ(t, X, law of X, Y, law of Y) Δt + σ ΔW
    (3.6)  X_0 = ξ
    (3.7)  Y_{m+1} = Y_m + ρ(t, X, law of X, Y, law of Y) Δt + Z_m ΔW,  with Z_m from a net
    (3.8)  Y_0 from a net

`call` runs them, and returns how far Y ends from its terminal condition. `HanE` adds the loss.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import End, Rollout
from deepbsde_pa.networks.scan import record_scan, row, scan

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
        self.compiles_loops = False
        """Whether the loops over time use XLA by themselves, where the whole call does not."""
        known = all(contract.weights is not None for contract in problem.contracts)
        self.__dict__["contracts"] = self.f.by_period(problem.contracts if known else ())

    def call(
        self, noise: Noise, contracts: Any = None, training: bool = False, record: bool = False
    ) -> Any:
        """Y less its target at the end of each period, [periods, adjoint_dim, K, N]."""
        f, contracts, kept = self.f, contracts or self.contracts, []

        def step(period: int, now: Pair, weights: Any, data: Any) -> tuple[Pair, Any]:
            (x, y), (t, dw, crowd) = now, data
            laws = [self.law(particles) for particles in crowd or (x, y)]  # (2.2), (2.3)
            s = f.state(t, x, y, self._no_z(y), period, row(contracts, period), laws)
            s, changed = self.with_z(s, weights, training)  # From this step's net.
            return self.euler(s, dw), (f.record(s) if record else {"z": s.z}, changed)

        x = f.initial_state(noise.initial)  # (3.6)
        y = self.nets.periods[0].y0(x, training)  # (3.8)
        for period, nets in enumerate(self.nets.periods):
            rows = self._weights(period, noise, contracts, training), self._data(period, noise)
            (x, y), (steps, changed) = scan(
                partial(step, period), (x, y), *rows, self.compiles_loops
            )
            if training and changed:
                nets.z_nets.remember(changed)
            end = End(period, *self._last_node(period, x, y, steps["z"][-1]))
            mismatch, (x, y) = self.close(end, row(contracts, period), training)
            kept.append((steps, end, mismatch))
        return kept if record else tf.stack([mismatch for *_, mismatch in kept])

    def euler(self, s: State, dw: Tensor) -> Pair:
        """One step, for increments `dw` of shape [noise_dim, K, N]."""
        x = s.x + self.f.drift(s) * s.dt + self.f.diffusion(s, dw)  # (3.5)
        y = s.y + self.f.driver(s) * s.dt + tf.reduce_sum(s.z * dw, axis=1)  # (3.7)
        return x, y

    def with_z(self, s: State, weights: Any, training: bool) -> tuple[State, list[Tensor]]:
        """The state with its Z; and what that call has changed in a net, such as running means."""
        nets = self.nets.periods[s.period]
        if nets.all_at_once:
            return replace(s, z=weights), []
        # A kink leaves a mismatch that no net can remove. Through Z's inputs it would pull on
        # Y₀ and bias the solution. Without that path, training stops where the mismatch has mean
        # zero given X₀ and is uncorrelated with every ΔW, which is the equation to be solved.
        seen = (s.x, s.y) if self.full_gradient else map(tf.stop_gradient, (s.x, s.y))
        z, changed = nets.z(weights, *seen, training)
        return replace(s, z=z), changed

    def close(self, end: End, contract: Penalty, training: bool) -> tuple[Tensor, Pair]:
        """The mismatch at the end of a period, and (X, Y) at the start of the next."""
        f, period = self.f, end.period
        s = f.state(end.t, end.x, end.y, end.z, period, contract, end.crowd)
        # Each period's nets answer for that period's mismatch alone. Otherwise they would bend
        # the solution to shrink the part of a neighbour's mismatch that no net can remove.
        x = tf.stop_gradient(f.x_after(s))
        y = s.y if f.is_last(period) else self.nets.periods[period + 1].y0(x, training)
        target = f.target(s, tf.stop_gradient(y))  # At the horizon, ∂ₓĝ(X_T).
        return s.y - target, (x, y)

    def simulate(self, noise: Noise, contracts: Penalty) -> dict[str, Any]:
        """The paths that `call` follows, for `as_paths`."""
        steps, ends, mismatches = zip(*self.call(noise, contracts, record=True), strict=True)
        steps = tf.nest.map_structure(lambda *parts: tf.concat(parts, axis=0), *steps)
        stacked = tf.nest.map_structure(lambda *parts: tf.stack(parts), *ends)
        return self.recorded(contracts, steps, stacked, tf.stack(mismatches))

    def _weights(self, period: int, noise: Noise, contracts: Penalty, training: bool) -> Any:
        """Those of the Z nets, by step. Or Z itself, if X can run ahead without it.

        All steps' nets are then one batched product.
        """
        nets, f = self.nets.periods[period], self.f
        if not nets.all_at_once:
            return nets.by_step()
        start = f.initial_state(noise.initial)
        y = tf.zeros((f.problem.adjoint_dim, *start.shape[1:]), start.dtype)

        def step(x: Tensor, data: Any) -> Pair:
            s = f.state(data[0], x, y, self._no_z(y), period, row(contracts, period))
            return f.next_x(s, data[1]), x

        return nets.z_along(record_scan(step, start, self._data(period, noise))[1], None, training)

    def _data(self, period: int, noise: Noise) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The time, ΔW, and the particles of any fixed `crowd`, at each step of a period."""
        crowd = [particles[self.grid.node_slice(period)][:-1] for particles in self.crowd]
        return self.f.clock(period)[0][:-1], noise.increments[self.grid.step_slice(period)], crowd

    def _last_node(self, period: int, *fields: Tensor) -> tuple[Any, ...]:
        crowd = [particles[self.grid.last_nodes()[period]] for particles in self.crowd]
        return *(column[-1] for column in self.f.clock(period)), *fields, crowd

    def _no_z(self, y: Tensor) -> Tensor:
        return tf.zeros((y.shape[0], self.f.problem.noise_dim, *y.shape[1:]), y.dtype)
