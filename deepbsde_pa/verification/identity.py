"""Whether a problem is the one that a run was of. Its methods' values tell, and not their code."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import FBSDE, dims_of
from deepbsde_pa.core.result import Result
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import penalties
from deepbsde_pa.verification.arithmetic import method_values, sample_points

_CLOSE = 1e-4  # Another machine may round otherwise.
Marks = Mapping[str, list[float]]
"""The mean and the mean size of each component of each method, on some of a run's own states."""


def marks(problem: FBSDE, result: Result) -> Marks:
    paths, dtype = result.paths.first_scenario(), result.settings.dtype
    (dx, _, dw), agents = dims_of(problem), paths.x.shape[2:]
    f, contracts = (
        Coefficients(problem, paths.grid, dtype),
        penalties(result.contracts, paths.grid, dtype),
    )
    waves = np.sin(np.arange((dx + dw) * np.prod(agents))).reshape(-1, *agents)
    noise = Noise(waves[:dx], np.broadcast_to(waves[dx:], (len(paths.t), dw, *agents)))
    found: dict[str, list[float]] = {}
    for period, point, _ in sample_points(f, noise, paths):
        values = method_values(f, period, contracts[period], *map(tf.constant, point))
        for name, value in values.items():
            for part in tf.nest.flatten(value):
                rows = np.nan_to_num(
                    np.reshape(part, (len(part) if part.ndim == 3 else 1, -1)), posinf=0, neginf=0
                )
                pairs = np.column_stack(
                    [rows.mean(-1, dtype=float), np.abs(rows).mean(-1, dtype=float)]
                )
                found.setdefault(name, []).extend(pairs.ravel().tolist())
    return found


def refuse_another_problem(problem: FBSDE, result: Result, stored: Marks | None) -> None:
    """A folder without `stored` marks still has the controls, costs and mismatch of its paths."""
    if fault := _other_layout(problem, result):
        raise InputError(f"problem: is not the run's, since {fault}")
    if stored is None:
        differing = _unlike_the_paths(problem, result)
    else:
        own = marks(problem, result)
        differing = [n for n in {**stored, **own} if not _alike(stored.get(n, []), own.get(n, []))]
    if differing:
        raise InputError(
            f"problem: is not the run's, since it has other values of {', '.join(differing)}"
        )


def _alike(old: list[float], new: list[float]) -> bool:
    if len(old) != len(new):
        return False
    a, b = np.reshape([old, new], (2, -1, 2))
    return bool(np.all(np.abs(a - b) <= _CLOSE * (a[:, 1:] + b[:, 1:] + 0.01 * a.max(initial=0))))


def _other_layout(problem: FBSDE, result: Result) -> str | None:
    paths = result.paths
    pairs: dict[str, tuple[Any, Any]] = {
        "dimensions of X, Y and W": (dims_of(problem), (paths.x.shape[1], *paths.z.shape[1:3])),
        "number of populations": (len(problem.shares), paths.x.shape[2]),
        "shares": (problem.shares, result.shares or problem.shares),
        "deadlines and horizon": ((*problem.deadlines, problem.horizon), paths.grid.ends),
        "number of contracts": (len(problem.contracts), len(result.contracts)),
    }
    for name, (own, stored) in pairs.items():
        if np.shape(own) != np.shape(stored) or not np.allclose(own, stored, 1e-9, 0):
            return f"it differs in the {name}: {own}, where the run has {stored}"
    if {*problem.instruments} != {*result.instruments}:
        return f"the run's instruments are {', '.join(result.instruments) or 'none'}"
    return None


def _unlike_the_paths(problem: FBSDE, result: Result) -> list[str]:
    paths, dtype = result.paths.first_scenario(), result.settings.dtype
    grid, f = paths.grid, Coefficients(problem, paths.grid, dtype)
    contracts, found = penalties(result.contracts, grid, dtype), []

    def differ(own: Any, stored: np.ndarray, size: Any = 0.0) -> bool:
        return bool(np.abs(own - stored).mean() > 10 * _CLOSE * (np.abs(stored).mean() + size))

    states = [
        f.state_at(paths, node, period, contracts[period])
        for period in grid.periods
        for node in range(len(paths.t))[grid.node_slice(period)]
    ]
    controls = f.controls(states[middle := grid.steps[0] // 2])
    if {*controls} != {*paths.controls} or any(
        differ(values, paths.controls[name][middle]) for name, values in controls.items()
    ):
        found.append("controls")
    costs = np.array([f.running_cost(replace(s, memo={})) for s in states])
    # Schemes weigh the last step of a period in two ways.
    slack = np.abs(np.diff(costs, axis=0)[np.subtract(grid.last_nodes(), 1)]).sum(0).mean()
    total = np.tensordot(grid.trapezoid(), costs, 1) + f.terminal_cost(states[-1])
    if differ(total, paths.agent_cost, slack * grid.widths(0)[-1] / _CLOSE):
        found.append("the costs")
    if differ(
        f.target(states[-1], states[-1].y), paths.y[-1] - paths.mismatch[-1], np.abs(paths.y).mean()
    ):
        found.append("terminal")
    return found
