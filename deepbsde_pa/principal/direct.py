"""Searches that call the solver for every loss, with no surrogate: SciPy's, and a lattice."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import combinations_with_replacement, product
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize

from deepbsde_pa.core.clock import OutOfTimeError, running_clock
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence, Result, Search, Status
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.local_loss import LocalLoss
from deepbsde_pa.principal.metric import nearness
from deepbsde_pa.principal.regret import Regret
from deepbsde_pa.principal.space import Ball
from deepbsde_pa.solvers.base import Solver

_RESTARTS = 12
_DIFFERENCE_STEP = 3e-3  # Of the total weight: well above the jitter from moving the mesh.
_LOSS_TOLERANCE = 1e-5  # Of the loss's variation over a 10% change of the weights.
_NEAR = 0.1  # Of the choices' size: where samples show the slope and the curvature at the end.
_LEAST_LEVELS = 8  # Of the total weight, in a lattice.
_TOTAL_RANGE = 4.0  # The lattice's totals lie within this factor of the start's.


class DirectSearch(ABC):
    """Its losses come from warm starts, with common random numbers and variance reduction."""

    method: ClassVar[str]

    def __init__(
        self, solver: Solver, settings: OptimizerSettings | None = None, budget: int = 0
    ) -> None:
        """`budget` is the most inner solves of COBYQA and of the lattice."""
        self.solver, self.settings, self.budget = solver, settings or OptimizerSettings(), budget
        self.choices = Choices(solver.problem)
        self._tried: dict[bytes, tuple[int, float]] = {}
        self._slacks: dict[bytes, np.ndarray] = {}
        self._steps: list[np.ndarray] = []

    def run(self, progress: Progress = silent) -> Result:
        """Searches, and returns the equilibrium under the best weights."""
        self._progress, choices = progress, self.choices
        if not self.solver.exact:
            self.solver.rough_fit(choices.terms(choices.start), progress)
        regret = None
        try:
            status, message = self._search(choices.start)
            regret = self._regret()
        except OutOfTimeError:
            status, message = "not_converged", f"{running_clock().cause} stopped the search"
        steps = self._steps
        history = choices.table(range(len(steps)), [*map(self.loss, steps)], steps)
        rounds, losses = zip(*self._tried.values(), strict=True)
        tried = choices.table(rounds, losses, [np.frombuffer(key) for key in self._tried])
        ending = Convergence(status, message, history)
        result = self.solver.solve(choices.terms(steps[-1]), progress)
        if regret:
            result, ending = regret.judged(result, ending)
        search = Search(ending, self.settings, len(losses), tried, method=self.method)
        return replace(result, search=search)

    def _regret(self) -> Regret | None:
        """That of the last iterate. The searches that only serve for comparison do without."""
        return None

    @abstractmethod
    def _search(self, start: np.ndarray) -> tuple[Status, str]:
        """Adds its iterates to `_steps`, and says how it ended."""

    def loss(self, weights: np.ndarray) -> float:
        """The principal's loss, from one inner solve for each new contract."""
        solver, key = self.solver, weights.tobytes()
        if key not in self._tried:
            solver.refit(self.choices.terms(weights), self.settings, (0, 1))
            loss = solver.principal_loss(generator(solver.seed, Stream.SEARCH, 0, 1), "sobol")
            self._tried[key] = len(self._steps), loss
            same_paths = generator(solver.seed, Stream.SEARCH, 0, 1)
            self._slacks[key] = self.choices.slacks(solver, same_paths, "sobol")
            self._progress("search", len(self._tried), 0, f"loss {loss:.5f}")
        return self._tried[key][1]

    def pieces(self, weights: np.ndarray) -> np.ndarray:
        """The loss if each reservation constraint set φ₀. The loss is the largest of them."""
        return self.loss(weights) - self._slacks[weights.tobytes()]

    def _scale(self, vector: np.ndarray) -> np.ndarray:
        """A unit for each choice: the total weight, or a bounded choice's range."""
        count = self.choices.weights
        total = max(vector[:count].sum(), self.choices.least_weight * count)
        return np.r_[np.full(count, total), self.choices.spans]

    def _improves(self, weights: np.ndarray) -> bool:
        """Tries a contract, and makes it the next iterate if it is the best so far."""
        best = self.loss(self._steps[-1]) if self._steps else np.inf
        if better := self.loss(weights) < best:
            self._steps.append(weights)
        return better


