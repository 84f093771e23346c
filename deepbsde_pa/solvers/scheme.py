"""What the classical deep schemes share: nets, a pool of paths, and Picard's iteration."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Noise, Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, State, Tensor, dims_of
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import KerasParts, SolverSettings
from deepbsde_pa.networks.compilation import Compiled
from deepbsde_pa.networks.own_nets import seeded
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import row
from deepbsde_pa.networks.training import WARM_UP, Descent, annealing, gradient_of, optimizer_for
from deepbsde_pa.networks.value import ValueBSDE, ValueModel, Weights
from deepbsde_pa.solvers.baseline import Baseline
from deepbsde_pa.solvers.fixed_point import RATE_DECAY, Laws, damped, picard

_WIDER = 2.0  # Inputs are in units of so many standard deviations.
_BLOCK = 500  # Steps in a compiled call. Each is small.
_POOL, _POOL_FLOATS = (16, 128), 2**25  # Times `paths`: the more, where so many numbers allow.
_MOST_ROUNDS = 30
_BLOW_UP = 1e8  # The loss is relative to Y².


class Node(NamedTuple):
    """The pool's paths at the start of one step. With a leading axis, at those of several."""

    t: Tensor
    x: Tensor
    """[state_dim, K, pool]"""
    crowd: list[Tensor]
    """The frozen particles (X, Y) at this node and at the next, [2, d, K, pool], or nothing."""


