"""What is checked and reported of a game that is stated by its costs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.result import Result
from deepbsde_pa.verification.solution import Solution
from deepbsde_pa.verification.specialist import Specialist


class ControlSpecialist(Specialist):
    """Of a `ControlGame`. If that is a planner's problem, `anarchy` is the game without one."""

    def __init__(self, game: Any, anarchy: FBSDE | None) -> None:
        self.game, self.anarchy = game, anarchy

    def objections(self, solution: Solution, result: Result) -> list[str]:
        """H was examined on sample states before training. This does so where the paths went."""
        from deepbsde_pa.control.form import form_at
        from deepbsde_pa.control.terms import terms_at_fixed_controls
        from deepbsde_pa.verification.optimality import states_along
        from deepbsde_pa.verification.slopes import jumps

        if found := jumps(solution, result.paths, terms_at_fixed_controls):
            return found
        hamiltonian = self.game.hamiltonian(solution.settings.dtype)
        try:
            for _, s in states_along(solution, result.paths):
                if (
                    form_at(hamiltonian, s, hamiltonian.start) | hamiltonian.form
                    != hamiltonian.form
                ):
                    return [
                        f"at t = {s.t:.3g} the costs take a form that they had on no sample state, "
                        "so the controls were not minimised exactly; write them without switches"
                    ]
                hamiltonian.refuse_unless_solved(s)
        except InputError as error:
            return [str(error)]
        return []

    def extended(self, solution: Solution, result: Result) -> Result:
        """Adds the price of anarchy: the game's average cost over the planner's."""
        if self.anarchy is None:
            return result
        solver: Any = solution
        try:
            game = type(solver)(self.anarchy, solver.settings, solver.seed).solve(result.contracts)
        except (DivergenceError, InputError) as error:
            return _without_anarchy(result, str(error))
        if not game.converged:
            return _without_anarchy(result, game.training.message)
        least, actual = map(self._average_cost, (result, game))
        found: dict[str, Any] = {"social_cost": least, "equilibrium_cost": actual}
        found["price_of_anarchy"] = ratio = actual / least if least > 0 else None
        errors = [(one.errors or {}).get("agent_cost") for one in (result, game)]
        if ratio and None not in errors:
            found["price_of_anarchy_error"] = np.dot([ratio, 1], np.array(errors)) / least
        return replace(result, diagnostics={**result.diagnostics, **found})

    def _average_cost(self, result: Result) -> float:
        costs = [one.running_cost + one.expected_penalty for one in result.populations]
        return float(np.dot(self.game.shares, costs))


def _without_anarchy(result: Result, reason: str) -> Result:
    warning = f"there is no price of anarchy, since the game itself was not solved: {reason}"
    return replace(result, warnings=(*result.warnings, warning))
