"""The classical Han–E solver with the mean field frozen, inside a damped Picard iteration."""

from __future__ import annotations

from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.networks.rollout import Simulation
from deepbsde_pa.networks.shooting import ShootingModel
from deepbsde_pa.networks.training import annealing
from deepbsde_pa.solvers.baseline import Baseline
from deepbsde_pa.solvers.deep.shooting import ShootingTrainer
from deepbsde_pa.solvers.fixed_point import RATE_DECAY, Laws, damped, picard

_STEPS_PER_ITERATION = 50


class PicardSolver(Baseline, ShootingTrainer):
    """Solves an ordinary FBSDE against fixed laws, moves the laws towards its paths, and repeats.

    It has the deep solver's nets, scaling and compiled step. The laws are particles on one fixed
    draw of noise, so that damping can average their paths.
    """

    name = "picard"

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
        self._respond = Simulation(self._frozen, self.settings.compile)

    def loss(self, noise: Noise, contracts: Any) -> Tensor:
        return self.model.compute_loss(y_pred=self._frozen(noise, contracts, training=True))

    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        progress("equilibrium", 0, 0, "compiling")
        self.prepare(contracts)
        self.programs.descent.reset()
        settings, batches = self.settings, self.next_batches()
        noise = self.noise.draw(generator(self.seed, Stream.VALIDATION, 2), settings.paths, "sobol")
        first = self.simulate(noise)
        self._freeze([first.x, first.y])
        history: dict[str, list[float]] = {"step": [], "loss": []}

        def respond(number: int) -> tuple[Laws, Laws]:
            *_, last = self.descend(batches, RATE_DECAY**number * annealing(_STEPS_PER_ITERATION))
            history["step"].append(done := (number + 1) * _STEPS_PER_ITERATION)
            history["loss"].append(loss := float(last.losses.mean()))
            answer = self._respond.paths(noise, self.terms)[0]
            old, new = [particles.numpy() for particles in self._crowd], [answer.x, answer.y]
            self._freeze(damped(old, new))
            progress("equilibrium", done, 0, f"loss {loss:.2e}")
            return old, new

        ending = picard(respond, max(1, settings.max_steps // _STEPS_PER_ITERATION), history)
        failure = ending.status == "converged" and self.failed_check()
        return ending.failing(Cause.FAILED_CHECK, failure) if failure else ending

    def _freeze(self, laws: list[np.ndarray]) -> None:
        for particles, values in zip(self._crowd, laws, strict=True):
            particles.assign(values)
