"""What the schemes share on one time grid: nets, a pool of paths to train on, and Adam."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.noise import Noise, NoiseSource
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, State, Tensor, dims_of
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import row
from deepbsde_pa.networks.training import WARM_UP, Descent, annealing, gradient_of
from deepbsde_pa.networks.value import ValueBSDE, ValueModel, Weights

_WIDER = 2.0  # Inputs are in units of so many standard deviations.
_BLOCK = 500  # Steps in a compiled call. Each is small.


class Node(NamedTuple):
    """The pool's paths at the start of one step. With a leading axis, at those of several."""

    t: Tensor
    x: Tensor
    """[state_dim, K, pool]"""
    crowd: list[Tensor]
    """The frozen particles (X, Y) at this node and at the next, [2, d, K, pool], or nothing."""


class Scheme(ABC):
    """A subclass writes `loss`, for one batch, and `sweep`, the order in which nets are trained."""

    architecture: ClassVar[str]
    """That of `ValueNets`."""
    rate: ClassVar[float]
    """Adam's peak rate, as a multiple of `learning_rate`."""

    def __init__(self, problem: FBSDE, settings: SolverSettings, grid: TimeGrid) -> None:
        self.settings, self.grid = settings, grid
        self.noise = NoiseSource(problem, grid, settings.dtype)
        widths = [width + problem.state_dim for width in settings.hidden]
        shape = len(problem.shares), grid.steps, widths, self.architecture, settings.activation
        self.model = ValueBSDE(dims_of(problem), *shape, dtype=settings.dtype)
        self._rollout = ValueModel(problem, grid, self.model)
        self.f = self._rollout.f
        self.contracts: Any = None
        """As `f.by_period` gives them."""
        self._simulate = Compiled(self._simulation, settings.compile)
        self.working = [keras.Variable(stack[0]) for stack in self.model.periods[0].stacks()]
        """The one net that is being trained."""
        self._descents = [*map(self._descent, grid.periods)]

    def _descent(self, period: int) -> Descent:
        """Its batches are random keys, from which the compiled step draws."""

        def loss(key: Tensor, shared: Any) -> Tensor:
            return self.loss(period, row(shared[0], period), shared[1], key)

        rate, use_xla = self.rate * self.settings.learning_rate, self.settings.compile
        adam = keras.optimizers.Adam(rate, beta_2=0.99, epsilon=1e-12)
        return Descent(gradient_of(loss, self.working), self.working, adam, use_xla, _BLOCK)

    @abstractmethod
    def loss(self, period: int, contract: Penalty, data: Any, key: Tensor) -> Tensor:
        """Of the `working` net, on the batch that the random `key` draws."""

    @abstractmethod
    def sweep(self, period: int, nodes: Node, warm: bool) -> Iterator[tuple[Any, int]]:
        """Yields the `data` and the steps of each training. `warm` nets are nearly right."""

    def simulate(self, noise: Noise, crowd: Sequence[np.ndarray] = ()) -> Paths:
        return self._rollout.as_paths(self._simulate(noise, self.contracts, [*crowd]))[0]

    def _simulation(self, noise: Noise, contracts: Any, crowd: Any) -> dict[str, Any]:
        return ValueModel(self.f.problem, self.grid, self.model, crowd).simulate(noise, contracts)

    def scale(self, paths: Paths, realised: np.ndarray) -> None:
        """Standardises X and Y, by the paths of untrained nets and what they realise of Y₀."""
        targets = paths.y[self.grid.last_nodes()] - paths.mismatch
        for period, nets in enumerate(self.model.periods):
            x = paths.x[self.grid.node_slice(period)]
            level = targets[period].mean(axis=-1, keepdims=True)
            shift = np.abs(realised.mean(axis=-1, keepdims=True) - level)
            unit = _positive(np.maximum(targets[period].std(axis=-1, keepdims=True), shift / 2))
            unit = np.maximum(unit, 0.05 * np.abs(level))
            nets.centre.assign(x.mean(axis=(0, 3))[..., None])
            nets.spread.assign(_positive(_WIDER * x.std(axis=(0, 3))[..., None]))
            nets.level.assign(level)
            nets.unit.assign(unit)
            nets.z_unit.assign(unit / (self.model.dims[2] * self.grid.length(period)) ** 0.5)

    def train(self, period: int, data: Any, steps: int, rate: float, seed: int) -> float:
        """Adam's steps at a falling share of this `rate`. Returns the recent loss."""
        keys, descent = (
            (np.array([seed, n], np.int32) for n in range(steps)),
            self._descents[period],
        )
        descent.reset()
        losses = descent.run(keys, (self.contracts, data), rate * annealing(steps, WARM_UP))
        return float(losses[-WARM_UP:].mean()) if steps else 0.0

    def load(self, period: int, index: int) -> None:
        for variable, stack in zip(self.working, self.model.periods[period].stacks(), strict=True):
            variable.assign(stack.value[index])

    def store(self, period: int, index: int) -> None:
        for variable, stack in zip(self.working, self.model.periods[period].stacks(), strict=True):
            stack.value[index].assign(variable.value)

    def batch(
        self, period: int, contract: Penalty, node: Node, key: Tensor, paths: int
    ) -> tuple[State, Tensor]:
        """So many of the pool's states with the working net's Y and Z, and a new ΔW for each.

        With `variance_reduction`, each state comes twice, with opposite ΔW.
        """
        twice = self.settings.variance_reduction
        count, (_, populations, pool) = paths // (1 + twice), node.x.shape
        chosen = tf.random.stateless_uniform([count], key, 0, pool, tf.int32)
        x = tf.gather(node.x, chosen, axis=-1)
        shape = self.f.problem.noise_dim, populations, count
        dw = (
            tf.random.stateless_normal(shape, -1 - key, dtype=x.dtype) * self.grid.dt(period) ** 0.5
        )
        x, dw = (tf.concat([x, x], -1), tf.concat([dw, -dw], -1)) if twice else (x, dw)
        crowd = [particles[0] for particles in node.crowd]
        return self.state(period, contract, self.weights(period, node.t), node.t, x, crowd), dw

    def weights(self, period: int, t: Tensor) -> Weights:
        """The working net's."""
        share = (t - self.grid.period_times(period)[0].item()) / self.grid.length(period)
        return self.model.periods[period].named([v.value for v in self.working], share)

    def state(
        self, period: int, contract: Penalty, weights: Weights, t: Tensor, x: Tensor, crowd: Any
    ) -> State:
        _, dy, dw = self.model.dims
        z = tf.zeros((dy, dw, *x.shape[1:]), x.dtype)
        s = self.f.state(t, x, z[:, 0], z, period, contract, crowd)
        y, z = self.model.periods[period].at(weights, s, self.f)
        return self.f.state(t, x, y, z, period, contract, crowd)

    def moved(self, s: State, dw: Tensor) -> Tensor:
        """X after one Euler step. The nets are not trained to steer it."""
        return tf.stop_gradient(self.f.next_x(s, dw))

    def target(self, s: State) -> Tensor:
        """What Y must be at the end of a period. The next period has been trained already."""
        y_after = s.y
        if not self.f.is_last(s.period):
            y_after = self.model.periods[s.period + 1].y0(self.f.x_after(s))
        return self.f.target(replace(s, memo={}), y_after)

    def relative(self, period: int, residual: Tensor) -> Tensor:
        return residual / self.model.periods[period].unit


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 1e-5 * sizes.max(), sizes, sizes.max() or 1)


