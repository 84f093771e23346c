"""What both schemes share in training: rounds, and going back when one diverges."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.settings import KerasParts, OptimizerSettings, SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.training import WARM_UP, annealing, optimizer_for
from deepbsde_pa.solvers.deep.fitted import Fitted, Programs

EVERY = 20
"""Training steps between two looks at the loss. To a callback, they are an epoch."""
SCALE_RANGE = 3.0
"""If Y's size changes by more than this factor, the scales are stale."""
COLD, BRISK, GENTLE = 2.0, 1.0, 0.4
"""The pace of a round, as a factor on the learning rate: for new nets, for nets that still move,
and for a polish."""
_RETRIES, _GENTLER = 2, 0.3  # After a divergence, each at this share of the learning rate.


class Epoch(NamedTuple):
    losses: np.ndarray
    """One for each step."""
    rate: float
    """The learning rate at its end."""
    left: int
    """The steps that are expected after it in its round."""


class Trainer(Fitted):
    """Trains the `nets` of one `model`. A scheme writes the abstract methods."""

    adam: ClassVar[Mapping[str, float]]
    blow_up: ClassVar[float] = 1e8
    """A loss that counts as divergence. It is relative to Y², so it starts near 1."""

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings | None = None,
        seed: int = 0,
        grid: TimeGrid | None = None,
        parts: KerasParts | None = None,
    ) -> None:
        super().__init__(problem, settings or SolverSettings(), seed, grid)
        self.parts = parts or KerasParts()
        self.hold(self._programs())
        self.caution = 1.0
        """A factor on the learning rate, which falls after a divergence."""
        self.failure: str | None = None
        """Why the latest round did not converge, if its scheme can tell."""
        self.forget()

    @abstractmethod
    def _programs(self) -> Programs: ...

    @abstractmethod
    def suits(self) -> bool:
        """Whether the scales of trained nets suit the present contracts."""

    @abstractmethod
    def start(self) -> None:
        """New nets, and their first scales."""

    def learned(self) -> Any:
        """What another resolution can `take_over`."""

    def take_over(self, learned: Any) -> None:
        self.start()

    def take_up(self, grid: TimeGrid, stiffness: Sequence[float]) -> None:
        """Another grid, if its programs serve for several. The nets must then be set anew."""

    def stiffness(self) -> tuple[float, ...]:
        """Each period's length times the rate of its feedback, if a finer grid should heed it."""
        return (0.0,) * len(self.grid.periods)

    def _optimizer(self) -> keras.optimizers.Optimizer:
        return optimizer_for(
            self.parts.training_optimizer, self.settings.learning_rate, **self.adam
        )

    def prepare(self, contracts: Contracts) -> None:
        """Keeps the nets as a warm start if they suit `contracts`, and have not diverged."""
        self.use(contracts)
        if not (self.rounds and self.caution == 1 and self.suits()):
            self.start()

    def train(self, count: int, pace: float) -> Iterator[Epoch]:
        """A round, in which the learning rate falls to zero over `count` steps."""
        self.programs.descent.reset()  # It would remember the large gradients of worse nets.
        for epoch in self.descend(self.next_batches(), pace * annealing(count, WARM_UP)):
            yield epoch
            if epoch.losses.mean() < self.settings.tolerance:
                return

    def next_batches(self) -> Iterator[Noise]:
        """Those of a new round."""
        self.rounds += 1
        return self.batches(generator(self.seed, Stream.TRAINING, self.rounds))

    def descend(self, batches: Iterator[Noise], factors: np.ndarray) -> Iterator[Epoch]:
        """A step on a new batch for each factor on the learning rate."""
        descent, batches = self.programs.descent, map(self.model.padded, batches)
        for first in range(0, len(factors), EVERY):
            own = self.caution * factors[first : first + EVERY]
            losses = descent.run(batches, self.terms, own)
            if not losses.max() < self.blow_up:  # XLA drops assertions, so it is checked here.
                raise DivergenceError(f"training diverged, with a loss of {losses.max():.3g}")
            rate = float(descent.optimizer.learning_rate) * float(own[-1])
            yield Epoch(losses.astype(float), rate, len(factors) - first - len(own))

    def gently(self, attempt: Callable[[], None]) -> None:
        """The one answer to a divergence: go back, and try again at a lower learning rate."""
        before = self.snapshot()
        for left in reversed(range(_RETRIES + 1)):
            try:
                return attempt()
            except DivergenceError as error:
                self.restore(before)
                if not left:
                    tried = f"also at {self.caution:.1g} times the learning rate"
                    raise DivergenceError(f"{error}, {tried}") from None
                self.caution *= _GENTLER

    def refit(self, contracts: Contracts, search: OptimizerSettings, key: Sequence[int]) -> None:
        def attempt() -> None:
            batches = self.batches(generator(self.seed, Stream.TRAINING, 0, *key))
            pace = search.inner_learning_rate / self.settings.learning_rate
            for epoch in self.descend(batches, pace * annealing(search.inner_steps)):
                if epoch.losses.min() < self.settings.tolerance:
                    return

        self.use(contracts)
        self.distrusts_the_compiler()  # A resumed search starts here.
        self.caution = 1.0
        self.gently(attempt)

    def forget(self) -> None:
        """Makes the next fit start afresh."""
        self.rounds = 0
        """How many the nets have had. Each draws from a random stream of its own."""

    def _set_y_size(self, y_size: np.ndarray) -> None:
        """Takes up a new scale for the loss, which makes the optimiser's memory meaningless."""
        self.model.y_size.assign(y_size.astype(self.settings.dtype))
        self.programs.descent.reset()

    def snapshot(self) -> list[np.ndarray]:
        return [*(variable.numpy() for variable in self._variables()), np.array(self.rounds)]

    def restore(self, snapshot: Sequence[np.ndarray]) -> None:
        self.rounds = int(snapshot[-1])
        for variable, value in zip(self._variables(), snapshot[:-1], strict=True):
            variable.assign(value, read_value=False)

    def _variables(self) -> list[Any]:
        """TensorFlow's, since the `assign` of Keras's takes several times as long."""
        nets = [variable.value for variable in self.nets.variables]
        return [*nets, *self.programs.descent.memory, self.model.y_size]


def logged(epochs: Iterable[Epoch], progress: Progress, earlier: int = 0) -> dict[str, list[float]]:
    """Trains, and returns a row of `training.csv` for each epoch, after so many `earlier` steps."""
    history: dict[str, list[float]] = {"step": [], "loss": [], "learning_rate": []}
    for losses, rate, left in epochs:
        earlier += len(losses)
        for column, value in zip(history.values(), (earlier, losses.mean(), rate), strict=True):
            column.append(float(value))
        progress("equilibrium", earlier, earlier + left, f"loss {losses.mean():.2e}")
    return history
