"""A lower bound on exploitability for any game: one agent learns to deviate from the crowd."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, product
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from scipy.linalg import block_diag

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import State, Tensor, boundary_of, controls_volatility
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.networks.boundary import meet
from deepbsde_pa.networks.coefficients import whole_z
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.periods import Periods
from deepbsde_pa.networks.preferences import discounted
from deepbsde_pa.networks.reuse import borrowed
from deepbsde_pa.networks.scales import Magnitudes, scales_of
from deepbsde_pa.networks.scan import row, scan
from deepbsde_pa.networks.scenarios import coefficients
from deepbsde_pa.networks.subnets import Subnets, time_basis
from deepbsde_pa.networks.training import Descent, annealing, gradient_of
from deepbsde_pa.verification.coverage import MAX_TILT
from deepbsde_pa.verification.solution import Solution

_BATCHES, _PROBES = 16, 3  # To train on, and as many to test on.
_LEARNING_RATE, _HIDDEN, _EVERY = 0.005, (16, 16), 20
_FINE = 200  # Beyond so many time steps in a period, training is dear, and is cut short.
_SLIPS = (-1.0, 0.5, 2.0)
"""Factors on a component of Y to start from. A control that a wrong sign clips has no gradient."""


class Crowd(NamedTuple):
    """A batch of the equilibrium, in the shapes of `Paths` and `Noise`."""

    x: Tensor
    y: Tensor
    z: Tensor
    increments: Tensor
    weights: Tensor
    """What each path counts for, [K, N]: see `risk_weights`."""
    more: dict[str, Tensor]
    """`present` and `surprise`, if the paths have them."""


class Given(NamedTuple):
    """What all batches share."""

    contracts: Penalty
    factors: Tensor
    """On Y, [adjoint_dim, K, 1]."""
    centre: Tensor
    """Of X and Y at each step, and next their spread, [M, state_dim + adjoint_dim, K, 1]."""
    spread: Tensor
    unit: Tensor
    """Of the net's outputs, [adjoint_dim, 1, 1]."""


