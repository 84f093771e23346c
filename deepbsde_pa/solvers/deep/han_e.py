"""The paper's solver as a Keras model, to compile and fit like any other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.problem import FBSDE, Tensor, dims_of, needs_feedback
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.slips import refuse_near_misses
from deepbsde_pa.networks.own_nets import Network, seeded
from deepbsde_pa.networks.rollout import Simulation
from deepbsde_pa.networks.shooting import ShootingModel
from deepbsde_pa.networks.shooting_nets import DeepBSDE
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.deep.fitted import Fitted, Programs
from deepbsde_pa.solvers.deep.pilot import start_from_a_pilot


class HanE(ShootingModel):
    """The deep BSDE method of Han and E, with mean-field layers: the paper's section 3.

    `call` runs X and Y forward, and the loss is the mean square of Y's final mismatch.

    Args:
        game: A market, a `Game` or any `FBSDE`, without a common noise.
        steps: The time steps in each period; by default the problem's own.
        y0_net: Makes a Keras net with so many outputs. Each population gets one for Y₀, which
            sees X₀ standardised, as [batch, components].
        z_net: The same for Z. Each population gets one at each step, which sees X and Y.
        settings: The `SolverSettings` that `result` uses, and those of the default nets.
        seed: Fixes the nets' first weights, and the paths of `result`.
        pilot: Whether to find the nets' scales now, by a run with Z = 0.
    """

    def __init_subclass__(cls) -> None:
        refuse_near_misses(cls, HanE)

    def __init__(
        self,
        game: Any,
        steps: int | Sequence[int] | None = None,
        y0_net: Network | None = None,
        z_net: Network | None = None,
        *,
        settings: SolverSettings | None = None,
        seed: int = 0,
        pilot: bool = True,
    ) -> None:
        if not isinstance(game, FBSDE) and callable(getattr(game, "game", None)):
            game, settings = game.game(), settings or game.solver
        settings = SolverSettings.of(settings).replace(scheme="shooting", estimate_errors=False)
        settings = settings.replace(time_steps=steps) if steps and not np.ndim(steps) else settings
        refuse_unless_shooting_applies(game, settings)
        grid = game.time_grid(settings.time_steps)
        grid = replace(grid, steps=tuple(steps)) if isinstance(steps, Sequence) else grid
        nets = DeepBSDE(
            dims_of(game),
            len(game.shares),
            grid.steps,
            settings.hidden,
            settings.architecture,
            settings.activation,
            reads_y=not game.decoupled or bool(game.deadlines),
            y0_net=seeded(y0_net, 2 * seed),
            z_net=seeded(z_net, 2 * seed + 1),
            dtype=settings.dtype,
        )
        super().__init__(game, grid, nets, full_gradient=settings.full_gradient)
        self.settings, self.seed, self.compiles_loops = settings, seed, settings.compile
        if pilot:
            require_weights(game.contracts)
            Structure.of(game, settings.dtype)  # It refuses faulty methods by their names.
            start_from_a_pilot(self._solver)

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Tensor = None, *_: Any, **__: Any
    ) -> Tensor:
        """Equation (3.9) of the mismatch `y_pred`, with each component of Y in its own size."""
        relative = y_pred / self.y_size[:, None, None]
        return tf.reduce_mean(tf.reduce_sum(relative**2, axis=(0, 1))) + sum(self.losses)

    def compile(self, *args: Any, **options: Any) -> None:
        super().compile(*args, **options)
        if self.optimizer and not self.optimizer.built:  # Or the step would be traced twice.
            self.optimizer.build(self.trainable_variables)

    def fit(self, *args: Any, shuffle: bool = False, **options: Any) -> Any:
        """Keras's, on `batches`. They have no end, so it needs `steps_per_epoch`."""
        return super().fit(*args, shuffle=shuffle, **options)

    def train_step(self, noise: Noise) -> Any:
        return super().train_step((noise,))  # A batch is all inputs, and has no labels.

    def test_step(self, noise: Noise) -> Any:
        return super().test_step((noise,))

    def batches(self, paths: int = 256, seed: int = 0) -> tf.data.Dataset:
        """Batches of noise without end, for `fit`, each of so many `paths` of each population."""
        paths = self.settings.replace(paths=paths).paths

        def draws() -> Any:
            return self._solver.batches(generator(seed, Stream.TRAINING), paths)

        shapes = Noise(*(tf.TensorSpec(part.shape, part.dtype) for part in next(draws())))
        return tf.data.Dataset.from_generator(draws, output_signature=shapes)

    def result(self, progress: Progress = silent) -> Result:
        """The equilibrium that the nets give now, on fresh paths, with the usual checks.

        Nothing is refined, so `errors` has only the part for sampling.
        """
        if log := getattr(self, "history", None):
            steps = [float((1 + epoch) * (log.params["steps"] or 1)) for epoch in log.epoch]
            self._solver.history = {"step": steps, "loss": [*log.history.get("loss", steps)]}
        return self._solver.solve(progress=progress)

    @cached_property
    def _solver(self) -> Fitted:
        solver = Fitted(self.f.problem, self.settings, self.seed, self.grid)
        solver.hold(Programs(Simulation(self, self.settings.compile)))
        solver.use(solver.contracts)
        return solver


def refuse_unless_shooting_applies(game: Any, settings: SolverSettings) -> None:
    if not isinstance(game, FBSDE):
        raise InputError(f"game: expected a market, a Game or an FBSDE, got {type(game).__name__}")
    if feature := needs_feedback(game):
        raise InputError(f'solver.scheme: shooting cannot handle {feature}; use "feedback"')
    scalar = (game.adjoint_dim, game.noise_dim) == (1, game.state_dim)
    if settings.architecture == "symmetric" and not (
        game.decoupled and scalar and not game.deadlines
    ):
        raise InputError(
            'solver.architecture: "symmetric" needs a decoupled problem with a scalar Y, '
            "and one noise for each component of X"
        )
