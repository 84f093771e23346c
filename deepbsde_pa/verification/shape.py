"""Looks along lines through a game's costs for what the equation of Y cannot follow.

Across a jump, the derivative is no guide. On a ridge, where agents part ways, that equation is so
ill-conditioned that training sends them all to one side. Both call for the value form.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.verification.probe import Probe
from deepbsde_pa.verification.solution import Solution

FAR, NEAR, AMONG = 6.0, 3.0, 2.0
"""How far a line may reach, in standard deviations of an idle agent's X_T."""
_MATERIAL = 1e-3  # Of a cost's range along a line.
_SLANTED = 4  # Lines besides the axes.


def ridges(solution: Solution, paths: Paths) -> list[str]:
    """Says so if the final cost has one that the solver was not made for."""
    if solution.by_value or "density" in solution.structure.statistics:
        return []
    probe = Probe.of(solution, paths)
    shape = Shape(probe.f, probe.f.completed(probe.state(len(paths.t) - 1)), probe.paths.x[0])
    message = (
        "the final cost has a ridge between two valleys, and training may have sent agents to the "
        "wrong side; only the default scheme rules that out, for a ControlGame with a noise in "
        "every component of X and no planner"
    )
    return [message] * shape.has_a_ridge(shape.final_cost, NEAR)


class Shape:
    """Of costs in the state `s`, along lines through agents who start at `x`, [state_dim, K, N]."""

    def __init__(self, f: Coefficients, s: State, x: np.ndarray) -> None:
        self.f, self._s, self._x = f, s, x
        sigma = np.array(f.volatility(s), float)[:, : f.problem.noise_dim]
        self._covariance = np.einsum("iwkn,jwkn->kij", sigma, sigma) / sigma.shape[-1]
        self._volatility = np.sqrt(np.einsum("kii->ki", self._covariance))

    def noise_reaches_all(self) -> bool:
        """Whether the agents' own noise moves X in every direction."""
        if not (size := self._volatility[..., None]).all():
            return False
        return bool(np.linalg.eigvalsh(self._covariance / size / size.swapaxes(1, 2)).min() > 1e-3)

    def final_cost(self, s: State) -> Tensor:
        return self.f.terminal_cost(s) - self.f.payment(s)

    def jumps(self, cost: Callable[[State], Tensor], reach: float = FAR, axes: Any = None) -> bool:
        """Anywhere, or along those `axes` of X that are marked."""
        for value, slope, least in self._profiles(cost, reach, axes):
            rises, ends = np.diff(value), np.sort([slope[:-1], slope[1:]], axis=0)
            unexplained = np.abs(rises - np.clip(rises, *ends))
            if np.any(unexplained > np.maximum(least, 10 * np.abs(ends).max(axis=0))):
                return True
        return False

    def has_a_ridge(self, cost: Callable[[State], Tensor], reach: float) -> bool:
        """A cost that is concave throughout has none: nothing draws agents to either side."""
        from scipy.signal import find_peaks

        for value, slope, least in self._profiles(cost, reach):
            turns = np.ptp(np.minimum.accumulate(slope) - slope) * len(slope) > least
            for peak in find_peaks(value, prominence=least)[0] if turns else ():
                near = np.abs(slope[np.clip([peak - 3, peak + 3], 0, len(slope) - 1)])
                if abs(slope[peak]) <= 3 * near.max():  # Or it is a pole, which no agent crosses.
                    return True
        return False

    def _profiles(
        self, cost: Callable[[State], Tensor], reach: float, axes: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """On each line, the values, their slopes by the points' index, and a material change."""
        s, horizon, count = self._s, self.f.problem.horizon, self._x.shape[-1]
        spread = np.hypot(np.std(self._x, axis=-1), self._volatility.T * horizon**0.5)[..., None]
        slanted = np.random.default_rng(0).standard_normal((_SLANTED, dim := len(spread)))
        lines = [*np.eye(dim), *slanted[: _SLANTED * (dim > 1)]]
        for direction in lines if axes is None else np.eye(dim)[axes]:
            step = 2 * reach * spread * direction[:, None, None] / np.linalg.norm(direction) / count
            line = np.mean(self._x, axis=-1, keepdims=True) + step * (
                np.arange(count) - count / 2 + 0.5
            )
            # A method may lack a gradient, or raise where no agent goes, as a table does.
            with suppress(LookupError, InputError):
                with tf.GradientTape() as tape:
                    tape.watch(x := tf.constant(line, s.x.dtype))
                    values = cost(replace(s, x=self.f.inside(x), memo={}))
                slopes = tape.gradient(
                    values, x, unconnected_gradients=tf.UnconnectedGradients.ZERO
                )
                with np.errstate(all="ignore"):
                    pairs = np.array([values, np.sum(slopes.numpy() * step, axis=0)], float)
                for value, slope in pairs.swapaxes(0, 1)[np.isfinite(pairs).all(axis=(0, 2))]:
                    yield value, slope, _MATERIAL * np.ptp(value) + 1e-5 * np.abs(value).max()