class Deviator:
    """Has the noise of an agent in the crowd, but acts as if Y were factors · Y + net(t, X, Y).

    The crowd's laws ignore it. The net starts at zero, the equilibrium strategy, and is trained
    on the agent's own cost. The terminal condition plays no part, so the check is independent of
    the loss that the solver minimised. A planner moves all agents in this way, and the laws too.

    In the value form, a path's cost has no useful derivative. The deviator then stays on the
    crowd's paths, and Girsanov's theorem says what its own drift would add to their cost.
    """

    def __init__(self, solver: Solution) -> None:
        problem, settings, self.grid = solver.problem, solver.settings, solver.grid
        self.f = coefficients(problem, self.grid, settings.dtype, solver.noise.scenarios)
        self.periods = Periods(self.grid, solver.structure)
        dx, dy, count = problem.state_dim, problem.adjoint_dim, len(problem.shares)
        # A net at each of a few times in each period, between which the weights are interpolated.
        self._basis = block_diag(*(time_basis(steps, "spline") for steps in self.grid.steps))
        self.nets = Subnets(
            (dx + dy, *_HIDDEN, dy), self._basis.shape[1], count, dtype=settings.dtype
        )
        variables = self.nets.trainable_variables
        adam = keras.optimizers.Adam(_LEARNING_RATE, beta_2=0.99, epsilon=1e-20)
        self.descent = Descent(
            gradient_of(self._loss, variables), variables, adam, settings.compile
        )

    def start(self, solver: Solution, like: Paths) -> Given:
        """With the equilibrium strategy, in the scales of these paths."""
        self.f.take_up(solver.problem, self.grid)
        self.nets.initialize(generator(solver.seed, Stream.CHECKS))
        unit = Magnitudes.of(like).y_unit()
        scales = [scales_of(like, period, unit) for period in self.grid.periods]
        spreads = np.array([own.spread for own in scales])[self.grid.step_periods()]
        factors = np.ones((*like.y.shape[1:3], 1))
        arrays = factors, np.concatenate([own.centre for own in scales]), spreads, unit
        tensors = (tf.constant(array, self.f.dtype) for array in arrays)
        return Given(self.f.by_period(solver.contracts), *tensors)

    def gains(self, crowds: Iterable[Crowd], count: int, given: Given) -> np.ndarray:
        """On so many batches, [B, K]. Steps of length zero save compiling a second function."""
        losses = self.descent.run(iter(crowds), given, np.zeros(count))
        self.descent.reset()
        return -losses.astype(float) / self._weights

    def with_best_factors(self, crowds: Sequence[Crowd], given: Given) -> Given:
        """Tries `_SLIPS` on each component in turn, and keeps what gains in all `crowds`."""
        problem, best, most = self.f.problem, given.factors.numpy(), np.zeros(1)
        for component, slip in product(range(problem.adjoint_dim), _SLIPS):
            tried = best.copy()
            tried[component] = slip
            found = self.gains(crowds, len(crowds), given._replace(factors=tf.constant(tried)))
            found = found @ np.array(problem.shares)[:, None] if problem.cooperative else found
            saves = np.atleast_1d((found > most).all(axis=0))
            best, most = np.where(saves[:, None], tried, best), np.where(saves, found, most)
        return given._replace(factors=tf.constant(best))

    @property
    def _weights(self) -> Any:
        """Of the populations in the loss. Only a planner sets one against another."""
        return np.array(self.f.problem.shares) if self.f.problem.cooperative else 1.0

    def _loss(self, crowd: Crowd, given: Given) -> Tensor:
        """What deviating costs each population, [K]."""
        extra = self._extra_cost(crowd, given)
        if self.f.preferences.is_averse:  # In utility, and back in money to first order.
            gamma = given.contracts.constants["risk_aversion"][0]
            utility = tf.math.divide_no_nan(tf.math.expm1(gamma * extra), gamma)
            extra = crowd.weights * tf.where(gamma > 0, utility, extra)
        return tf.reduce_mean(extra, axis=-1) * self._weights

    def _extra_cost(self, crowd: Crowd, given: Given) -> Tensor:
        """Each deviator's whole cost, less that of its twin in the crowd, [K, N].

        Only the offset between their states is simulated. So without a deviation they stay
        together, whatever scheme made the crowd's paths.
        """
        grid, starts = self.grid, self.grid.step_nodes()
        times = tf.constant(grid.times(), self.f.dtype)
        steps = np.insert(
            grid.step_widths(), grid.last_steps() + 1, grid.step_widths()[grid.last_steps()]
        )
        nodes = times, tf.constant(steps, self.f.dtype), *crowd[:3], crowd.more
        rate = given.contracts.constants["discount_rate"][0]
        present = crowd.y * tf.exp(-rate * times)[:, None, None, None]
        dy = tf.gather(present, starts + 1) - tf.gather(present, starts)
        places = grid.step_periods(), grid.step_deadlines(), row(nodes, starts)
        rows = *places, given.centre, given.spread, dy, crowd.increments
        basis = tf.constant(self._basis, self.f.dtype)
        weights = [tf.tensordot(basis, stack, 1) for stack in self.nets.by_step()]
        start, ends = (tf.zeros_like(crowd.x[0]), 0 * crowd.weights), row(nodes, grid.last_nodes())
        offset, extra = scan(partial(self._step, given, ends), start, weights, rows)[0]
        if "surprise" in crowd.more:
            return extra
        last = grid.periods[-1]
        own, twin = self._states(last, row(given.contracts, last), offset, 0.0, row(ends, last))
        return extra + self._final_cost(own) - self._final_cost(twin)

    def _step(self, given: Given, ends: Any, carry: Any, weights: list[Tensor], data: Any) -> Any:
        (offset, extra), (period, deadline, node, centre, spread, dy, dw) = carry, data
        (x, y), contract, end = node[2:4], row(given.contracts, period), row(ends, period)
        seen = (tf.concat([x + offset, y], axis=0) - centre) / spread
        shift = given.unit * self.nets.apply(weights, seen) + (given.factors - 1) * y

        def advance(period: int) -> tuple[Tensor, Tensor]:
            """The next offset, and the step's extra cost."""
            states = self._states(period, contract, offset, shift, node)
            own, twin = (self.f.each(self._terms, s, dw) for s in states)
            push, kick, cost = (ours - theirs for ours, theirs in zip(own, twin, strict=True))
            if "surprise" in node[5]:
                found = self.f.each(self._reweighted, states[1], dw, push, node[5]["surprise"])
                found += self._noise_cost(states, kick, dw)
                return offset, (cost + discounted(self.f, states[1], found)) * node[5].get(
                    "present", 1
                )
            # Costs are summed from the left, so a push is free during its own step. Without this
            # term, which charges for that, long steps would pass for a gain.
            cost -= tf.reduce_sum(push * dy, axis=0) / 2
            cost += _for_a_leap(push, spread[: x.shape[0]] + 2 * tf.abs(twin[0]), y)
            if not boundary_of(self.f.problem):
                return offset + push + kick, cost
            ours, theirs = (
                self.f.each(partial(meet, self.f.one), s, dw, terms[0] + terms[1])
                for s, terms in zip(states, (own, twin), strict=True)
            )
            return ours.x - theirs.x, cost + ours.paid - theirs.paid

        offset, cost = self.periods.during(period, advance)
        extra += cost

        def jump(period: int) -> tuple[Tensor, Tensor]:
            own, twin = self._states(period, contract, offset, 0.0, end)
            paid = self._final_cost(own) - self._final_cost(twin)
            return self.f.x_after(own) - self.f.x_after(twin), extra + paid

        return self.periods.after(deadline, jump, otherwise=(offset, extra)), ()

    def _terms(self, s: State, dw: Tensor) -> list[Tensor]:
        """What a step adds to X by its drift and by its noise, and to the cost."""
        f = self.f.one
        cost = discounted(f, s, f.net_running_cost(s))
        return [f.drift(s) * s.dt, f.diffusion(s, dw), cost * s.dt]

    def _reweighted(self, s: State, dw: Tensor, push: Tensor, surprise: Tensor) -> Tensor:
        """What a `push` adds to the cost to go: by Y, and by the surprises that it favours."""
        own = self.f.problem.noise_dim
        sigma = self.f.one.volatility(s)[:, :own]
        covariance = tf.reduce_sum(sigma[:, None] * sigma, axis=2) * s.dt
        kick = tf.reduce_sum(sigma * dw[:own], axis=1)
        score = tf.transpose(
            tf.linalg.solve(tf.transpose(covariance), tf.transpose(kick)[..., None])[..., 0]
        )
        return tf.reduce_sum(push * (s.y + surprise * tf.stop_gradient(score)), axis=0)

    def _noise_cost(self, states: Sequence[State], kick: Tensor, dw: Tensor) -> Tensor:
        """What another volatility adds to the cost to go, by Itô's term."""
        if not controls_volatility(self.f.problem):
            return 0.0
        z = sum(self.f.each(lambda own: whole_z(self.f.one.completed(own)), s) for s in states)
        return tf.reduce_sum(kick * tf.reduce_sum(z * dw, axis=1), axis=0) / 2

    def _final_cost(self, s: State) -> Tensor:
        return discounted(self.f, s, self.f.net_final_cost(s))

    def _states(
        self, period: int, contract: Penalty, offset: Tensor, shift: Tensor, node: Any
    ) -> tuple[State, State]:
        """The deviator's and its twin's."""
        t, dt, x, y, z, more = node
        crowd = [x, y, *([more["present"]] if "present" in more else [])]
        own = self.f.state(t, self.f.inside(x + offset), y + shift, z, period, contract, crowd, dt)
        return own, replace(self.f.state(t, x, y, z, period, contract, crowd, dt), memo=own.memo)


