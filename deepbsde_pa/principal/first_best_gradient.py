"""A trust-region search by gradients, each from one further equilibrium. It samples no ball.

Some equilibria minimise a potential: the agents' total cost C, plus E ĝ(X). Suppose also that the
principal's loss is λ (C + E g*(X)) and a constant, for a *first-best* contract g*. A Hessian is
symmetric, so the loss responds to a choice c as E ∂ĝ/∂c does to a step of ĝ towards g*:

    ∂ loss/∂c = λ d/dh E[∂ĝ/∂c (X^h)],   X^h the equilibrium under (1 − h) ĝ + h g*.

A finite difference in h thus gives the gradient in all choices at once. The surrogate is a
quadratic that is fitted to those gradients, and has no use for its net.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, minimize

from deepbsde_pa.core.contract import Contract, Contracts, all_weights
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Result
from deepbsde_pa.principal.local_loss import DRAWS, LocalLoss
from deepbsde_pa.principal.rounds import RoundSearch
from deepbsde_pa.principal.space import Ball
from deepbsde_pa.principal.trust_region import WALL, trust_region, update_radius
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.specialist import specialist_of

REFITS = 2  # Each of the two solves behind a gradient has so many times `inner_steps`.
_DIFFERENCE_STEP = 0.12  # Of the contract's size. More would bias a gradient, and less be noisy.
_KNOT_STEP = 0.4  # Of the outputs' standard deviation.
_REPEATS = 4  # Of the gradient at the end, whose spread shows its noise.
_RARE = 0.01  # Of the agents.
_WIDEST = 2.0  # The ball may grow to so many times its first size.
_REACHES = 1.8, 0.6  # In radii: of the gradients that count for the curvature, and for the slope.
_UNEVEN = 10.0  # The prior variance of an entry of the Hessian, over that of a gradient's noise.


class GradientSearch(RoundSearch):
    method = "first_best_gradient"
    sample_count = 1

    @staticmethod
    def applies_to(solver: Solver) -> bool:
        """Whether the problem names a first-best contract, and the time steps leave no bias."""
        known = specialist_of(solver.problem).first_best_contracts(0.0)
        return bool(known) and not solver.problem.instruments and solver.second_order

    def run(self, progress: Progress = silent, save: Callable[[], None] = lambda: None) -> Result:
        settings, state = self.settings, self.state
        for number in self.rounds_left(save):
            self.fit_if_far(self.as_solved(self.contracts(state.u)), progress)
            state.gradients.append(self.estimate_gradient(key := (number, 0))[None])
            state.weights.append(self.psi(state.u)[None])
            state.losses.append(np.array([loss := self.estimate_loss(key)]))
            state.slacks.append(self.estimate_slacks(key)[None])
            ball = trust_region(self)
            self.fit_quadratic(replace(ball, radius=max(ball.radius, settings.least_radius)))
            state.u = self.descend(ball)
            small_step = update_radius(self, ball, widest=_WIDEST * settings.radius)
            self.end_round(ball, loss, small_step, progress)
        result = self.finish(progress)
        return replace(result, warnings=(*result.warnings, *self._hard_quotas(result)))

    def as_solved(self, contracts: Contracts) -> Contracts:
        """With the first-best contract's knots at no weight, so that all solves compile as one."""
        return _mixed(contracts, self._first_best(0.0), 0.0)

    def estimate_gradient(self, key: Sequence[int], hold: bool = True) -> np.ndarray:
        """At u, [n], from two refits with the same start and noise. The solver ends at u.

        The paths do not resolve an option that hardly anyone pays, so it may `hold` that weight
        down. Where a hard quota would be best, the weights would otherwise rise without end.
        """
        solver, choices, contracts = self.solver, self.choices, self.contracts(self.state.u)
        longer = self.settings.replace(inner_steps=REFITS * self.settings.inner_steps)

        def sample() -> Paths:
            return solver.sample(generator(solver.seed, Stream.SEARCH, *key), "sobol")

        start, before = solver.snapshot(), sample()
        ideal = self._first_best(before.assessed.max() + np.ptp(before.x[:, 0]))
        total = max(all_weights(contracts).sum(), choices.least_weight * choices.weights)
        h, slopes = _DIFFERENCE_STEP * min(1.0, total / all_weights(ideal).sum()), []
        for share in (h, 0.0):
            solver.restore(start)
            solver.refit(_mixed(contracts, ideal, share), longer, key)
            slopes.append(self._payoff_slopes(contracts, paths := sample(), before))
        assert solver.problem.principal
        gradient = solver.problem.principal.trade_off * (slopes[0] - slopes[1]) / h
        rare = np.flatnonzero(np.hstack([*map(self._charged, contracts, paths.assessed)]) < _RARE)
        gradient[rare] = np.maximum(gradient[rare], 0 if hold else -np.inf)
        return gradient

    def local_loss(self, root: np.ndarray, rng: np.random.Generator) -> LocalLoss:
        """The curvature is the surrogate's. The slope comes from new gradients, on other paths."""
        model, number, inverse = self.surrogate, self.state.round, np.linalg.inv(root)
        before = self.solver.snapshot()
        slopes = np.array([self.estimate_gradient((number, 1 + k), False) for k in range(_REPEATS)])
        self.solver.restore(before)
        slopes, frame = slopes @ inverse, model.whitening.numpy() @ inverse
        curvature = model.unit.numpy() * frame.T @ model.quadratic.numpy() @ frame
        # So few have the tails of Student's t.
        mix = rng.standard_t(_REPEATS - 1, (DRAWS, _REPEATS)) / np.sqrt(_REPEATS * (_REPEATS - 1))
        mean = slopes.mean(axis=0)
        return LocalLoss(self.psi(self.state.u), root, mean, curvature, mix @ (slopes - mean))

    def fit_quadratic(self, ball: Ball) -> None:
        """Sets b and A from gradients ≈ b + 2Av, by ridge regression towards a round A.

        The losses give the level alone: an error of the agents' nets shows in them at first order,
        but cancels in a gradient.
        """
        model, state, whitening = self.surrogate, self.state, ball.whitening(self.psi)
        model.set_frame(self.psi(ball.centre), whitening)
        v = model.coordinates(self.recall(state.weights)).numpy()  # [rows, n]
        slopes = self.recall(state.gradients) @ np.linalg.inv(whitening)  # [rows, n]
        # Far contracts say more of the curvature than of the slope here.
        wide, near = (1 / (1 + np.sum(v**2, axis=1) ** 2 / reach**4) for reach in _REACHES)
        unit = np.sqrt(np.average(np.sum(slopes**2, axis=1), weights=wide)) + 1e-100
        offsets, g = v - np.average(v, axis=0, weights=wide), slopes / unit
        spread, cross = wide * offsets.T @ offsets, wide * offsets.T @ g
        roundness = max(cross.trace(), 0) / (spread.trace() or 1.0)
        # The rest of the Hessian is symmetric, and so solves a Lyapunov equation.
        cross, (sizes, axes) = cross - roundness * spread, np.linalg.eigh(spread)
        turned = axes.T @ (cross + cross.T) @ axes / (sizes + sizes[:, None] + 2 / _UNEVEN)
        hessian = roundness * np.eye(len(axes)) + axes @ turned @ axes.T
        linear = np.average(g - v @ hessian, axis=0, weights=near)
        fitted = unit * np.sum(v * (linear + v @ hessian / 2), axis=1)
        model.level.assign(np.average(self.recall(state.losses) - fitted, weights=near))
        model.unit.assign(unit)
        model.linear.assign(linear)
        model.quadratic.assign(hessian / 2)
        model.net_unit.assign(0.0)

    def descend(self, ball: Ball) -> np.ndarray:
        """The u at which the quadratic is least, with a wall at the ball's edge, [n]."""
        model, psi, lengths = self.surrogate, self.psi, ball.lengths
        b, a, whitening = model.linear.numpy(), model.quadratic.numpy(), model.whitening.numpy()
        centre, to_unit_ball = psi(ball.centre), ball.root / ball.radius

        def value_and_slope(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            u = lengths * scaled
            v, offset = whitening @ (psi(u) - centre), to_unit_ball @ (u - ball.centre)
            beyond = max(offset @ offset - 1, 0)
            slope = (b + 2 * a @ v) @ whitening * psi.slope(u)
            slope += 4 * WALL * beyond * offset @ to_unit_ball
            return v @ (b + a @ v) + WALL * beyond**2, lengths * slope

        bounds = Bounds(*(limit / lengths for limit in ball.limits))
        start = ball.centre / lengths
        found = minimize(value_and_slope, start, jac=True, method="L-BFGS-B", bounds=bounds)
        return ball.pulled_in(np.clip(lengths * found.x, *ball.limits))

    def _hard_quotas(self, result: Result) -> list[str]:
        """A warning for each contract whose weights have risen until they were held."""
        found = []
        for period, contract in enumerate(result.contracts):
            weights = contract.weight_vector()
            charged = self._charged(contract, result.paths.assessed[period])
            if weights.any() and charged[weights > 0].max() < 2 * _RARE:
                found.append(
                    f"period {period + 1}: under {2 * _RARE:.0%} of the agents pay the penalty, so "
                    "it acts as a hard quota. Larger weights may gain a little more, but the "
                    "search cannot tell; a higher knot would gain more"
                )
        return found

    def _charged(self, contract: Contract, output: np.ndarray) -> np.ndarray:
        """The share of all agents whom each option charges, [knots]."""
        return self.solver.problem.shares @ contract.exercised(output).mean(axis=1)

    def _first_best(self, highest: float) -> Contracts:
        return specialist_of(self.solver.problem).first_best_contracts(float(highest)) or ()

    def _payoff_slopes(self, contracts: Contracts, paths: Paths, like: Paths) -> np.ndarray:
        """E ∂ĝ/∂c over all agents, [n].

        Few paths cross a knot, so a count of them is noisy. A knot moves by a part of the outputs'
        spread on the paths `like` instead.
        """
        pairs = zip(contracts, paths.assessed, strict=True)
        columns = [contract.options(x).mean(axis=1) for contract, x in pairs]
        for period, index in self.choices.knots:
            contract, x = contracts[period], paths.assessed[period]
            step = _KNOT_STEP * like.assessed[period].std(axis=-1).mean() + 1e-4 * np.ptp(
                like.x[:, 0]
            )
            rise = (contract.options(x - step) - contract.options(x + step)).mean(axis=1)
            columns.append((contract.weight_vector() * rise)[:, [index]] / (2 * step or 1.0))
        return self.solver.problem.shares @ np.hstack(columns)


def _mixed(contracts: Contracts, others: Contracts, share: float) -> Contracts:
    mixed = []
    for contract, other in zip(contracts, others, strict=True):
        weights = np.r_[(1 - share) * contract.weight_vector(), share * other.weight_vector()]
        fields = {"knots": contract.knots + other.knots, "weights": tuple(weights.tolist())}
        mixed.append(contract.model_copy(update=fields | {"knot_ranges": None}))
    return tuple(mixed)
