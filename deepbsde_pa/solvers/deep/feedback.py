"""Trains the feedback scheme. `networks/feedback.py` has its model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, boundary_of, dims_of, learned_dim, preferences_of
from deepbsde_pa.core.settings import KerasParts, OptimizerSettings, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.affine import without_rounding
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.feedback_nets import Arrays, FeedbackNets
from deepbsde_pa.networks.own_nets import seeded
from deepbsde_pa.networks.regression import regression_gradient
from deepbsde_pa.networks.reuse import borrowed
from deepbsde_pa.networks.rollout import Simulation
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.stiffness import period_stiffness, stiff_grid, stiff_part
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.networks.training import WARM_UP, Descent, annealing
from deepbsde_pa.solvers.deep.fitted import Programs
from deepbsde_pa.solvers.deep.scales import (
    exploration,
    follow,
    follow_y,
    has_a_level,
    regridded,
    start_from,
    step_scales,
)
from deepbsde_pa.solvers.deep.trainer import COLD, SCALE_RANGE, Epoch, Trainer

_SCALING = 0.4  # The share of a cold round during which the nets' scales follow the paths.
_EASING = 0.6  # The share of it during which a wider noise comes back.
_TRANSIENT = 0.25  # The share of a warm round that its average of the weights leaves out.


class Learned(NamedTuple):
    grid: TimeGrid
    nets: Arrays
    own: list[np.ndarray]
    """The weights of a user's nets."""
    by_step: list[np.ndarray]
    y_size: np.ndarray
    scatter: np.ndarray


