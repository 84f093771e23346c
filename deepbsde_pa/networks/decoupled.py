"""The scheme when X does not depend on Y or Z: all steps' nets run as one batched product."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import record_scan, scan
from deepbsde_pa.networks.shooting import ShootingModel
from deepbsde_pa.networks.shooting_nets import DeepBSDE


class DecoupledModel(ShootingModel):
    """X first, then Z along its whole path, then Y. For problems of one period."""

    @property
    def _period(self) -> Any:
        """What gives `y0` and `z_along`."""
        return self.nets.periods[0] if isinstance(self.nets, DeepBSDE) else self.nets

    def call(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        (contract,) = contracts
        times, x, z = self._forward(noise, contract, training=True)

        def step(y: Tensor, z: Tensor, data: Any) -> Tensor:
            t, x, dw = data
            return self.euler(self.f.state(t, x, y, z, 0, contract), dw)[1]

        y = scan(step, self._period.y0(x[0]), z, (times[:-1], x[:-1], noise.increments))
        return self.close(self.f.state(times[-1], x[-1], y, z[-1], 0, contract))[0][None]

    def simulate(self, noise: Noise, contracts: Sequence[Penalty]) -> dict[str, Any]:
        (contract,) = contracts
        times, x, z = self._forward(noise, contract, training=False)
        self._check_claim(times[0], x[0], z[0], noise.increments[0], contract)

        def step(y: Tensor, inputs: Any) -> tuple[Tensor, dict[str, Any]]:
            t, x, z, dw = inputs
            s = self.f.state(t, x, y, z, 0, contract)
            return self.euler(s, dw)[1], self.f.record(s)

        rows = times[:-1], x[:-1], z, noise.increments
        y, record = record_scan(step, self._period.y0(x[0]), rows)
        last = self.f.state(times[-1], x[-1], y, z[-1], 0, contract)
        return self.path_fields(record, [last], self.close(last)[0][None], self.grid.trapezoid())

    def _forward(self, noise: Noise, contract: Penalty, training: bool) -> tuple[Tensor, ...]:
        """The times and X at the M + 1 nodes, and Z at the M steps, in the shapes of `Paths`."""
        times = tf.constant(self.grid.times(), self.dtype)
        start = self.f.initial_state(noise.initial)
        y = tf.zeros((self.f.problem.adjoint_dim, *start.shape[1:]), start.dtype)
        z = y[:, None] * noise.increments[0]

        def step(x: Tensor, data: Any) -> tuple[Tensor, Tensor]:
            t, dw = data
            after = self.euler(self.f.state(t, x, y, z, 0, contract), dw)[0]
            return after, after

        x = tf.concat([start[None], record_scan(step, start, (times[:-1], noise.increments))[1]], 0)
        return times, x, self._period.z_along(x[:-1], training)

    def _check_claim(self, t: Tensor, x: Tensor, z: Tensor, dw: Tensor, contract: Penalty) -> None:
        y = tf.identity(self._period.y0(x))
        with tf.GradientTape() as tape:
            tape.watch([y, z])
            s: State = self.f.state(t, x, y, z, 0, contract)
            moved = self.euler(s, dw)[0]
        if any(gradient is not None for gradient in tape.gradient(moved, [y, z])):
            name = type(self.f.problem).__name__
            raise InputError(f"{name}.decoupled is true, but its drift or diffusion uses Y or Z")