class SLSQPSearch(DirectSearch):
    """SciPy's SLSQP with difference quotients, for a solver whose losses have no noise."""

    method = "slsqp"

    def _search(self, start: np.ndarray) -> tuple[Status, str]:
        self._steps.append(start)
        # SLSQP starts from a unit Hessian, so it gets scaled variables; and further runs, in case
        # the start was far from the scale of the answer.
        for _ in range(_RESTARTS):
            before = self._steps[-1]
            found = self._descend(before)
            moved = np.sum(np.abs(self._steps[-1] - before) / self._scale(before))
            if settled := found and moved <= self.settings.tolerance:
                break
        count, noun = len(self._steps) - 1, self.choices.noun
        if settled:
            return "converged", f"the {noun} settled in {count} SLSQP steps"
        return "not_converged", f"the {noun} still moved after {count} SLSQP steps"

    def _regret(self) -> Regret:
        solver, choices, here = self.solver, self.choices, self._steps[-1]
        rng, shares = generator(solver.seed, Stream.SEARCH, 0, 2), np.array(solver.problem.shares)
        solver.refit(choices.terms(here), self.settings, (0, 1))
        root = nearness(choices, here, solver.sample(rng, "sobol"), shares)
        ball = Ball(here, _NEAR, root, (choices.low, choices.high))
        samples = ball.sample(rng, 6 * len(here) + 8, antithetic=True)
        rounds = [(samples, np.array([*map(self.pieces, samples)]))]
        slacks = (loss := self.loss(here)) - self.pieces(here)
        local = LocalLoss.from_samples(here, root, rounds, rng, slacks, ball.limits)
        regret = Regret(choices, local, loss, self.loss, solver.settings.accuracy)
        regret.find_idle_choices()
        if regret.idle:
            self._steps.append(regret.choice)
        return regret

    def _descend(self, start: np.ndarray) -> bool:
        """Minimises the piece that binds at the start, plus an excess that covers all others."""
        scale, level, low = self._scale(start), self.loss(start), self.choices.low
        most = np.minimum((self.choices.high - low) / scale, 10)
        first, binding = (start - low) / scale, np.argmax(self.pieces(start))

        def at(u: np.ndarray) -> np.ndarray:
            return low + scale * np.clip(u, 0, (self.choices.high - low) / scale)

        nearby = [self.loss(at(first + side / len(start))) for side in (-0.1, 0.1)]
        unit = np.abs(np.array(nearby) - level).max() or 1.0

        def pieces(u: np.ndarray) -> np.ndarray:
            return (self.pieces(at(u)) - level) / unit

        def slope(u: np.ndarray, index: int) -> np.ndarray:
            """Central, or at a bound one-sided, and of second order."""
            side = 1 if u[index] + _DIFFERENCE_STEP <= most[index] else -1
            step = side * _DIFFERENCE_STEP * np.eye(len(u))[index]
            if side > 0 and u[index] >= _DIFFERENCE_STEP:
                rise = pieces(u + step) - pieces(u - step)
            else:
                rise = 4 * pieces(u + step) - pieces(u + 2 * step) - 3 * pieces(u)
            return side * rise / (2 * _DIFFERENCE_STEP)

        def slopes(u: np.ndarray) -> np.ndarray:
            return np.transpose([slope(np.clip(u, 0, most), i) for i in range(len(u))])

        def record(x: np.ndarray) -> None:
            self._steps.append(low + scale * np.where(x[:-1] > 1e-9, np.minimum(x[:-1], most), 0))
            running_clock().require()

        others, ones = np.eye(self.choices.pieces), np.ones(self.choices.pieces)
        lead = others[binding] - others  # The binding piece's lead over each. x is (u, excess).
        covers = {
            "type": "ineq",
            "fun": lambda x: lead @ pieces(x[:-1]) + x[-1],
            "jac": lambda x: np.c_[lead @ slopes(x[:-1]), ones],
        }
        found = minimize(
            lambda x: pieces(x[:-1])[binding] + x[-1],
            np.r_[first, 0],
            jac=lambda x: np.r_[slopes(x[:-1])[binding], 1],
            method="SLSQP",
            bounds=[*((0, limit) for limit in most), (None, None)],
            constraints=covers,
            callback=record,
            options={"maxiter": self.settings.rounds, "ftol": _LOSS_TOLERANCE},
        )
        record(found.x)
        return bool(found.success)


