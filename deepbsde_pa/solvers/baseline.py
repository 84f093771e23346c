"""What every baseline shares: refinement, the parts of the error bar, and the status.

They are the deep solver's. The time steps' part is the change when they double, and the size with
the largest part is doubled again. Only training's part differs, since a baseline has no rounds to
repeat: it is the gap between Y₀ and what fresh paths realise of it.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.clock import OutOfTimeError, running_clock, timed
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import standard_error
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.core.settings import MOST_BIAS, OptimizerSettings
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.scan import row
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.coverage import bend, uncovered
from deepbsde_pa.verification.error_bars import (
    STANDARD_ERRORS,
    ErrorBars,
    change,
    largest_share,
    least_training_error,
)
from deepbsde_pa.verification.estimate import Estimate
from deepbsde_pa.verification.probe import Probe

_BATCHES, _MOST_BATCHES = 8, 64
_MOST_DOUBLINGS = 3


class Baseline(Solver):
    """A baseline writes `fit_once` and `simulate`. It is refined by making larger ones."""

    remedy: ClassVar[str] = "raise anneal_steps, paths or hidden"
    """For an error of training."""
    _bars: ErrorBars | None = None

    @abstractmethod
    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        """On its own grid. The status says only whether its iteration settled."""

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        if self._bars:
            self._become(self._sized(1, 1))
        self._bars = None
        self.fit_once(contracts, progress)

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.rough_fit(contracts)

    def report(self, training: Convergence) -> Result:
        estimate = Estimate(self.problem, self.contracts, self.fresh_batches())
        return self._reported(training, estimate, self._bars)

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        def watch(stage: str, done: int, total: int, note: str) -> None:
            progress(stage, done, total, note)
            if done:
                clock.require()

        self._bars = None
        with timed(self.settings.time_limit) as clock, suppress(OutOfTimeError):
            if self.settings.estimate_errors:
                return self._refined(contracts, watch)
            return self._judged_roughly(self.fit_once(contracts, watch))
        stopped = f"{clock.cause} stopped the solve before it met its accuracy; give it more time"
        return Convergence.of({Cause.OUT_OF_TIME: stopped})

    def _refined(self, contracts: Contracts, progress: Progress) -> Convergence:
        """The last finished solution stands, while a larger solver is at work."""
        settings, coarse = self.settings, self._sized(0.5, 1)
        fixed = bool(settings.time_steps) or any(self.problem.steps_are_fixed())

        def showing(*report: Any) -> None:
            self._become(coarse)
            progress(*report)

        coarse.fit_once(contracts, showing)
        self._become(coarse)
        before, sizes, in_time = self._estimate().figures()[0], (1, 1), True
        ending, last = self._solve_at(sizes, contracts, progress), np.inf
        for left in reversed(range(1 + min(settings.refinements, _MOST_DOUBLINGS))):
            estimate = self._estimate()
            figures, scales = estimate.figures()[0], estimate.scales()
            if in_time:
                grids = change(before, figures)
            error = self._gap(unit := np.maximum(scales["y0"], 1e-200), settings.accuracy)[0]
            error += least_training_error(np.abs(figures["y0"]), 0, settings.accuracy)
            own = {name: np.max(error / unit) * np.abs(value) for name, value in figures.items()}
            steps = (None, grids) if fixed else (grids, None)
            self._bars = bars = ErrorBars({}, own | {"y0": error}, *steps)
            share, figure = largest_share(scales, bars.training, bars.free_steps)
            # The gap holds an error of the steps too. If training could never close it, they may.
            in_time = bool(left) and not fixed and share > settings.accuracy * 2**left
            in_time |= largest_share(scales, bars.free_steps)[0] > share / 2
            if not (left and settings.accuracy < share < 0.9 * last):
                break
            before, last, sizes = figures, share, (sizes[0] << in_time, sizes[1] << (not in_time))
            try:
                ending = self._solve_at(sizes, contracts, progress)
            except (DivergenceError, InputError):
                break
        if ending.status != "converged":
            return ending
        if failure := uncovered(self._probe()):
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
        probe = self._probe()
        size = Magnitudes.of(probe.paths).nonzero_size()[:, None]
        share = np.max(self._gap(size, np.inf)[1] / size)
        gross = f"fresh paths leave Y0 in doubt by {share:.1%} of Y; {self.remedy}"
        failure = gross if share > MOST_BIAS else uncovered(probe)
        return ending.failing(Cause.FAILED_CHECK, failure) if failure else ending

    def _solve_at(self, sizes: tuple[int, int], contracts: Contracts, progress: Progress) -> Any:
        ending = (other := self._sized(*sizes)).fit_once(contracts, progress)
        self._become(other)
        return ending

    def _sized(self, steps: float, training: int) -> Baseline:
        """A solver like this one, with so many times the time steps and the training."""
        if (steps, training) not in self._others:
            own = self.settings
            sizes = {"paths": training * own.paths, "anneal_steps": training * own.anneal_steps}
            if steps != 1:
                usual = max(self.problem.time_grid(own.time_steps).steps)
                sizes["time_steps"] = int(steps * usual) or 2
            self._others[steps, training] = self.like(self.problem, own.replace(**sizes))
        return self._others[steps, training]

    @cached_property
    def _others(self) -> dict[tuple[float, int], Any]:
        """Each compiles once, for all contracts."""
        return {}

    def _become(self, other: Baseline) -> None:
        """Takes up its grid and its solution."""
        vars(self).update(vars(other), settings=self.settings)

    def _estimate(self) -> Estimate:
        return Estimate(self.problem, self.contracts, self.fresh_batches(_BATCHES))

    def _probe(self) -> Probe:
        return Probe.of(self, self.sample(generator(self.seed, Stream.VALIDATION), "antithetic"))

    def _gap(self, unit: np.ndarray, accuracy: float) -> list[np.ndarray]:
        """The most and the least that Y₀'s error may be, each [adjoint_dim, K].

        It draws batches until their noise is small beside `accuracy` times `unit`.
        """
        means = []
        for batch in range(1, 1 + _MOST_BATCHES):
            rng = generator(self.seed, Stream.VALIDATION, 3, batch)
            noise = self.noise.draw(rng, self.settings.evaluation_paths, "sobol")
            defects = self.defects(paths := self.simulate(noise), noise)
            means.append(defects.mean(axis=-1))
            errors = STANDARD_ERRORS * standard_error(np.array(means))
            # ∫ Z dW has mean zero. It lessens the noise only if Z is good.
            chance, gap = errors.min(axis=0), np.choose(errors.argmin(axis=0), np.mean(means, 0))
            enough = np.all(chance <= np.maximum(accuracy * unit, np.abs(gap)) / 5)
            if batch >= _BATCHES and (enough or running_clock().is_up):
                break
        hidden = bend(Probe.of(self, paths), defects[1], rng)
        return [np.maximum(np.abs(gap) + side * chance, hidden) for side in (1, -1)]

    def defects(self, paths: Paths, noise: Noise) -> np.ndarray:
        """What each path realises of Y₀ by Euler's scheme, less its Y₀. [2, adjoint_dim, K, N]

        The first leaves out ∫ Z dW.
        """
        starts, dtype = self.grid.step_nodes(), self.settings.dtype
        t, x, y, z = (np.asarray(v[starts], dtype) for v in (paths.t, paths.x, paths.y, paths.z))
        terms = Coefficients(self.problem, self.grid, dtype).by_period(self.contracts)
        drift = np.tensordot(self.grid.step_widths(), self._drivers(terms, t, x, y, z), 1)
        rest = (paths.y[starts + 1] - y).sum(axis=0, dtype=float) - drift - paths.mismatch.sum(0)
        return np.array([rest, rest - np.einsum("miwkn,mwkn->ikn", z, noise.increments)])

    def _drivers(self, *fields: Any) -> Tensor:
        if self.grid not in self._traced:
            f = Coefficients(self.problem, self.grid, self.settings.dtype)
            self._traced[self.grid] = tf.function(partial(_drivers, f), autograph=False)
        return self._traced[self.grid](*fields)

    @cached_property
    def _traced(self) -> dict[Any, Any]:
        return {}


def _drivers(f: Coefficients, contracts: Any, *fields: Tensor) -> Tensor:
    """From t, X, Y and Z at the starts of all M steps, the driver there."""

    def at_a_step(period: int, node: Any) -> Tensor:
        t, x, y, z = node
        return f.driver(f.state(t, x, y, z, period, row(contracts, period)))

    rows = ([field[f.grid.step_slice(period)] for field in fields] for period in f.grid.periods)
    found = [
        tf.map_fn(partial(at_a_step, period), own, fn_output_signature=f.dtype)
        for period, own in enumerate(rows)
    ]
    return tf.concat(found, axis=0)