class FeedbackTrainer(Trainer):
    """Regresses Y and Z on what their own paths realise, on any grid of at most `rows` steps."""

    handles_common_noise = True
    # Little momentum: paths react to Y at once, and with more the two chase each other.
    adam: ClassVar[Mapping[str, float]] = {"beta_1": 0.6, "beta_2": 0.99, "epsilon": 1e-12}
    # Z is that of a step's start, so a coarse grid leaves a mismatch that moves with ΔW.
    stall_z_weight = 0.2
    model: FeedbackModel

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings,
        seed: int,
        grid: TimeGrid,
        parts: KerasParts,
        structure: Structure,
        rows: int,
    ) -> None:
        self.structure, self._rows, self.by_value = structure, rows, structure.by_value
        self._kinked = bool(problem.contracts or problem.deadlines or self.by_value)
        super().__init__(
            problem, settings, seed, grid.graded() if structure.uneven_steps else grid, parts
        )
        self.affine = self.programs.affine
        self.nets.initialize(generator(seed, Stream.WEIGHTS))

    def _programs(self) -> Programs:
        """Those of an earlier solve, if only the problem's `constants` differ."""
        if any(self.parts):
            return self._new_programs()
        problem, settings = self.problem, self.settings
        sizes = "paths", "evaluation_paths", "hidden", "architecture", "activation", "dtype"
        key = (
            [getattr(settings, name) for name in (*sizes, "learning_rate", "compile")],
            (self._rows, self.noise.scenarios, self.grid.nodes != () or self.grid),
            (dims_of(problem), problem.common_noise_dim, problem.shares, self._kinked),
            (self.structure, boundary_of(problem)),
        )
        return borrowed(key, self._new_programs, self)

    def _new_programs(self) -> Programs:
        problem, settings, found = self.problem, self.settings, self.structure
        nets = FeedbackNets(
            self.noise.scenarios,
            self._rows,
            seeded(self.parts.network, self.seed),
            found.reads_shape,
            boundary_of(problem).has_exits,
            [(face.component, face.level) for face in boundary_of(problem).faces],
            dims=(problem.state_dim, learned_dim(problem, self.by_value), dims_of(problem)[2]),
            populations=len(problem.shares),
            steps=self.grid.steps,
            **settings.model_dump(include={"hidden", "architecture", "activation", "dtype"}),
        )
        reads_z = "z" in found.reads["driver"] - found.forward
        alone = not (found.mean_field or problem.common_noise_dim)  # Tilting would distort a law.
        tilts = reads_z and alone and problem.adjoint_dim == 1 and not self.by_value
        model = FeedbackModel(problem, self.grid, nets, (), found, tilts)
        gradient = partial(regression_gradient, model)
        variables, optimizer = nets.trainable_variables, self._optimizer()
        descent = Descent(gradient, variables, optimizer, settings.compile, averages=True)
        return Programs(Simulation(model, settings.compile), descent)

    def take_up(self, grid: TimeGrid, stiffness: Sequence[float]) -> None:
        self._hold_grid(stiff_grid(grid, stiffness) if self.structure.uneven_steps else grid)
        self.model.take_up(self.problem, self.grid)
        self.nets.take_up_steps(grid.steps)
        self.nets.write(step_scales(self.grid, self.nets.dims[2], self._kinked, stiffness))

    def suits(self) -> bool:
        paths, before = self.validation_paths(), self.model.y_size.numpy().max()
        # Where Y = 0 may be the solution, warm nets would only ever come near it.
        driven = "x" in self.structure.reads["driver"] or np.any(paths.y[-1] != paths.mismatch[-1])
        ratio = Magnitudes.of(paths).nonzero_size().max() / before
        return bool(driven and 1 / SCALE_RANGE < ratio < SCALE_RANGE)

    def start(self, key: int = 0, y: np.ndarray | None = None, widening: float = 1.0) -> None:
        """New nets, which give the affine policy and Z = 0.

        A constant `y` for each period, [periods, adjoint_dim, K, 1], takes the place of its level.
        """
        affine, grid = self.affine(self.terms, self.seed, widening), self.grid
        if y is not None:
            own = affine.y[:, : y.shape[1]]
            own += np.repeat(y, np.add(grid.steps, 1), axis=0) - own.mean(axis=-1, keepdims=True)
        stiff = stiff_part(grid, affine.rates)
        self.model.stiffness.assign(self.model.in_rows(stiff))
        # Near a kink the rate differs so much between paths that its mean would damp wrongly.
        self.model.damping.assign(self.model.in_rows(stiff if self._kinked else affine.rates))
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS, key))
        start_from(self.nets, grid, affine, *np.full((2, affine.y.shape[1]), 1e-27))
        paths, residual = self.with_residual(self.validation_noise().times(widening))
        realised = Magnitudes.of(replace(paths, mismatch=residual))
        size = realised.nonzero_size(without_rounding(affine.first_y))
        # Fast feedback damps a target to nothing on its way back to a period's start.
        size = np.maximum(size, Magnitudes.of(paths).size / SCALE_RANGE)
        if not np.isfinite(size).all():
            raise DivergenceError("the coefficients give NaN or infinity before any training")
        if self.model.boundary or not affine.slopes.any():  # Only these show where X goes.
            affine = affine._replace(x=paths.x)
        self.model.scatter.assign((self.by_value * affine.reach).astype(self.settings.dtype))
        off = np.sqrt(np.square(residual, dtype=float).mean(axis=(2, 3)).max(axis=0))
        is_known = affine.y.any(axis=(0, 2, 3))  # Or nothing has driven that component yet.
        start_from(self.nets, grid, affine, size, np.where(is_known, off, size))
        noise = exploration(affine.x, grid.ends[-1], stiff)
        self.model.exploration.assign(self.model.in_rows(noise))
        self._set_y_size(size)
        if self.distrusts_the_compiler():
            self.start(key, y, widening)

    def learned(self) -> Learned:
        own = self.nets.own.get_weights() if self.nets.own else []
        by_step = [variable.numpy()[: sum(self.grid.steps)] for variable in self._by_step]
        return Learned(
            self.grid,
            self.nets.read(),
            own,
            by_step,
            self.model.y_size.numpy(),
            self.model.scatter.numpy(),
        )

    def take_over(self, learned: Learned) -> None:
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS, *self.settings.hidden))
        self.nets.write(regridded(learned.nets, learned.grid, self.nets, self.grid))
        if self.nets.own:
            self.nets.own.set_weights(learned.own)
        old, new = (grid.times()[grid.step_nodes()] for grid in (learned.grid, self.grid))
        before = np.searchsorted(old, new, side="right") - 1  # The old step of each new one.
        for variable, values in zip(self._by_step, learned.by_step, strict=True):
            variable.assign(self.model.in_rows(values[before]))
        self.model.scatter.assign(learned.scatter)
        self._set_y_size(learned.y_size)

    def can_adopt(self, nets: Any, grid: TimeGrid) -> bool:
        """Whether another solve's nets, on their `grid`, are of this kind, apart from sizes."""

        def kind(one: FeedbackNets) -> Any:
            inputs = one.dims, one.populations, one.sees_shape, one.sees_mass, one.crowd is None
            return inputs, one.faces, one.architecture, one.activation, len(one.hidden), one.own

        alike = isinstance(nets, FeedbackNets) and kind(nets) == kind(self.nets)
        return alike and grid.ends == self.grid.ends

    def adopt(self, nets: FeedbackNets, grid: TimeGrid) -> None:
        self.start()
        self.nets.write(regridded(nets.read(), grid, self.nets, self.grid))
        self.rounds = 1

    def train(self, count: int, pace: float, widening: float = 1.0) -> Iterator[Epoch]:
        """At the pace `COLD`, a round also fits the scales.

        It may then begin with a noise that is `widening` times too large.
        """
        easing = np.maximum(1 - np.arange(count + 1) / max(count, 1) / _EASING, 0)
        factors = (widening**easing).tolist()
        scaling = (pace == COLD) * (_SCALING if widening == 1 else _EASING + 0.1)
        batches = map(Noise.times, self.next_batches(), factors)
        targets, noise = self.model.y_size.numpy(), self.validation_noise()
        descent, settled = self.programs.descent, _EASING + 0.1 if pace == COLD else _TRANSIENT
        descent.reset()  # It would remember the large gradients of worse nets.
        descent.start_an_average()
        for epoch in self.descend(batches, pace * annealing(count, WARM_UP)):
            yield epoch
            done = count - epoch.left
            if (
                epoch.losses.mean() < self.settings.tolerance
                and factors[done - len(epoch.losses)] == 1
            ):
                break
            if done < scaling * count:
                paths, residual = self.with_residual(noise.times(factors[done]))
                follow(self.nets, paths, residual, targets, self.model.scatter.numpy())
                descent.reset()
            if done < settled * count:
                descent.start_an_average()
        else:
            descent.take_the_average()
        size = Magnitudes.of(self.validation_paths()).nonzero_size()
        self.model.y_size.assign(size.astype(self.settings.dtype))

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        """A Y that is mostly a level gets the unit in which these contracts change it."""
        if has_a_level(self.nets):
            self.use(contracts)
            paths, residual = self.with_residual(self.validation_noise())
            if np.isfinite(residual).all():
                follow_y(self.nets, paths, residual, self.model.y_size.numpy())
        super().refit(contracts, search, key)

    @property
    def _by_step(self) -> list[tf.Variable]:
        return [self.model.stiffness, self.model.damping, self.model.exploration]

    def stiffness(self) -> tuple[float, ...]:
        """A discount makes Y forget its target too."""
        rates = stiff_part(self.grid, self.affine(self.terms, self.seed).rates)
        return period_stiffness(self.grid, rates.clip(preferences_of(self.problem).discount_rate))

    def uncovered(self) -> str | None:
        covered = self.model.tilts or "z" in self.structure.forward or not self.structure.reads_z
        return None if covered else super().uncovered()

    def among(self, crowd: Paths, noise: Noise) -> Paths:
        """The paths of agents who follow these nets while the laws are those of a `crowd`."""
        particles = [*map(tf.constant, crowd.as_a_crowd())]
        model = FeedbackModel(self.problem, self.grid, self.nets, particles, self.structure)
        model.stiffness.assign(self.model.stiffness)
        return Simulation(model, use_xla=False).paths(noise, self.terms)[0]

    def export_model(self) -> FeedbackNets:
        """With no more rows than steps."""
        copy = FeedbackNets.from_config(self.nets.get_config() | {"rows": 0})
        arrays = self.nets.read()
        copy.write(arrays | {"basis": arrays["basis"][:, : copy.curves.shape[0]]})
        if copy.own:
            copy.own.set_weights(self.nets.own.get_weights())
        return copy

    def _variables(self) -> list[Any]:
        return [*super()._variables(), *self._by_step, self.model.scatter]
