"""The nets of the feedback scheme: Y and Z as functions of time and state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from scipy.interpolate import make_interp_spline

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks.mean_field import CrowdState
from deepbsde_pa.networks.shooting_nets import DeepBSDE
from deepbsde_pa.networks.subnets import Curves, Subnets, by_step

MANY = 10
"""Beyond so many components of X, the linear path has so many weights that it limits training."""
_FEW = 3
_MOST_GAIN = 3.0  # On the linear path's inputs. More would only magnify Adam's noise.
_REACH = 5.0  # In standard deviations. Beyond it, a square would let an outlying path run away.


class NodeWeights(NamedTuple):
    """What the net of one step needs. With a leading axis, those of all steps."""

    dense: list[Tensor]
    direct: list[Tensor]
    own: Tensor
    centre: Tensor
    spread: Tensor
    level: Tensor
    y_unit: Tensor
    z_unit: Tensor


@keras.saving.register_keras_serializable("deepbsde_pa")
class FeedbackNets(keras.Model):
    """Y and Z at the S steps of one period, as two heads of one net for each population.

    A linear path runs beside the hidden layers. If each component of X has a noise, its Z also gets
    a quadratic in that component: in many dimensions, a narrow net could not carry them all. Nor
    could it carry their products, so Y gets terms XᵢZᵢ, as it would from integrating its gradient.
    Y has a level besides: a smooth function of time, plus an offset for each step. Under a common
    noise the laws are random, so the nets see the state of the crowd too.

    If it `zooms`, the inputs have a trainable factor in time. A steep target draws the paths
    together, and Y's slope then grows a hundredfold, which a weight would take too long to follow.
    """

    def __init__(
        self,
        dims: Sequence[int],
        populations: int,
        steps: int,
        hidden: Sequence[int],
        architecture: str,
        activation: str,
        scenarios: int = 1,
        zooms: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.dims = dx, dy, dw = tuple(dims)
        self.crowd = CrowdState(scenarios, dtype=self.dtype) if scenarios > 1 else None
        seen = dx + (dx * CrowdState.width(populations) if self.crowd else 0)
        layout = steps, populations, "per_step" if architecture == "per_step" else "spline"
        self.dense = Subnets((seen, *hidden, dy + dy * dw), *layout, activation, **kwargs)
        in_time = "modes" if dx > MANY and layout[2] == "spline" else layout[2]
        self.direct = Subnets((seen, dy + dy * dw), steps, populations, in_time, **kwargs)
        self.divisor = seen**0.5 / float(np.clip((dx / MANY) ** 0.5, 1, _MOST_GAIN))
        self.own = Curves((3, dy, dx, populations, 1), steps, layout[2], **kwargs)
        self.own.trainable = dx == dw
        self.trend = Curves((dy, populations, 1), steps, layout[2], **kwargs)
        self.offsets = self.add_weight(shape=(steps, dy, populations, 1), initializer="zeros")
        self.times = self._constant(steps + 1)
        self.centre = self._constant(steps, dx, populations, 1)
        self.spread = self._constant(dx, populations, 1)
        self.y_size = self._constant(dy, populations, 1)
        self.y_spread = self._constant(dy, populations, 1)
        self.importance = self._constant(steps, 1, 1, 1)
        self.sharpness = self._constant(steps, 1, 1, 1, 1)
        if zooms:
            self.log_zoom = Curves((dx, populations, 1), steps, layout[2], name="zoom", **kwargs)
        self.zooms, self.built = zooms, True

    def _constant(self, *shape: int) -> Any:
        return self.add_weight(shape=shape, initializer="ones", trainable=False)

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            variable = getattr(self, name)
            variable.assign(np.broadcast_to(value, variable.shape).astype(variable.dtype))

    def place(self, times: np.ndarray, jumps: bool, stiffness: float = 0.0) -> None:
        """Takes up the period's S + 1 nodes, and the size that Z has beside Y's spread.

        That grows towards the end if Y's target `jumps` in X, and with the period's `stiffness`.
        """
        roots, left = np.sqrt(np.diff(times)), times[-1] - times[:-1]
        growth = np.sqrt((left[0] / left) ** (0.5 * jumps) + 2 * stiffness)
        self.set(
            times=times - times[0],
            importance=(roots / roots.sum())[:, None, None, None],
            sharpness=(growth / np.sqrt(self.dims[2] * left[0]))[:, None, None, None, None],
        )

    def initialize(self, rng: np.random.Generator) -> None:
        """Y = 0 and Z = 0."""
        for subnets in (self.dense, self.direct):
            subnets.initialize(rng, bias=1.0)
        self.own.set(0)
        self.trend.set(0)
        if self.zooms:
            self.log_zoom.set(0)
        self.set(offsets=0, centre=0, spread=1, y_size=1, y_spread=1)

    def rescale(self, y_size: np.ndarray, y_spread: np.ndarray) -> None:
        """Changes the units of the outputs, each [adjoint_dim, K, 1], but not Y and Z."""
        level, shape = self.y_size.numpy() / y_size, self.y_spread.numpy() / y_spread
        heads = np.concatenate([shape, np.repeat(shape, self.dims[2], axis=0)])
        for stack in (*self.dense.stacks[-2:], *self.direct.stacks):
            stack.assign(stack.numpy() * heads.swapaxes(0, 1).astype(self.dtype))
        own = self.own.stack.numpy()
        own[:, :2] *= shape[:, None].astype(own.dtype)
        self.own.set(own)
        self.trend.set(self.trend.stack.numpy() * level)
        self.set(offsets=self.offsets.numpy() * level, y_size=y_size, y_spread=y_spread)

    def move_inputs(self, centre: np.ndarray, spread: np.ndarray) -> None:
        """Changes the inputs' scales, but not Y's slope."""
        widen = (spread / self.spread.numpy()).transpose(1, 2, 0)  # [K, 1, state_dim]
        for kernel in (self.dense.stacks[0], self.direct.stacks[0]):
            kernel.assign(kernel.numpy() * np.tile(widen, kernel.shape[-1] // self.dims[0]))
        self.set(centre=centre, spread=spread)

    def raise_level(self, amounts: np.ndarray) -> None:
        """Adds these to Y, [S, adjoint_dim, K, 1]."""
        lost = amounts / self.y_size.numpy()
        self.trend.set(self.trend.stack.numpy() + (self.importance.numpy() * lost).sum(axis=0))
        self.set(offsets=self.offsets.numpy() + lost)

    def take_over(self, other: FeedbackNets) -> None:
        """Starts from the function that nets on another grid, or narrower ones, have learned."""
        for name in ("dense", "direct", "own", "trend", *["log_zoom"] * self.zooms):
            getattr(self, name).take_over(getattr(other, name))
        ours, theirs = (nets.times.numpy()[:-1].astype(float) for nets in (self, other))
        theirs, rows = np.unique(theirs, return_index=True)  # Rounding can merge the last nodes.

        def along(values: Tensor, degree: int) -> np.ndarray:
            curve = make_interp_spline(theirs, np.array(values)[rows], min(degree, len(rows) - 1))
            return curve(np.minimum(ours, theirs[-1])) if len(rows) > 1 else np.array(values)[:1]

        self.set(centre=along(other.centre, 2), offsets=along(_centred_offsets([other]), 1))
        self.set(**{n: getattr(other, n).numpy() for n in ("spread", "y_size", "y_spread")})

    def by_step(self) -> NodeWeights:
        return _node_weights([self])

    def at(self, weights: NodeWeights, x: Tensor, crowd: Tensor = None) -> tuple[Tensor, Tensor]:
        """X, [..., state_dim, K, N], at one step or at all → Y and Z in the shapes of `Paths`.

        The agents are their own `crowd`, unless one is given.
        """
        (dx, dy, dw), inputs = self.dims, (x - weights.centre) / weights.spread
        seen = inputs
        if self.crowd:
            others = inputs if crowd is None else (crowd - weights.centre) / weights.spread
            seen = tf.concat([inputs, self.crowd(others, agents=x.shape[-1])], axis=-3)
        heads = self.dense.apply(weights.dense, seen)
        heads += self.direct.apply(weights.direct, seen / self.divisor)
        z = tf.reshape(heads[..., dy:, :, :], (*x.shape[:-3], dy, dw, *x.shape[-2:]))
        y = heads[..., :dy, :, :]
        if dx == dw:
            near = tf.clip_by_value(inputs, -_REACH, _REACH)[..., None, :, :, :]
            slope, bend, tie = tf.unstack(weights.own, axis=-5)
            z += slope * near + bend * (near**2 - 1) / 2
            if dx > _FEW:
                y += tf.reduce_sum(tie * near * tf.stop_gradient(z), axis=-3) / dx**0.5
        return weights.level + weights.y_unit * y, weights.z_unit * z

    def call(self, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """As for `PeriodNets`. Y is ignored."""
        y, z = self.at(self.by_step(), inputs[0][:-1])
        return y[0], z


def _node_weights(periods: Sequence[FeedbackNets]) -> NodeWeights:
    def layer(name: str) -> list[Tensor]:
        return by_step([getattr(nets, name) for nets in periods])

    centre, y_unit = joined(periods, "centre"), repeated(periods, "y_spread")
    zoom = tf.exp(layer("log_zoom")[0]) if periods[0].zooms else tf.ones_like(centre)
    steepest = tf.stop_gradient(tf.reduce_max(zoom, axis=1, keepdims=True))  # Z grows with it.
    return NodeWeights(
        dense=layer("dense"),
        direct=layer("direct"),
        own=layer("own")[0],
        centre=centre,
        spread=repeated(periods, "spread") / zoom,
        level=repeated(periods, "y_size") * (layer("trend")[0] + _centred_offsets(periods)),
        y_unit=y_unit,
        z_unit=joined(periods, "sharpness") * (y_unit * steepest)[:, :, None],
    )


def joined(periods: Sequence[FeedbackNets], name: str) -> Tensor:
    """A variable with a row for each step, over all these periods."""
    return tf.concat([tf.convert_to_tensor(getattr(nets, name)) for nets in periods], axis=0)


def repeated(periods: Sequence[FeedbackNets], name: str) -> Tensor:
    """A variable of each period, with a row for each of its steps."""
    rows = tf.stack([tf.convert_to_tensor(getattr(nets, name)) for nets in periods])
    return tf.gather(rows, _period_of_each_step(periods))


def _period_of_each_step(periods: Sequence[FeedbackNets]) -> np.ndarray:
    return np.repeat(np.arange(len(periods)), [nets.offsets.shape[0] for nets in periods])


def _centred_offsets(periods: Sequence[FeedbackNets]) -> Tensor:
    # A path's residuals at all steps share most of their noise. Without its period's mean, an
    # offset's gradient is free of that noise, and Y's mean path settles far sooner.
    offsets = joined(periods, "offsets")
    member = np.eye(len(periods), dtype=periods[0].dtype)[_period_of_each_step(periods)]
    means = tf.tensordot(member.T, joined(periods, "importance") * offsets, 1)
    return offsets - tf.tensordot(member, means, 1)


@keras.saving.register_keras_serializable("deepbsde_pa")
class FeedbackBSDE(DeepBSDE):
    """A `DeepBSDE` whose nets give Y at every step, and not only at the start of a period."""

    def __init__(self, *args: Any, scenarios: int = 1, zooms: bool = False, **kwargs: Any) -> None:
        self.__dict__.update(scenarios=scenarios, zooms=zooms)  # The next line builds the nets.
        super().__init__(*args, **kwargs)
        self._along = tf.function(partial(self._at_all_steps), autograph=False)

    def by_step(self) -> NodeWeights:
        """At all M steps."""
        return _node_weights(self.periods)

    def at(self, weights: NodeWeights, x: Tensor, crowd: Tensor = None) -> tuple[Tensor, Tensor]:
        """As for `FeedbackNets`. The periods differ by their weights alone."""
        return self.periods[0].at(weights, x, crowd)

    def along(self, x: np.ndarray, crowd: np.ndarray) -> list[np.ndarray]:
        """Y, Z and the inputs' spread at all M steps, for X and its crowd, [M, state_dim, K, N]."""
        return [values.numpy() for values in self._along(x, crowd)]

    def _at_all_steps(self, x: Tensor, crowd: Tensor) -> list[Tensor]:
        weights = self.by_step()
        return [*self.at(weights, x, crowd), weights.spread]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "scenarios": self.scenarios, "zooms": self.zooms}

    def _period_nets(self, steps: int) -> FeedbackNets:
        shape = self.hidden, self.architecture, self.activation, self.scenarios, self.zooms
        return FeedbackNets(self.dims, self.populations, steps, *shape, dtype=self.dtype)
