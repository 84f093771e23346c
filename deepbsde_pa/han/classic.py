"""The original training recipe, on our engine."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.han.config import NetConfig
from deepbsde_pa.networks.classic import ClassicBSDE
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.shooting import ShootingModel
from deepbsde_pa.solvers.deep.shooting import ShootingTrainer

_LINEAR_BEYOND = 50.0


def clipped_loss(mismatch: Tensor) -> Tensor:
    """The mean of the squared mismatch, continued linearly beyond 50."""
    size = tf.abs(mismatch)
    inside = tf.minimum(size, _LINEAR_BEYOND)
    return tf.reduce_mean(inside * (2 * size - inside))


class ClassicSolver(ShootingTrainer):
    """A fixed number of Adam steps on independent paths, with no scaling and no early stop."""

    name = "classic"
    blow_up = np.inf

    def __init__(self, problem: FBSDE, config: NetConfig, seed: int = 0) -> None:
        self.config = config
        settings = SolverSettings(
            hidden=config.num_hiddens,
            dtype=config.dtype,
            variance_reduction=False,
            evaluation_paths=config.valid_size + config.valid_size % 2,
            evaluation_batches=2,
        )
        super().__init__(problem, settings, seed)

    def _build_model(self) -> ShootingModel:
        dim, steps = self.problem.state_dim, self.grid.steps[0]
        nets = ClassicBSDE(dim, steps, self.config.num_hiddens, dtype=self.config.dtype)
        return ShootingModel(self.problem, self.grid, nets)

    def _optimizer(self) -> keras.optimizers.Optimizer:
        ends, rates = [*self.config.lr_boundaries], [*self.config.lr_values]
        schedule = keras.optimizers.schedules.PiecewiseConstantDecay
        return keras.optimizers.Adam(schedule(ends, rates) if ends else rates[0], epsilon=1e-8)

    def loss(self, noise: Noise, contracts: Any) -> Tensor:
        return clipped_loss(self.model(noise, contracts, training=True))

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        config, total, every = (
            self.config,
            self.config.num_iterations,
            self.config.logging_frequency,
        )
        self.use(contracts)
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS), config.y_init_range)
        progress("equilibrium", 0, total, "compiling")
        self.distrusts_the_compiler()
        batches, losses = self.batches(generator(self.seed, Stream.TRAINING)), list[float]()
        while (done := len(losses)) < total:
            for epoch in self.descend(batches, np.ones(min(every, total - done))):
                losses += epoch.losses.tolist()
            progress("equilibrium", len(losses), total, f"loss {losses[-1]:.2e}")
        self._set_y_size(Magnitudes.of(self.validation_paths()).nonzero_size())
        history: Any = {"step": list(range(1, total + 1)), "loss": losses}
        failures = {Cause.FAILED_CHECK: self.failed_check()}
        return Convergence.of(failures, f"ran all {total} iterations", history)

    def batches(self, rng: np.random.Generator, paths: int = 0) -> Iterator[Noise]:
        while True:
            yield self.noise.draw(rng, self.config.batch_size, "plain")
