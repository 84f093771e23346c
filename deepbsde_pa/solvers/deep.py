"""The deep BSDE solver of the paper's section 3.2."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Sampling, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.solver import Progress, Solver, silent
from deepbsde_pa.networks.model import DeepBSDE
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.rollout import Rollout
from deepbsde_pa.solvers.bias import removable_mismatch
from deepbsde_pa.solvers.calibration import Magnitudes, calibrate, recalibrate
from deepbsde_pa.solvers.compilation import Compiled
from deepbsde_pa.solvers.training import checked, cosine, train

_VALIDATION_BATCHES = 12
_SCALE_RANGE = 3.0  # If Y's size changes by more than this factor, the scales are stale.


class DeepSolver(Solver):
    """Trains Y₀ and Z nets until Y meets its terminal condition.

    The training step and the simulation are each compiled once. Contracts enter them as tensors,
    so further contracts with as many knots cost no compilation, and start from the last solution.
    """

    name = "deep"

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        settings = self.settings
        self.model = self._build_model()
        self.rollout = Rollout(problem, self.grid, self.model, settings.full_gradient)
        self._optimizer = keras.optimizers.Adam(beta_2=0.99, epsilon=1e-12)
        self._optimizer.build(self.model.trainable_variables)
        self._y_size = tf.Variable(np.zeros(problem.adjoint_dim, settings.dtype), trainable=False)
        self._fits = tf.Variable(0, trainable=False)
        self.train_step = Compiled(self._train_step, settings.compile)
        self._simulate = Compiled(self.rollout.simulate, settings.compile)
        self._penalties: tuple[Penalty, ...] = ()

    def _build_model(self) -> DeepBSDE:
        problem, settings = self.problem, self.settings
        return DeepBSDE(
            dims=(problem.state_dim, problem.adjoint_dim, problem.noise_dim),
            populations=len(problem.shares),
            steps=self.grid.steps,
            hidden=settings.hidden,
            architecture=settings.architecture,
            activation=settings.activation,
            dtype=settings.dtype,
        )

    def _train_step(self, noise: Noise, contracts: Sequence[Penalty], rate: Tensor) -> Tensor:
        """One Adam step on the loss (3.9), with each component of Y measured by its own size."""
        with tf.GradientTape() as tape:
            mismatch = self.rollout.mismatch(noise, contracts) / self._y_size[:, None, None]
            loss = tf.reduce_mean(tf.reduce_sum(tf.square(mismatch), axis=(0, 1)))
        self._optimizer.learning_rate = rate
        self._optimizer.apply(tape.gradient(loss, self.model.trainable_variables))
        return loss

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        progress("equilibrium", 0, 0, "compiling")
        self.prepare(contracts)
        rng = generator(self.seed, Stream.TRAINING, int(self._fits.assign_add(1)))
        step = partial(self.step, rng)
        ending = train(step, self.settings, progress)
        # Where the equation for Y is unstable, the pilot overstates Y, and with it every scale
        # and tolerance. The trained nets know better.
        while ending.status == "converged" and self._size_ratio() < 1 / _SCALE_RANGE:
            self._start_over(recalibrate(self.model, self._validation_paths()))
            ending = train(step, self.settings, progress, after=ending.history)
        bias = self._bias()
        if ending.status == "converged" and bias > self.settings.bias_tolerance:
            message = f"training stalled with a systematic mismatch of {bias:.1%} of Y"
            return replace(ending, status="not_converged", message=message)
        return ending

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self._use(contracts)
        rng = generator(self.seed, Stream.TRAINING, 0, *key)
        for done in range(search.inner_steps):
            rate = search.inner_learning_rate * cosine(done, search.inner_steps)
            loss = checked(self.step(rng, rate), done + 1)
            if loss < self.settings.tolerance:
                break

    def prepare(self, contracts: Contracts) -> None:
        """Keeps the nets as a warm start if their scales suit `contracts`, else starts afresh."""
        self._use(contracts)
        if not (
            self._y_size.numpy().any() and 1 / _SCALE_RANGE < self._size_ratio() < _SCALE_RANGE
        ):
            self.model.initialize(generator(self.seed, Stream.WEIGHTS))
            noise = self._draw(generator(self.seed, Stream.VALIDATION), "antithetic")
            self._start_over(calibrate(self.model, lambda: self.simulate(noise)))

    def step(self, rng: np.random.Generator, rate: float) -> float:
        """One training step on a new batch; returns the batch's loss."""
        sampling: Sampling = "antithetic" if self.settings.variance_reduction else "plain"
        noise = self.noise.draw(rng, self.settings.paths, sampling)
        return float(self.train_step(noise, self._penalties, np.array(rate, np.float32)))

    def simulate(self, noise: Noise) -> Paths:
        fields = tf.nest.map_structure(np.asarray, self._simulate(noise, self._penalties))
        price = fields.pop("price")
        return Paths(grid=self.grid, price=price[0] if price else None, **fields)

    def snapshot(self) -> list[np.ndarray]:
        return [variable.numpy() for variable in self._variables()]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        for variable, value in zip(self._variables(), snapshot, strict=True):
            variable.assign(value)

    def export_model(self) -> DeepBSDE:
        copy = self._build_model()
        copy.set_weights(self.model.get_weights())
        return copy

    def _variables(self) -> list[Any]:
        return [*self.model.weights, *self._optimizer.variables, self._y_size, self._fits]

    def _use(self, contracts: Contracts) -> None:
        self.contracts = contracts
        per_period = contracts or [None] * len(self.grid.periods)
        self._penalties = tuple(Penalty.of(c, self.settings.dtype) for c in per_period)

    def _draw(self, rng: np.random.Generator, sampling: Sampling) -> Noise:
        return self.noise.draw(rng, self.settings.evaluation_paths, sampling)

    def _validation_paths(self) -> Paths:
        return self.sample(generator(self.seed, Stream.VALIDATION), "antithetic")

    def _size_ratio(self) -> float:
        """The size of Y now, over the size that the nets are scaled for."""
        size = Magnitudes.of(self._validation_paths()).nonzero_size()
        return float(size.max() / self._y_size.numpy().max())

    def _start_over(self, y_size: np.ndarray) -> None:
        """Takes up a new scale for the loss, which makes Adam's moments meaningless."""
        self._y_size.assign(y_size.astype(self.settings.dtype))
        for variable in self._optimizer.variables:
            variable.assign(tf.zeros_like(variable))

    def _bias(self) -> float:
        rng = generator(self.seed, Stream.VALIDATION, 1)
        noises = (self._draw(rng, "antithetic") for _ in range(_VALIDATION_BATCHES))
        return removable_mismatch(((n, self.simulate(n)) for n in noises), self._y_size.numpy())
