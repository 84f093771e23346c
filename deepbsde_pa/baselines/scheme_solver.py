"""Makes a `Solver` of a scheme: Picard's iteration around it, and an estimate of its error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from deepbsde_pa.baselines.fixed_point import RATE_DECAY, FixedPoint, damped
from deepbsde_pa.baselines.scheme import Node, Scheme
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Result
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.networks.penalty import penalties
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.coverage import bend, uncovered
from deepbsde_pa.verification.error_bars import STANDARD_ERRORS, ErrorBars, change, largest_share
from deepbsde_pa.verification.estimate import Estimate

_POOL, _POOL_FLOATS = (16, 128), 2**25  # Times `paths`: the more, where so many numbers allow.
_MOST_ROUNDS, _MOST_DOUBLINGS = 30, 2
_BATCHES = 8
_BLOW_UP = 1e8  # The loss is relative to Y².


class SchemeSolver(Solver):
    """A decoupled problem takes one sweep. Any other takes one for each iteration on its laws."""

    scheme: ClassVar[type[Scheme]]

    def __init__(
        self, problem: FBSDE, settings: SolverSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(problem, settings, seed)
        if "activation" not in self.settings.model_fields_set:
            self.settings = self.settings.replace(activation="silu")
        self.structure = found = Structure.of(problem, self.settings.dtype)
        if problem.cooperative:
            raise InputError(f"solver: {self.name} cannot solve a planner's problem; use deep")
        if self.scheme.architecture != "pairs" and found.reads["diffusion"] & {"z", "law_y"}:
            raise InputError(
                f"solver: {self.name} takes Z from the diffusion, which may then read neither Z "
                "nor the law of Y; use dbdp or deep"
            )
        self._schemes: dict[tuple[int, ...], Scheme] = {}
        self._first, self._bars = self.grid.steps, ErrorBars()
        self._history: dict[str, list[float]] = {"step": [], "loss": []}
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
        model = self._now.model
        copy = type(model).from_config(model.get_config())
        copy.set_weights(model.get_weights())
        return copy

    def report(self, training: Convergence) -> Result:
        estimate = Estimate(self.problem, self.contracts, self.fresh_batches())
        return self._reported(training, estimate, self._bars)

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.rough_fit(contracts)

    def rough_fit(self, contracts: Contracts, progress: Progress = silent) -> None:
        self.contracts, self._bars = contracts, ErrorBars()
        self._solve(self._first, progress)

    def fit(self, contracts: Contracts, progress: Progress = silent) -> Convergence:
        """Solves on half the steps and on all, and doubles free steps while that is what lacks."""
        settings, problem = self.settings, self.problem
        self.contracts, self._bars, steps = contracts, ErrorBars(), self._first
        self._history = {"step": [], "loss": []}
        fixed = bool(settings.time_steps) or any(problem.steps_are_fixed())
        if not settings.estimate_errors:
            return self._solve(steps, progress)
        self._solve(tuple(n // 2 or 2 for n in steps), progress)
        before, last = self._estimate().figures()[0], np.inf
        for left in reversed(range(1 + min(settings.refinements, _MOST_DOUBLINGS))):
            ending, estimate = self._solve(steps, progress), self._estimate()
            figures, scales = estimate.figures()[0], estimate.scales()
            grids, training = change(before, figures), self._inconsistency(figures, scales)
            self._bars = ErrorBars({}, training, *((None, grids) if fixed else (grids, None)))
            share, figure = largest_share(scales, training, self._bars.free_steps)
            in_time = largest_share(scales, grids)[0] > share / 3
            if fixed or not (left and in_time and settings.accuracy < share < 0.8 * last):
                break
            before, last, steps = figures, share, tuple(2 * n for n in steps)
        if ending.status != "converged":
            return ending
        message = f"the estimated error of {figure}, {share:.2%}"
        if share <= settings.accuracy:
            apart = ", apart from the fixed time steps'" * fixed
            return replace(ending, message=f"estimated error {share:.2%}{apart}")
        advice = "time_steps" if in_time and not fixed else "anneal_steps, paths or hidden"
        message += f", is above accuracy = {settings.accuracy:g}; raise {advice}"
        return Convergence("not_converged", message, ending.history)

    def _estimate(self) -> Estimate:
        return Estimate(self.problem, self.contracts, self.fresh_batches(_BATCHES))

    def _inconsistency(self, figures: Any, scales: Any) -> dict[str, np.ndarray]:
        """How far Y₀ is from what fresh paths realise. Other figures get the same share."""
        gaps = []
        for batch in range(_BATCHES):
            rng = generator(self.seed, Stream.VALIDATION, batch)
            noise = self.noise.draw(rng, self.settings.evaluation_paths, "antithetic")
            defects = self._now.defects(paths := self.simulate(noise), noise)
            gaps.append(defects.mean(axis=-1))
        gap = np.abs(np.mean(gaps, 0)) + STANDARD_ERRORS * np.std(gaps, 0) / _BATCHES**0.5
        gap = np.maximum(gap, bend(self._now.f, paths, self._now.contracts, defects, rng))
        share = np.max(gap / np.maximum(scales["y0"], 1e-200))
        return {name: share * np.abs(value) for name, value in figures.items()} | {"y0": gap}

    def _solve(self, steps: tuple[int, ...], progress: Progress) -> Convergence:
        self._use(steps)
        scheme, rng = self._now, generator(self.seed, Stream.TRAINING, *steps)
        history = self._history
        progress("equilibrium", 0, 0, "compiling")
        scheme.contracts = penalties(self.contracts, self.grid, self.settings.dtype)
        scheme.model.initialize(generator(self.seed, Stream.WEIGHTS))
        noise = self.noise.draw(rng, self._pool() * self.settings.paths, "sobol")
        paths, iteration = self.simulate(noise), FixedPoint()
        scheme.scale(paths, noise)
        frozen = [paths.x, paths.y]
        mean_field = self.structure.mean_field
        for count in range(_MOST_ROUNDS):
            for period in reversed(self.grid.periods):
                nodes = self._nodes(period, paths, frozen if mean_field else [])
                for data, length in scheme.sweep(period, nodes, warm=count > 0):
                    seed, done = int(rng.integers(2**30)), int(sum(history["step"][-1:])) + length
                    loss = scheme.train(period, data, length, RATE_DECAY**count, seed)
                    if not abs(loss) < _BLOW_UP:
                        raise DivergenceError("training diverged; try a lower learning_rate")
                    history["step"].append(done)
                    history["loss"].append(abs(loss))
                    progress("equilibrium", done, 0, f"loss {loss:.2e}")
            if self.decoupled:
                break
            paths = scheme.simulate(noise, frozen if mean_field else ())
            settled = iteration.settled(frozen, [paths.x, paths.y])
            frozen = damped(frozen, [paths.x, paths.y])
            if settled:
                break
        ending = Convergence("converged", "one sweep; the error was not estimated", history)
        ending = ending if self.decoupled else iteration.ending(history)
        fresh = self.sample(generator(self.seed, Stream.VALIDATION), "antithetic")
        if message := uncovered(scheme.f, fresh, scheme.contracts):
            return Convergence("not_converged", message, history)
        return ending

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
