"""A user's own Keras nets, in the place of the package's `Subnets`."""

from __future__ import annotations

import random
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import Tensor

Network = Callable[[int], Any]
"""Makes a new Keras layer or model with so many outputs: [batch, inputs] → [batch, outputs]."""


def seeded(network: Network | None, seed: int) -> Network | None:
    """The same nets, with first weights that the seed fixes. Keras takes its own from `random`."""
    if network is None:
        return None
    if isinstance(network, keras.layers.Layer) or not callable(network):
        raise InputError(
            "network: expected a function that makes a new net from its number of outputs, since "
            f"each population needs its own; got {type(network).__name__}"
        )
    seeds = random.Random(seed)

    def make(outputs: int) -> Any:
        outside = random.getstate()
        random.seed(seeds.random())
        try:
            return network(outputs)
        finally:
            random.setstate(outside)

    return make


def stored(config: Any) -> Network | None:
    """From an `OwnNets.template`, as a model's file holds it."""
    return config and (lambda _: keras.saving.deserialize_keras_object(config))


class OwnNets(keras.layers.Layer):
    """A net from `network` for each of S time steps and K populations.

    They are ordinary layers. So that a loop over time compiles once, it gets their weights stacked
    by step, and runs the first net with each step's weights in turn.
    """

    def __init__(
        self, network: Network, sizes: Sequence[int], steps: int, populations: int, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.sizes, self.steps, self.populations = (sizes[0], sizes[-1]), steps, populations
        nets = [self._built(network(sizes[-1])) for _ in range(steps * populations)]
        shapes = {tuple(tuple(v.shape) for v in net.variables) for net in nets}
        if len(shapes) > 1 or len({*map(id, nets)}) < len(nets):
            raise InputError("network: must make a new net of the same shape each time")
        self.nets, self.built = nets, True
        self.__dict__["_first"] = [variable.numpy() for variable in self.variables]

    def _built(self, net: Any) -> Any:
        if not isinstance(net, keras.layers.Layer):
            raise InputError(f"network: must return a Keras layer or model, not {type(net)}")
        inputs, outputs = self.sizes
        try:
            shape = tuple(net(tf.zeros((2, inputs), self.dtype)).shape)
        except (ValueError, TypeError, tf.errors.OpError) as error:
            raise InputError(f"network: fails on inputs [batch, {inputs}]: {error}") from error
        if shape != (2, outputs):
            found = ["batch", *shape[1:]]
            raise InputError(f"network: gives {found}, but was asked for {outputs} output(s)")
        return net

    @property
    def template(self) -> dict[str, Any]:
        """What a net is made of, without its weights."""
        return keras.saving.serialize_keras_object(self.nets[0])

    def initialize(self, rng: np.random.Generator | None = None, bias: float = 0.0) -> None:
        """Back to the weights that the nets came with."""
        for variable, value in zip(self.variables, self._first, strict=True):
            variable.assign(value)

    def zero_the_heads(self) -> bool:
        """Zeroes the last layer of sequential nets, if it is linear. Returns whether it was."""
        heads = [net.layers[-1] if isinstance(net, keras.Sequential) else net for net in self.nets]
        linear = all(
            type(head) is keras.layers.Dense and head.activation is keras.activations.linear
            for head in heads
        )
        for head in heads if linear else ():
            head.set_weights([0 * values for values in head.get_weights()])
        return linear

    def call(self, inputs: Tensor, training: bool = False) -> Tensor:
        """[S, in, K, N] → [S, out, K, N]."""
        batches = tf.reshape(
            tf.transpose(inputs, (0, 2, 3, 1)), (len(self.nets), -1, self.sizes[0])
        )
        pairs = zip(self.nets, tf.unstack(batches), strict=True)
        outputs = tf.cast(tf.stack([net(own, training=training) for net, own in pairs]), self.dtype)
        by_step = tf.reshape(outputs, (self.steps, self.populations, -1, self.sizes[1]))
        return tf.transpose(by_step, (0, 3, 1, 2))

    def by_step(self) -> list[list[Tensor]]:
        """The trainable variables, and the others, each [S, K, ...]. A seed's state is a float."""
        others = zip(*(self.of_step(step, False) for step in range(self.steps)), strict=True)
        return [self.trained(), [tf.cast(tf.stack(same), tf.float64) for same in others]]

    def trained(self) -> list[Tensor]:
        same = zip(*(net.trainable_variables for net in self.nets), strict=True)
        stacks = (tf.stack([variable.value for variable in variables]) for variables in same)
        return [tf.reshape(v, (self.steps, self.populations, *v.shape[1:])) for v in stacks]

    def of_step(self, index: int, trainable: bool = True) -> list[Tensor]:
        """Each [K, ...]."""
        nets = self.nets[index * self.populations : (index + 1) * self.populations]
        own = (n.trainable_variables if trainable else n.non_trainable_variables for n in nets)
        return [tf.stack([v.value for v in same]) for same in zip(*own, strict=True)]

    def set_step(self, index: int, weights: Sequence[Tensor]) -> None:
        for k in range(self.populations):
            net = self.nets[index * self.populations + k]
            for variable, values in zip(net.trainable_variables, weights, strict=True):
                variable.assign(values[k])

    def apply(
        self, weights: Sequence[Sequence[Tensor]], inputs: Tensor, training: bool = False
    ) -> tuple[Tensor, list[Tensor]]:
        """[in, K, N] → [out, K, N] by one step's weights; and what the call makes of the others."""
        net, outputs, changed = self.nets[0], [], []
        for k in range(self.populations):
            trained, others = ([values[k] for values in kind] for kind in weights)
            kinds = (variable.dtype for variable in net.non_trainable_variables)
            output, others = net.stateless_call(
                trained,
                [*map(tf.cast, others, kinds)],
                tf.transpose(inputs[:, k]),
                training=training,
            )
            outputs.append(tf.cast(tf.transpose(output), self.dtype))
            changed.append(others)
        return tf.stack(outputs, axis=1), [*map(tf.stack, zip(*changed, strict=True))]

    def remember(self, changed: Sequence[Tensor]) -> None:
        """Takes up those changes, [S, K, ...], such as the means of a batch normalisation."""
        for index, net in enumerate(self.nets):
            for variable, values in zip(net.non_trainable_variables, changed, strict=True):
                variable.assign(values[divmod(index, self.populations)])
