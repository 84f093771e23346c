"""What both schemes share: one set of nets on one time grid, with its compiled functions."""

from __future__ import annotations

import sys
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.cache import keeps_traces
from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.noise import Noise, Sampling, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.model import DeepBSDE
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.networks.traces import Recipe
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.solvers.blocks import Blocks, in_pairs, prefetched
from deepbsde_pa.solvers.training import Steps, cosine, run_through
from deepbsde_pa.verification.arithmetic import miscompiled
from deepbsde_pa.verification.bias import Nudged, removable_mismatch
from deepbsde_pa.verification.coverage import uncovered
from deepbsde_pa.verification.specialist import specialist_of

_VALIDATION_BATCHES = 12
_SMALL_BATCH = 2**24  # In bytes. Several of them may be in memory at once.
_KINK_SLACK = 2e-3  # Of the range that the output covers.
SCALE_RANGE = 3.0
"""If Y's size changes by more than this factor, the scales are stale."""


class Trainer(Solver):
    """Compiles its training step and its simulation once each.

    Contracts enter them as tensors, so further contracts with no more knots cost no compilation,
    and start from the last solution. `steps`, if given, are those of each period.
    """

    name = "deep"
    adam: ClassVar[Mapping[str, float]]
    stall_z_weight: ClassVar[float] = 1.0
    skips = False
    """Whether its gradient comes from a share of the time steps."""

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings | None = None,
        seed: int = 0,
        steps: tuple[int, ...] = (),
    ) -> None:
        self._steps_by_period = steps
        super().__init__(problem, settings, seed)
        settings = self.settings
        self.model = self._build_model()
        self.rollout = self._build_rollout()
        self._optimizer = keras.optimizers.Adam(**self.adam)
        self._optimizer.build(self._trained_variables())
        self._y_size = tf.Variable(np.zeros(problem.adjoint_dim, settings.dtype), trainable=False)
        self._fits = tf.Variable(0, trainable=False)
        recipe = self._recipe()
        self.train_step = Blocks(self._train_step, settings.compile, recipe)
        self._simulate = Compiled(self.rollout.simulate, settings.compile, recipe)
        self._penalties: tuple[Penalty, ...] = ()
        self.compiler_checked = False

    def _time_grid(self) -> TimeGrid:
        grid = super()._time_grid()
        return replace(grid, steps=self._steps_by_period or grid.steps)

    def _recipe(self) -> Recipe | None:
        """What the compiled functions are made from. The contracts' weights are an argument."""
        if not keeps_traces():
            return None
        market = specialist_of(self.problem).source()
        numbers = market.with_weights(None) if market else vars(self.problem)
        kinds = type(self).__name__, type(self.problem).__name__
        facts = kinds, numbers, self.settings, self.skips, self.grid, self.model.get_config()
        return Recipe.of(facts, [*map(_plain, self._variables())])

    @abstractmethod
    def _build_model(self) -> Any: ...

    @abstractmethod
    def _build_rollout(self) -> Any: ...

    @abstractmethod
    def _objective(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        """The loss of one batch."""

    def _trained_variables(self) -> list[Any]:
        return self.model.trainable_variables

    def _train_step(self, noise: Noise, contracts: Sequence[Penalty], rate: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            loss = self._objective(noise, contracts)
        self._optimizer.learning_rate = rate
        self._optimizer.apply(tape.gradient(loss, self._trained_variables()))
        return loss

    @property
    def is_warm(self) -> bool:
        """Whether an earlier fit has left its nets."""
        return bool(self._fits.numpy())

    def forget(self) -> None:
        """Makes the next fit start afresh."""
        self._y_size.assign(tf.zeros_like(self._y_size))
        self._fits.assign(0)

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.use(contracts)
        if not self.compiler_checked:  # A resumed search starts here.
            self._distrusts_the_compiler(self._validation_noise())
        count = search.inner_steps
        steps = self.stepper(generator(self.seed, Stream.TRAINING, 0, *key), count)
        rates = [search.inner_learning_rate * cosine(done, count) for done in range(count)]
        for loss in run_through(steps, rates):
            if loss < self.settings.tolerance:
                break

    def _distrusts_the_compiler(self, noise: Noise) -> bool:
        """Checks its arithmetic, once, and does without it from now on if that is wrong."""
        if self.compiler_checked or not self.settings.compile:
            return False
        self.compiler_checked = True
        paths = self.simulate(noise).first_scenario()
        own = Noise(*(part[..., : paths.x.shape[-1]] for part in noise))
        names = miscompiled(self.rollout.f.one, self._penalties, own, paths)
        if names:
            methods = ", ".join(f"{type(self.problem).__name__}.{name}" for name in names)
            message = f"XLA computes {methods} wrongly, so the problem runs uncompiled and slower"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self.do_without_xla()
        return bool(names)

    def do_without_xla(self) -> None:
        if self.settings.compile:
            self.settings = self.settings.model_copy(update={"compile": False})
            for function in vars(self).values():
                if isinstance(function, Compiled):
                    function.do_without_xla()

    def stepper(self, rng: np.random.Generator, count: int = sys.maxsize) -> Steps:
        """So many training steps on new batches from `rng`, which is then theirs alone."""
        return partial(self._steps, prefetched(partial(self._training_batch, rng), count))

    def step(self, rng: np.random.Generator, rate: float) -> float:
        """One training step on a new batch; returns the batch's loss."""
        return float(self._steps(iter([self._training_batch(rng)]), [rate])[0])

    def _steps(self, batches: Iterator[Noise], rates: Sequence[float]) -> np.ndarray:
        return self.train_step.run(batches, self._penalties, rates)

    def _compiling_the_step(self, familiar: bool = False) -> AbstractContextManager[None]:
        like = self._training_batch(np.random.default_rng(0))
        return self.train_step.getting_ready(like, self._penalties, familiar)

    @contextmanager
    def compiling(self, contracts: Contracts) -> Iterator[None]:
        """Compiles on another core, until the block ends or this solver is given contracts.

        Another trainer of the problem must have trained before.
        """
        if not self.train_step.is_compiling:
            self.use(contracts)
        simulation = self._simulate.compiling(
            self._validation_noise(), self._penalties, familiar=True
        )
        with self._compiling_the_step(familiar=True), simulation:
            yield

    def _training_batch(self, rng: np.random.Generator) -> Noise:
        sampling: Sampling = "antithetic" if self.settings.variance_reduction else "plain"
        return self.noise.draw(rng, self.settings.paths, sampling)

    def simulate(self, noise: Noise) -> Paths:
        return self._with_mismatch(noise)[0]

    def fresh_batches(self, count: int | None = None) -> Iterator[Paths]:
        """On two cores, but for the first, which may have to trace."""
        first = self._fresh_batch(0)
        # Uncompiled, a simulation may call a user's Python code, which need not suit threads.
        together = self._simulate.is_compiled and first.x.nbytes + first.z.nbytes < _SMALL_BATCH
        yield first
        later = range(1, count or self.settings.evaluation_batches)
        jobs = (partial(self._fresh_batch, number) for number in later)
        yield from in_pairs(jobs) if together else (job() for job in jobs)

    def _with_mismatch(self, noise: Noise) -> tuple[Paths, np.ndarray]:
        """The paths, and their `mismatch` had Y been run forward from the start of each period."""
        return self._as_paths(self._simulate(noise, self._penalties))

    def _as_paths(self, tensors: Mapping[str, Any]) -> tuple[Paths, np.ndarray]:
        fields = tf.nest.map_structure(np.asarray, tensors)
        price, residual = fields.pop("price"), fields.pop("residual", None)
        if (scenarios := self.noise.scenarios) > 1:
            fields |= {"scenarios": scenarios, "by_scenario": {"price": price[0]} if price else {}}
            price = [each.mean(axis=-1) for each in price]
        paths = Paths(grid=self.grid, price=price[0] if price else None, **fields)
        return paths, paths.mismatch if residual is None else -residual

    def snapshot(self) -> list[np.ndarray]:
        return [variable.numpy() for variable in self._variables()]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        for variable, value in zip(self._variables(), snapshot, strict=True):
            _plain(variable).assign(value, read_value=False)

    def export_model(self) -> DeepBSDE:
        copy = self._build_model()
        copy.set_weights(self.model.get_weights())
        return copy

    def _variables(self) -> list[Any]:
        weights = {id(v): v for v in [*self.model.weights, *self._trained_variables()]}
        return [*weights.values(), *self._optimizer.variables, self._y_size, self._fits]

    def use(self, contracts: Contracts) -> None:
        self.train_step.wait()  # Even a block of no steps writes its variables back.
        self.contracts = contracts
        new = penalties(contracts, self.grid, self.settings.dtype)
        self._penalties = tuple(
            one.padded(max(len(one.knots), len(old.knots)))
            for one, old in zip(new, self._penalties or new, strict=True)
        )

    def _draw(self, rng: np.random.Generator, sampling: Sampling) -> Noise:
        return self.noise.draw(rng, self.settings.evaluation_paths, sampling)

    def _validation_noise(self) -> Noise:
        return self._draw(generator(self.seed, Stream.VALIDATION), "antithetic")

    def _validation_paths(self) -> Paths:
        return self.simulate(self._validation_noise())

    def _start_over(self, y_size: np.ndarray) -> None:
        """Takes up a new scale for the loss, which makes Adam's moments meaningless."""
        self._y_size.assign(y_size.astype(self.settings.dtype))
        for variable in self._optimizer.variables:
            _plain(variable).assign(np.zeros(variable.shape, variable.dtype), read_value=False)

    def uncovered(self, paths: Paths) -> str | None:
        return uncovered(self.rollout.f.one, paths.first_scenario(), self._penalties)

    def stalled(self, paths: Paths) -> str | None:
        """Says so if fresh batches show a systematic mismatch. `paths` shows what X covers."""
        rng = generator(self.seed, Stream.VALIDATION, 1)

        def batch() -> tuple[Noise, Paths]:
            noise = self._draw(rng, "antithetic")
            fresh, mismatch = self._with_mismatch(noise)
            return noise, replace(fresh, mismatch=mismatch)

        bias = removable_mismatch(
            (batch() for _ in range(_VALIDATION_BATCHES)),
            Nudged(self.rollout.f, self._penalties),
            slack=_KINK_SLACK * float(np.ptp(paths.x[:, 0])) if self.contracts else 0.0,
            size=self._y_size.numpy(),
            z_weight=self.stall_z_weight,
        )
        if bias > self.settings.bias_tolerance:
            return f"training stalled with a systematic mismatch of {bias:.1%} of Y"
        return None


def _plain(variable: Any) -> tf.Variable:
    """TensorFlow's variable inside Keras's, whose own `assign` takes several times as long."""
    return variable if isinstance(variable, tf.Variable) else variable.value
