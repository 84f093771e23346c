"""The hooks through which a problem offers what only it knows. Nothing general asks which it is."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, Game, overrides
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.verification.known import Distance, known_distances
from deepbsde_pa.verification.solution import Solution


class Hooks:
    """Those of any problem. A problem's `hooks` method may return a subclass."""

    gains_method = "grid"
    """What `exact_gains` come from."""

    def exact_solver(self) -> Any:
        """A subclass of `Solver` that solves this problem without sampling, or None."""
        return None

    def has_one_solution(self, contracts: Contracts) -> bool:
        """True if theory rules out a second solution, or a spurious one, so none is looked for."""
        return False

    def refuse_before_training(self, dtype: str) -> None:
        """Raises an `InputError` if sample states show that the deep solver cannot solve it."""

    def needs_the_value_form(self, structure: Any, dtype: str) -> bool:
        """Whether Y must be learned from the value V: see `networks/value_form.py`."""
        return False

    def has_plain_output(self, game: Game) -> bool:
        """Whether the principal counts X's first component alone, and has no other income."""
        return not overrides(game, Game, "output", "principal_income")

    def least_sizes(self, contracts: Contracts) -> dict[str, Any]:
        """The sizes below which `prices` and `y0` count as near zero, if the problem knows them."""
        return {}

    def period_figures(self, paths: Paths, contracts: Contracts) -> dict[str, np.ndarray]:
        """More figures of one batch, each [periods]. They get error bars, but do not steer."""
        return {}

    def diagnostics(self, solution: Solution, result: Equilibrium) -> dict[str, Any]:
        """More figures for the result's `diagnostics`."""
        return {}

    def warnings(self, result: Equilibrium) -> list[str]:
        return []

    def failed_checks(self, solution: Solution, result: Equilibrium) -> list[str]:
        """Why a game's result is no equilibrium, though it may solve the equations."""
        from deepbsde_pa.verification.shape import ridges

        return self.wrong_equations(solution, result.paths) or ridges(solution, result.paths)

    def wrong_equations(self, solution: Solution, paths: Paths) -> list[str]:
        """Those of the failed checks that no refinement can mend."""
        problem = solution.problem
        if not isinstance(problem, Game) or problem.adjoint_dim != problem.state_dim:
            return []
        from deepbsde_pa.verification.optimality import contradictions
        from deepbsde_pa.verification.slopes import jumps

        return jumps(solution, paths) or contradictions(solution, paths)

    def distances(self, result: Equilibrium) -> Iterable[Distance]:
        """From references, for a result that has error bars and its `diagnostics`."""
        return known_distances(result)

    def extended(self, solution: Solution, result: Equilibrium) -> Equilibrium:
        """The finished result, with whatever else the problem reports."""
        return result

    def exact_gains(self, solution: Solution, result: Equilibrium) -> np.ndarray | None:
        """What an agent saves by its exact best response, on B batches, [B, K], if known."""
        return None

    def source(self, result: Equilibrium | None = None) -> Any:
        """The record of the file that states the problem, as of a result; None if it is code."""
        return None


def hooks_of(problem: FBSDE | None) -> Hooks:
    return (problem and problem.hooks()) or Hooks()
