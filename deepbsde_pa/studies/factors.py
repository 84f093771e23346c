"""Least squares in the logarithms of a few factors, where each value of the model is a solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.linalg import norm
from scipy.optimize import brentq, least_squares

MOST = 30.0
"""A factor lies between this and its inverse."""
_MOST_VALUES = 60
_UNSURE = 0.25  # A factor that is known no better is not determined.


class Factors:
    """Fits x, the factors' logarithms, so that `misfit(x)`, [observations], is small.

    Args:
        misfit: Relative to the observations, and NaN where the model cannot be solved. It should
            keep its values, since it is asked for them again.
        count: The number of factors.
        noise: The error of each entry of the misfit.
        step: That of the finite differences. It must be large beside the noise.
    """

    def __init__(
        self, misfit: Callable[[np.ndarray], np.ndarray], count: int, noise: float, step: float
    ) -> None:
        self._misfit, self.noise, self.step = misfit, noise, step
        self.x = np.zeros(count)
        """The best so far."""
        self.offset: np.ndarray | float = 0.0
        """What a more accurate model adds to the misfit."""
        self.slopes: np.ndarray | None = None
        self._slopes_at, self._solved_at, self._least = self.x, self.x, np.inf

    def fit(self) -> bool:
        """Returns whether it has come to rest."""
        self._least = np.inf
        at_rest, rested = self._descend(), self.x
        self._leave_plateau()
        return at_rest if self.x is rested else self._descend()

    def _leave_plateau(self) -> None:
        """A figure at a bound, such as a price cap, has no slope. So each factor goes further."""
        assert self.slopes is not None
        start, misfit = self.x, self.misfit(self.x)
        stuck = misfit * (np.abs(misfit) > self.noise) * self._is_flat(self.slopes.T)
        if not stuck.any():
            return

        def left(length: float, unit: np.ndarray) -> float:
            """Of those figures' misfit. It turns negative once the model has passed the data."""
            return float(self._residuals(start + length * unit)[: len(stuck)] @ stuck)

        for unit in np.r_[np.eye(len(start)), -np.eye(len(start))]:
            for near, far in pairwise(np.linspace(0, np.log(MOST) - start @ unit, 4) * 0.999):
                if left(far, unit) < 0:
                    with suppress(ValueError):  # A solve between them has failed.
                        brentq(left, near, far, (unit,), xtol=self.step / 10)
                    return
                if not norm(self.misfit(start + far * unit)) < norm(misfit) + self.noise:
                    break  # That way is worse.

    def _descend(self) -> bool:
        limit = np.log(MOST)
        found = least_squares(
            lambda move, start=self.x: self._residuals(start + move),
            0 * self.x,  # So that the first step changes a factor by at most e.
            lambda move, start=self.x: self._jacobian(start + move),
            bounds=(-limit - self.x, limit - self.x),
            ftol=self.step / 20,
            xtol=1e-3,
            max_nfev=_MOST_VALUES,
        )
        return bool(found.success)

    def misfit(self, x: np.ndarray) -> np.ndarray:
        """Close to the latest solve, its slopes tell more than a further one would."""
        move = x - self._solved_at
        if self.slopes is not None and np.abs(move).max() < self.step / 4:
            return self._misfit(self._solved_at) + self.slopes @ move + self.offset
        if np.isfinite(found := self._misfit(x)).all():
            self._solved_at = x
        return found + self.offset

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        """A faint pull towards 1 keeps what the data do not determine where it was."""
        residuals = np.r_[self.misfit(x), self.noise / 2 * x]
        if residuals @ residuals < self._least:
            self.x, self._least = x, residuals @ residuals
        return residuals

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        if self.slopes is None or np.abs(x - self._slopes_at).max() > 1.5 * self.step:
            at = self._slopes_at = self._solved_at
            self.slopes = np.transpose([self._slope(at, unit) for unit in np.eye(len(x))])
        return np.r_[self.slopes, self.noise / 2 * np.eye(len(x))]

    def _slope(self, at: np.ndarray, unit: np.ndarray) -> np.ndarray:
        for step in self.step, -self.step:  # One side may break a rule of the market.
            if np.isfinite(rise := self._misfit(at + step * unit) - self._misfit(at)).all():
                break
        return np.nan_to_num(rise) / step

    def errors(self, scatter: float) -> np.ndarray:
        """Of each x, if the data `scatter` so far about the model. They may be infinite."""
        assert self.slopes is not None
        sizes, directions = self._spectrum(self.slopes)
        with np.errstate(divide="ignore"):
            errors = 2 * max(scatter, self.noise / 2) / sizes
        parts = np.where(np.abs(directions) > 0.1, errors[:, None], 0) * np.abs(directions).clip(
            0.1
        )
        return np.sqrt(np.sum(parts**2, axis=0))

    def undetermined(self, names: Sequence[str]) -> list[list[str]]:
        """Each factor that hardly moves the misfit, and then those that can undo each other."""
        assert self.slopes is not None
        is_idle, keys = self._is_flat(self.slopes), np.array([*names])
        slopes, active = self.slopes[:, ~is_idle], keys[~is_idle]
        sizes, directions = self._spectrum(slopes)
        parts = np.abs(directions[sizes * _UNSURE < self.noise]) * norm(slopes, axis=0)
        mixed = active[(parts > 0.2 * parts.max(axis=1, keepdims=True, initial=0)).any(axis=0)]
        return [*keys[is_idle, None].tolist(), *[mixed.tolist()] * bool(len(mixed))]

    def _is_flat(self, slopes: np.ndarray) -> np.ndarray:
        """For each column."""
        return np.array([self._spectrum(c[:, None])[0][0] * _UNSURE < self.noise for c in slopes.T])

    def _spectrum(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their singular values, less what noise gives them, and their directions."""
        squares, directions = np.linalg.eigh(slopes.T @ slopes)
        by_noise = self.noise / self.step / 2 if self.step > 10 * self.noise else 0.0
        return np.sqrt(np.maximum(squares - by_noise**2, 0)), directions.T
