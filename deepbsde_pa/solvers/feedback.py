"""Trains the feedback scheme. `networks/feedback.py` gives its equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import ClassVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor, dims_of
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.feedback import FeedbackRollout
from deepbsde_pa.networks.feedback_model import FeedbackBSDE
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.solvers.blocks import prefetched
from deepbsde_pa.solvers.moving_scales import fit_inputs, follow
from deepbsde_pa.solvers.trainer import SCALE_RANGE, Trainer
from deepbsde_pa.solvers.training import run_through

COLD, BRISK, GENTLE = 2.0, 1.0, 0.4
"""Factors on the learning rate: for new nets, for nets that still move, and for a polish."""
_WARM_UP = 20
_SCALING = 0.4  # The share of a cold start during which the nets' scales follow the paths.
_NARROWING = 0.6  # The share of a wide start during which its noise falls back to the problem's.
_EVERY = 20  # Steps between reports, and between changes of the scales.
_Z_WEIGHT = 10.0  # Where coefficients read Z. One step's ΔW says little, and Y would crowd it out.


class FeedbackSolver(Trainer):
    """Regresses Y and Z on what their own paths realise, for `anneal_steps` steps at a time."""

    handles_common_noise = True
    # Little momentum: paths react to Y at once, and with more the two chase each other.
    adam: ClassVar[Mapping[str, float]] = {"beta_1": 0.6, "beta_2": 0.99, "epsilon": 1e-12}
    # Z is that of a step's start, so a coarse grid leaves a mismatch that moves with ΔW.
    stall_z_weight = 0.2

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings,
        seed: int,
        steps: tuple[int, ...],
        structure: Structure,
        skips: bool = False,
    ) -> None:
        self.structure, self.skips = structure, skips
        self.idle_size = np.ones((problem.adjoint_dim, 1, 1))
        """The size of what the paths realise under Y = 0, as of the latest `start`."""
        super().__init__(problem, settings, seed, steps)

    def _time_grid(self) -> TimeGrid:
        return (
            super()._time_grid().graded() if self.structure.uneven_steps else super()._time_grid()
        )

    @property
    def tilts(self) -> bool:
        """Whether training paths follow the driver's pull on Z. That would distort any law."""
        found = self.structure
        reads_z = "z" in found.reads["driver"] - found.forward
        alone = not (found.mean_field or self.problem.common_noise_dim)
        return reads_z and self.problem.adjoint_dim == 1 and alone

    def _build_model(self) -> FeedbackBSDE:
        problem, settings = self.problem, self.settings
        model = FeedbackBSDE(
            dims=dims_of(problem),
            scenarios=self.noise.scenarios,
            populations=len(problem.shares),
            steps=self.grid.steps,
            hidden=settings.hidden,
            architecture=settings.architecture,
            activation=settings.activation,
            reads_y=False,
            dtype=settings.dtype,
        )
        for period, nets in enumerate(model.periods):
            nets.place(self.grid.period_times(period), bool(problem.contracts or problem.deadlines))
        return model

    def _build_rollout(self) -> FeedbackRollout:
        return FeedbackRollout(self.problem, self.grid, self.model)

    def _objective(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        matters = self.structure.reads_z
        turn = self._optimizer.iterations if self.skips else None
        return self.rollout.misfit(
            noise, contracts, self.tilts, _Z_WEIGHT if matters else 1.0, turn
        )

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        self.prepare(contracts, progress)
        return self.train(self.settings.anneal_steps, progress, COLD)

    def prepare(self, contracts: Contracts, progress: Progress = silent) -> None:
        """Keeps the nets as a warm start if their scales suit `contracts`, else starts afresh."""
        progress("equilibrium", 0, 0, "compiling")
        self.use(contracts)
        before = self._y_size.numpy().max()
        if not before or not 1 / SCALE_RANGE < self._measure().max() / before < SCALE_RANGE:
            self.start()

    def start(self, key: int = 0, y: np.ndarray | None = None, widening: float = 1.0) -> None:
        """New nets, with Z = 0, and Y = 0 or a constant `y`, [periods, adjoint_dim, K, 1]."""
        self.model.initialize(generator(self.seed, Stream.WEIGHTS, key))
        noise = _widened(self._validation_noise(), widening)
        with self._compiling_the_step():
            self._distrusts_the_compiler(noise)
            paths, mismatch = self._with_mismatch(noise)
        if not (np.isfinite(mismatch).all() and np.isfinite(paths.x).all()):
            raise DivergenceError("the coefficients give NaN or infinity before any training")
        size = self._with_driven_sizes(_size_of(mismatch), noise)
        self._start_over(size)
        self.idle_size = size[:, None, None]
        for period, nets in enumerate(self.model.periods):
            # Y = 0 leaves X unchecked, so what the paths realise overstates Y, often by far.
            unit = 0.1 * size[:, None, None] + (0 if y is None else np.abs(y[period]))
            nets.set(y_size=unit, y_spread=unit)
            if y is not None:
                nets.trend.set(y[period] / unit)
        fit_inputs(self.model, paths if y is None else self.simulate(noise))

    def _with_driven_sizes(self, size: np.ndarray, noise: Noise) -> np.ndarray:
        """Fills in the zeros of `size`, [adjoint_dim]: components that only the others drive.

        Such a one has units of its own, and shows its size once the others are set to theirs.
        """
        while size.any() and not size.all():
            for nets in self.model.periods:
                nets.trend.set(size[:, None, None] * np.ones((len(self.problem.shares), 1)))
            found = _size_of(self._with_mismatch(noise)[1])
            if not (new := (size == 0) & np.isfinite(found) & (found > 0)).any():
                break
            size = np.where(new, found, size)
        for nets in self.model.periods:
            nets.trend.set(0)
        return np.where(size > 0, size, size.max() or 1.0)

    def take_over(self, other: FeedbackSolver) -> None:
        """Starts from the solution of a solver with another grid, batch or width."""
        self.use(other.contracts)
        self.model.initialize(generator(self.seed, Stream.WEIGHTS, *self.settings.hidden))
        for nets, given in zip(self.model.periods, other.model.periods, strict=True):
            nets.take_over(given)
        self._fits.assign(other._fits)
        self._start_over(other._y_size.numpy())

    def train(
        self, count: int, progress: Progress = silent, pace: float = BRISK, widening: float = 1.0
    ) -> Convergence:
        """A round of `count` steps, at a rate that ends at zero.

        At the `pace` `COLD` it also fits the scales. Its noise may start `widening` times
        too large. Whether the round was enough is for the caller to judge.
        """
        rng = generator(self.seed, Stream.TRAINING, int(self._fits.assign_add(1)))
        shares = np.arange(count) / max(count, 1)
        warming = np.minimum((np.arange(count) + 1) / _WARM_UP, 1)
        rates = self.settings.learning_rate * pace * warming * (1 - shares)
        factors = widening ** np.maximum(1 - shares / _NARROWING, 0)
        drawn = prefetched(partial(self._training_batch, rng), count)
        batches = map(_widened, drawn, factors.tolist())
        scaling = (pace == COLD) * (_SCALING if widening == 1 else _NARROWING + 0.1)
        targets, noise = self._y_size.numpy(), None
        # Adam would remember the large gradients of worse nets, and crawl.
        self._start_over(targets)
        history: dict[str, list[float]] = {"step": [], "loss": [], "learning_rate": []}
        for first in range(0, count, _EVERY):
            done, steps = min(first + _EVERY, count), partial(self._steps, batches)
            loss = float(np.mean([*run_through(steps, rates[first:done].tolist(), first)]))
            for column, value in zip(history.values(), (done, loss, rates[done - 1]), strict=True):
                column.append(float(value))
            progress("equilibrium", done, count, f"loss {loss:.2e}")
            if loss < self.settings.tolerance and factors[first] == 1:
                break
            if done < scaling * count:
                noise = noise or self._validation_noise()
                follow(self.model, self.simulate(_widened(noise, float(factors[done]))), targets)
                self._start_over(targets)
        self._y_size.assign(self._measure().astype(self.settings.dtype))
        return Convergence("converged", "a round of training", history)

    def objection(self) -> str | None:
        """What speaks against this solution, though refining it may change nothing."""
        paths = self._validation_paths()
        if not self.tilts and "z" not in self.structure.forward:
            return self.uncovered(paths) or self.stalled(paths)
        return self.stalled(paths)

    def among(self, crowd: Paths, noise: Noise) -> Paths:
        """The paths of agents who follow these nets while the laws are those of a `crowd`."""
        particles = [tf.constant(crowd.x), tf.constant(crowd.y)]
        rollout = FeedbackRollout(self.problem, self.grid, self.model, particles)
        return self._as_paths(Compiled(rollout.simulate, False)(noise, self._penalties))[0]

    def _measure(self) -> np.ndarray:
        """The size of Y and of its targets, [adjoint_dim]."""
        return Magnitudes.of(self._validation_paths()).nonzero_size()


def _widened(noise: Noise, factor: float) -> Noise:
    return noise if factor == 1 else Noise(*(factor * part for part in noise))


def _size_of(mismatch: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(mismatch, dtype=float).mean(axis=(2, 3)).max(axis=0))
