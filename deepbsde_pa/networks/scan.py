"""Loops over time steps, whose compiled size does not depend on their number."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import tensorflow as tf

Nest = Any
"""Tensors in any nesting of tuples, lists and dictionaries."""


def row(nest: Nest, index: Any) -> Nest:
    """One entry along the first axis of every tensor."""
    return tf.nest.map_structure(lambda stack: tf.gather(stack, index), nest)


def record_scan(
    step: Callable[[Nest, Nest], tuple[Nest, Nest]],
    carry: Nest,
    inputs: Nest,
    reverse: bool = False,
    count: Any = None,
) -> tuple[Nest, Nest]:
    """`carry, record = step(carry, row)` for each row: the last carry, and the stacked records.

    Given a `count`, only so many first rows are run, and the others' records are zero.
    """
    length = int(tf.nest.flatten(inputs)[0].shape[0])
    count = length if count is None else count
    # The loop needs the records' shapes beforehand. As a function, the step is traced only once.
    rows = tf.nest.map_structure(lambda v: tf.TensorSpec(v.shape[1:], v.dtype), inputs)
    traced = tf.function(step, autograph=False).get_concrete_function(carry, rows)
    like = traced.structured_outputs[1]

    def body(done: Any, carry: Nest, arrays: list[Any]) -> tuple[Any, Nest, list[Any]]:
        index = count - 1 - done if reverse else done
        carry, record = traced(carry, row(inputs, index))
        values = tf.nest.flatten(record)
        return done + 1, carry, [a.write(index, v) for a, v in zip(arrays, values, strict=True)]

    arrays = [tf.TensorArray(v.dtype, length, element_shape=v.shape) for v in tf.nest.flatten(like)]
    start = tf.constant(0), carry, arrays
    _, carry, arrays = tf.while_loop(lambda done, *_: done < count, body, start)
    return carry, tf.nest.pack_sequence_as(like, [array.stack() for array in arrays])


def scan(
    step: Callable[[Nest, Nest, Nest], tuple[Nest, Nest]],
    carry: Nest,
    weights: Nest,
    data: Nest,
    use_xla: bool = False,
) -> tuple[Nest, Nest]:
    """As `record_scan`, for `step(carry, weights[m], data[m])`, and with a gradient.

    That leads from the last carry to the first and to `weights`, and nowhere else. It comes from a
    second loop that runs backwards and recomputes each step. TensorFlow's own gradient of a loop
    adds a full-size array per step for each indexed weight, which is quadratic in the steps.
    `use_xla` compiles the two loops, in a function that is not compiled as a whole.
    """
    records: list[Nest] = []

    def loop(body: Any, start: Nest, rows: Nest, reverse: bool = False) -> tuple[Nest, Nest]:
        run = partial(record_scan, body, reverse=reverse)
        compiled = use_xla and not tf.executing_eagerly()
        run = tf.function(run, jit_compile=True, autograph=False) if compiled else run
        return run(*tf.nest.map_structure(tf.stop_gradient, (start, rows)))

    def forwards(now: Nest, own: Nest) -> tuple[Nest, Nest]:
        after, record = step(now, *own)
        return after, (now, record)

    def backwards(adjoint: Nest, own: Nest) -> tuple[Nest, Nest]:
        now, own_weights, own_data = own
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch((now, own_weights))
            after = tf.nest.flatten(step(now, own_weights, own_data)[0])
        zero = tf.UnconnectedGradients.ZERO
        return tape.gradient(after, (now, own_weights), tf.nest.flatten(adjoint), zero)

    @tf.custom_gradient
    def run(*flat: Any) -> tuple[Any, Callable[..., Any]]:
        first, stacked = tf.nest.pack_sequence_as((carry, weights), flat)
        last, (visited, record) = loop(forwards, first, (stacked, data))
        records.append(record)

        def gradient(*adjoint: Any, variables: Any = None) -> Any:
            final = tf.nest.pack_sequence_as(carry, adjoint)
            gradients = tf.nest.flatten(loop(backwards, final, (visited, stacked, data), True))
            return (gradients, [None] * len(variables)) if variables else gradients

        return tf.nest.flatten(last), gradient

    return tf.nest.pack_sequence_as(carry, run(*tf.nest.flatten((carry, weights)))), records[0]
