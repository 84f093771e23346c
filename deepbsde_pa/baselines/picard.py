"""The classical Han–E solver with the mean field frozen, inside a damped Picard iteration."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.baselines.fixed_point import RATE_DECAY, FixedPoint, damped
from deepbsde_pa.baselines.judged import Baseline
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.deep.schedule import cosine
from deepbsde_pa.deep.shooting import ShootingTrainer
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.shooting import ShootingModel

_STEPS_PER_ITERATION = 50


class PicardSolver(Baseline, ShootingTrainer):
    """Solves an ordinary FBSDE against fixed laws, moves the laws towards its paths, and repeats.

    It has the deep solver's nets, scaling and compiled step. The laws are particles on one fixed
    draw of noise, so that damping can average their paths.
    """

    name = "picard"
    batches_decoupled = False

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        nodes, agents = len(self.grid.times()), (len(problem.shares), self.settings.paths)
        self._crowd = tuple(
            tf.Variable(tf.zeros((nodes, dim, *agents), self.settings.dtype), trainable=False)
            for dim in (problem.state_dim, problem.adjoint_dim)
        )
        self._frozen = ShootingModel(
            problem, self.grid, self.nets, self._crowd, self.settings.full_gradient
        )
        self._respond = Compiled(self._frozen.simulate, self.settings.compile)

    def _mismatch(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        return self._frozen(noise, contracts)

    def _variables(self) -> list[Any]:
        return [*super()._variables(), *self._crowd]

    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        return ShootingTrainer.fit(self, contracts, progress)

    def _train(
        self, batches: Iterator[Noise], count: int, progress: Progress, after: Any = None
    ) -> Convergence:
        settings = self.settings
        noise = self.noise.draw(generator(self.seed, Stream.VALIDATION, 2), settings.paths, "sobol")
        first = self.simulate(noise)
        for particles, values in zip(self._crowd, (first.x, first.y), strict=True):
            particles.assign(values)
        iteration = FixedPoint()
        history: dict[str, list[float]] = {"step": [], "loss": []}
        for number in range(max(1, settings.max_steps // _STEPS_PER_ITERATION)):
            peak, done = (
                settings.learning_rate * RATE_DECAY**number,
                (number + 1) * _STEPS_PER_ITERATION,
            )
            rates = [peak * cosine(i, _STEPS_PER_ITERATION) for i in range(_STEPS_PER_ITERATION)]
            losses = self.descend(batches, rates)
            history["step"].append(done)
            history["loss"].append(float(np.mean(losses[-10:])))
            response = self._respond(noise, self._penalties)
            old, new = [p.numpy() for p in self._crowd], [response[name].numpy() for name in "xy"]
            for particles, values in zip(self._crowd, damped(old, new), strict=True):
                particles.assign(values)
            settled = iteration.settled(old, new)
            progress("equilibrium", done, 0, iteration.note())
            if settled:
                break
        return iteration.ending(history)
