"""Trains the scheme of Han and E, and of the paper. `networks/shooting.py` has its model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, History
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.deep.pilot import calibrate, recalibrate
from deepbsde_pa.deep.schedule import train_to_a_plateau
from deepbsde_pa.deep.trainer import COLD, SCALE_RANGE, Trainer
from deepbsde_pa.networks.decoupled import DecoupledModel
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.shooting import ShootingModel
from deepbsde_pa.networks.shooting_nets import DeepBSDE


class ShootingTrainer(Trainer):
    """Trains Y₀ and Z nets until Y, run forward, meets its terminal condition."""

    advice = 'try scheme = "feedback"'
    batches_decoupled: ClassVar[bool] = True
    adam: ClassVar[Mapping[str, float]] = {"beta_2": 0.99, "epsilon": 1e-12}

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings | None = None,
        seed: int = 0,
        grid: TimeGrid | None = None,
    ) -> None:
        settings = settings or SolverSettings()
        self._decoupled = self.batches_decoupled and problem.decoupled and not problem.deadlines
        suits = self._decoupled and (problem.adjoint_dim, problem.noise_dim) == (
            1,
            problem.state_dim,
        )
        if settings.architecture == "symmetric" and not suits:
            raise InputError(
                'solver.architecture: "symmetric" needs a decoupled problem with a scalar Y, '
                "and one noise for each component of X"
            )
        super().__init__(problem, settings, seed, grid)
        self._ending = Convergence("not_converged", "it has not trained")
        self._annealed = 0  # The longest annealing under the present contracts.

    def _build_nets(self) -> DeepBSDE:
        problem, settings = self.problem, self.settings
        return DeepBSDE(
            dims=(problem.state_dim, problem.adjoint_dim, problem.noise_dim),
            populations=len(problem.shares),
            steps=self.grid.steps,
            hidden=settings.hidden,
            architecture=settings.architecture,
            activation=settings.activation,
            reads_y=not self._decoupled,
            dtype=settings.dtype,
        )

    def _build_model(self) -> ShootingModel:
        kind = DecoupledModel if self._decoupled else ShootingModel
        return kind(self.problem, self.grid, self.nets, (), self.settings.full_gradient)

    def loss(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        """Equation (3.9), with each component of Y measured by its own size."""
        relative = self._mismatch(noise, contracts) / self._y_size[:, None, None]
        return tf.reduce_mean(tf.reduce_sum(tf.square(relative), axis=(0, 1)))

    def _mismatch(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        return self.model(noise, contracts)

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        progress("equilibrium", 0, 0, "compiling")
        self.prepare(contracts)
        return self._checked(self.train(self.settings.anneal_steps, progress))

    def prepare(self, contracts: Contracts) -> None:
        self.use(contracts)
        self._annealed = 0
        if not (
            self._y_size.numpy().any()
            and 1 / SCALE_RANGE < self._size_ratio(self._validation_paths()) < SCALE_RANGE
        ):
            self.nets.initialize(generator(self.seed, Stream.WEIGHTS))
            start = self.problem.starting_adjoint(self.settings.dtype)
            simulate = partial(self.simulate, self._validation_noise())
            y_size = calibrate(self.nets, simulate, start)
            if self.distrusts_the_compiler():
                y_size = calibrate(self.nets, simulate, start)
            self._reset_adam(y_size)

    def take_over(self, other: Any) -> None:
        self.prepare(other.contracts)

    def train(self, count: int, progress: Progress, pace: float = COLD) -> Convergence:
        """Until the loss levels off, so a further round that is no longer has nothing to add."""
        if (count := max(count, self.settings.anneal_steps)) <= self._annealed:
            return replace(self._ending, history={})
        progress("equilibrium", 0, count, "training")
        batches = self.batches(generator(self.seed, Stream.TRAINING, int(self._fits.assign_add(1))))
        ending = self._train(batches, count, progress)
        # Where the equation for Y is unstable, the pilot overstates Y, and with it every scale
        # and tolerance. The trained nets know better.
        paths = self._validation_paths()
        while ending.status == "converged" and self._size_ratio(paths) < 1 / SCALE_RANGE:
            self._reset_adam(recalibrate(self.nets, paths))
            ending = self._train(batches, count, progress, ending.history)
            paths = self._validation_paths()
        self._annealed, self._ending = count, ending
        return ending

    def _train(
        self, batches: Iterator[Noise], count: int, progress: Progress, after: History | None = None
    ) -> Convergence:
        settings = self.settings.model_copy(update={"anneal_steps": count})
        return train_to_a_plateau(partial(self.descend, batches), settings, progress, after)

    def _checked(self, ending: Convergence) -> Convergence:
        """Withdraws a claim of convergence that validation paths do not bear out."""
        message = ending.status == "converged" and self.failed_check()
        return replace(ending, status="not_converged", message=message) if message else ending

    def _size_ratio(self, paths: Paths) -> float:
        """The size of Y now, over the size that the nets are scaled for."""
        size = Magnitudes.of(paths, self._decoupled).nonzero_size()
        return float(size.max() / self._y_size.numpy().max())
