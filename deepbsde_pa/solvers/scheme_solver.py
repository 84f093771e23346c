"""Makes a `Solver` of a scheme, with Picard's iteration around it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.solvers.baseline import Baseline
from deepbsde_pa.solvers.fixed_point import RATE_DECAY, Laws, damped, picard
from deepbsde_pa.solvers.scheme import Node, Scheme

_POOL, _POOL_FLOATS = (16, 128), 2**25  # Times `paths`: the more, where so many numbers allow.
_MOST_ROUNDS = 30
_BLOW_UP = 1e8  # The loss is relative to Y².


class SchemeSolver(Baseline):
    """A decoupled problem takes one sweep. Any other takes one for each iteration on its laws."""

    scheme: ClassVar[type[Scheme]]

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        if "activation" not in self.settings.model_fields_set:
            self.settings = self.settings.replace(activation="silu")
        found = self.structure
        if problem.cooperative:
            raise InputError(f"solver: {self.name} cannot solve a planner's problem; use deep")
        if self.scheme.architecture != "pairs" and found.reads["diffusion"] & {"z", "law_y"}:
            raise InputError(
                f"solver: {self.name} takes Z from the diffusion, which may then read neither Z "
                "nor the law of Y; use dbdp or deep"
            )
        self._schemes: dict[tuple[int, ...], Scheme] = {}
        self._first = self.grid.steps
        self.decoupled = not (found.forward & {"y", "z"} or found.mean_field)
        self._use(self._first)

    def _use(self, steps: tuple[int, ...]) -> None:
        if steps not in self._schemes:
            grid = replace(self.grid, steps=steps)
            self._schemes[steps] = self.scheme(self.problem, self.settings, grid)
        self._now = self._schemes[steps]
        self.grid, self.noise = self._now.grid, self._now.noise

    def simulate(self, noise: Noise) -> Paths:
        return self._now.simulate(noise)

    def export_model(self) -> Any:
        return self._now.model.copy()

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        self._use(self._first)
        return super().fit(contracts, progress)

    def double_the_steps(self) -> bool:
        self._use(tuple(2 * n for n in self.grid.steps))
        return True

    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        self.contracts = contracts
        scheme, rng = self._now, generator(self.seed, Stream.TRAINING, *self.grid.steps)
        history: dict[str, list[float]] = {"step": [], "loss": []}
        progress("equilibrium", 0, 0, "compiling")
        scheme.contracts = scheme.f.by_period(contracts)
        scheme.model.initialize(generator(self.seed, Stream.WEIGHTS))
        noise = self.noise.draw(rng, self._pool() * self.settings.paths, "sobol")
        paths, mean_field = self.simulate(noise), self.structure.mean_field
        scheme.scale(paths, self.defects(paths, noise))
        frozen = [paths.x, paths.y]

        def train_backwards(number: int) -> None:
            for period in reversed(self.grid.periods):
                nodes = self._nodes(period, paths, frozen if mean_field else [])
                for data, length in scheme.sweep(period, nodes, warm=number > 0):
                    seed, done = int(rng.integers(2**30)), int(sum(history["step"][-1:])) + length
                    loss = scheme.train(period, data, length, RATE_DECAY**number, seed)
                    if not abs(loss) < _BLOW_UP:
                        raise DivergenceError("training diverged; try a lower learning_rate")
                    history["step"].append(done)
                    history["loss"].append(abs(loss))
                    progress("equilibrium", done, 0, f"loss {loss:.2e}")

        def respond(number: int) -> tuple[Laws, Laws]:
            nonlocal paths, frozen
            train_backwards(number)
            paths, old = scheme.simulate(noise, frozen if mean_field else ()), frozen
            frozen = damped(old, [paths.x, paths.y])
            return old, [paths.x, paths.y]

        if not self.decoupled:
            return picard(respond, _MOST_ROUNDS, history)
        train_backwards(0)
        return Convergence("converged", "one sweep; the error was not estimated", history)

    def _pool(self) -> int:
        """Nets overfit a small pool. Frozen laws are averaged over it in every step, though."""
        problem = self.problem
        each = (problem.state_dim + problem.adjoint_dim * problem.noise_dim) * len(problem.shares)
        room = _POOL_FLOATS // (each * sum(self.grid.steps) * self.settings.paths)
        return (
            _POOL[0]
            if self.structure.mean_field
            else int(np.clip(2 ** int(room).bit_length() // 2, *_POOL))
        )

    def _nodes(self, period: int, paths: Paths, crowd: Sequence[np.ndarray]) -> Node:
        own, dtype = self.grid.node_slice(period), self.settings.dtype
        pairs = [tf.constant(np.stack([c[own][:-1], c[own][1:]], axis=1)) for c in crowd]
        return Node(tf.constant(paths.t[own][:-1], dtype), tf.constant(paths.x[own][:-1]), pairs)
