"""Looks along lines through a game's costs for what the equation of Y cannot follow.

Across a jump, the derivative is no guide. On a ridge, where agents part ways, that equation is so
ill-conditioned that training sends them all to one side. Both call for the value form.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.form import PATHS, any_instruments, holding, sample_states, spread_out
from deepbsde_pa.control.pointwise import Pointwise
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import State, Tensor, dims_of, pays

FAR, NEAR = 6.0, 3.0
"""How far a line may reach, in standard deviations of an idle agent's X_T."""
_MATERIAL = 1e-3  # Of a cost's range along a line.
_SLANTED = 4  # Lines besides the axes.


class Shape:
    """Of the costs, around where agents start."""

    def __init__(self, h: Pointwise) -> None:
        *_, s = sample_states(h)
        self.h, self._a = h, spread_out(plausible := h.controls.starts()[1], s)
        self._s = s = replace(
            holding(h, s, plausible),
            law_a=h.law(self._a),
            instruments=any_instruments(h, np.random.default_rng(0)),
        )
        units = np.eye(dims_of(h.game)[2], dtype=h.dtype)[: h.game.noise_dim, :, None, None]
        sigma = np.array([h.f.diffusion(s, unit + tf.zeros_like(s.x[0])) for unit in units], float)
        self._covariance = np.einsum("wikn,wjkn->kij", sigma, sigma) / PATHS
        self._volatility = np.sqrt(np.einsum("kii->ki", self._covariance))

    def noise_reaches_all(self) -> bool:
        """Whether the agents' own noise moves X in every direction."""
        if not (size := self._volatility[..., None]).all():
            return False
        return bool(np.linalg.eigvalsh(self._covariance / size / size.swapaxes(1, 2)).min() > 1e-3)

    def final_cost(self, s: State) -> Tensor:
        return self.h.f.terminal_cost(s) - self.h.f.payment(s)

    def running_cost(self, s: State) -> Tensor:
        method, has_payment = self.h.checked.per_agent, pays(self.h.game, "running_payment")
        return method("cost", s, self._a) - (method("running_payment", s) if has_payment else 0)

    def jumps(self, cost: Callable[[State], Tensor]) -> bool:
        for value, slope, least in self._profiles(cost, FAR):
            rises, ends = np.diff(value), np.sort([slope[:-1], slope[1:]], axis=0)
            unexplained = np.abs(rises - np.clip(rises, *ends))
            if np.any(unexplained > np.maximum(least, 10 * np.abs(ends).max(axis=0))):
                return True
        return False

    def has_a_ridge(self, cost: Callable[[State], Tensor], reach: float) -> bool:
        """A cost that is concave throughout has none: nothing draws agents to either side."""
        from scipy.signal import find_peaks

        for value, slope, least in self._profiles(cost, reach):
            turns = np.ptp(np.minimum.accumulate(slope) - slope) * PATHS > least
            for peak in find_peaks(value, prominence=least)[0] if turns else ():
                near = np.abs(slope[np.clip([peak - 3, peak + 3], 0, PATHS - 1)])
                if abs(slope[peak]) <= 3 * near.max():  # Or it is a pole, which no agent crosses.
                    return True
        return False

    def _profiles(
        self, cost: Callable[[State], Tensor], reach: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """On each line, the values, their slopes by the points' index, and a material change."""
        s, horizon = self._s, self.h.game.horizon
        spread = np.hypot(np.std(s.x, axis=-1), self._volatility.T * horizon**0.5)[..., None]
        slanted = np.random.default_rng(0).standard_normal((_SLANTED, dim := len(spread)))
        for direction in [*np.eye(dim), *slanted[: _SLANTED * (dim > 1)]]:
            step = 2 * reach * spread * direction[:, None, None] / np.linalg.norm(direction) / PATHS
            line = np.mean(s.x, axis=-1, keepdims=True) + step * (
                np.arange(PATHS) - PATHS / 2 + 0.5
            )
            # A method may lack a gradient, or raise where no agent goes, as a table does.
            with suppress(LookupError, InputError):
                with tf.GradientTape() as tape:
                    tape.watch(x := tf.constant(line, s.x.dtype))
                    values = cost(replace(s, x=x, memo={}))
                slopes = tape.gradient(
                    values, x, unconnected_gradients=tf.UnconnectedGradients.ZERO
                )
                with np.errstate(all="ignore"):
                    pairs = np.array([values, np.sum(slopes.numpy() * step, axis=0)], float)
                for value, slope in pairs.swapaxes(0, 1)[np.isfinite(pairs).all(axis=(0, 2))]:
                    yield value, slope, _MATERIAL * np.ptp(value) + 1e-5 * np.abs(value).max()
