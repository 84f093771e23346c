"""The nets of the feedback scheme: Y and Z as functions of time and state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from scipy.linalg import block_diag

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.mean_field import CrowdState
from deepbsde_pa.networks.own_nets import Network, OwnNets, stored
from deepbsde_pa.networks.shooting_nets import DeepBSDE
from deepbsde_pa.networks.subnets import SPLINES, dense_layers, time_basis

MANY = 10
"""Beyond so many components of X, the linear path has so many weights that it limits training."""
_FEW = 3
_MOST_GAIN = 3.0  # On the linear path's inputs. More would only magnify Adam's noise.
_REACH = 5.0  # In standard deviations. Beyond it, a square would let an outlying path run away.
_FADING = 0.4
_POLE = 0.03  # Its distance behind a face, in widths of the boundary layer.
_CLOCK, _LAYER = 3.5, 2.0  # Give the time and a boundary layer a spread near 1, as X has.

Arrays = dict[str, np.ndarray]
"""Weights by name, with a first axis for the coefficients in time; and what there is by step."""


class StepWeights(NamedTuple):
    """What the net of one step needs. With a leading axis, those of all steps."""

    weights: Tensor
    """All in one vector."""
    offset: Tensor
    """Of Y's level, [adjoint_dim, K, 1]."""
    scales: dict[str, Tensor]


