"""The iterations behind a best control, as loops that compile into a training step.

Each returns its answer, without a gradient, and whether it settled. SciPy's cannot be compiled,
and would solve one agent's problem at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Controls [C, K, N] → the gradient [C, K, N] and the Hessian [C, C, K, N] of a convex function."""

_MOST_STEPS = 60
_MEMORY = 4
TINY = 1e-30


def _tolerance(like: Tensor) -> float:
    return 4e-6 if like.dtype == tf.float32 else 1e-11


def loop(step: Callable[..., tuple[Any, ...]], *state: Any) -> tuple[Any, ...]:
    """Repeats `settled, *state = step(count, *state)`; returns the last of these."""
    last = tf.while_loop(
        lambda count, settled, *_: ~settled,
        lambda count, _, *now: (count + 1, *step(count, *now)),
        (tf.constant(0), tf.constant(False), *state),
        maximum_iterations=_MOST_STEPS,
    )
    return tuple(tf.stop_gradient(value) for value in last[1:])


def size_of(a: Tensor) -> Tensor:
    """Of each control, [C, 1, 1]. One that rests at zero borrows a little from the others."""
    size = tf.reduce_mean(tf.abs(a), axis=(1, 2), keepdims=True)
    return tf.maximum(size, 1e-4 * tf.reduce_max(size))


def diagonal(matrix: Tensor) -> Tensor:
    """[C, C, K, N] → [C, K, N]"""
    return tf.stack([matrix[i, i] for i in range(matrix.shape[0])])


def solve(matrix: Tensor, right: Tensor, shift: Tensor = 0.0, free: Tensor = None) -> Tensor:
    """(matrix + diag shift)⁻¹ right for each agent, on the controls that are `free`."""
    count = right.shape[0]
    mask = tf.ones_like(right) if free is None else tf.cast(free, right.dtype)
    identity = np.eye(count, dtype=right.dtype.as_numpy_dtype)[..., None, None]
    matrix = matrix * mask * mask[:, None] + identity * (shift + (1 - mask))
    rows = tf.unstack(tf.concat([matrix, (right * mask)[:, None]], axis=1))
    for i in range(count):
        rows[i] /= tf.where(tf.abs(rows[i][i]) > TINY, rows[i][i], TINY)
        rows = [row if j == i else row - row[i] * rows[i] for j, row in enumerate(rows)]
    return tf.stack([row[count] for row in rows])


