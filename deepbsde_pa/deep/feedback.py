"""Trains the feedback scheme. `networks/feedback.py` has its model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor, dims_of, learned_dim
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.deep.cold_start import cold_start
from deepbsde_pa.deep.regression import regression_loss
from deepbsde_pa.deep.scales import exploration, follow
from deepbsde_pa.deep.stiffness import RateMeter, period_stiffness, stiff_grid, stiff_part
from deepbsde_pa.deep.trainer import BRISK, COLD, EVERY, SCALE_RANGE, Trainer
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.feedback_nets import FeedbackBSDE
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.structure import Structure

_WARM_UP = 20
_SCALING = 0.4  # The share of a cold round during which the nets' scales follow the paths.
_EASING = 0.6  # The share of it during which a wider noise or a shorter horizon come back.
_LONGEST_STEP = 2.0  # Times 1/rate. The horizon grows no further on a grid that is too coarse.
_Z_WEIGHT = 10.0  # Where coefficients read Z. One step's ΔW says little, and Y would crowd it out.


class FeedbackTrainer(Trainer):
    """Regresses Y and Z on what their own paths realise. Its grid suits the given `stiffness`."""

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
        grid: TimeGrid,
        structure: Structure,
        stiffness: Sequence[float],
    ) -> None:
        self.structure, self._foreseen = structure, stiffness
        self._kinked = bool(problem.contracts or problem.deadlines)
        grid = stiff_grid(grid, stiffness) if structure.uneven_steps else grid
        super().__init__(problem, settings, seed, grid)
        self.idle_size = tf.Variable(np.ones(learned_dim(problem)), trainable=False)
        """The size of what the paths realise before any training, as of the latest `start`."""
        self._first_share = 1.0
        self._rates = RateMeter(self.model, structure)

    def _build_nets(self) -> FeedbackBSDE:
        problem, settings, (dx, _, dw) = self.problem, self.settings, dims_of(self.problem)
        found = FeedbackBSDE(
            dims=(dx, learned_dim(problem), dw),
            scenarios=self.noise.scenarios,
            populations=len(problem.shares),
            steps=self.grid.steps,
            hidden=settings.hidden,
            architecture=settings.architecture,
            activation=settings.activation,
            reads_y=False,
            zooms=True,
            dtype=settings.dtype,
        )
        for period, nets in enumerate(found.periods):
            nets.place(self.grid.period_times(period), self._kinked, self._foreseen[period])
        return found

    def _build_model(self) -> FeedbackModel:
        problem, found = self.problem, self.structure
        reads_z = "z" in found.reads["driver"] - found.forward
        alone = not (found.mean_field or problem.common_noise_dim)  # Tilting would distort a law.
        tilts = reads_z and alone and problem.adjoint_dim == 1
        return FeedbackModel(problem, self.grid, self.nets, (), found.alike, tilts)

    def loss(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        z_weight = _Z_WEIGHT if self.structure.reads_z else 1.0
        return regression_loss(self.model, noise, contracts, z_weight)

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        self.prepare(contracts)
        return self.train(self.settings.anneal_steps, progress, COLD)

    def prepare(self, contracts: Contracts) -> None:
        self.use(contracts)
        if before := self._y_size.numpy().max():
            now = Magnitudes.of(paths := self._validation_paths()).nonzero_size().max()
            # Where Y = 0 may be the solution, warm nets would only ever come near it.
            driven = "x" in self.structure.reads["driver"] or np.any(
                paths.y[-1] != paths.mismatch[-1]
            )
            if driven and 1 / SCALE_RANGE < now / before < SCALE_RANGE:
                return
        self.start()

    def start(self, key: int = 0, y: np.ndarray | None = None, widening: float = 1.0) -> None:
        """New nets, with Z = 0 and a constant Y. `y` is as for `cold_start`."""
        noise = _widened(self._validation_noise(), widening)
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS, key))
        for variable in self._by_step:
            variable.assign(tf.zeros_like(variable))
        longest = self.caution**3  # After a divergence, it comes by an easier problem in any case.
        size = cold_start(self.model, lambda: self._with_residual(noise), y, longest)
        self.idle_size.assign(size)
        self._first_share = float(self.model.horizon_share)
        self._reset_adam(size)
        if self.distrusts_the_compiler():
            self.start(key, y, widening)

    def take_over(self, other: FeedbackTrainer) -> None:
        self.use(other.contracts)
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS, *self.settings.hidden))
        for nets, given in zip(self.nets.periods, other.nets.periods, strict=True):
            nets.take_over(given)
        old, new = (grid.times()[grid.step_nodes()] for grid in (other.grid, self.grid))
        before = np.searchsorted(old, new, side="right") - 1  # The old step of each new one.
        for ours, theirs in zip(self._by_step, other._by_step, strict=True):
            ours.assign(theirs.numpy()[before])
        self._fits.assign(other._fits)
        self.idle_size.assign(other.idle_size)
        self._reset_adam(other._y_size.numpy())

    def train(
        self, count: int, progress: Progress = silent, pace: float = BRISK, widening: float = 1.0
    ) -> Convergence:
        """Whether the round was enough is for the caller to judge.

        At the pace `COLD` it also fits the scales. It may then begin with a noise that is
        `widening` times too large, and on the shorter horizon that `start` has chosen.
        """
        rng = generator(self.seed, Stream.TRAINING, int(self._fits.assign_add(1)))
        passed = np.arange(count + 1) / max(count, 1)
        warming = np.minimum((np.arange(count + 1) + 1) / _WARM_UP, 1)
        rates = self.settings.learning_rate * pace * warming * (1 - passed)
        easing = np.maximum(1 - passed / _EASING, 0)
        factors, shares = (widening**easing).tolist(), (self._first_share**easing).tolist()
        scaling = (pace == COLD) * (_SCALING if factors[0] == shares[0] == 1 else _EASING + 0.1)
        batches, self._first_share = map(_widened, self.batches(rng), factors), 1.0
        self.model.horizon_share.assign(shares[0])
        targets, noise = self._y_size.numpy(), self._validation_noise()
        self._reset_adam(targets)  # It would remember the large gradients of worse nets, and crawl.
        history: dict[str, list[float]] = {"step": [], "loss": [], "learning_rate": []}
        for first in range(0, count, EVERY):
            done = min(first + EVERY, count)
            loss = float(np.mean(self.descend(batches, rates[first:done].tolist())))
            for column, value in zip(history.values(), (done, loss, rates[done - 1]), strict=True):
                column.append(float(value))
            progress("equilibrium", done, count, f"loss {loss:.2e}")
            if loss < self.settings.tolerance and factors[first] == shares[first] == 1:
                break
            if done < scaling * count:
                paths = self._with_residual(_widened(noise, factors[done]))[0]
                self._follow_the_rates(paths, shares[done], cold=True)
                follow(self.nets, paths, targets)
                self._reset_adam(targets)
        paths = self._validation_paths()
        if pace >= BRISK:
            self._follow_the_rates(paths, float(self.model.horizon_share), cold=False)
        self._y_size.assign(Magnitudes.of(paths).nonzero_size().astype(self.settings.dtype))
        return Convergence("converged", "a round of training", history)

    def cut_short(self) -> None:
        self.model.horizon_share.assign(1.0)

    def _follow_the_rates(self, paths: Paths, share: float, cold: bool) -> None:
        """Measures the feedback's rates, and takes up this `share` of the horizon if it can."""
        rates = self._rates(paths, self._penalties)
        stiff = stiff_part(self.grid, rates)
        if cold and not (self.settings.time_steps or any(self.problem.steps_are_fixed())):
            longest_step = np.max(np.divide(period_stiffness(self.grid, stiff), self.grid.steps))
            share /= max(1.0, share * longest_step / _LONGEST_STEP)
        # Near a kink the rate differs so much between paths that its mean would damp wrongly.
        damping = stiff if self._kinked else rates
        values = share * stiff, share * damping, share**0.5 * exploration(paths, stiff)
        for variable, value in zip(self._by_step, values, strict=True):
            variable.assign(value.astype(self.settings.dtype))
        self.model.horizon_share.assign(share)

    @property
    def _by_step(self) -> list[tf.Variable]:
        return [self.model.stiffness, self.model.damping, self.model.exploration]

    def stiffness(self) -> tuple[float, ...]:
        rates = self.model.stiffness.numpy() / float(self.model.horizon_share)
        return period_stiffness(self.grid, rates)

    def _uncovered(self, paths: Paths) -> str | None:
        covered = self.model.tilts or "z" in self.structure.forward
        return None if covered else super()._uncovered(paths)

    def among(self, crowd: Paths, noise: Noise) -> Paths:
        """The paths of agents who follow these nets while the laws are those of a `crowd`."""
        particles = [tf.constant(crowd.x), tf.constant(crowd.y)]
        model = FeedbackModel(self.problem, self.grid, self.nets, particles, self.structure.alike)
        model.stiffness.assign(self.model.stiffness)
        return model.as_paths(Compiled(model.simulate, False)(noise, self._penalties))[0]

    def _variables(self) -> list[Any]:
        """Those that a checkpoint of format 2 lacks come last."""
        usual = sorted(super()._variables(), key=lambda v: "zoom" in getattr(v, "path", ""))
        return [*usual, *self._by_step, self.model.horizon_share, self.idle_size]


def _widened(noise: Noise, factor: float) -> Noise:
    return noise if factor == 1 else Noise(*(factor * part for part in noise))
