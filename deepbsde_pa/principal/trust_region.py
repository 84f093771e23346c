"""A trust-region search by samples. It departs from Algorithm 1 in three ways.

- The ball is one in the change that the agents feel, in which the loss is much rounder.
- The surrogate is a quadratic, fitted anew in each round. Its net learns only what is left.
- A step stays in the ball, which shrinks only when the step stops short or turns back.

The setting `conditioning` turns on the first two, and `adaptive_radius` the last.
"""

from __future__ import annotations

from dataclasses import replace

import keras
import numpy as np
import tensorflow as tf
from scipy.linalg import cholesky

from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.principal.algorithm1 import Algorithm1
from deepbsde_pa.principal.local_loss import LocalLoss
from deepbsde_pa.principal.metric import FEW_KNOTS, choice_metric, smoothness
from deepbsde_pa.principal.rounds import RoundSearch
from deepbsde_pa.principal.space import LEAST_WEIGHT, Ball
from deepbsde_pa.solvers.base import Solver

# Prior variances for the quadratic fit, with the losses' spread and the radius as units.
_NOISE, _SLOPE, _OFFSET = 1e-3, 10.0, 100.0
_TOLL = 0.02  # Of the accuracy, times the gain so far: for a step to the ball's edge.
_DAMPING = 1.5  # Times the error of the curvature: a further toll.
_ROUNDING = 0.05  # Of the radius: the width to which the descent rounds a kink.
WALL = 30.0  # The stiffness of the ball's edge in the descent, in the same units.


class TrustRegionSearch(Algorithm1):
    """Its inner solves, and its steps on the net and on u, are Algorithm 1's."""

    method = "trust_region"

    def __init__(self, solver: Solver, settings: OptimizerSettings | None = None) -> None:
        super().__init__(solver, settings)
        n = len(self.state.u)
        self._to_unit_ball = keras.Variable(np.zeros((n, n)), dtype="float64")
        self._tilts = keras.Variable(np.zeros((self.choices.pieces, n)), dtype="float64")
        self._levels = keras.Variable(np.zeros(self.choices.pieces), dtype="float64")
        self._width = keras.Variable(1.0, dtype="float64")
        self._toll = keras.Variable(0.0, dtype="float64")

    def usual_samples(self) -> int:
        if not self.settings.conditioning:
            return super().usual_samples()
        n = len(self.state.u) - sum(max(count - FEW_KNOTS, 0) for count in self.choices.knot_counts)
        return min(2 * n + 8, 4 * n + 2)

    def one_round(self, rng: np.random.Generator, progress: Progress) -> None:
        settings, state = self.settings, self.state
        loss = self.solve_at_centre(progress)
        ball = trust_region(self)
        wide = replace(ball, radius=max(ball.radius, settings.least_radius))
        self.evaluate(wide.sample(rng, self.sample_count, settings.variance_reduction))
        if settings.conditioning:
            self._fit_quadratic_and_net(wide, rng)
        else:
            self.fit_surrogate(rng)
        self._to_unit_ball.assign(ball.root / ball.radius)
        # Where the loss is flat, steps would follow its noise for ever. So they must earn a toll.
        gained = max(state.history.get("loss", [loss])[0] - loss, np.ptp(state.losses[0]))
        self._toll.assign(_TOLL * self.solver.settings.accuracy * gained + self._misfit())
        u = self.descend(state.u, ball.lengths).numpy()
        state.u = ball.pulled_in(u) if settings.adaptive_radius else u
        small_step = update_radius(self, ball, widest=settings.radius)
        self.end_round(ball, loss, small_step, progress)

    def _misfit(self) -> float:
        """How much the surrogate may promise at the ball's edge without cause.

        Few samples leave errors of either sign in the quadratic's eigenvalues, and near a minimum
        the most negative one shows their size. With many knots, the shading damps them already.
        """
        model = self.surrogate
        if not self.settings.conditioning or max(self.choices.knot_counts, default=0) > FEW_KNOTS:
            return 0.0
        bend = max(-np.linalg.eigvalsh(model.quadratic.numpy())[0], 0)
        narrower = min(self.state.radius / (self.settings.least_radius or self.state.radius), 1)
        return float(model.unit.numpy() * (_DAMPING * bend + model.net_unit.numpy()) * narrower**2)

    def objective(self, start: Tensor, offset: Tensor) -> Tensor:
        reach = tf.reduce_sum(tf.square(tf.linalg.matvec(self._to_unit_ball, offset)))
        wall = WALL * tf.nn.relu(reach - 1) ** 2 + self._toll / self.surrogate.unit * reach
        smooth = super().objective(start, offset) + (wall if self.settings.adaptive_radius else 0)
        if self.choices.pieces == 1:
            return smooth
        v = self.surrogate.coordinates(self.psi.of_tensor(start + offset)[None])[0]
        pieces = tf.linalg.matvec(self._tilts, v) / self._width + self._levels
        return smooth + self._width / self.surrogate.unit * tf.reduce_logsumexp(pieces)

    def _set_kinks(self, local: LocalLoss) -> None:
        """Rounds them, as the exponential method of multipliers does, which moves no minimum."""
        steepness = np.linalg.norm(local.tilts, axis=1)[local.slacks < np.linalg.norm(local.tilts)]
        width = _ROUNDING * steepness.max(initial=0) or 1e-100
        self._tilts.assign(local.tilts)
        self._width.assign(width)
        self._levels.assign(np.log(local.multipliers + 1e-3) - local.slacks / width)

    def _fit_quadratic_and_net(self, ball: Ball, rng: np.random.Generator) -> None:
        """Sets b and A by ridge regression, in its dual form, whose size is that of the memory.

        With common random numbers, the losses of one round share most of their error, so each
        round gets an offset. The net is then fitted to the losses without those offsets.
        """
        model, state = self.surrogate, self.state
        weights, pieces = self.recall(state.weights), self.recall(self.pieces())
        centre, whitening = self.psi(ball.centre), ball.shaded(ball.whitening(self.psi))
        model.set_frame(centre, whitening)
        v = model.coordinates(weights).numpy()
        inner = v @ v.T  # [rows, rows]
        # A quadratic describes the loss less well the farther it is from the ball.
        trust = 1 / (1 + inner.diagonal() ** 3)
        ages = np.arange(len(v)) // self.sample_count * self.settings.common_random_numbers
        offsets = _OFFSET * (ages[:, None] == ages)
        kernel = offsets + _SLOPE * inner + inner**2 + np.diag(_NOISE / trust)
        duals = np.linalg.solve(kernel, pieces - pieces[: self.sample_count].mean(axis=0)).T
        # With several pieces, the surrogate stands for their mean under the multipliers.
        flat = LocalLoss(centre, whitening, 0 * centre, 0 * whitening, 0 * v, slacks=self.slacks)
        bends, bounds = duals[:, None] * v.T @ v, (self.choices.low, self.choices.high)
        self._set_kinks(local := flat.of_pieces(_SLOPE * duals @ v, bends, *bounds))
        model.restart((losses := pieces @ local.multipliers)[: self.sample_count], rng)
        level, unit = model.level.numpy(), model.unit.numpy()
        dual = local.multipliers @ duals / unit  # [rows]
        residual, shift = _NOISE / trust * dual, unit * offsets @ dual
        model.linear.assign(_SLOPE * dual @ v)
        model.quadratic.assign(dual * v.T @ v)
        model.net_unit.assign(np.sqrt(np.average(residual**2, weights=trust)))
        model.level.assign(level + shift[0])
        self.fit_to_batches(weights, losses - shift + shift[0], trust, rng)


