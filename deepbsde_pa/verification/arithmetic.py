"""Whether a problem's coefficients survive the compiler, and single precision."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import Tensor, pays
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty

_ROUNDING = 1000  # In units of the last place: a long sum, in another order.
_OUTLIERS = 0.01  # Rounding may carry this share of the paths across a jump.
_MATERIAL = 3e-3  # Of a method's mean size. A result could show so large an error.


def miscompiled(
    f: Coefficients, contracts: Sequence[Penalty], noise: Noise, paths: Paths
) -> list[str]:
    """The names of the methods whose compiled values differ by more than rounding.

    They are compared on `paths`, which `noise` drove: in the middle and at the end of the first
    period and of the last. XLA errs by the operation, so the others would tell no more.
    """
    compiled = {
        period: tf.function(partial(method_values, f, period), jit_compile=True, autograph=False)
        for period in (0, f.grid.periods[-1])
    }
    last_place, wrong = np.finfo(f.dtype.as_numpy_dtype).eps, set[str]()
    for period, point, nearby in _points(f, noise, paths):
        if period not in compiled:
            continue
        plain, moved = (_at(f, period, contracts[period], inputs) for inputs in (point, nearby))
        try:
            fast = compiled[period](contracts[period], *map(tf.constant, point))
        except tf.errors.OpError:
            return []  # What cannot be compiled at all runs uncompiled anyway.
        wrong |= {n for n in plain if _differ(fast[n], plain[n], moved[n], last_place)}
    return sorted(wrong)


def imprecise(
    f: Coefficients, contracts: Sequence[Penalty], noise: Noise, paths: Paths
) -> list[str]:
    """The names of the methods in which large terms cancel, so that float32 is not enough.

    The arguments are `miscompiled`'s. A method is named if it differs from its value in float64
    by a material share, and by far more than the rounding of its arguments explains.
    """
    if f.dtype != tf.float32:
        return []
    double = Coefficients(f.problem, f.grid, "float64")
    sums: dict[tuple[str, int], np.ndarray] = {}
    for period, point, nearby in _points(f, noise, paths):
        contract = tf.nest.map_structure(lambda v: tf.cast(v, tf.float64), contracts[period])
        single = _at(f, period, contracts[period], point)
        try:
            exact, moved = (_at(double, period, contract, inputs) for inputs in (point, nearby))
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


def _points(
    f: Coefficients, noise: Noise, paths: Paths
) -> Iterator[tuple[int, list[np.ndarray], list[np.ndarray]]]:
    """A period, the arguments of `method_values` there, and those with changed last places."""
    dtype, rng = f.dtype.as_numpy_dtype, np.random.default_rng(0)
    last_place = np.finfo(dtype).eps
    for period in f.grid.periods:
        nodes = range(len(paths.t))[f.grid.node_slice(period)]
        for node in nodes[len(nodes) // 2], nodes[-1]:
            # Untrained paths have one Y and no Z, which would leave most arguments untried.
            size = np.abs(paths.y[node]).max(axis=(1, 2), keepdims=True) + last_place
            y = paths.y[node] * rng.uniform(0.5, 1.5, paths.y.shape[1:])
            z = paths.z[node] + size[:, None] * rng.standard_normal(paths.z.shape[1:])
            fields = paths.x[node], y, z, noise.increments[node - period - 1], noise.initial
            point = [np.asarray(v, dtype) for v in (paths.t[node], *fields)]
            yield (
                period,
                point,
                [v * (1 + last_place * rng.integers(-4, 5, v.shape)) for v in point],
            )


def _at(f: Coefficients, period: int, contract: Penalty, point: list[np.ndarray]) -> dict[str, Any]:
    return method_values(f, period, contract, *(tf.constant(v, f.dtype) for v in point))


def method_values(
    f: Coefficients, period: int, contract: Penalty, t: Tensor, *fields: Tensor
) -> dict[str, Any]:
    """Every method of the problem at one state, by name."""
    x, y, z, dw, normal = fields
    s = f.state(t, x, y, z, period, contract)
    optional: dict[str, Any] = {}
    if pays(f.problem):
        optional |= {"payment": f.payment(s), "running_payment": f.running_payment(s)}
    if f.preferences.is_averse:
        optional["risk_aversion"] = f.costs(s, "running")["risk_premium"]
    return optional | {
        "initial_state": f.initial_state(normal),
        "drift": f.drift(s),
        "diffusion": f.diffusion(s, dw),
        "driver": f.driver(s),
        "terminal" if f.is_last(period) else "adjoint_before_deadline": f.target(s, y),
        "state_after_deadline": f.x_after(s),
        "running_cost": f.running_cost(s),
        "terminal_cost": f.terminal_cost(s),
        "principal_running_cost": f.costs(s, "running").get("principal_cost", []),
        "principal_terminal_cost": f.costs(s, "terminal").get("principal_cost", []),
        "controls": f.controls(s),
        "price": f.price(s),
    }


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