class Scheme(Baseline):
    """A subclass writes `loss`, for one batch, and `sweep`, the order in which nets are trained.

    A decoupled problem takes one sweep. Any other takes one for each iteration on its laws.
    """

    takes = "network", "training_optimizer"
    z_from_gradient: ClassVar[bool] = False
    """Whether Z is σᵀ∇Y, and has no net of its own."""
    one_net: ClassVar[bool] = False
    """Whether a net of t and X serves all steps. Its Z is always from the gradient."""
    rate: ClassVar[float] = 0.3
    """Adam's peak rate, as a multiple of `learning_rate`."""

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    def __init__(
        self,
        problem: FBSDE,
        settings: SolverSettings | None = None,
        seed: int = 0,
        parts: KerasParts | None = None,
    ) -> None:
        super().__init__(problem, settings, seed)
        if "activation" not in self.settings.model_fields_set:
            self.settings = self.settings.replace(activation="silu")
        settings, found, self.parts = self.settings, self.structure, parts or KerasParts()
        if problem.cooperative:
            raise InputError(f"solver: {self.name} cannot solve a planner's problem; use deep")
        if self.z_from_gradient and found.reads["diffusion"] & {"z", "law_y"}:
            raise InputError(
                f"solver: {self.name} takes Z from the diffusion, which may then read neither Z "
                "nor the law of Y; use dbdp or deep"
            )
        self.decoupled = not (found.forward & {"y", "z"} or found.mean_field)
        self.model = ValueBSDE(
            dims_of(problem),
            len(problem.shares),
            self.grid.steps,
            [width + problem.state_dim for width in settings.hidden],
            "shared" if self.one_net else "per_step" if self.z_from_gradient else "pairs",
            settings.activation,
            y0_net=seeded(self.parts.network, 2 * seed),
            z_net=seeded(self.parts.network, 2 * seed + 1),
            dtype=settings.dtype,
        )
        self._rollout = ValueModel(problem, self.grid, self.model)
        self.f = self._rollout.f
        """The problem's functions, each of which returns a whole tensor."""
        self.terms: Any = None
        """The contracts, as `f.by_period` gives them."""
        self._simulate = Compiled(self._simulation, settings.compile)
        self.working = [*map(keras.Variable, self.model.periods[0].of_step(0))]
        """The one net that is being trained."""
        self._descents = [*map(self._descent, self.grid.periods)]

    def _descent(self, period: int) -> Descent:
        """Its batches are random keys, from which the compiled step draws."""

        def loss(key: Tensor, shared: Any) -> Tensor:
            return self.loss(period, row(shared[0], period), shared[1], key)

        rate, use_xla = self.rate * self.settings.learning_rate, self.settings.compile
        adam = optimizer_for(self.parts.training_optimizer, rate, beta_2=0.99, epsilon=1e-12)
        return Descent(gradient_of(loss, self.working), self.working, adam, use_xla, _BLOCK)

    @abstractmethod
    def loss(self, period: int, contract: Penalty, data: Any, key: Tensor) -> Tensor:
        """Of the `working` net, on the batch that the random `key` draws."""

    @abstractmethod
    def sweep(self, period: int, nodes: Node, warm: bool) -> Iterator[tuple[Any, int]]:
        """Yields the `data` and the steps of each training. `warm` nets are nearly right."""

    def fit_once(self, contracts: Contracts, progress: Progress) -> Convergence:
        self.contracts, self.terms = contracts, self.f.by_period(contracts)
        rng = generator(self.seed, Stream.TRAINING, *self.grid.steps)
        history: dict[str, list[float]] = {"step": [], "loss": []}
        progress("equilibrium", 0, 0, "compiling")
        self.model.initialize(generator(self.seed, Stream.WEIGHTS))
        noise = self.noise.draw(rng, self._pool() * self.settings.paths, "sobol")
        paths, mean_field = self.simulate(noise), self.structure.mean_field
        self._scale(paths, self.defects(paths, noise)[1])
        frozen = [paths.x, paths.y]

        def train_backwards(number: int) -> None:
            for period in reversed(self.grid.periods):
                nodes = self._nodes(period, paths, frozen if mean_field else [])
                for data, length in self.sweep(period, nodes, warm=number > 0):
                    seed, done = int(rng.integers(2**30)), int(sum(history["step"][-1:])) + length
                    loss = self._train(period, data, length, RATE_DECAY**number, seed)
                    if not abs(loss) < _BLOW_UP:
                        raise DivergenceError("training diverged; try a lower learning_rate")
                    history["step"].append(done)
                    history["loss"].append(abs(loss))
                    progress("equilibrium", done, 0, f"loss {loss:.2e}")

        def respond(number: int) -> tuple[Laws, Laws]:
            nonlocal paths, frozen
            train_backwards(number)
            paths, old = self.simulate(noise, frozen if mean_field else ()), frozen
            frozen = damped(old, [paths.x, paths.y])
            return old, [paths.x, paths.y]

        if not self.decoupled:
            return picard(respond, _MOST_ROUNDS, history)
        train_backwards(0)
        return Convergence("converged", "one sweep; the error was not estimated", history)

    def export_model(self) -> Any:
        return self.model.copy()

    def _pool(self) -> int:
        """Nets overfit a small pool. Frozen laws are averaged over it in every step, though."""
        problem = self.problem
        each = (problem.state_dim + problem.adjoint_dim * problem.noise_dim) * len(problem.shares)
        room = _POOL_FLOATS // (each * sum(self.grid.steps) * self.settings.paths)
        most = int(np.clip(2 ** int(room).bit_length() // 2, *_POOL))
        return _POOL[0] if self.structure.mean_field else most

    def _nodes(self, period: int, paths: Paths, crowd: Sequence[np.ndarray]) -> Node:
        own, dtype = self.grid.node_slice(period), self.settings.dtype
        pairs = [tf.constant(np.stack([c[own][:-1], c[own][1:]], axis=1)) for c in crowd]
        return Node(tf.constant(paths.t[own][:-1], dtype), tf.constant(paths.x[own][:-1]), pairs)

    def simulate(self, noise: Noise, crowd: Sequence[np.ndarray] = ()) -> Paths:
        return self._rollout.as_paths(self._simulate(noise, self.terms, [*crowd]))[0]

    def _simulation(self, noise: Noise, contracts: Any, crowd: Any) -> dict[str, Any]:
        return ValueModel(self.f.problem, self.grid, self.model, crowd).simulate(noise, contracts)

    def _scale(self, paths: Paths, realised: np.ndarray) -> None:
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

    def _train(self, period: int, data: Any, steps: int, rate: float, seed: int) -> float:
        """Adam's steps at a falling share of this `rate`. Returns the recent loss."""
        keys, descent = (
            (np.array([seed, n], np.int32) for n in range(steps)),
            self._descents[period],
        )
        descent.reset()
        losses = descent.run(keys, (self.terms, data), rate * annealing(steps, WARM_UP))
        return float(losses[-WARM_UP:].mean()) if steps else 0.0

    def load(self, period: int, index: int) -> None:
        for variable, value in zip(
            self.working, self.model.periods[period].of_step(index), strict=True
        ):
            variable.assign(value)

    def store(self, period: int, index: int) -> None:
        self.model.periods[period].set_step(index, [variable.value for variable in self.working])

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
