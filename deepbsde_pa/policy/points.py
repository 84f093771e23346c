"""States at any time, between the nodes at which the nets are known."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import boundary_of
from deepbsde_pa.policy.trained import Trained

_MARGIN = 0.01  # Of X's whole range: so far from paths without any spread is still near them.


class Points:
    """States `x`, [state_dim, points], of one `population` in one `scenario`, at the time `t`.

    A function of the state is interpolated between the nearest nodes. The points move with their
    population's mean meanwhile, so that each node's net is asked where it was trained.
    """

    t: float
    x: np.ndarray
    period: int
    nearest: int
    nodes: np.ndarray
    """Up to four around `t`, in its period."""

    def __init__(
        self, trained: Trained, t: float, x: ArrayLike, population: int | str, scenario: int
    ) -> None:
        trained.require_feedback()
        self.trained, self.paths, grid = trained, trained.paths, trained.grid
        self.population, self.scenario = trained.population(population), trained.scenario(scenario)
        horizon = grid.ends[-1]
        if not (isinstance(t, Real) and -1e-6 <= float(t) / horizon <= 1 + 1e-6):
            raise InputError(f"t: must be a number from 0 to {horizon:g} (got {t!r:.40})")
        self.t, self.x = (
            float(np.clip(float(t), 0, horizon)),
            _states(x, self.paths.state_columns()),
        )
        self.period = int(np.searchsorted(grid.ends[:-1], self.t, side="right"))
        own = np.arange(len(self.paths.t))[grid.node_slice(self.period)]
        self.nearest = own[np.argmin(np.abs(self.paths.t[own] - self.t))]
        on_a_node = self.paths.t[self.nearest] == self.t
        after = np.searchsorted(self.paths.t[own], self.t)
        self.nodes = np.array([self.nearest]) if on_a_node else own[max(after - 2, 0) : after + 2]
        self._limits: np.ndarray = boundary_of(trained.problem).limits(len(self.x))
        low, high = self._limits[..., 0]
        if (outside := (self.x < low) | (self.x > high)).any():
            raise InputError(f"x: {self.x[outside][0]:g} lies outside the exits and walls")
        self._warn_if_far()

    def interpolated(self, at_node: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        """`at_node(node, x)` takes X as [state_dim, K, points], and gives anything at that node."""
        means = self._between([self.crowd(self.paths.x, node).mean(-1) for node in self.nodes])
        moves = (self.crowd(self.paths.x, node).mean(-1) - means for node in self.nodes)
        is_free = np.isinf(self._limits).all(axis=0)  # An exit or a wall stays where it is.
        places = (self.x[:, None] + is_free * move[..., None] for move in moves)
        pairs = zip(self.nodes.tolist(), places, strict=True)
        return self._between([at_node(node, x.astype(self.trained.dtype)) for node, x in pairs])

    def crowd(self, field: np.ndarray, node: int) -> np.ndarray:
        """The scenario's particles of X or Y at a node, [d, K, particles]."""
        return np.split(field[node], self.paths.scenarios, axis=-1)[self.scenario]

    def crowd_now(self, field: np.ndarray) -> np.ndarray:
        """Those of the nearest node, moved to where their means are at `t`."""
        means = self._between([self.crowd(field, node).mean(-1) for node in self.nodes])
        particles = self.crowd(field, self.nearest)
        return particles + (means - particles.mean(-1))[..., None]

    def _between(self, values: list[np.ndarray]) -> np.ndarray:
        if len(values) == 1:
            return np.asarray(values[0], float)
        return PchipInterpolator(self.paths.t[self.nodes], np.array(values, float))(self.t)

    def _warn_if_far(self) -> None:
        """Beyond half a standard deviation from the paths of all scenarios."""
        x = self.paths.x[:, :, self.population]
        now = self.crowd_now(self.paths.x) - self.crowd(self.paths.x, self.nearest)
        seen = x[self.nearest] + now[:, self.population, :1]
        margin = np.maximum(seen.std(axis=-1) / 2, _MARGIN * np.ptp(x, axis=(0, 2)))[:, None]
        low, high = seen.min(axis=-1, keepdims=True), seen.max(axis=-1, keepdims=True)
        far = (self.x < low - margin) | (self.x > high + margin)
        if far.any():
            i = int(np.argmax(far.sum(axis=1)))
            warnings.warn(
                f"{far.any(axis=0).sum()} of {far.shape[1]} points lie far from all paths, where "
                f"the nets were not trained: at t = {self.t:g}, {self.paths.state_columns()[i]} "
                f"runs from {low[i, 0]:.4g} to {high[i, 0]:.4g}",
                RuntimeWarning,
                stacklevel=4,
            )


def _states(x: Any, names: list[str]) -> np.ndarray:
    """[state_dim, points]. A table's columns are taken by their `names`."""
    dim = len(names)
    if any(isinstance(column, str) for column in getattr(x, "columns", ())):
        if not {*names} <= {*x.columns}:
            raise InputError(f"x: a table needs the columns {', '.join(names)}")
        x = x[names]
    try:
        given = np.asarray(x, float)
    except (TypeError, ValueError):
        raise InputError(f"x: must be an array of numbers (got {x!r:.40})") from None
    rows = given.reshape(-1, 1) if dim == 1 and given.ndim < 2 else given
    if rows.ndim != 2 or rows.shape[1] != dim or not rows.size:
        wanted = "[points] or [points, 1]" if dim == 1 else f"[points, {dim}], a row for each state"
        raise InputError(f"x: has the shape {list(given.shape)}; expected {wanted}")
    if not np.isfinite(rows).all():
        raise InputError("x: must be finite")
    return rows.T
