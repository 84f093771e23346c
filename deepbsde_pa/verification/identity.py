"""Whether a problem is the one that a run was of. Its methods' values tell, and not their code."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE, boundary_of, dims_of
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.verification.probe import Probe

_CLOSE = 1e-4  # Another machine may round otherwise.
Averages = Mapping[str, list[float]]
"""Three of each component of each method, on some of a run's own states."""


def method_averages(problem: FBSDE, result: Equilibrium) -> Averages:
    probe = Probe(problem, result.contracts, result.paths, result.settings.dtype)
    paths, (dx, _, dw), agents = probe.paths, dims_of(problem), probe.paths.x.shape[2:]
    # Irregular numbers, but the same in every release of NumPy.
    waves = np.sin(np.arange((dx + dw + 1) * np.prod(agents)) ** 2.0).reshape(-1, *agents)
    found: dict[str, list[float]] = {}
    for count, node in enumerate(probe.nodes([0.5, 1])):
        fields = (field[node] for field in (paths.t, paths.x, paths.y, paths.z_of_nets))
        for name, value in probe.values(count // 2, [*fields, waves[dx:-1], waves[:dx]]).items():
            found.setdefault(name, []).extend(_averages(value, waves[-1]))
    for face in boundary_of(problem).faces:
        found.setdefault("exits and walls", []).extend(_averages([*face], waves[-1]))
    return found


def _averages(value: Any, wave: np.ndarray) -> list[float]:
    """The product with a `wave` over the agents, [K, N], tells which of them has which value."""
    found = []
    for part in tf.nest.flatten(value):
        finite = np.nan_to_num(np.array(part, float), posinf=0, neginf=0)
        for row in np.broadcast_to(finite, np.broadcast_shapes(finite.shape, (1, *wave.shape))):
            found += [np.abs(row).mean(), row.mean(), (row * wave).mean()]
    return [*map(float, found)]


def refuse_another_problem(problem: FBSDE, result: Equilibrium, stored: Averages | None) -> None:
    """A folder without `stored` averages still has its paths' controls, costs and mismatch."""
    if fault := _other_layout(problem, result):
        raise InputError(f"problem: is not the run's, since {fault}")
    if stored is None:
        differing = _unlike_the_paths(problem, result)
    else:
        own = method_averages(problem, result)
        differing = [n for n in {**stored, **own} if not _alike(stored.get(n, []), own.get(n, []))]
    if differing:
        raise InputError(
            f"problem: is not the run's, since its equations have other values of "
            f"{', '.join(differing)}"
        )


def _alike(old: list[float], new: list[float]) -> bool:
    if len(old) != len(new):
        return False
    a, b = np.reshape([old, new], (2, -1, 3))
    return bool(np.all(np.abs(a - b) <= _CLOSE * (a[:, :1] + b[:, :1] + 0.01 * a.max(initial=0))))


def _other_layout(problem: FBSDE, result: Equilibrium) -> str | None:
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
    if boundary_of(problem).has_exits != (paths.present is not None):
        return "only one of them has exits"
    if {*problem.instruments} != {*result.instruments}:
        return f"the run's instruments are {', '.join(result.instruments) or 'none'}"
    return None


def _unlike_the_paths(problem: FBSDE, result: Equilibrium) -> list[str]:
    probe = Probe(problem, result.contracts, result.paths, result.settings.dtype)
    paths, grid, f, found = probe.paths, probe.grid, probe.f, []

    def differ(own: Any, stored: np.ndarray, size: Any = 0.0) -> bool:
        return bool(np.abs(own - stored).mean() > 10 * _CLOSE * (np.abs(stored).mean() + size))

    states = [*map(probe.state, range(len(paths.t)))]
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
