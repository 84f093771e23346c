"""Whether a problem's coefficients survive the compiler, and single precision."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.verification.probe import Probe, method_values

_ROUNDING = 1000  # In units of the last place: a long sum, in another order.
_OUTLIERS = 0.01  # Rounding may carry this share of the paths across a jump.
_MATERIAL = 3e-3  # Of a method's mean size. A result could show so large an error.


def miscompiled(probe: Probe, noise: Noise) -> list[str]:
    """The names of the methods whose compiled values differ by more than rounding.

    They are compared on the paths that `noise` drove: in the middle and at the end of the first
    period and of the last. XLA errs by the operation, so the others would tell no more.
    """
    f, wrong = probe.f, set[str]()
    last_place = np.finfo(f.dtype.as_numpy_dtype).eps
    for period in {0, f.grid.periods[-1]}:
        compiled = tf.function(partial(method_values, f, period), jit_compile=True, autograph=False)
        for point, nearby in _points(probe, noise, period):
            plain, moved = probe.values(period, point), probe.values(period, nearby)
            try:
                fast = compiled(probe.contracts[period], *map(tf.constant, point))
            except tf.errors.OpError:
                return []  # What cannot be compiled at all runs uncompiled anyway.
            wrong |= {n for n in plain if _differ(fast[n], plain[n], moved[n], last_place)}
    return sorted(wrong)


def imprecise(probe: Probe, double: Probe, noise: Noise) -> list[str]:
    """The names of the methods in which large terms cancel, so that float32 is not enough.

    A method is named if it differs from its value in `double` precision by a material share, and
    by far more than the rounding of its arguments explains.
    """
    sums: dict[tuple[str, int], np.ndarray] = {}
    periods = probe.grid.periods if probe.f.dtype == tf.float32 else ()
    for period, (point, nearby) in ((p, own) for p in periods for own in _points(probe, noise, p)):
        single = probe.values(period, point)
        try:
            exact, moved = double.values(period, point), double.values(period, nearby)
        except InputError:
            return []  # The problem is written for float32 alone.
        for name in single:
            for row, (a, b, c) in enumerate(_rows(single[name], exact[name], moved[name])):
                sizes = np.abs([np.where(np.isfinite(a), a - b, 0), b, c - b]).sum(axis=1)
                sums[name, row] = sums.get((name, row), 0) + sizes
    # What is zero in float64 but for rounding has no size to measure an error by.
    return sorted(
        {
            name
            for (name, _), (error, size, explained) in sums.items()
            if error > _MATERIAL * size + 30 * explained and size > 1e-6 * error
        }
    )


def _points(probe: Probe, noise: Noise, period: int) -> Iterator[list[list[np.ndarray]]]:
    """The arguments of `method_values` in a period, and those with changed last places."""
    paths, dtype, rng = probe.paths, probe.f.dtype.as_numpy_dtype, np.random.default_rng(period)
    last_place, own = np.finfo(dtype).eps, slice(paths.x.shape[-1])
    for node in [*probe.nodes([0.5, 1])][2 * period : 2 * period + 2]:
        # Untrained paths may have one Y and no Z, which would leave most arguments untried.
        size = np.abs(paths.y[node]).max(axis=(1, 2), keepdims=True)
        size = np.where(size > 0, size, size.max() or 1)
        y = paths.y[node] * rng.uniform(0.5, 1.5, paths.y.shape[1:])
        z = paths.z[node] + size[:, None] * rng.standard_normal(paths.z.shape[1:])
        draws = noise.increments[node - period - 1][..., own], noise.initial[..., own]
        point = [np.asarray(v, dtype) for v in (paths.t[node], paths.x[node], y, z, *draws)]
        yield [point, [v * (1 + last_place * rng.integers(-4, 5, v.shape)) for v in point]]


def _differ(fast: Any, plain: Any, moved: Any, last_place: float) -> bool:
    """`moved` is `plain` after rounding the inputs, which shows how far terms cancel."""
    for a, b, c in _rows(fast, plain, moved):
        if b.size:
            noise = _ROUNDING * last_place * np.abs(b).mean() + 30 * np.abs(c - b).mean()
            if np.mean(~np.isclose(a, b, _ROUNDING * last_place, noise)) > _OUTLIERS:
                return True
    return False


def _rows(doubted: Any, trusted: Any, moved: Any) -> Iterator[tuple[np.ndarray, ...]]:
    """Each component, since it has its own units, where the last two values are finite."""
    for triple in zip(*map(tf.nest.flatten, (doubted, trusted, moved)), strict=True):
        rows = (np.reshape(v, (len(v) if v.ndim == 3 else 1, -1)) for v in map(np.asarray, triple))
        for a, b, c in zip(*rows, strict=True):
            known = np.isfinite(b) & np.isfinite(c)
            yield a[known], b[known], c[known]
