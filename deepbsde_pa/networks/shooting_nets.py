"""The Han–E ensemble: for each population, a Y₀ net and a Z net per time step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.own_nets import Network, OwnNets, stored
from deepbsde_pa.networks.subnets import Subnets
from deepbsde_pa.networks.symmetric import STATISTICS, symmetric_z

_OWN_UNIT = 0.05
"""On a user's net for Y₀. All paths share its errors, so each step of training should be small."""


class Scales(NamedTuple):
    """Typical values over one period of S steps, so that the nets work with numbers near 1."""

    centre: np.ndarray
    """The mean of (X, Y) at each step, [S, state_dim + adjoint_dim, K, 1]."""
    spread: np.ndarray
    """The spread of (X, Y) about it, [state_dim + adjoint_dim, K, 1]."""
    y_unit: np.ndarray
    """[adjoint_dim, 1, 1]"""
    z_unit: np.ndarray
    """[adjoint_dim, 1, 1, 1]"""


class StepWeights(NamedTuple):
    """What the Z net of a step needs. With a leading axis, those of all steps."""

    dense: list[Any]
    centre: Tensor


@keras.saving.register_keras_serializable("deepbsde_pa")
class PeriodNets(keras.Model):
    """The nets of one period, with their fixed `Scales`. The arguments are `DeepBSDE`'s."""

    def __init__(
        self,
        dims: Sequence[int],
        populations: int,
        steps: int,
        hidden: Sequence[int],
        architecture: str,
        activation: str,
        reads_y: bool = True,
        y0_net: Network | None = None,
        z_net: Network | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.state_dim, self.adjoint_dim, self.noise_dim = dx, dy, dw = dims

        def nets(own: Network | None, sizes: Sequence[int], steps: int, in_time: str) -> Any:
            if own:
                return OwnNets(own, sizes, steps, populations, **kwargs)
            return Subnets(sizes, steps, populations, in_time, activation, **kwargs)

        self.y0_net = nets(y0_net, (dx, *hidden, dy), 1, "per_step")
        # Saturating units alone would flatten Y₀ in the tails of X₀.
        self.y0_linear = None if y0_net else Subnets((dx, dy), 1, populations, **kwargs)
        self.reads_y, self.symmetric = reads_y, architecture == "symmetric"
        self.all_at_once = not (reads_y or z_net)
        """Whether Z is best taken along a whole path of X."""
        ends = (STATISTICS, STATISTICS) if self.symmetric else (dx + dy * reads_y, dy * dw)
        self.z_nets = nets(z_net, (ends[0], *hidden, ends[1]), steps, architecture)
        self.centre = self._constant(steps, dx + dy, populations, 1)
        self.spread = self._constant(dx + dy, populations, 1)
        self.y_unit = self._constant(dy, 1, 1)
        self.z_unit = self._constant(dy, 1, 1, 1)
        self.built = True

    def _constant(self, *shape: int) -> Any:
        return self.add_weight(shape=shape, initializer="ones", trainable=False)

    def initialize(self, rng: np.random.Generator) -> None:
        for nets in self.layers:
            nets.initialize(rng)

    def set_scales(self, scales: Scales) -> None:
        for name, value in scales._asdict().items():
            variable = getattr(self, name)
            variable.assign(np.broadcast_to(value, variable.shape).astype(variable.dtype))

    def rescale(self, spread: np.ndarray, y_unit: np.ndarray) -> None:
        """Changes the scales, and the first and last layers so that Y₀ and Z stay as they are.

        A user's own nets are left to adapt.
        """
        widen = (spread / self.spread.numpy()).transpose(1, 2, 0)  # [K, 1, inputs]
        enlarge = y_unit / self.y_unit.numpy()
        for subnets in (nets for nets in self.layers if isinstance(nets, Subnets)):
            first, outputs = subnets.stacks[0], subnets.sizes[-1]
            first.assign(first.numpy() * widen[..., : subnets.sizes[0]].astype(self.dtype))
            per_output = np.repeat(enlarge[:, 0], outputs // self.adjoint_dim, axis=0)
            for last in subnets.stacks[-2:]:
                last.assign(last.numpy() / per_output.astype(self.dtype))
        z_unit = self.z_unit.numpy() * enlarge[..., None]
        self.set_scales(Scales(self.centre.numpy(), spread, y_unit, z_unit))

    def y0(self, x: Tensor, training: bool = False) -> Tensor:
        """Y at the start of the period: [state_dim, K, N] → [adjoint_dim, K, N]."""
        dx = self.state_dim
        inputs = ((x - self.centre[0, :dx]) / self.spread[:dx])[None]
        outputs = self.y0_net(inputs, training=training)
        outputs = outputs + self.y0_linear(inputs) if self.y0_linear else _OWN_UNIT * outputs
        return self.centre[0, dx:] + self.y_unit * outputs[0]

    def by_step(self) -> StepWeights:
        return StepWeights(self.z_nets.by_step(), tf.convert_to_tensor(self.centre))

    def z(
        self, weights: StepWeights, x: Tensor, y: Tensor, training: bool = False
    ) -> tuple[Tensor, list[Tensor]]:
        """Z at one step, [adjoint_dim, noise_dim, K, N]; and what `OwnNets.apply` has changed."""
        inputs = self._standardised(x, y, weights.centre)
        if isinstance(self.z_nets, Subnets):
            return self._as_z(self.z_nets.apply(weights.dense, inputs)), []
        outputs, changed = self.z_nets.apply(weights.dense, inputs, training)
        return self._as_z(outputs), changed

    def z_along(self, x: Tensor, y: Tensor, training: bool = False) -> Tensor:
        """Z at all S steps, from X and Y, [S, components, K, N]."""
        if not self.symmetric:
            inputs = self._standardised(x, y, self.centre)
            return self._as_z(self.z_nets(inputs, training=training))
        centre = tf.reduce_mean(self.centre[:, : self.state_dim], axis=1, keepdims=True)
        spread = tf.reduce_mean(self.spread[: self.state_dim], axis=0)
        return self.z_unit * symmetric_z(self.z_nets, (x - centre) / spread)[:, None]

    def call(self, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """(X, Y) at the period's S + 1 nodes → Y at its first node, and Z at its S steps."""
        x, y = inputs
        return self.y0(x[0]), self.z_along(x[:-1], y[:-1])

    def _standardised(self, x: Tensor, y: Tensor, centre: Tensor) -> Tensor:
        inputs = tf.concat([x, y], axis=-3) if self.reads_y else x
        used = inputs.shape[-3]
        return (inputs - centre[..., :used, :, :]) / self.spread[:used]

    def _as_z(self, outputs: Tensor) -> Tensor:
        shape = (*outputs.shape[:-3], self.adjoint_dim, self.noise_dim, *outputs.shape[-2:])
        return self.z_unit * tf.reshape(outputs, shape)


@keras.saving.register_keras_serializable("deepbsde_pa")
class DeepBSDE(keras.Model):
    """All the nets of a solution. It holds no problem code, so loading it runs none.

    Args:
        dims: The dimensions of X, Y and W.
        populations: K.
        steps: The number of time steps in each period.
        hidden: The widths of the hidden layers.
        architecture: One of those of `SolverSettings`.
        activation: The name of a Keras activation.
        reads_y: Whether Z is a function of (X, Y), or of X alone.
        y0_net: Makes the user's own net for Y₀, in place of the package's.
        z_net: The same for Z, at each step.
    """

    def __init__(
        self,
        dims: Sequence[int],
        populations: int,
        steps: Sequence[int],
        hidden: Sequence[int],
        architecture: str,
        activation: str,
        reads_y: bool = True,
        y0_net: Network | None = None,
        z_net: Network | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.dims, self.populations, self.steps = tuple(dims), populations, tuple(steps)
        self.hidden, self.architecture, self.activation = tuple(hidden), architecture, activation
        self.reads_y = reads_y
        self.__dict__["_own"] = y0_net, z_net
        self._build_nets()
        self.built = True

    def _build_nets(self) -> None:
        shape = self.hidden, self.architecture, self.activation, self.reads_y
        own: tuple[Network | None, Network | None] = self._own
        self.periods = [
            PeriodNets(self.dims, self.populations, steps, *shape, *own, dtype=self.dtype)
            for steps in self.steps
        ]

    def initialize(self, rng: np.random.Generator) -> None:
        """Resets the nets in place, so that functions compiled for them stay valid."""
        for nets in self.periods:
            nets.initialize(rng)

    def call(self, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """Evaluates every net along given paths, such as `Result.paths`.

        Args:
            inputs: X, [nodes, state_dim, K, N], and Y, [nodes, adjoint_dim, K, N].

        Returns:
            Y at the start of each period, [periods, adjoint_dim, K, N], and Z at each step,
            [M, adjoint_dim, noise_dim, K, N].
        """
        x, y = (tf.split(path, [count + 1 for count in self.steps]) for path in inputs)
        y0, z = zip(*(nets((x[p], y[p])) for p, nets in enumerate(self.periods)), strict=True)
        return tf.stack(y0), tf.concat(z, axis=0)

    def copy(self) -> DeepBSDE:
        """One that later training leaves alone."""
        other = type(self).from_config(self.get_config())
        other.set_weights(self.get_weights())
        return other

    def get_config(self) -> dict[str, Any]:
        own = zip(("y0_net", "z_net"), self._first_nets(), strict=False)
        templates = {name: nets.template for name, nets in own if isinstance(nets, OwnNets)}
        return self._layout() | {"reads_y": self.reads_y} | templates

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> DeepBSDE:
        return cls(**{**config, **{name: stored(config.get(name)) for name in ("y0_net", "z_net")}})

    def _first_nets(self) -> Iterable[Any]:
        return self.periods[0].y0_net, self.periods[0].z_nets

    def _layout(self) -> dict[str, Any]:
        own = "dims", "populations", "steps", "hidden", "architecture", "activation", "dtype"
        return {name: getattr(self, name) for name in own}