class BackwardScheme(Scheme):
    """A net for each step, trained from the last step back, each from the weights of the next."""

    @abstractmethod
    def residual(self, s: State, dw: Tensor, after: State) -> Tensor:
        """Of one step from `s`. `after` is where it ends, with the next step's Y and Z."""

    def loss(self, period: int, contract: Penalty, data: Any, key: Tensor) -> Tensor:
        node, later = data
        s, dw = self.batch(period, contract, node, key, self.settings.paths)
        t, x, crowd = s.t + s.dt, self.moved(s, dw), [particles[1] for particles in node.crowd]
        if later:
            weights = self.model.periods[period].named(later, 0.0)
            after = self.state(period, contract, weights, t, x, crowd)
        else:
            after = self._at_the_end(self.f.state(t, x, s.y, s.z, period, contract, crowd))
        y, z = tf.stop_gradient(after.y), tf.stop_gradient(after.z)
        after = self.f.state(t, x, y, z, period, contract, crowd)
        return tf.reduce_mean(self.relative(period, self.residual(s, dw, after)) ** 2)

    def _at_the_end(self, s: State) -> State:
        """Z is the last step's, since the target may have no gradient."""
        return replace(s, y=self.target(s))

    def sweep(self, period: int, nodes: Node, warm: bool) -> Iterator[tuple[Any, int]]:
        count = self.settings.anneal_steps
        later: list[Tensor] = []
        for step in reversed(range(self.grid.steps[period])):
            if warm or not later:
                self.load(period, step)
            node = Node(nodes.t[step], nodes.x[step], [c[step] for c in nodes.crowd])
            yield (node, later), count // 8 if warm else count // 2 if later else 8 * count
            self.store(period, step)
            later = [tf.identity(variable.value) for variable in self.working]
