"""The nets of the classical schemes, which learn the value function u with Y = u(t, X)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.own_nets import Network, OwnNets
from deepbsde_pa.networks.shooting import Pair, ShootingModel
from deepbsde_pa.networks.shooting_nets import DeepBSDE
from deepbsde_pa.networks.subnets import Subnets

Weights = dict[str, Any]
"""One step's `time`, as a share of its period, and the kernels and biases of its `u` and `z`."""


@keras.saving.register_keras_serializable("deepbsde_pa")
class ValueNets(keras.Model):
    """u on the S steps of one period.

    `"shared"` is one net of (t, X). `"per_step"` has a net of X for each step, and `"pairs"` has a
    second for Z. Without that, Z is σᵀ∇u.
    """

    def __init__(
        self,
        dims: Sequence[int],
        populations: int,
        steps: int,
        hidden: Sequence[int],
        architecture: str,
        activation: str,
        u_net: Network | None = None,
        z_net: Network | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.dims = dx, dy, dw = tuple(dims)
        self.steps, self.shared, self.all_at_once = steps, architecture == "shared", False
        count = 1 if self.shared else steps

        def nets(own: Network | None, outputs: int) -> Any:
            sizes = dx + self.shared, *hidden, outputs
            if own:
                return OwnNets(own, sizes, count, populations, **kwargs)
            return Subnets(sizes, count, populations, "per_step", activation, **kwargs)

        more = {"z": (z_net, dy * dw)} if architecture == "pairs" else {}
        self.nets = {name: nets(*own) for name, own in ({"u": (u_net, dy)} | more).items()}
        self.centre, self.spread, self.level, self.unit, self.z_unit = (
            self.add_weight(shape=(d, populations, 1), initializer="ones", trainable=False)
            for d in (dx, dx, dy, dy, dy)
        )
        self.built = True

    def initialize(self, rng: np.random.Generator) -> None:
        """Y = 0 and Z = 0."""
        for nets in self.nets.values():
            nets.initialize(rng, bias=1.0)
        for scale in self.level, self.unit, self.z_unit:
            scale.assign(tf.zeros_like(scale))

    def stacks(self) -> list[Tensor]:
        """The trainable weights, each with a first axis for the stored nets."""
        return [stack for nets in self.nets.values() for stack in nets.trained()]

    def of_step(self, index: int) -> list[Tensor]:
        return [weights for nets in self.nets.values() for weights in nets.of_step(index)]

    def set_step(self, index: int, flat: Sequence[Tensor]) -> None:
        for name, nets in self.nets.items():
            nets.set_step(index, self.named(flat, 0.0)[name])

    def named(self, flat: Sequence[Tensor], time: Tensor) -> Weights:
        """From tensors in the order of `stacks`."""
        size = len(flat) // len(self.nets)
        return {"time": time} | {
            name: [*flat[i * size : (i + 1) * size]] for i, name in enumerate(self.nets)
        }

    def by_step(self) -> Weights:
        stacks = [tf.broadcast_to(s, (self.steps, *s.shape[1:])) for s in self.stacks()]
        return self.named(stacks, tf.range(self.steps, dtype=self.dtype) / self.steps)

    def value(self, weights: Weights, x: Tensor) -> Tensor:
        """[state_dim, K, N] → [adjoint_dim, K, N]"""
        return self.level + self.unit * self._net("u", weights, x)

    def at(self, weights: Weights, s: State, f: Coefficients) -> Pair:
        """Y and Z at `s.x`."""
        if "z" in weights:
            z = tf.reshape(self._net("z", weights, s.x), s.z.shape)
            return self.value(weights, s.x), self.z_unit[:, None] * z
        y, slopes = self._with_slopes(weights, s.x)
        dw = tf.zeros_like(s.z[0])
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(dw)
            moved = f.diffusion(replace(s, y=y), dw)
        zero = tf.UnconnectedGradients.ZERO
        return y, tf.stack([tape.gradient(moved, dw, slope, zero) for slope in slopes])

    def y0(self, x: Tensor, training: bool = False) -> Tensor:
        return self.value(self.named(self.of_step(0), 0.0), x)

    def call(self, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """As for `PeriodNets`, but with ∇u in place of Z, since a model does not know σ."""
        weights = self.by_step()
        steps = (tf.nest.map_structure(lambda v, n=n: v[n], weights) for n in range(self.steps))
        slopes = [self._with_slopes(own, inputs[0][n])[1] for n, own in enumerate(steps)]
        return self.y0(inputs[0][0]), tf.convert_to_tensor(slopes)

    def _with_slopes(self, weights: Weights, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(x)
            parts = tf.unstack(y := self.value(weights, x))
        return y, [tape.gradient(part, x) for part in parts]

    def _net(self, name: str, weights: Weights, x: Tensor) -> Tensor:
        seen = (x - self.centre) / self.spread
        if self.shared:  # Time weighs as much as a few coordinates do together.
            time = (2 * weights["time"] - 1) * (1 + self.dims[0] ** 0.5 / 2)
            seen = tf.concat([seen, time + tf.zeros_like(x[:1])], axis=0)
        if isinstance(nets := self.nets[name], OwnNets):
            return nets.apply([weights[name], nets.of_step(0, trainable=False)], seen)[0]
        return nets.apply(weights[name], seen)


@keras.saving.register_keras_serializable("deepbsde_pa")
class ValueBSDE(DeepBSDE):
    """A `DeepBSDE` of `ValueNets`."""

    def _build_nets(self) -> None:
        shape: Any = self.hidden, self.architecture, self.activation, *self._own
        self.periods = [
            ValueNets(self.dims, self.populations, steps, *shape, dtype=self.dtype)
            for steps in self.steps
        ]

    def _first_nets(self) -> Iterable[Any]:
        return self.periods[0].nets.values()


class ValueModel(ShootingModel):
    """Euler's scheme, in which each step begins at the nets' Y and not at the last step's."""

    def with_z(self, s: State, weights: Any, training: bool) -> tuple[State, list[Tensor]]:
        y, z = self.nets.periods[s.period].at(weights, s, self.f)
        return replace(s, y=y, z=z, law_y=s.law_y if self.crowd else self.law(y), memo={}), []
