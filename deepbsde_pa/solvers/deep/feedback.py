"""Trains the feedback scheme. `networks/feedback.py` has its model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, dims_of, learned_dim
from deepbsde_pa.core.settings import KerasParts, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.feedback import FeedbackModel
from deepbsde_pa.networks.feedback_nets import Arrays, FeedbackNets
from deepbsde_pa.networks.own_nets import seeded
from deepbsde_pa.networks.regression import regression_gradient
from deepbsde_pa.networks.reuse import borrowed
from deepbsde_pa.networks.rollout import Simulation
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.stiffness import RateMeter, period_stiffness, stiff_grid, stiff_part
from deepbsde_pa.networks.structure import Structure
from deepbsde_pa.networks.training import WARM_UP, Descent, annealing
from deepbsde_pa.solvers.deep.cold_start import cold_start
from deepbsde_pa.solvers.deep.fitted import Programs
from deepbsde_pa.solvers.deep.scales import exploration, follow, regridded, step_scales
from deepbsde_pa.solvers.deep.trainer import BRISK, COLD, SCALE_RANGE, Epoch, Trainer

_SCALING = 0.4  # The share of a cold round during which the nets' scales follow the paths.
_EASING = 0.6  # The share of it during which a wider noise or a shorter horizon come back.
_TRANSIENT = 0.25  # The share of a warm round that its average of the weights leaves out.
_LONGEST_STEP = 2.0  # Times 1/rate. The horizon grows no further on a grid that is too coarse.
_Z_WEIGHT = 10.0  # Where coefficients read Z. One step's ΔW says little, and Y would crowd it out.


class Learned(NamedTuple):
    grid: TimeGrid
    nets: Arrays
    own: list[np.ndarray]
    """The weights of a user's nets."""
    by_step: list[np.ndarray]
    sizes: tuple[np.ndarray, np.ndarray]
    """Of Y, and of what idle paths realise."""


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
        self.structure, self._rows = structure, rows
        self._kinked = bool(problem.contracts or problem.deadlines)
        super().__init__(
            problem, settings, seed, grid.graded() if structure.uneven_steps else grid, parts
        )
        self.idle_size = np.ones(learned_dim(problem))
        """The size of what the paths realise before any training, as of the latest `start`."""
        self._first_share = 1.0
        self._rates = RateMeter(self.model, structure)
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
            self.structure,
        )
        return borrowed(key, self._new_programs, self)

    def _new_programs(self) -> Programs:
        problem, settings, found = self.problem, self.settings, self.structure
        nets = FeedbackNets(
            self.noise.scenarios,
            self._rows,
            seeded(self.parts.network, self.seed),
            dims=(problem.state_dim, learned_dim(problem), dims_of(problem)[2]),
            populations=len(problem.shares),
            steps=self.grid.steps,
            **settings.model_dump(include={"hidden", "architecture", "activation", "dtype"}),
        )
        reads_z = "z" in found.reads["driver"] - found.forward
        alone = not (found.mean_field or problem.common_noise_dim)  # Tilting would distort a law.
        tilts = reads_z and alone and problem.adjoint_dim == 1
        model = FeedbackModel(problem, self.grid, nets, (), found, tilts)
        gradient = partial(regression_gradient, model, _Z_WEIGHT if found.reads_z else 1.0)
        variables, optimizer = nets.trainable_variables, self._optimizer()
        descent = Descent(gradient, variables, optimizer, settings.compile, averages=True)
        return Programs(Simulation(model, settings.compile), descent)

    def take_up(self, grid: TimeGrid, stiffness: Sequence[float]) -> None:
        self._hold_grid(stiff_grid(grid, stiffness) if self.structure.uneven_steps else grid)
        self.model.take_up(self.problem, self.grid)
        self.model.horizon_share.assign(1.0)
        self.nets.take_up_steps(grid.steps)
        self.nets.write(step_scales(self.grid, self.nets.dims[2], self._kinked, stiffness))

    def suits(self) -> bool:
        paths, before = self.validation_paths(), self.model.y_size.numpy().max()
        # Where Y = 0 may be the solution, warm nets would only ever come near it.
        driven = "x" in self.structure.reads["driver"] or np.any(paths.y[-1] != paths.mismatch[-1])
        ratio = Magnitudes.of(paths).nonzero_size().max() / before
        return bool(driven and 1 / SCALE_RANGE < ratio < SCALE_RANGE)

    def start(self, key: int = 0, y: np.ndarray | None = None, widening: float = 1.0) -> None:
        """New nets, with Z = 0 and a constant Y. `y` is as for `cold_start`."""
        noise = _widened(self.validation_noise(), widening)
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS, key))
        for variable in self._by_step:
            variable.assign(tf.zeros_like(variable))
        longest = self.caution**3  # After a divergence, it comes by an easier problem in any case.
        self.idle_size = cold_start(self.model, lambda: self.with_residual(noise), y, longest)
        self._first_share = float(self.model.horizon_share)
        self._set_y_size(self.idle_size)
        if self.distrusts_the_compiler():
            self.start(key, y, widening)

    def learned(self) -> Learned:
        own = self.nets.own.get_weights() if self.nets.own else []
        by_step = [variable.numpy()[: sum(self.grid.steps)] for variable in self._by_step]
        sizes = self.model.y_size.numpy(), self.idle_size
        return Learned(self.grid, self.nets.read(), own, by_step, sizes)

    def take_over(self, learned: Learned) -> None:
        self.nets.initialize(generator(self.seed, Stream.WEIGHTS, *self.settings.hidden))
        self.nets.write(regridded(learned.nets, learned.grid, self.nets, self.grid))
        if self.nets.own:
            self.nets.own.set_weights(learned.own)
        old, new = (grid.times()[grid.step_nodes()] for grid in (learned.grid, self.grid))
        before = np.searchsorted(old, new, side="right") - 1  # The old step of each new one.
        for variable, values in zip(self._by_step, learned.by_step, strict=True):
            variable.assign(self.model.in_rows(values[before]))
        self._set_y_size(learned.sizes[0])
        self.idle_size = learned.sizes[1]

    def train(self, count: int, pace: float, widening: float = 1.0) -> Iterator[Epoch]:
        """At the pace `COLD`, a round also fits the scales.

        It may then begin with a noise that is `widening` times too large, and on the shorter
        horizon that `start` has chosen.
        """
        easing = np.maximum(1 - np.arange(count + 1) / max(count, 1) / _EASING, 0)
        factors, shares = (widening**easing).tolist(), (self._first_share**easing).tolist()
        scaling = (pace == COLD) * (_SCALING if factors[0] == shares[0] == 1 else _EASING + 0.1)
        batches, self._first_share = map(_widened, self.next_batches(), factors), 1.0
        self.model.horizon_share.assign(shares[0])
        targets, noise = self.model.y_size.numpy(), self.validation_noise()
        descent, settled = self.programs.descent, _EASING + 0.1 if pace == COLD else _TRANSIENT
        descent.reset()  # It would remember the large gradients of worse nets.
        descent.start_an_average()
        for epoch in self.descend(batches, pace * annealing(count, WARM_UP)):
            yield epoch
            done = count - epoch.left
            first = done - len(epoch.losses)
            if (
                epoch.losses.mean() < self.settings.tolerance
                and factors[first] == shares[first] == 1
            ):
                break
            if done < scaling * count:
                paths = self.with_residual(_widened(noise, factors[done]))[0]
                self._follow_the_rates(paths, shares[done], cold=True)
                follow(self.nets, paths, targets)
                descent.reset()
            if done < settled * count:
                descent.start_an_average()
        else:
            descent.take_the_average()
        paths = self.validation_paths()
        if pace >= BRISK:
            self._follow_the_rates(paths, float(self.model.horizon_share), cold=False)
        self.model.y_size.assign(Magnitudes.of(paths).nonzero_size().astype(self.settings.dtype))

    def cut_short(self) -> None:
        self.model.horizon_share.assign(1.0)

    def _follow_the_rates(self, paths: Paths, share: float, cold: bool) -> None:
        """Measures the feedback's rates, and takes up this `share` of the horizon if it can."""
        rates = self._rates(paths, self.terms)
        stiff = stiff_part(self.grid, rates)
        if cold and not (self.settings.time_steps or any(self.problem.steps_are_fixed())):
            longest_step = np.max(np.divide(period_stiffness(self.grid, stiff), self.grid.steps))
            share /= max(1.0, share * longest_step / _LONGEST_STEP)
        # Near a kink the rate differs so much between paths that its mean would damp wrongly.
        damping = stiff if self._kinked else rates
        values = share * stiff, share * damping, share**0.5 * exploration(paths, stiff)
        for variable, value in zip(self._by_step, values, strict=True):
            variable.assign(self.model.in_rows(value))
        self.model.horizon_share.assign(share)

    @property
    def _by_step(self) -> list[tf.Variable]:
        return [self.model.stiffness, self.model.damping, self.model.exploration]

    def stiffness(self) -> tuple[float, ...]:
        rates = self.model.stiffness.numpy() / float(self.model.horizon_share)
        return period_stiffness(self.grid, rates)

    def _uncovered(self, paths: Paths) -> str | None:
        covered = self.model.tilts or "z" in self.structure.forward
        return None if covered else super()._uncovered(paths)

    def among(self, crowd: Paths, noise: Noise) -> Paths:
        """The paths of agents who follow these nets while the laws are those of a `crowd`."""
        particles = [tf.constant(crowd.x), tf.constant(crowd.y)]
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

    def snapshot(self) -> list[np.ndarray]:
        return [self.idle_size, *super().snapshot()]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        self.idle_size = snapshot[0]
        super().restore(snapshot[1:])

    def _variables(self) -> list[Any]:
        return [*super()._variables(), *self._by_step, self.model.horizon_share]


def _widened(noise: Noise, factor: float) -> Noise:
    return noise if factor == 1 else Noise(*(factor * part for part in noise))
