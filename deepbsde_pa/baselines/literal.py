"""The paper's solver as one would first write it down."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.baselines.judged import Baseline
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.deep.shooting import ShootingTrainer
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.shooting import ShootingModel


class LiteralSolver(Baseline, ShootingTrainer):
    """A separate Keras net for Z at each step and population, in an unrolled graph without XLA.

    Only the training step differs from the deep solver's. Scaling, the schedule and evaluation
    are shared, through a stacked copy of the weights, so that a comparison shows that step alone.
    """

    name = "literal"
    batches_decoupled = False

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        settings = (settings or SolverSettings()).replace(
            architecture="per_step", full_gradient=True
        )
        self._stacks_are_stale = False
        super().__init__(problem, settings, seed)
        self._one_step = Compiled(self._train_step, use_xla=False)

    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        return ShootingTrainer.fit(self, contracts, progress)

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        ShootingTrainer.refit(self, contracts, search, key)

    def _build_model(self) -> ShootingModel:
        self.dense = [
            [[self._dense_net(p.z_nets.sizes) for _ in self.problem.shares] for _ in range(steps)]
            for p, steps in zip(self.nets.periods, self.grid.steps, strict=True)
        ]
        return ShootingModel(self.problem, self.grid, self.nets, full_gradient=True)

    def _dense_net(self, sizes: Sequence[int]) -> keras.Sequential:
        dtype, activation = self.settings.dtype, self.settings.activation
        hidden = [keras.layers.Dense(size, activation, dtype=dtype) for size in sizes[1:-1]]
        output = keras.layers.Dense(sizes[-1], dtype=dtype)
        return keras.Sequential([keras.Input((sizes[0],), dtype=dtype), *hidden, output])

    def _trained_variables(self) -> list[Any]:
        starts = [v for p in self.nets.periods for n in (p.y0_net, p.y0_linear) for v in n.weights]
        return starts + [
            v for period in self.dense for step in period for net in step for v in net.weights
        ]

    def _mismatch(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        model, increments = self.model, iter(tf.unstack(noise.increments))
        (x, y), mismatches = model.start(noise), []
        for period, (scaled, contract) in enumerate(zip(self.nets.periods, contracts, strict=True)):
            times = tf.unstack(tf.constant(self.grid.period_times(period), x.dtype))
            for t, centre, nets in zip(
                times, tf.unstack(scaled.centre), self.dense[period], strict=False
            ):
                inputs = tf.unstack(
                    tf.transpose((tf.concat([x, y], 0) - centre) / scaled.spread, (1, 2, 0))
                )
                outputs = tf.stack([net(own) for net, own in zip(nets, inputs, strict=True)])
                shape = (scaled.adjoint_dim, scaled.noise_dim, *x.shape[1:])
                z = scaled.z_unit * tf.reshape(tf.transpose(outputs, (2, 0, 1)), shape)
                x, y = model.euler(model.f.state(t, x, y, z, period, contract), next(increments))
            mismatch, (x, y) = model.close(model.f.state(times[-1], x, y, z, period, contract))
            mismatches.append(mismatch)
        return tf.stack(mismatches)

    def _steps(self, batches: Iterator[Noise], rates: Sequence[float]) -> np.ndarray:
        self._stacks_are_stale = True
        loss = self._one_step(next(batches), self._penalties, np.array(rates[0], np.float32))
        return np.array([float(loss)])

    def simulate(self, noise: Noise) -> Paths:
        if self._stacks_are_stale:
            for nets, stacked in zip(self.dense, self.nets.periods, strict=True):
                for index, stack in enumerate(stacked.z_nets.stacks):
                    values = [[net.weights[index].numpy().T for net in step] for step in nets]
                    stack.assign(np.reshape(values, stack.shape))
            self._stacks_are_stale = False
        return super().simulate(noise)

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        super().restore(snapshot)
        self._stacks_are_stale = True

    def _reset_adam(self, y_size: np.ndarray) -> None:
        """The stacked nets have just been initialised or rescaled: take them over."""
        super()._reset_adam(y_size)
        for nets, stacked in zip(self.dense, self.nets.periods, strict=True):
            stacks = [stack.numpy() for stack in stacked.z_nets.stacks]
            for m, k in np.ndindex(stacks[0].shape[:2]):
                nets[m][k].set_weights(
                    [s[m, k, :, 0] if i % 2 else s[m, k].T for i, s in enumerate(stacks)]
                )
