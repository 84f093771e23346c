"""One estimate of the error, and one rule for the status, for every baseline.

The error of the time steps is the change from a solve on half as many. That of the fit is the gap
between Y₀ and what fresh paths realise of it. A run has converged if its iteration has settled, the
paths cover what matters, and the two errors together meet `accuracy`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import standard_error
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.core.settings import MOST_BIAS, OptimizerSettings
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.coverage import bend, uncovered
from deepbsde_pa.verification.error_bars import (
    STANDARD_ERRORS,
    ErrorBars,
    Figures,
    change,
    largest_share,
)
from deepbsde_pa.verification.estimate import Estimate

_BATCHES = 16
_MOST_DOUBLINGS = 2


class Baseline(Solver):
    """A baseline writes `fit_once` and `simulate`."""

    remedy: ClassVar[str] = "raise anneal_steps, paths or hidden"
    """For an error of the fit."""
    _bars: ErrorBars | None = None

    @abstractmethod
    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        """On its own grid. The status says only whether its iteration settled."""

    def double_the_steps(self) -> bool:
        """Makes its grid twice as fine, if it can."""
        return False

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        self._bars = None
        self.fit_once(contracts, progress)

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.rough_fit(contracts)

    def report(self, training: Convergence) -> Result:
        estimate = Estimate(self.problem, self.contracts, self.fresh_batches())
        return self._reported(training, estimate, self._bars)

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        settings, self._bars = self.settings, None
        if not settings.estimate_errors:
            return self._judged_roughly(self.fit_once(contracts, progress))
        fixed = bool(settings.time_steps) or any(self.problem.steps_are_fixed())
        progress("equilibrium", 0, 0, "on half the time steps")
        self._coarser.rough_fit(contracts)
        before, last = self._coarser._estimate().figures()[0], np.inf
        for left in reversed(range(1 + min(settings.refinements, _MOST_DOUBLINGS))):
            ending, estimate = self.fit_once(contracts, progress), self._estimate()
            figures, scales = estimate.figures()[0], estimate.scales()
            grids, own = change(before, figures), self._error_of_the_fit(figures, scales)
            self._bars = ErrorBars({}, own, *((None, grids) if fixed else (grids, None)))
            share, figure = largest_share(scales, own, self._bars.free_steps)
            in_time = not fixed and largest_share(scales, grids)[0] > share / 3
            helps = left and in_time and settings.accuracy < share < 0.8 * last
            if not (helps and self.double_the_steps()):
                break
            before, last = figures, share
        if ending.status != "converged":
            return ending
        if failure := self._uncovered_paths():
            return ending.failing(Cause.FAILED_CHECK, failure)
        if share > settings.accuracy:
            failure = (
                f"the estimated error of {figure}, {share:.2%}, is above accuracy = "
                f"{settings.accuracy:g}; {'raise time_steps' if in_time else self.remedy}"
            )
        success = f"estimated error {share:.2%}" + ", apart from the fixed time steps'" * fixed
        return Convergence.of({Cause.INACCURATE: failure}, success, ending.history)

    def _judged_roughly(self, ending: Convergence) -> Convergence:
        """Without an estimate, only a gross gap counts."""
        if ending.status != "converged":
            return ending
        gap, chance, hidden, size = self._gaps(batches=4)
        share = np.max(np.maximum(gap - chance, hidden) / size)
        failure = f"fresh paths leave Y0 in doubt by {share:.1%} of Y; {self.remedy}"
        failure = failure if share > MOST_BIAS else self._uncovered_paths()
        return ending.failing(Cause.FAILED_CHECK, failure) if failure else ending

    @cached_property
    def _coarser(self) -> Baseline:
        steps = max(self.problem.time_grid(self.settings.time_steps).steps) // 2 or 2
        return type(self)(self.problem, self.settings.replace(time_steps=steps), self.seed)

    def _estimate(self) -> Estimate:
        return Estimate(self.problem, self.contracts, self.fresh_batches(_BATCHES // 2))

    def _error_of_the_fit(self, figures: Figures, scales: Figures) -> Figures:
        """Other figures get the same relative error as Y₀."""
        gap, chance, hidden, _ = self._gaps(_BATCHES)
        error = np.maximum(gap + chance, hidden)
        share = np.max(error / np.maximum(scales["y0"], 1e-200))
        return {name: share * np.abs(value) for name, value in figures.items()} | {"y0": error}

    def _gaps(self, batches: int) -> list[np.ndarray]:
        """Y₀'s gap, that gap's sampling error, what Z's error can hide, and Y's size."""
        f, contracts = self._coefficients()
        drivers, means = tf.function(partial(_drivers, f, contracts), autograph=False), []
        for batch in range(batches):
            rng = generator(self.seed, Stream.VALIDATION, 3, batch)
            noise = self.noise.draw(rng, self.settings.evaluation_paths, "antithetic")
            defects = _defects(drivers, paths := self.simulate(noise), noise, self.settings.dtype)
            means.append(defects.mean(axis=-1))
        return [
            np.abs(np.mean(means, axis=0)),
            STANDARD_ERRORS * standard_error(np.array(means)),
            bend(f, paths, contracts, defects, rng),
            Magnitudes.of(paths).nonzero_size()[:, None],
        ]

    def defects(self, paths: Paths, noise: Noise) -> np.ndarray:
        """What each of the paths realises of Y₀, less its Y₀. [adjoint_dim, K, N]"""
        drivers = tf.function(partial(_drivers, *self._coefficients()), autograph=False)
        return _defects(drivers, paths, noise, self.settings.dtype)

    def _uncovered_paths(self) -> str:
        f, contracts = self._coefficients()
        paths = self.sample(generator(self.seed, Stream.VALIDATION), "antithetic")
        return uncovered(f, paths, contracts) or ""

    def _coefficients(self) -> tuple[Coefficients, Sequence[Penalty]]:
        grid, dtype = self.grid, self.settings.dtype
        return Coefficients(self.problem, grid, dtype), penalties(self.contracts, grid, dtype)


def _drivers(f: Coefficients, contracts: Sequence[Penalty], *fields: Tensor) -> Tensor:
    """From t, X, Y and Z at the starts of all M steps, the driver there."""

    def at_a_step(period: int, row: Any) -> Tensor:
        t, x, y, z = row
        return f.driver(f.state(t, x, y, z, period, contracts[period]))

    rows = ([field[f.grid.step_slice(period)] for field in fields] for period in f.grid.periods)
    found = [
        tf.map_fn(partial(at_a_step, period), own, fn_output_signature=f.dtype)
        for period, own in enumerate(rows)
    ]
    return tf.concat(found, axis=0)


def _defects(drivers: Any, paths: Paths, noise: Noise, dtype: str) -> np.ndarray:
    """What each path realises of Y₀ by Euler's scheme, less its Y₀. [adjoint_dim, K, N]"""
    starts = paths.grid.step_nodes()
    t, x, y, z = (np.asarray(v[starts], dtype) for v in (paths.t, paths.x, paths.y, paths.z))
    drift = np.tensordot(paths.grid.step_widths(), drivers(t, x, y, z), 1)
    shocks = np.einsum("miwkn,mwkn->ikn", z, noise.increments, dtype=float)
    return (
        (paths.y[starts + 1] - y).sum(axis=0, dtype=float) - drift - shocks - paths.mismatch.sum(0)
    )