@keras.saving.register_keras_serializable("deepbsde_pa")
class FeedbackNets(DeepBSDE):
    """A `DeepBSDE` that gives Y at every step: Y and Z are two heads of a net for each population.

    Each weight is a spline in time, within each period. All their coefficients are one variable,
    `curves`, so the optimiser compiles once however many periods there are.

    A linear path runs beside the hidden layers. If each component of X has a noise, its Z also gets
    a quadratic in that component: in many dimensions, a narrow net could not carry them all. Nor
    could it carry their products, so Y gets terms XᵢZᵢ, as it would from integrating its gradient.
    Y has a level besides: a spline, plus an offset for each step. Under a common noise the laws are
    random, so the nets see the state of the crowd too. The inputs have a trainable factor: a steep
    target draws the paths together, and Y's slope then grows a hundredfold, which a weight would
    take too long to follow.

    Args:
        scenarios: Those of a common noise in a batch.
        rows: The most steps that it can take up, so that finer grids need no new shapes.
        network: Makes the user's own net, in place of the hidden layers. It sees the time too.
        sees_shape: Whether the state of the crowd holds the shape of each population's law.
        sees_mass: Whether it holds the share of each population that has not left.
        faces: The component and the level of each exit and wall. The nets see how near X is.
        **layout: The arguments of `DeepBSDE`.
    """

    rows: int

    def __init__(
        self,
        scenarios: int = 1,
        rows: int = 0,
        network: Network | None = None,
        sees_shape: bool = False,
        sees_mass: bool = False,
        faces: Sequence[Sequence[float]] = (),
        **layout: Any,
    ) -> None:
        self.__dict__.update(scenarios=scenarios, rows=rows, _network=network)
        self.__dict__.update(sees_shape=sees_shape, sees_mass=sees_mass)
        self.__dict__.update(faces=[(int(component), float(level)) for component, level in faces])
        super().__init__(**layout, reads_y=False)

    def _build_nets(self) -> None:
        (dx, dy, dw), count, periods = self.dims, self.populations, len(self.steps)
        self.rows = rows = self.rows or sum(self.steps)
        crowd = CrowdState(self.scenarios, self.sees_shape, self.sees_mass, dtype=self.dtype)
        self.crowd = crowd if self.scenarios > 1 else None
        seen, heads = dx + dx * crowd.width(dx, count) * bool(self.crowd), dy + dy * dw
        self.divisor = seen**0.5 / float(np.clip((dx / MANY) ** 0.5, 1, _MOST_GAIN))
        seen += 2 * len(self.faces)
        clock, self.own = 1 + periods * (periods > 1), None
        shapes = {"linear": (count, heads, seen), "linear_bias": (count, heads, 1)}
        if self._network:
            self.own = OwnNets(self._network, (seen + clock, heads), 1, count, dtype=self.dtype)
            shapes["gain"] = count, heads, 1
        for i, (fan_in, out) in enumerate(
            () if self.own else pairwise((seen, *self.hidden, heads))
        ):
            shapes |= {f"kernel_{i}": (count, out, fan_in), f"bias_{i}": (count, out, 1)}
        shapes |= {"trend": (dy, count, 1), "log_zoom": (dx, count, 1)}
        self.__dict__["shapes"] = shapes | (
            {"quadratic": (3, dy, dx, count, 1)} if dx == dw else {}
        )
        coefficients = rows if self.architecture == "per_step" else periods * SPLINES
        size = sum(map(np.prod, self.shapes.values()))
        self.curves = self.add_weight(shape=(coefficients, size), initializer="zeros")
        self.offsets = self.add_weight(shape=(rows, dy, count, 1), initializer="zeros")
        by_step = {
            "basis": (coefficients,),
            "clock": (clock, 1, 1),
            "importance": (1, 1, 1),
            "sharpness": (1, 1, 1, 1),
            **dict.fromkeys(("centre", "spread"), (dx, count, 1)),
            **dict.fromkeys(("y_size", "y_spread"), (dy, count, 1)),
        }
        self.__dict__["fixed"] = {
            name: self.add_weight(shape=(rows, *shape), initializer="ones", trainable=False)
            for name, shape in by_step.items()
        }
        self.take_up_steps(self.steps)

    def take_up_steps(self, steps: Sequence[int]) -> None:
        """So many in each period."""
        self.steps = tuple(steps)
        period = np.repeat(np.eye(len(steps)), steps, axis=0)
        elapsed = np.concatenate([np.arange(n) / n for n in steps])[:, None]
        clock = np.hstack([_CLOCK * (elapsed - 0.5), period])[:, : self.fixed["clock"].shape[1]]
        basis = block_diag(*(time_basis(n, "spline") for n in steps))
        basis = np.eye(sum(steps), self.rows) if self.architecture == "per_step" else basis
        self.write({"basis": basis, "clock": clock[..., None, None]})

    def periods_of_curves(self) -> np.ndarray:
        """The period of each row of a weight in `read`."""
        counts = self.steps if self.architecture == "per_step" else SPLINES
        return np.repeat(np.arange(len(self.steps)), counts)

    def read(self) -> Arrays:
        curves = self.curves.numpy()[: len(self.periods_of_curves())]
        by_step = {"offsets": self.offsets, **self.fixed}.items()
        found = {name: variable.numpy()[: sum(self.steps)] for name, variable in by_step}
        return {name: part.numpy() for name, part in self._named(curves).items()} | found

    def write(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Any of the values by step, and either all weights or none."""
        variables = {"offsets": self.offsets, "curves": self.curves, **self.fixed}
        if "trend" in arrays:
            columns = [arrays[name].reshape(len(arrays[name]), -1) for name in self.shapes]
            arrays = {**arrays, "curves": np.hstack(columns)}
        for name in arrays.keys() & variables.keys():
            # Rows beyond the last step count for nothing, but some are divided by.
            values = np.full(variables[name].shape, name in ("spread", "y_size"), self.dtype)
            values[: len(arrays[name])] = arrays[name]
            variables[name].value.assign(values, read_value=False)

    def initialize(self, rng: np.random.Generator) -> None:
        """Random hidden layers, the same at every step. Y and Z start at 0, with any net."""
        arrays = {name: np.zeros_like(values) for name, values in self.read().items()}
        for name in self.layer_names()[:-2]:
            size = arrays[name].shape[-1] ** -0.5
            arrays[name] += size * rng.standard_normal(arrays[name].shape[1:])
        for name in ("spread", "y_size"):
            arrays[name] += 1
        if self.own:
            self.own.initialize()
            arrays["gain"] += self.own.zero_the_heads()  # A gain from 0 would learn more slowly.
        placed = "basis", "clock", "importance", "sharpness"
        self.write({name: values for name, values in arrays.items() if name not in placed})

    def layer_names(self) -> list[str]:
        """The kernels and biases of the hidden layers and the heads, in turn."""
        return [name for name in self.shapes if name.startswith(("kernel", "bias"))]

    def by_step(self) -> StepWeights:
        """With a row for each of `rows`."""
        fixed = {name: tf.convert_to_tensor(values) for name, values in self.fixed.items()}
        basis, offsets = fixed.pop("basis"), tf.convert_to_tensor(self.offsets)
        del fixed["importance"]
        if self.architecture == "per_step":
            return StepWeights(tf.convert_to_tensor(self.curves), offsets, fixed)
        weights = tf.matmul(basis, self.curves)
        if self.dims[0] > MANY:
            linear = sum(map(np.prod, [*self.shapes.values()][:2]))
            modes = basis @ self.linear_modes().astype(self.dtype)
            weights = tf.concat([modes @ self.curves[:, :linear], weights[:, linear:]], axis=1)
        return StepWeights(weights, offsets, fixed)

    def linear_modes(self) -> np.ndarray:
        """What the linear path's coefficients stand for in the basis, as a square matrix.

        In many dimensions that is fading cosines, so that all steps learn together.
        """
        if self.dims[0] <= MANY or self.architecture == "per_step":
            return np.eye(len(self.periods_of_curves()))
        k = np.arange(SPLINES)
        cosines = np.cos(np.pi * np.outer((k + 0.5) / SPLINES, k)) * _FADING**k
        return np.kron(np.eye(len(self.steps)), cosines)

    def at(
        self, step: StepWeights, x: Tensor, crowd: Tensor = None, present: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        """X, [..., state_dim, K, N], at one step or at all → Y and Z in the shapes of `Paths`.

        The agents are their own `crowd`, unless one is given. Of that, some may be `present`.
        """
        (dx, dy, dw), scales, w = self.dims, step.scales, self._named(step.weights)
        centre, spread = scales["centre"], scales["spread"] * tf.exp(-w["log_zoom"])
        seen = inputs = (x - centre) / spread
        if self.crowd:
            others = inputs if crowd is None or crowd is x else (crowd - centre) / spread
            seen = tf.concat([inputs, self.crowd(others, present, agents=x.shape[-1])], axis=-3)
        if self.faces:
            seen = tf.concat([seen, self._boundary_layers(x, scales)], axis=-3)
        heads = dense_layers([w["linear"], w["linear_bias"]], seen / self.divisor, self.activation)
        if self.own:
            heads += keras.ops.swapaxes(w["gain"], -3, -2) * self._own_heads(seen, scales["clock"])
        else:
            heads += dense_layers([w[name] for name in self.layer_names()], seen, self.activation)
        z = tf.reshape(heads[..., dy:, :, :], (*x.shape[:-3], dy, dw, *x.shape[-2:]))
        y = heads[..., :dy, :, :]
        if dx == dw:
            near = tf.clip_by_value(inputs, -_REACH, _REACH)[..., None, :, :, :]
            slope, bend, tie = tf.unstack(w["quadratic"], axis=-5)
            z += slope * near + bend * (near**2 - 1) / 2
            if dx > _FEW:
                y += tf.reduce_sum(tie * near * tf.stop_gradient(z), axis=-3) / dx**0.5
        steepest = tf.exp(tf.reduce_max(tf.stop_gradient(w["log_zoom"]), -3, keepdims=True))
        z_unit = scales["sharpness"] * (scales["y_spread"] * steepest)[..., None, :, :]
        return scales["y_size"] * (w["trend"] + step.offset) + scales["y_spread"] * y, z_unit * z

    def used_steps(self) -> StepWeights:
        """`by_step`, with a row for each of the M steps."""
        return tf.nest.map_structure(lambda rows: rows[: sum(self.steps)], self.by_step())

    def call(self, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """As for `DeepBSDE`. Y is ignored."""
        period = np.repeat(np.arange(len(self.steps)), self.steps)
        y, z = self.at(self.used_steps(), tf.gather(inputs[0], np.arange(len(period)) + period))
        return tf.gather(y, np.cumsum(self.steps) - self.steps), z

    def _boundary_layers(self, x: Tensor, scales: dict[str, Tensor]) -> Tensor:
        """For each face, a bump and a pole that narrow like √(T − t), [..., 2 × faces, K, N].

        Y has that bump beside any boundary, and that pole beside an exit that is very dear.
        The grid is graded so that this root is about the share of a period's steps that are left.
        """
        components, levels = zip(*self.faces, strict=True)
        own, spread = (
            tf.gather(v, components, axis=len(x.shape) - 3) for v in (x, scales["spread"])
        )
        distance = tf.abs(own - np.array(levels, self.dtype)[:, None, None]) / spread
        left = 0.5 - scales["clock"][..., :1, :, :] / _CLOCK
        bump = _LAYER * tf.exp(-distance / left)
        pole = bump * _POLE**0.5 / (distance / left + _POLE)
        return tf.concat([bump, pole], axis=-3) / tf.sqrt(left)

    def _own_heads(self, seen: Tensor, clock: Tensor) -> Tensor:
        """[..., in, K, N] → [..., out, K, N]. Any steps join the paths in the net's batch."""
        inputs = tf.concat([seen, clock + 0 * seen[..., :1, :, :]], axis=-3)
        by_step = tf.reshape(inputs, (-1, *inputs.shape[-3:]))
        steps, size, count, paths = by_step.shape
        assert self.own is not None
        heads = self.own(tf.reshape(tf.transpose(by_step, (1, 2, 0, 3)), (1, size, count, -1)))
        heads = tf.transpose(tf.reshape(heads, (-1, count, steps, paths)), (2, 0, 1, 3))
        return tf.reshape(heads, (*seen.shape[:-3], -1, count, paths))

    def _named(self, vector: Tensor) -> dict[str, Tensor]:
        """[..., all weights] → each, [..., its shape]."""
        parts = tf.split(vector, [*map(np.prod, self.shapes.values())], axis=-1)
        return {
            name: tf.reshape(part, (*vector.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def get_config(self) -> dict[str, Any]:
        own = {"scenarios": self.scenarios, "rows": self.rows, "sees_shape": self.sees_shape}
        own |= {"sees_mass": self.sees_mass, "faces": self.faces}
        return self._layout() | own | {"network": self.own and self.own.template}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> FeedbackNets:
        return cls(**{**config, "network": stored(config["network"])})
