"""What both schemes share: a Keras model on one time grid, and its training step."""

from __future__ import annotations

import itertools
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Noise, Sampling, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Tensor, learned_dim
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.deep.blocks import Blocks
from deepbsde_pa.deep.schedule import cosine
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import Penalty, penalties
from deepbsde_pa.networks.scales import Magnitudes
from deepbsde_pa.networks.shooting_nets import DeepBSDE
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.arithmetic import imprecise, miscompiled
from deepbsde_pa.verification.bias import Nudged, removable_mismatch
from deepbsde_pa.verification.coverage import uncovered

_VALIDATION_BATCHES = 12
_KINK_SLACK = 2e-3  # Of the range that the output covers.
EVERY = 20
"""Training steps between two looks at the loss."""
SCALE_RANGE = 3.0
"""If Y's size changes by more than this factor, the scales are stale."""
COLD, BRISK, GENTLE = 2.0, 1.0, 0.4
"""The pace of a round, as a factor on the learning rate: for new nets, for nets that still move,
and for a polish."""


class Trainer(Solver):
    """Trains the `nets` of one `model`, whose training step and simulation compile once each.

    Contracts enter them as tensors, so further contracts with no more knots cost no compilation,
    and start from the last solution. A scheme writes the abstract methods, and the rest of the
    deep solver sees it through the public ones alone.
    """

    name = "deep"
    adam: ClassVar[Mapping[str, float]]
    advice: ClassVar[str] = ""
    """What may help where this scheme fails."""
    stall_z_weight: ClassVar[float] = 1.0
    blow_up: ClassVar[float] = 1e8
    """A loss that counts as divergence. It is relative to Y², so it starts near 1."""

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings | None = None,
        seed: int = 0,
        grid: TimeGrid | None = None,
    ) -> None:
        self._given_grid = grid
        super().__init__(problem, settings, seed)
        settings = self.settings
        self.nets = self._build_nets()
        self.model = self._build_model()
        self.caution = 1.0
        """A factor on the learning rate, which falls after a divergence."""
        self.compiler_checked = False
        self._optimizer = keras.optimizers.Adam(**self.adam)
        self._optimizer.build(self._trained_variables())
        self._y_size = tf.Variable(np.zeros(learned_dim(problem), settings.dtype), trainable=False)
        self._fits = tf.Variable(0, trainable=False)
        self.train_step = Blocks(self._train_step, settings.compile)
        self._simulate = Compiled(self.model.simulate, settings.compile)
        self._penalties: tuple[Penalty, ...] = ()

    def _time_grid(self) -> TimeGrid:
        return self._given_grid or super()._time_grid()

    @abstractmethod
    def _build_nets(self) -> Any: ...

    @abstractmethod
    def _build_model(self) -> Any: ...

    @abstractmethod
    def loss(self, noise: Noise, contracts: Sequence[Penalty]) -> Tensor:
        """Of one batch, by a call of the model."""

    @abstractmethod
    def prepare(self, contracts: Contracts) -> None:
        """Keeps the nets as a warm start if their scales suit `contracts`, else starts afresh."""

    @abstractmethod
    def train(self, count: int, progress: Progress, pace: float) -> Convergence:
        """A round of training, in which the learning rate falls to zero over `count` steps."""

    @abstractmethod
    def take_over(self, other: Any) -> None:
        """Takes up the contracts of a trainer at another resolution, and its solution if it can."""

    def _trained_variables(self) -> list[Any]:
        return self.nets.trainable_variables

    def _train_step(self, noise: Noise, contracts: Sequence[Penalty], rate: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            loss = self.loss(noise, contracts)
        self._optimizer.learning_rate = rate
        self._optimizer.apply(tape.gradient(loss, self._trained_variables()))
        return loss

    def descend(self, batches: Iterator[Noise], rates: Sequence[float]) -> list[float]:
        """The training loop: a step of Adam at each rate, on a new batch. Returns their losses."""
        losses: list[float] = []
        while len(losses) < len(rates):
            later = [self.caution * rate for rate in rates[len(losses) :]]
            losses += self._steps(batches, later).tolist()
            if not np.max(losses) < self.blow_up:  # XLA drops assertions, so it is checked here.
                raise DivergenceError(f"training diverged, with a loss of {np.max(losses):.3g}")
        return losses

    def _steps(self, batches: Iterator[Noise], rates: Sequence[float]) -> np.ndarray:
        return self.train_step.run(batches, self._penalties, rates)

    def batches(self, rng: np.random.Generator) -> Iterator[Noise]:
        """Training batches without end."""
        sampling: Sampling = "antithetic" if self.settings.variance_reduction else "plain"
        return (self.noise.draw(rng, self.settings.paths, sampling) for _ in itertools.count())

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        self.use(contracts)
        self.distrusts_the_compiler()  # A resumed search starts here.
        count = search.inner_steps
        rates = [search.inner_learning_rate * cosine(done, count) for done in range(count)]
        batches = self.batches(generator(self.seed, Stream.TRAINING, 0, *key))
        for first in range(0, count, EVERY):
            if min(self.descend(batches, rates[first : first + EVERY])) < self.settings.tolerance:
                break

    def use(self, contracts: Contracts) -> None:
        self.contracts = contracts
        new = penalties(contracts, self.grid, self.settings.dtype)
        self._penalties = tuple(
            one.padded(max(len(one.knots), len(old.knots)))
            for one, old in zip(new, self._penalties or new, strict=True)
        )

    def stiffness(self) -> tuple[float, ...]:
        """Each period's length times the rate of its feedback, if a finer grid should heed it."""
        return (0.0,) * len(self.grid.periods)

    def simulate(self, noise: Noise) -> Paths:
        return self.model.as_paths(self._simulate(noise, self._penalties))[0]

    def _with_residual(self, noise: Noise) -> tuple[Paths, np.ndarray]:
        """The paths of all that the nets learn, and their `mismatch` had Y been run forward."""
        return self.model.as_paths(self._simulate(noise, self._penalties), whole=True)

    def _draw(self, rng: np.random.Generator) -> Noise:
        return self.noise.draw(rng, self.settings.evaluation_paths, "antithetic")

    def _validation_noise(self) -> Noise:
        return self._draw(generator(self.seed, Stream.VALIDATION))

    def _validation_paths(self) -> Paths:
        return self._with_residual(self._validation_noise())[0]

    def residual_sizes(self) -> tuple[float, np.ndarray]:
        """The residuals at the periods' starts: over Y's size, and as a change of each price.

        That change is what an error in Y as large as their root mean square would make.
        """
        paths, residual = self._with_residual(self._validation_noise())
        rms = np.sqrt(np.square(residual, dtype=float).mean(axis=-1, keepdims=True))
        relative = np.sqrt(np.mean(rms**2, axis=(0, 2, 3))) / Magnitudes.of(paths).nonzero_size()
        f, one, moves = self.model.f.one, paths.first_scenario(), []
        for period, contract in enumerate(self._penalties if paths.price is not None else ()):
            s = f.state_at(one, self.grid.node_slice(period).start, period, contract)
            y = s.y + rms[period, : len(s.y)].astype(self.settings.dtype)
            moves += np.subtract(
                f.price(replace(s, y=y, law_y=f.law(y), memo={})), f.price(s)
            ).tolist()
        return float(relative[: self.problem.adjoint_dim].max()), np.abs(moves)

    def failed_check(self) -> str | None:
        """What speaks against this solution, though refining it may change nothing."""
        paths = self._validation_paths()
        return self._uncovered(paths) or self.stalled(paths)

    def _uncovered(self, paths: Paths) -> str | None:
        return uncovered(self.model.f.one, paths.first_scenario(), self._penalties)

    def stalled(self, paths: Paths) -> str | None:
        """Says so if fresh batches show a systematic mismatch. `paths` shows what X covers."""
        rng = generator(self.seed, Stream.VALIDATION, 1)

        def batch() -> tuple[Noise, Paths]:
            fresh, mismatch = self._with_residual(noise := self._draw(rng))
            return noise, replace(fresh, mismatch=mismatch)

        bias = removable_mismatch(
            (batch() for _ in range(_VALIDATION_BATCHES)),
            Nudged(self.model.f, self._penalties),
            slack=_KINK_SLACK * float(np.ptp(paths.x[:, 0])) if self.contracts else 0.0,
            size=self._y_size.numpy(),
            z_weight=self.stall_z_weight,
        )
        if bias > self.settings.bias_tolerance:
            return f"training stalled with a systematic mismatch of {bias:.1%} of Y"
        return None

    def distrusts_the_compiler(self) -> bool:
        """Checks the arithmetic, once. If XLA's is wrong, it does without XLA from now on."""
        if self.compiler_checked:
            return False
        self.compiler_checked, noise = True, self._validation_noise()
        paths, kind = self.simulate(noise).first_scenario(), type(self.problem).__name__
        own = Noise(*(part[..., : paths.x.shape[-1]] for part in noise))
        arguments = self.model.f.one, self._penalties, own, paths
        if names := imprecise(*arguments):
            raise InputError(
                f"{kind}.{names[0]} loses its digits in float32, since large terms cancel; "
                'set dtype = "float64", or write it without them'
            )
        if names := miscompiled(*arguments) if self.settings.compile else []:
            methods = ", ".join(f"{kind}.{name}" for name in names)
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

    @property
    def is_warm(self) -> bool:
        """Whether an earlier fit has left its nets."""
        return bool(self._fits.numpy())

    def cut_short(self) -> None:
        """Makes the nets of an unfinished first round stand for the problem itself."""

    def forget(self) -> None:
        """Makes the next fit start afresh."""
        self._y_size.assign(tf.zeros_like(self._y_size))
        self._fits.assign(0)

    def _reset_adam(self, y_size: np.ndarray) -> None:
        """Takes up a new scale for the loss, which makes Adam's moments meaningless."""
        self._y_size.assign(y_size.astype(self.settings.dtype))
        for variable in self._optimizer.variables:
            _assign(variable, np.zeros(variable.shape, variable.dtype))

    def snapshot(self) -> list[np.ndarray]:
        return [variable.numpy() for variable in self._variables()]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        # A checkpoint from before a variable was added ends early, and leaves that one as it is.
        for variable, value in zip(self._variables(), snapshot, strict=False):
            _assign(variable, value)

    def export_model(self) -> DeepBSDE:
        copy = self._build_nets()
        copy.set_weights(self.nets.get_weights())
        return copy

    def _variables(self) -> list[Any]:
        weights = {id(v): v for v in [*self.nets.weights, *self._trained_variables()]}
        return [*weights.values(), *self._optimizer.variables, self._y_size, self._fits]


def _assign(variable: Any, value: np.ndarray) -> None:
    """To TensorFlow's variable inside Keras's, whose own `assign` takes several times as long."""
    plain = variable if isinstance(variable, tf.Variable) else variable.value
    plain.assign(value, read_value=False)
