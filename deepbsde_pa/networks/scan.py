"""A differentiable loop over time steps, whose compiled size does not depend on their number."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import tensorflow as tf

Nest = Any
"""Tensors in any nesting of tuples, lists and dictionaries."""


def _length(inputs: Nest) -> int:
    return int(tf.nest.flatten(inputs)[0].shape[0])


def row(nest: Nest, index: Any) -> Nest:
    """One entry along the first axis of every tensor."""
    if isinstance(index, int):
        return tf.nest.map_structure(lambda stack: stack[index], nest)
    return tf.nest.map_structure(lambda stack: tf.gather(stack, index), nest)


def _sweep(
    step: Callable[[Nest, Nest], tuple[Nest, Nest]],
    carry: Nest,
    inputs: Nest,
    like: Nest,
    reverse: bool = False,
) -> tuple[Nest, Nest]:
    """Runs `step` over the rows of `inputs`, and stacks its records, which look like `like`."""
    length = _length(inputs)

    def body(count: Any, carry: Nest, arrays: list[Any]) -> tuple[Any, Nest, list[Any]]:
        index = length - 1 - count if reverse else count
        carry, record = step(carry, row(inputs, index))
        values = tf.nest.flatten(record)
        return count + 1, carry, [a.write(index, v) for a, v in zip(arrays, values, strict=True)]

    arrays = [tf.TensorArray(v.dtype, length, element_shape=v.shape) for v in tf.nest.flatten(like)]
    _, carry, arrays = tf.while_loop(
        lambda count, *_: count < length, body, (0, carry, arrays), maximum_iterations=length
    )
    return carry, tf.nest.pack_sequence_as(like, [array.stack() for array in arrays])


def record_scan(
    step: Callable[[Nest, Nest], tuple[Nest, Nest]],
    carry: Nest,
    inputs: Nest,
    reverse: bool = False,
) -> tuple[Nest, Nest]:
    """`carry, record = step(carry, row)` for each row: the last carry, and the stacked records."""
    # The loop needs the records' shapes beforehand. As a function, the step is traced only once.
    rows = tf.nest.map_structure(lambda v: tf.TensorSpec(v.shape[1:], v.dtype), inputs)
    traced = tf.function(step, autograph=False).get_concrete_function(carry, rows)
    return _sweep(traced, carry, inputs, traced.structured_outputs[1], reverse)


def scan(step: Callable[[Nest, Nest, Nest], Nest], carry: Nest, weights: Nest, data: Nest) -> Nest:
    """`carry = step(carry, weights[m], data[m])` for each m; returns the last carry.

    Gradients reach the first carry and `weights`, and nothing else. They come from a second loop
    that runs backwards and recomputes each step. TensorFlow's own gradient of a loop stores every
    intermediate value, and adds a full-size array per step for each indexed weight, which is
    quadratic in the number of steps.
    """

    @tf.custom_gradient
    def run(*flat: Any) -> tuple[Any, Callable[..., Any]]:
        first, stacked = tf.nest.pack_sequence_as((carry, weights), flat)
        last, visited = _sweep(
            lambda now, own: (step(now, *own), now), first, (stacked, data), like=first
        )

        def step_back(adjoint: Nest, own: Nest) -> tuple[Nest, Nest]:
            now, own_weights, own_data = own
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch((now, own_weights))
                after = step(now, own_weights, own_data)
            return tape.gradient(
                tf.nest.flatten(after),
                (now, own_weights),
                tf.nest.flatten(adjoint),
                unconnected_gradients=tf.UnconnectedGradients.ZERO,
            )

        def gradient(*adjoint: Any, variables: Any = None) -> Any:
            final = tf.nest.pack_sequence_as(carry, adjoint)
            rows = (visited, stacked, data)
            gradients = tf.nest.flatten(_sweep(step_back, final, rows, row(stacked, 0), True))
            return (gradients, [None] * len(variables)) if variables else gradients

        return tf.nest.flatten(last), gradient

    return tf.nest.pack_sequence_as(carry, run(*tf.nest.flatten((carry, weights))))


def summed(function: Callable[[Nest, Nest], Any], weights: Nest, data: Nest, most: int) -> Any:
    """`function(weights, data)`, which is a sum over their rows, on at `most` so many at a time.

    Its gradient reaches `weights` alone. Taken piece by piece, a net's hidden layers stay in the
    processor's cache, and memory does not grow with the rows.
    """
    length = _length(data)
    if length <= most:
        return function(weights, data)
    size = max(n for n in range(1, max(most, 1) + 1) if length % n == 0)

    def piece(total: Any, rows: Nest) -> tuple[Any, Nest]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(rows[0])
            value = function(*rows)
        return total + value, tape.gradient(value, rows[0], None, tf.UnconnectedGradients.ZERO)

    pieces = tf.nest.map_structure(
        lambda v: tf.reshape(tf.stop_gradient(v), (-1, size, *v.shape[1:])), (weights, data)
    )
    value, slopes = record_scan(piece, tf.zeros((), tf.nest.flatten(weights)[0].dtype), pieces)
    pairs = zip(*map(tf.nest.flatten, (weights, slopes)), strict=True)
    linear = tf.add_n(
        [tf.reduce_sum(w * tf.stop_gradient(tf.reshape(g, w.shape))) for w, g in pairs]
    )
    return tf.stop_gradient(value - linear) + linear