class DerivativeFreeSearch(DirectSearch):
    """SciPy's COBYQA, a trust-region method that interpolates quadratics and respects bounds."""

    method = "cobyqa"

    def _search(self, start: np.ndarray) -> tuple[Status, str]:
        scale, best_nets = self._scale(start), self.solver.snapshot()
        low, high = self.choices.low, self.choices.high

        def objective(u: np.ndarray) -> float:
            nonlocal best_nets
            self.solver.restore(best_nets)
            if self._improves(weights := np.clip(scale * u, low, high)):
                best_nets = self.solver.snapshot()
            return self.loss(weights)

        radii = {
            "initial_tr_radius": self.settings.radius,
            "final_tr_radius": self.settings.tolerance / 3,
        }
        found = minimize(
            objective,
            start / scale,
            method="COBYQA",
            bounds=np.transpose([low / scale, high / scale]),
            options={"maxfev": self.budget, **radii},
        )
        if found.success:
            return "converged", f"COBYQA settled in {found.nfev} inner solves"
        return "not_converged", f"COBYQA used its {found.nfev} inner solves"


class LatticeSearch(DirectSearch):
    """A grid over how the weight is spread, times a grid over its total and each bounded choice.

    A plain product grid is out of reach: two values for each of ten knots make 1,024 contracts.
    """

    method = "lattice"

    def _search(self, start: np.ndarray) -> tuple[Status, str]:
        choices, bounded = self.choices, len(self.choices.spans)
        each = max(1, int(self.budget ** (1 / (bounded + bool(choices.weights))) + 1e-9))
        edges = zip(choices.low[choices.weights :], choices.high[choices.weights :], strict=True)
        axes = [np.linspace(low, high, each) for low, high in edges]
        weights, totals = self._weights(self.budget // each**bounded)
        points = [np.r_[w, rest] for rest in product(*axes) for w in weights]
        for point in points[: self.budget]:
            self._improves(point)
        total = self._steps[-1][: choices.weights].sum()
        if not choices.weights or totals[0] * 1.001 < total < totals[-1] / 1.001:
            return "converged", f"the best of {len(self._tried)} lattice points"
        return "not_converged", "the best lattice point lies on its edge"

    def _weights(self, budget: int) -> tuple[list[np.ndarray], np.ndarray]:
        """About so many vectors of weights, and their totals in order."""
        knots, parts = self.choices.weights, 1
        if not knots:
            return [np.zeros(0)], np.zeros(0)
        while knots > 1 and math.comb(knots + parts, parts + 1) * _LEAST_LEVELS <= budget:
            parts += 1
        shapes = [
            np.bincount(c, minlength=knots) / parts
            for c in combinations_with_replacement(range(knots), parts)
        ]
        levels = max(1, budget // len(shapes))
        powers = (2 * np.arange(levels) + 1) / levels - 1
        totals = self._scale(self.choices.start)[0] * _TOTAL_RANGE**powers
        # Back and forth, so that each warm start comes from a neighbour.
        rows = [t * shape for i, shape in enumerate(shapes) for t in totals[:: -1 if i % 2 else 1]]
        return rows, totals
