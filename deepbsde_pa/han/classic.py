"""The original training recipe, on our engine."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, History
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.deep.shooting import ShootingTrainer
from deepbsde_pa.han.config import NetConfig
from deepbsde_pa.networks.classic import ClassicBSDE
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scales import Magnitudes

_LINEAR_BEYOND = 50.0


def clipped_loss(mismatch: Tensor) -> Tensor:
    """The mean of the squared mismatch, continued linearly beyond 50."""
    size = tf.abs(mismatch)
    inside = tf.minimum(size, _LINEAR_BEYOND)
    return tf.reduce_mean(inside * (2 * size - inside))


class ClassicSolver(ShootingTrainer):
    """A fixed number of Adam steps on independent paths, with no scaling and no early stop."""

    name = "classic"
    nets: ClassicBSDE
    blow_up = np.inf
    adam: ClassVar[Mapping[str, float]] = {"epsilon": 1e-8}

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

    def _build_nets(self) -> ClassicBSDE:
        dim, steps = self.problem.state_dim, self.grid.steps[0]
        return ClassicBSDE(dim, steps, self.config.num_hiddens, dtype=self.config.dtype)

    def loss(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        return clipped_loss(self.model(noise, contracts))

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        config, rng = self.config, generator(self.seed, Stream.TRAINING)
        self.use(contracts)
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS), config.y_init_range)
        progress("equilibrium", 0, config.num_iterations, "compiling")
        self.distrusts_the_compiler()
        batches, total, every = self.batches(rng), config.num_iterations, config.logging_frequency
        rates = [config.lr_values[bisect_left(config.lr_boundaries, step)] for step in range(total)]
        losses: list[float] = []
        while (done := len(losses)) < total:
            losses += self.descend(batches, rates[done : done + every])
            progress("equilibrium", len(losses), total, f"loss {losses[-1]:.2e}")
        paths = self._validation_paths()
        self._y_size.assign(Magnitudes.of(paths).nonzero_size().astype(config.dtype))
        history: History = {"step": list(range(1, total + 1)), "loss": losses}
        return self._checked(Convergence("converged", f"ran all {total} iterations", history))

    def batches(self, rng: np.random.Generator) -> Iterator[Noise]:
        while True:
            yield self.noise.draw(rng, self.config.batch_size, "plain")
