"""Errors against a solution that a problem knows. No solver and no error bar ever uses it.

A problem says what it knows by `exact(t, x)`, which returns Y and Z as arrays in the shapes of
`State`, or by `exact_y0()` alone. A game may add `exact_cost()`, that of the average agent.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from deepbsde_pa.core.contract import instruments_of
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.result import Equilibrium

_PATHS = 64
_LEAST_Y0 = 0.05  # Of Y's size along the paths. A relative error is relative to at least this.
NEAR_ZERO = 0.4
"""A figure is judged against at least this share of its natural size."""


class Distance(NamedTuple):
    """How far one figure of a result is from a reference, in the figure's units."""

    figure: str
    source: str
    gap: float
    bar: float
    """The figure's error bar, plus the reference's."""
    size: float
    """What the figure's accuracy is relative to."""
    is_vouched_for: bool = False
    """Whether the reference has an error bar of its own. A published value may be a little off."""


def knows_its_solution(problem: Any) -> bool:
    return _has_formula(problem) or hasattr(problem, "exact_y0")


def _has_formula(problem: Any) -> bool:
    return hasattr(problem, "exact") and bool(getattr(problem, "solved", True))


def known_errors(result: Equilibrium, y0: float | None = None) -> dict[str, float]:
    """The relative error of E[Y₀], and the relative root mean squares of Y and Z along paths.

    A reference `y0` takes the place of the problem's own. Of several entries of Y₀, the worst
    counts. The result is empty if nothing is known.
    """
    problem: Any = result.problem
    paths = result.paths
    if not knows_its_solution(problem) and y0 is None:
        return {}
    wanted, gap, scale = worst_y0(result.problem, paths, result.y0, y0)
    found = {"exact_y0": wanted, "y0_error": gap / float(np.copysign(scale, wanted))}
    if _has_formula(problem):
        x = paths.x[:-1, ..., :_PATHS].astype(float)
        y, z = map(np.array, zip(*map(problem.exact, paths.t, x), strict=False))
        for name, own, exact in (("y_path_error", paths.y, y), ("z_error", paths.z, z)):
            miss = own[:-1, ..., :_PATHS] - exact
            found[name] = float(np.sqrt(np.mean(miss**2) / (np.mean(exact**2) or 1.0)))
    return found


def known_distances(result: Equilibrium) -> Iterator[Distance]:
    """For a result with error bars. What a problem knows holds only under its own contract."""
    problem: Any = result.problem
    bars, own, source = result.errors or {}, problem.contracts, "the known solution"
    if result.contracts != own or result.instruments != instruments_of(own):
        return
    # A problem may use these names for something else.
    with suppress(TypeError, ValueError, IndexError, NotImplementedError):
        if knows_its_solution(problem):
            _, gap, scale = worst_y0(problem, result.paths, result.y0, least=NEAR_ZERO)
            yield Distance("Y0", source, abs(gap), bars["y0"], scale)
        if hasattr(problem, "exact_cost"):
            costs = [one.cost for one in result.populations]
            gap = abs(np.dot(problem.shares, costs) - (exact := problem.exact_cost()))
            size = max(abs(exact), NEAR_ZERO * np.abs(result.paths.agent_cost).mean())
            yield Distance("the cost", source, float(gap), bars["agent_cost"] or 0.0, size)


def worst_y0(
    problem: Any, paths: Paths, ours: np.ndarray, truth: Any = None, least: float = _LEAST_Y0
) -> tuple[float, float, float]:
    """The true entry of E[Y₀] that `ours` misses most, ours less that, and a scale for it."""
    if truth is None and hasattr(problem, "exact_y0"):
        truth = problem.exact_y0()
    elif truth is None:  # On the same starts, so that their sampling does not count.
        ours = paths.y[0].mean(axis=-1, dtype=float)
        truth = problem.exact(paths.t[0], paths.x[0].astype(float))[0].mean(axis=-1)
    wanted, gaps = np.broadcast_to(truth, ours.shape).ravel(), np.ravel(ours - truth)
    worst, size = np.argmax(np.abs(gaps)), np.sqrt(np.mean(np.square(paths.y, dtype=float)))
    scale = max(np.abs(wanted).max(), least * size) or 1.0
    return float(wanted[worst]), float(gaps[worst]), float(scale)