def _for_a_leap(push: Tensor, reach: Tensor, y: Tensor) -> Tensor:
    """A charge, [K, N], for a `push` beyond the `reach` that one step resolves.

    Euler's step may overshoot there, and what it gains by that is no saving. Both count by their
    worth in all components, since one of those may have no spread.
    """
    push, reach = (tf.reduce_sum(tf.abs(y * move), axis=0) for move in (push, reach))
    return tf.math.divide_no_nan(tf.nn.relu(push - reach) ** 2, reach)


def risk_weights(paths: Paths, increments: np.ndarray) -> np.ndarray:
    """exp(γ · cost) over its mean given X₀, [K, N]; NaN if a few paths would hold nearly all of it.

    With these weights, a mean change in the cost is that of its certainty equivalent.
    """
    if paths.risk_drift is None:
        return np.ones(paths.agent_cost.shape)
    theta = paths.risk_drift[paths.grid.step_nodes()].astype(float)  # [M, noises, K, N]
    variance = np.tensordot(paths.grid.step_widths(), np.sum(theta**2, axis=1), 1)
    if variance.mean(axis=-1).max() > MAX_TILT:
        return np.full(variance.shape, np.nan)
    return np.exp(np.sum(theta * increments, axis=(0, 1)) - variance / 2)


def learned_gains(solver: Solution, progress: Progress) -> np.ndarray:
    """What the trained deviator saves on batches that it has not seen, [B, K]."""
    settings, rng = solver.settings, generator(solver.seed, Stream.CHECKS, 1)
    agents = solver.noise.pairs(settings.paths, among=settings.evaluation_paths)

    def draw() -> tuple[Paths, Crowd]:
        noise = solver.noise.draw(rng, settings.evaluation_paths, "sobol")
        paths = solver.simulate(noise)
        fields = (
            paths.x,
            paths.y,
            paths.z_of_nets,
            noise.increments,
            risk_weights(paths, noise.increments),
        )
        more = {n: v for n in ("present", "surprise") if (v := getattr(paths, n)) is not None}
        crowd = Crowd(*fields, more)
        return paths, tf.nest.map_structure(lambda v: v[..., agents].astype(settings.dtype), crowd)

    share = np.clip(_FINE / max(solver.grid.steps), 0.25, 1)
    problem, steps = solver.problem, int(np.ceil(share * settings.best_response_steps))
    sizes = solver.grid, len(agents), solver.noise.scenarios, settings.dtype, settings.compile
    key = (
        Deviator,
        sizes,
        problem.shares,
        problem.cooperative,
        solver.structure,
        boundary_of(problem),
    )
    deviator = borrowed(key, partial(Deviator, solver), draw)
    given = deviator.start(solver, like=draw()[0])
    count = _BATCHES // 2 if problem.common_noise_dim else _BATCHES  # Those are larger.
    crowds = [draw()[1] for _ in range(count)]
    given, batches = deviator.with_best_factors(crowds[:_PROBES], given), cycle(crowds)
    for first in running_clock().until_up(range(0, steps, _EVERY), least=1):
        deviator.descent.run(batches, given, annealing(steps)[first : first + _EVERY])
        progress("best response", min(first + _EVERY, steps), steps, "")
    return deviator.gains((draw()[1] for _ in range(count)), count, given)
