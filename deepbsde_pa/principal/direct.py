"""Searches that call the solver for every loss, with no surrogate: SciPy's, and a lattice."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import combinations_with_replacement, product
from typing import ClassVar

import numpy as np
from scipy.optimize import Bounds, minimize

from deepbsde_pa.core.clock import OutOfTimeError, running_clock
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Convergence, Search, Status
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.principal.assessment import Assessment
from deepbsde_pa.principal.inner import InnerSolves
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver

_RESTARTS = 12
_DIFFERENCE_STEP = 3e-3  # Of the total weight: well above the jitter from moving the mesh.
_LOSS_TOLERANCE = 1e-5  # Of the loss's variation over a 10% change of the weights.
_FIRST_RADIUS = 0.3  # COBYQA's, as that of the trust region.
_LEAST_LEVELS = 8  # Of the total weight, in a lattice.
_TOTAL_RANGE = 4.0  # The lattice's totals lie within this factor of the start's.


class DirectSearch(ABC):
    """Its losses come from warm starts, with common random numbers and variance reduction."""

    method: ClassVar[str]
    is_assessed: ClassVar[bool] = False
    """The searches that only serve for comparison do without a regret."""

    def __init__(
        self, solver: Solver, settings: OptimizerSettings | None = None, budget: int = 0
    ) -> None:
        """`budget` is the most inner solves of COBYQA and of the lattice."""
        self.solver, self.settings, self.budget = solver, settings or OptimizerSettings(), budget
        self.inner = InnerSolves(solver, self.settings)
        self.choices = self.inner.choices
        self._tried: dict[bytes, tuple[int, np.ndarray]] = {}
        self._steps: list[np.ndarray] = []

    def run(self, progress: Progress = silent) -> Result:
        """Searches, and returns the equilibrium under the best choice."""
        self._progress, choices, steps, assessment = progress, self.choices, self._steps, None
        self.inner.fit(choices.start, progress)
        try:
            status, message = self._search(choices.start, self.budget - self.inner.count)
            ending = Convergence.of({Cause.UNSETTLED: message * (status != "converged")}, message)
            assessment = Assessment(self.inner, steps[-1], (1,)) if self.is_assessed else None
        except OutOfTimeError:
            ending = Convergence.of(
                {Cause.OUT_OF_TIME: f"{running_clock().cause} stopped the search"}
            )
        if assessment:
            result, ending = assessment.conclude(ending.message, progress)
            last = assessment.choice
        else:
            result = self.inner.solve(last := (steps or [choices.start])[-1], progress)
        losses = [*map(self.loss, steps), result.principal_loss]
        ending = replace(ending, history=choices.table(range(len(losses)), losses, [*steps, last]))
        tried = choices.table(
            [number for number, _ in self._tried.values()],
            [pieces.max() for _, pieces in self._tried.values()],
            [np.frombuffer(key) for key in self._tried],
        )
        search = Search(ending, self.settings, self.inner.count, tried, method=self.method)
        return replace(result, search=search)

    @abstractmethod
    def _search(self, start: np.ndarray, budget: int) -> tuple[Status, str]:
        """Adds its iterates to `_steps`, and says how it ended."""

    def pieces(self, choice: np.ndarray) -> np.ndarray:
        """The loss if each reservation constraint set φ₀, from one inner solve for a new choice."""
        if (key := choice.tobytes()) not in self._tried:
            self._tried[key] = len(self._steps), self.inner.pieces(choice, (0, 1))
            self._progress("search", len(self._tried), 0, f"loss {self.loss(choice):.5f}")
        return self._tried[key][1]

    def loss(self, choice: np.ndarray) -> float:
        return float(self.pieces(choice).max())

    def _improves(self, choice: np.ndarray) -> bool:
        """Tries a choice, and makes it the next iterate if it is the best so far."""
        best = self.loss(self._steps[-1]) if self._steps else np.inf
        if better := self.loss(choice) < best:
            self._steps.append(choice)
        return better


class SLSQPSearch(DirectSearch):
    """SciPy's SLSQP with its own difference quotients, for a solver whose losses have no noise."""

    method = "slsqp"
    is_assessed = True

    def _search(self, start: np.ndarray, budget: int) -> tuple[Status, str]:
        self._improves(start)
        # SLSQP starts from a unit Hessian, so it gets scaled variables; and further runs, in case
        # the start was far from the scale of the answer.
        for _ in range(_RESTARTS):
            self._descend(before := self._steps[-1])
            moves = np.abs(self._steps[-1] - before) / self.choices.scale(before)
            if settled := moves.sum() <= self.settings.tolerance:
                break
        count, noun = len(self._steps) - 1, self.choices.noun
        if settled:
            return "converged", f"the {noun} settled in {count} SLSQP steps"
        return "not_converged", f"the {noun} still moved after {count} SLSQP steps"

    def _descend(self, start: np.ndarray) -> None:
        """Minimises the piece that binds at the start, plus an excess that covers all others.

        The variables are x = 1 + ((choice − low) / scale, excess). SciPy's difference steps are
        relative to x, so the 1 keeps them from vanishing.
        """
        low, high, scale = self.choices.low, self.choices.high, self.choices.scale(start)
        first, most = 1 + (start - low) / scale, 1 + np.minimum((high - low) / scale, 10)
        level, binding = self.loss(start), self.pieces(start).argmax()

        def at(x: np.ndarray) -> np.ndarray:
            return np.minimum(low + scale * np.where(x > 1 + 1e-9, x - 1, 0), high)

        nearby = [self.loss(at(first + side / len(start))) for side in (-0.1, 0.1)]
        unit = np.abs(np.array(nearby) - level).max() or 1.0

        def pieces(x: np.ndarray) -> np.ndarray:
            return (self.pieces(at(x[:-1])) - level) / unit

        def record(x: np.ndarray) -> None:
            self._improves(at(x[:-1]))

        found = minimize(
            lambda x: pieces(x)[binding] + x[-1],
            np.r_[first, 1],
            jac="3-point",
            method="SLSQP",
            bounds=[*((1, limit) for limit in most), (None, None)],
            constraints={
                "type": "ineq",
                "fun": lambda x: pieces(x)[binding] + x[-1] - 1 - pieces(x),
            },
            callback=record,
            options={
                "maxiter": self.settings.rounds,
                "ftol": _LOSS_TOLERANCE,
                "finite_diff_rel_step": _DIFFERENCE_STEP,
            },
        )
        record(found.x)


