"""Trains the scheme of Han and E, and of the paper, until its loss levels off."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence
from deepbsde_pa.networks.rollout import Simulation
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.training import WARM_UP, Descent, annealing, gradient_of
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.solvers.deep.fitted import Programs
from deepbsde_pa.solvers.deep.han_e import HanE
from deepbsde_pa.solvers.deep.pilot import recalibrate, start_from_a_pilot
from deepbsde_pa.solvers.deep.trainer import COLD, EVERY, SCALE_RANGE, Epoch, Trainer, logged

_PLATEAU, _WINDOWS = 0.1, 9  # The loss has levelled off if a ninth of `anneal_steps` gains less.
_LEAST_EPOCHS = 3  # Of that window, or noise would decide.
_RELAPSE = 5.0
_MANY_VARIABLES = 100  # XLA compiles the optimiser's update of each, in a tenth of a second.


class ShootingTrainer(Trainer):
    """Trains Y₀ and Z nets until Y, run forward, meets its terminal condition."""

    advice = 'try scheme = "feedback"'
    adam: ClassVar[Mapping[str, float]] = {"beta_2": 0.99, "epsilon": 1e-12}

    def _programs(self) -> Programs:
        self.model = model = self._build_model()
        variables, use_xla = model.trainable_variables, self.settings.compile
        model.compiles_loops = use_xla and len(variables) > _MANY_VARIABLES
        whole, gradient = use_xla and not model.compiles_loops, gradient_of(self.loss, variables)
        descent = Descent(gradient, variables, self._optimizer(), whole)
        return Programs(Simulation(model, use_xla), descent)

    def _build_model(self) -> Any:
        net, steps = self.parts.network, self.grid.steps
        return (self.parts.model or HanE)(
            self.problem, steps, net, net, settings=self.settings, seed=self.seed, pilot=False
        )

    def loss(self, noise: Noise, contracts: Any) -> Tensor:
        return self.model.compute_loss(y_pred=self.model(noise, contracts, training=True))

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        """A first round alone, for a solver that does not refine."""
        progress("equilibrium", 0, 0, "compiling")
        self.prepare(contracts)
        history = logged(self.train(self.settings.anneal_steps, COLD), progress)
        failures = {Cause.UNSETTLED: self.failure}
        failures[Cause.FAILED_CHECK] = None if self.failure else self.failed_check()
        return Convergence.of(failures, f"{history['step'][-1]:.0f} steps", history)

    def like(self, problem: Any, settings: Any) -> Any:
        return Solver.like(self, problem, settings)

    def suits(self) -> bool:
        return 1 / SCALE_RANGE < self._size_ratio() < SCALE_RANGE

    def start(self) -> None:
        start_from_a_pilot(self)
        self._is_new = True

    def train(self, count: int, pace: float) -> Iterator[Epoch]:
        """New nets train until the loss levels off, however long that takes."""
        if not (pace == COLD or self._is_new):
            yield from super().train(count, pace)
            return
        batches, left, self._is_new = self.next_batches(), self.settings.max_steps, False
        while left > 0:
            self.programs.descent.reset()
            for epoch in self._to_a_plateau(batches, max(count, self.settings.anneal_steps), left):
                left -= len(epoch.losses)
                yield epoch
            # Where the equation for Y is unstable, the pilot overstates Y, and with it every scale
            # and tolerance. The trained nets know better.
            if self.failure or self._size_ratio() > 1 / SCALE_RANGE:
                return
            self._set_y_size(recalibrate(self.nets, self.validation_paths()))

    def _to_a_plateau(self, batches: Iterator[Noise], count: int, limit: int) -> Iterator[Epoch]:
        """At the peak rate until the loss levels off, and then at a falling one for `count` steps.

        A kinked contract keeps the loss above zero on any time grid, so the tolerance alone would
        never be met. The rate falls early if the `limit` would otherwise cut that short.
        """
        window = EVERY * max(round(self.settings.anneal_steps / _WINDOWS / EVERY), _LEAST_EPOCHS)
        peak = np.minimum(np.arange(1, 1 + limit - min(count, limit // 2)) / WARM_UP, 1)
        losses, levelled, self.failure = np.zeros(0), False, None
        for epoch in self.descend(batches, peak):
            losses = np.r_[losses, epoch.losses]
            yield epoch._replace(left=min(limit - len(losses), window + count))
            if epoch.losses.mean() < self.settings.tolerance:
                return
            if len(losses) % window == 0 and len(losses) >= 2 * window:
                before, after = losses[-2 * window :].reshape(2, window).mean(axis=1)
                if levelled := after > (1 - _PLATEAU) * before:
                    break
        falling = annealing(min(limit - len(losses), max(count, len(losses))))
        for epoch in self.descend(batches, falling):
            losses = np.r_[losses, epoch.losses]
            yield epoch
            if epoch.losses.mean() < self.settings.tolerance:
                return
        means = np.convolve(losses, np.ones(window) / window, "valid")
        if not levelled:
            self.failure = (
                f"the loss had not levelled off within max_steps = {self.settings.max_steps}"
            )
        elif means[-1] > _RELAPSE * means.min():
            self.failure = f"the loss rose to {means[-1] / means.min():.2g} times its lowest"

    def forget(self) -> None:
        super().forget()
        self._is_new = False

    def _size_ratio(self) -> float:
        """The size of Y now, over the size that the nets are scaled for."""
        size = Magnitudes.of(self.validation_paths(), not self.nets.reads_y).nonzero_size()
        return float(size.max() / self.model.y_size.numpy().max())
