"""A quantile and a density of particles, by kernels, without comparing all pairs."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.problem import Tensor

_BLUR = 3.0  # Narrower kernels bias a central quantile of few particles, wider ones an outer one.
_SECTIONS, _ROUNDS = 6, 3  # They narrow a quantile's bracket 216 times.
_SPACING = 0.7  # Of the density's grid, in bandwidths. The grid's error is then 1e-4.
_REACH = 3.2  # Of each half of the kernel, in bandwidths: 4.5 of its standard deviations.


def smoothed_quantile(
    particles: Tensor, level: float, average: Callable[[Tensor], Tensor], equal: bool = True
) -> Tensor:
    """Where a smoothed distribution function of [d, K, N] equals `level`, in `average`'s shape.

    The kernel narrows as 1/√N, so the bias is of order 1/N. A jackknife takes out most of it: half
    the particles have twice the bias. Every other particle makes a half, with whole pairs. That
    needs particles of `equal` weight.
    """
    dim, _, paths = particles.shape
    whole = _kernel_quantile(particles, level, average, _BLUR / paths**0.5)
    if paths % 4 or paths < 8 or not equal:
        return whole
    halves = tf.concat([particles[..., ::2], particles[..., 1::2]], axis=0)
    rough = _kernel_quantile(halves, level, average, _BLUR / paths**0.5)
    return 2 * whole - (rough[:dim] + rough[dim:]) / 2


def _kernel_quantile(
    particles: Tensor, level: float, average: Callable[[Tensor], Tensor], width: float
) -> Tensor:
    """The variance that the kernel adds, and the skewness that it takes, are both made up for."""
    mean = average(particles)
    std = tf.sqrt(average((particles - mean) ** 2) + 1e-30)
    standard = (particles - mean) / std
    blur = tf.clip_by_value(width * average(tf.abs(standard)), 1e-3, 0.9)
    shrink = tf.sqrt(1 - blur**2)

    def distances(point: Tensor) -> Tensor:
        return (point - shrink * standard) / (blur * 2**0.5)

    def excess(point: Tensor) -> Tensor:
        return (1 + average(tf.math.erf(distances(point)))) / 2 - level

    # By Cantelli's inequality, the quantile lies in this bracket.
    odds = (level / (1 - level)) ** 0.5
    low, length = tf.zeros_like(mean) - 1 / odds, odds + 1 / odds
    marks = np.arange(1, _SECTIONS, dtype=mean.dtype.as_numpy_dtype)[:, None, None, None]
    for _ in range(_ROUNDS):
        length /= _SECTIONS
        below = excess(low + length * marks) < 0
        low += length * tf.reduce_sum(tf.cast(below, mean.dtype), axis=0)
    # A step of Newton's method ends the search, and gives a planner the derivative.
    middle = low + length / 2
    slope = average(tf.exp(-(distances(middle) ** 2))) / (blur * (2 * np.pi) ** 0.5)
    step = excess(middle) / tf.stop_gradient(slope + 1e-12)
    root = middle - tf.clip_by_value(step, -length, length)
    lost_skewness = average(standard**3) * (1 - shrink**3)
    return mean + std * (root + lost_skewness * (root**2 - 1) / 6)  # Cornish and Fisher's term.


def kernel_densities(
    particles: Tensor,
    x: Tensor,
    bandwidth: float,
    period: float | None,
    shares: Tensor,
    counts: Tensor = 1.0,
) -> Tensor:
    """Mixtures of the populations' Gaussian kernel estimates, by the rows of `shares`, [J, K].

    `particles` is [d, K, N], `x` is [d, A, B], and the result is [J, A, B]. A Gaussian is the
    convolution of two narrower ones. One spreads the particles on a grid, and one reads it at `x`.
    The particles count for `counts`, [K, N], whose mean is one.
    """
    dim, populations, paths = particles.shape
    around = None if period is None else int(np.ceil(period / (_SPACING * bandwidth)))
    spacing = period / around if period and around else _SPACING * bandwidth
    points = tf.concat([tf.reshape(v, (dim, -1)) for v in (particles, x)], axis=1) / spacing
    index, weights, size = _footprints(points, spacing / bandwidth, around)
    crowd, read = slice(populations * paths), slice(populations * paths, None)
    counts += tf.zeros_like(particles[0])
    masses = tf.reshape(counts, (-1, 1)) * tf.repeat(tf.transpose(shares), paths, axis=0)
    masses *= weights[:, crowd, None]
    grid = tf.math.unsorted_segment_sum(masses, index[:, crowd], size)  # [cells, J]
    total = tf.reduce_sum(tf.gather(grid, index[:, read]) * weights[:, read, None], axis=0)
    total = tf.reshape(tf.transpose(total), (-1, *x.shape[1:])) / spacing**dim
    if x.shape != particles.shape or paths < 4:
        return total / paths

    # These are the agents. Each one's own particle, and its antithetic twin, are no sample of the
    # others. What is left may be nothing, so it is kept smoothly above one particle's weight.
    peak = shares[..., None] / (bandwidth * (2 * np.pi) ** 0.5) ** dim
    others, half = paths, paths // 2
    twins = (tf.concat([v[..., half:], v[..., :half]], axis=-1) for v in (particles, counts))
    for own, count in (particles, counts), twins:
        total -= peak * count * _bell(x - own, bandwidth, period)
        others -= shares[..., None] * count
    return tf.sqrt(total**2 + tf.reduce_max(peak) ** 2) / tf.maximum(others, 1)


def _bell(gap: Tensor, bandwidth: float, period: float | None) -> Tensor:
    """The kernel over its peak, [d, K, N] → [K, N]."""
    images = [gap]
    if period is not None:
        turns = int(_REACH * 2**0.5 * bandwidth / period + 0.5)
        nearest = gap - period * tf.round(gap / period)
        images = [nearest + period * turn for turn in range(-turns, turns + 1)]
    return math.prod(tf.unstack(sum(tf.exp(-((one / bandwidth) ** 2) / 2) for one in images)))


def _footprints(points: Tensor, ratio: float, around: int | None) -> tuple[Tensor, Tensor, int]:
    """The cells near points [d, P] and half the kernel on each, [taps, P]; and the grid's size.

    The points are in units of the spacing, which is `ratio` bandwidths. A circle has so many cells
    `around`. An unbounded grid is cut into tiles, of which only those near a point are stored.
    """
    (dim, count), reach = points.shape, int(np.ceil(_REACH / ratio - 0.5))
    first, side = tf.stop_gradient(tf.round(points)) - reach, around or 2 * reach
    whole = tf.cast(first, tf.int64)
    index = tf.zeros((*[2] * dim, count), tf.int32) if around else _tiles(whole // side)
    weights = tf.ones((), points.dtype)
    for axis in range(dim):
        taps = np.arange(2 * reach + 1).reshape(-1, *[1] * (dim - axis))
        gaps = (points - first)[axis] - taps.astype(points.dtype.as_numpy_dtype)
        weights *= tf.exp(-((ratio * gaps) ** 2)) * (ratio / np.pi**0.5)
        cell = tf.cast(whole[axis] % side, tf.int32) + taps.astype(np.int32)
        own_tile, next_tile = tf.split(index, 2, axis)
        index = tf.where(cell < side, own_tile, next_tile) * side + cell % side
    size = side**dim * (1 if around else 2**dim * count)
    return tf.reshape(index, (-1, count)), tf.reshape(weights, (-1, count)), size


def _tiles(tiles: Tensor) -> Tensor:
    """Numbers the tiles at [d, P] and their upper neighbours without gaps: [2, ..., 2, P]."""
    dim, keys = tiles.shape[0], tf.zeros((), tf.int64)
    for axis in range(dim):
        keys = keys * 2**31 + tiles[axis] + np.arange(2).reshape(2, *[1] * (dim - axis))
    ordered, order = tf.math.top_k(flat := tf.reshape(keys, [-1]), flat.shape[0])
    ranks = tf.cumsum(tf.cast(ordered != tf.concat([ordered[:1], ordered[:-1]], 0), tf.int32))
    return tf.reshape(tf.math.unsorted_segment_sum(ranks, order, flat.shape[0]), keys.shape)