def trust_region(search: RoundSearch) -> Ball:
    """B_ε(u), for a search whose solver holds the equilibrium at u."""
    solver, state, psi = search.solver, search.state, search.psi
    if not search.settings.conditioning:
        return Ball.euclidean(state.u, state.radius, psi)
    paths = solver.sample(generator(solver.seed, Stream.SEARCH, state.round, 0), "sobol")
    shares, narrowing = np.array(solver.problem.shares), state.radius / search.settings.radius
    metric = choice_metric(search.choices, psi(state.u), paths, shares, narrowing)
    # Its image under ψ is then, to first order, a ball in that metric of the weights.
    root = cholesky(metric) * np.maximum(psi.slope(state.u), LEAST_WEIGHT * psi.units)
    shading = smoothness(metric, search.choices.knot_counts) if state.shaded else None
    return Ball(state.u, state.radius, root, psi.limits, shading)


def update_radius(search: RoundSearch, ball: Ball, widest: float) -> bool:
    """After a step from the ball's centre to u. Returns whether that step counts as small."""
    settings, state = search.settings, search.state
    moved = ball.distance(state.u)
    onward = (ball.root @ (state.u - ball.centre)) @ (ball.root @ state.last_step) >= 0
    if settings.adaptive_radius and onward and moved > 0.8 * ball.radius:  # The edge held it back.
        state.radius = min(widest, state.radius / settings.radius_decay**0.5)
        return False
    state.radius *= settings.radius_decay
    # A wide ball smooths the loss and shifts its minimum, so resting there is not yet the end.
    narrow = not settings.least_radius or ball.radius <= settings.least_radius
    return narrow and moved < settings.tolerance
