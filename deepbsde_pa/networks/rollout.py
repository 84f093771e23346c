"""The paper's scheme, equations (3.5) to (3.8), and its terminal mismatch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import FBSDE, State, Tensor
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.model import DeepBSDE, StepWeights
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import record_scan, scan

Pair = tuple[Tensor, Tensor]
"""X, [state_dim, K, N], and Y, [adjoint_dim, K, N]."""


class Rollout:
    """Runs a problem forward in time, with Y₀ and Z from a model."""

    def __init__(
        self, problem: FBSDE, grid: TimeGrid, model: DeepBSDE, full_gradient: bool = False
    ) -> None:
        self.f = Coefficients(problem, model.dtype)
        self.grid, self.model, self.full_gradient = grid, model, full_gradient

    def euler(self, s: State, dw: Tensor) -> Pair:
        """One step of the scheme, for increments `dw` of shape [noise_dim, K, N]."""
        dt = self.grid.dt(s.period)
        x = s.x + self.f.drift(s) * dt + self.f.diffusion(s, dw)
        y = s.y + self.f.driver(s) * dt + tf.reduce_sum(s.z * dw, axis=1)
        return x, y

    def mismatch(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        """Y less its target at the end of each period, [periods, adjoint_dim, K, N]."""
        now, mismatches = self._start(noise), []
        for period, contract in enumerate(contracts):

            def step(now: Pair, weights: StepWeights, data: Any) -> Pair:
                t, dw = data
                return self.euler(self._state(t, now, weights, period, contract), dw)  # noqa: B023

            weights, data = self._inputs(noise, period)
            now = scan(step, now, weights, data)
            mismatch, now = self._close(self._last_state(now, weights, period, contract))
            mismatches.append(mismatch)
        return tf.stack(mismatches)

    def simulate(self, noise: Noise, contracts: Sequence[Penalty]) -> dict[str, Any]:
        """The same paths as `mismatch` follows, recorded as the fields of `Paths`."""
        now, mismatches, records = self._start(noise), [], []
        for period, contract in enumerate(contracts):

            def step(now: Pair, inputs: Any) -> tuple[Pair, dict[str, Any]]:
                weights, (t, dw) = inputs
                s = self._state(t, now, weights, period, contract)  # noqa: B023
                return self.euler(s, dw), self._record(s)

            weights, data = self._inputs(noise, period)
            now, record = record_scan(step, now, (weights, data))
            last = self._last_state(now, weights, period, contract)
            records += [record, tf.nest.map_structure(lambda v: v[None], self._record(last))]
            mismatch, now = self._close(last)
            mismatches.append(mismatch)
        fields = tf.nest.map_structure(lambda *parts: tf.concat(parts, axis=0), *records)
        trapezoid = tf.constant(self.grid.trapezoid(), self.model.dtype)
        running_cost = tf.tensordot(trapezoid, fields.pop("running_cost"), 1)
        agent_cost = running_cost + self.f.terminal_cost(last)
        return {**fields, "agent_cost": agent_cost, "mismatch": tf.stack(mismatches)}

    def _start(self, noise: Noise) -> Pair:
        x = self.f.initial_state(noise.initial)
        return x, self.model.periods[0].y0(x)

    def _inputs(self, noise: Noise, period: int) -> tuple[StepWeights, Pair]:
        """The weights, the time and ΔW of each step of a period."""
        times = tf.constant(self.grid.period_times(period)[:-1], self.model.dtype)
        increments = noise.increments[self.grid.step_slice(period)]
        return self.model.periods[period].by_step(), (times, increments)

    def _state(
        self, t: Tensor, now: Pair, weights: StepWeights, period: int, contract: Penalty
    ) -> State:
        # A kink leaves a mismatch that no net can remove. Through Z's inputs it would pull on
        # Y₀ and bias the solution. Without that path, training stops where the mismatch has mean
        # zero given X₀ and is uncorrelated with every ΔW, which is the equation to be solved.
        seen = now if self.full_gradient else [tf.stop_gradient(value) for value in now]
        z = self.model.periods[period].z(weights, *seen)
        return self.f.state(t, *now, z, period, contract)

    def _last_state(self, now: Pair, weights: StepWeights, period: int, contract: Penalty) -> State:
        t = tf.constant(self.grid.ends[period], self.model.dtype)
        return self._state(
            t, now, tf.nest.map_structure(lambda w: w[-1], weights), period, contract
        )

    def _close(self, s: State) -> tuple[Tensor, Pair]:
        """The mismatch at the end of a period, and (X, Y) at the start of the next."""
        if s.period == self.grid.periods[-1]:
            return s.y - self.f.terminal(s), (s.x, s.y)
        # Each period's nets answer for that period's mismatch alone. Otherwise they would bend
        # the solution to shrink the part of a neighbour's mismatch that no net can remove.
        x = tf.stop_gradient(self.f.state_after_deadline(s))
        y = self.model.periods[s.period + 1].y0(x)
        return s.y - self.f.adjoint_before_deadline(s, tf.stop_gradient(y)), (x, y)

    def _record(self, s: State) -> dict[str, Any]:
        return {
            "x": s.x,
            "y": s.y,
            "z": s.z,
            "running_cost": self.f.running_cost(s),
            "controls": self.f.controls(s),
            "price": self.f.price(s),
        }