def free_of_bounds(a: Tensor, gradient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return ~(((a <= low) & (gradient > 0)) | ((a >= high) & (gradient < 0)))


def minimise(slopes: Slopes, start: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method within bounds, for every agent at once.

    |gradient| / reach is added to the curvature, so that no step is longer than an agent's `reach`
    where the curvature vanishes. A step is kept unless it overshoots badly. That is judged by the
    gradient, since differences of the function itself drown in rounding far sooner.
    """

    def step(_: Tensor, a: Tensor, gradient: Tensor, hessian: Tensor, reach: Tensor) -> Any:
        free = free_of_bounds(a, gradient, low, high)
        shift = tf.abs(gradient) / reach + _tolerance(a) * diagonal(hessian) + TINY
        trial = tf.minimum(tf.maximum(a - solve(hessian, gradient, shift, free), low), high)
        move, (new_gradient, new_hessian) = trial - a, slopes(trial)
        before, after = (tf.reduce_sum(g * move, axis=0) for g in (gradient, new_gradient))
        kept = (before <= 0) & (after <= -before / 2)
        shorter = tf.minimum(reach, tf.reduce_max(tf.abs(move), axis=0)) / 3
        return (
            tf.reduce_all(tf.abs(move) <= _tolerance(a) * tf.maximum(size_of(a), tf.abs(a))),
            tf.where(kept, trial, a),
            tf.where(kept, new_gradient, gradient),
            tf.where(kept, new_hessian, hessian),
            tf.where(kept, tf.minimum(3 * reach, 1e15), tf.maximum(shorter, TINY)),
        )

    reach = 1 + tf.reduce_max(tf.abs(start), axis=0)
    settled, a, *_ = loop(step, start, *slopes(start), reach)
    return a, settled


def root(function: Callable[[Tensor], Tensor], left: Tensor, right: Tensor) -> Tensor:
    """The zero of a monotone function between two scalars, by the Illinois form of regula falsi."""
    size = tf.maximum(tf.abs(left), tf.abs(right))

    def step(count: Tensor, old: Tensor, at_old: Tensor, new: Tensor, at_new: Tensor) -> Any:
        secant = new - tf.math.divide_no_nan(at_new * (new - old), at_new - at_old)
        # The first two steps evaluate the ends, so that `function` is compiled only once.
        trial = tf.where(count == 0, left, tf.where(count == 1, right, secant))
        value = function(trial)
        crossed = (count < 2) | (tf.sign(value) != tf.sign(at_new))
        near = tf.abs(trial - new) <= _tolerance(left) * size
        kept = tf.where(crossed, new, old), tf.where(crossed, at_new, at_old / 2)
        return (value == 0) | (near & (count > 0)), *kept, trial, value

    return loop(step, left, 0 * left, left, 0 * left)[3]


def _linearised(function: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Tensor, Tensor]:
    """The gap m − function(m) at a `start`, [C, 1, 1], and its Jacobian, [C, C, 1, 1]."""
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(start)
        gap = start - function(start)
        rows = tf.unstack(gap)
    return gap, tf.stop_gradient(tf.stack([tape.gradient(row, start) for row in rows]))


def affine_fixed_point(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """m = function(m) for an affine function of [C, 1, 1]. One step of Newton's method is exact."""
    gap, jacobian = _linearised(function, start)
    return tf.stop_gradient(start - solve(jacobian, gap))


def implicit_shift(function: Callable[[Tensor], Tensor], zero: Tensor) -> Tensor:
    """A `zero` whose derivative is that of the fixed point of a `function` there, [C, 1, 1]."""
    gap, jacobian = _linearised(function, zero)
    return solve(jacobian, tf.stop_gradient(gap) - gap)


def fixed_point(
    function: Callable[[Tensor], Tensor], start: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """a = function(a), by Anderson's method. Plain iteration fails if the crowd reacts strongly.

    `basis` holds the latest changes of function(a) − a, made orthonormal, and `moves` the same
    combinations of the changes of a. A crowd that acts through a few means, linearly,
    takes only as many steps more. What they do not explain gets a plain step, times `trust`.
    """

    def along(basis: Tensor, vector: Tensor, rows: Tensor) -> Tensor:
        weights = tf.reduce_sum(basis * vector, axis=(1, 2, 3), keepdims=True)
        return tf.reduce_sum(weights * rows, axis=0)

    def step(count: Tensor, best: Tensor, best_gap: Tensor, trial: Tensor, *memory: Tensor) -> Any:
        basis, moves, size, trust = memory
        gap = function(trial) - trial
        size = tf.where(count == 0, size_of(trial + gap), size)
        change, move = gap - best_gap, trial - best
        basis, moves = basis[1:], moves[1:]
        new = change - along(basis, change, basis)
        # On a curved map, a trial that is worse, or that adds nothing, shows the memory is stale.
        better = (count == 0) | (tf.norm(gap) < tf.norm(best_gap))
        useful = better & (tf.norm(new) > 0.01 * tf.norm(change))
        move = tf.where(useful, move - along(basis, change, moves), move)
        new = tf.where(useful, new, change)
        scale = tf.where(count > 0, tf.math.reciprocal_no_nan(tf.norm(new)), 0)
        basis, moves = (
            tf.concat([tf.where(useful, rows, 0), scale * row[None]], axis=0)
            for rows, row in ((basis, new), (moves, move))
        )
        best, best_gap = tf.where(better, trial, best), tf.where(better, gap, best_gap)
        trust = tf.where(better, tf.minimum(1.3 * trust, 1), 0.3 * trust)
        unexplained = best_gap - along(basis, best_gap, basis)
        explained = along(basis, best_gap, moves)
        onward = tf.minimum(tf.maximum(best + trust * unexplained - explained, low), high)
        # A strong reaction magnifies rounding in the gap, but not in the next move.
        least = 5 * _tolerance(best) * tf.maximum(size, size_of(best))
        still = (tf.abs(unexplained - explained) <= least) & (tf.abs(best_gap) <= 100 * least)
        settled = tf.reduce_all(still) & (tf.reduce_max(size_of(best)) <= 300 * tf.reduce_max(size))
        return settled, best, best_gap, onward, basis, moves, size, trust

    empty, one = tf.zeros((_MEMORY, *start.shape), start.dtype), tf.ones((), start.dtype)
    settled, a, *_ = loop(step, start, start, start, empty, empty, size_of(start), one)
    return a, settled