class DerivativeFreeSearch(DirectSearch):
    """SciPy's COBYQA, a trust-region method that interpolates quadratics and respects bounds."""

    method = "cobyqa"

    def _search(self, start: np.ndarray, budget: int) -> tuple[Status, str]:
        scale, best_nets = self.choices.scale(start), self.solver.snapshot()
        low, high = self.choices.low, self.choices.high

        def objective(u: np.ndarray) -> float:
            nonlocal best_nets
            self.solver.restore(best_nets)
            if self._improves(weights := np.clip(scale * u, low, high)):
                best_nets = self.solver.snapshot()
            return self.loss(weights)

        radii = {
            "initial_tr_radius": self.settings.radius or _FIRST_RADIUS,
            "final_tr_radius": self.settings.tolerance / 3,
        }
        found = minimize(
            objective,
            start / scale,
            method="COBYQA",
            bounds=Bounds(low / scale, high / scale),
            options={"maxfev": budget, **radii},
        )
        if found.success:
            return "converged", f"COBYQA settled in {found.nfev} inner solves"
        return "not_converged", f"COBYQA used its {found.nfev} inner solves"


class LatticeSearch(DirectSearch):
    """A grid over how the weight is spread, times a grid over its total and each bounded choice.

    A plain product grid is out of reach: two values for each of ten knots make 1,024 contracts.
    """

    method = "lattice"

    def _search(self, start: np.ndarray, budget: int) -> tuple[Status, str]:
        choices, bounded = self.choices, len(self.choices.spans)
        each = max(1, int(budget ** (1 / (bounded + bool(choices.weights))) + 1e-9))
        edges = zip(choices.low[choices.weights :], choices.high[choices.weights :], strict=True)
        axes = [np.linspace(low, high, each) for low, high in edges]
        weights, totals = self._weights(budget // each**bounded)
        points = [np.r_[w, rest] for rest in product(*axes) for w in weights]
        for point in points[:budget]:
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
        totals = self.choices.scale(self.choices.start)[0] * _TOTAL_RANGE**powers
        # Back and forth, so that each warm start comes from a neighbour.
        rows = [t * shape for i, shape in enumerate(shapes) for t in totals[:: -1 if i % 2 else 1]]
        return rows, totals
