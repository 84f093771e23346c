"""What is checked and reported of a game that is stated by its costs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE, State, Tensor, boundary_of, pays
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.verification.hooks import Hooks
from deepbsde_pa.verification.solution import Solution

_STRAYS = 0.002  # The nets are rough for this share of the agents, who are furthest out.


class ControlHooks(Hooks):
    """Of a `ControlGame`. If that is a planner's problem, `anarchy` is the game without one."""

    def __init__(self, game: Any, anarchy: FBSDE | None) -> None:
        self.game, self.anarchy = game, anarchy

    def refuse_before_training(self, dtype: str) -> None:
        from deepbsde_pa.control.domain import refuse_faults_at_the_boundary
        from deepbsde_pa.control.form import typical_state
        from deepbsde_pa.verification.shape import Shape

        s, a = typical_state(h := self.game.hamiltonian(dtype))
        refuse_faults_at_the_boundary(h, s, a)
        if h.volatility and (shape := Shape(h.f, s, s.x.numpy())).jumps(shape.final_cost):
            raise InputError(
                f"{type(self.game).__name__}: agents control their volatility, and the final cost "
                "or payment jumps. Beside that jump the Hamiltonian is not convex; smooth it with "
                "tf.sigmoid"
            )

    def needs_the_value_form(self, structure: Any, dtype: str) -> bool:
        """Raises an `InputError` if it does, and the noise does not allow it.

        A ridge that the crowd's own shape makes moves with the crowd, so restarts examine it
        better. So they do a planner's.
        """
        import tensorflow as tf

        from deepbsde_pa.control.form import typical_state
        from deepbsde_pa.verification.shape import AMONG, FAR, Shape

        s, a = typical_state(h := self.game.hamiltonian(dtype))

        def running_cost(own: State) -> Tensor:
            cost, has_payment = h.checked.per_agent("cost", own, a), pays(h.game, "running_payment")
            return cost - h.checked.per_agent("running_payment", own) if has_payment else cost

        shape = Shape(h.f, s, s.x.numpy())
        costs, has_exits = [shape.final_cost, running_cost], boundary_of(self.game).has_exits
        name = type(self.game).__name__
        if not has_exits and shape.jumps(lambda own: tf.reduce_sum(h.f.volatility(own), (0, 1))):
            return False  # That is an exit by hand, whose error hardly falls. A check names it.
        if shape.noise_reaches_all():
            by_restarts = self.game.cooperative or "density" in structure.statistics
            ridges = [] if by_restarts else costs[: 2 - structure.reads_shape]
            has_a_ridge = partial(shape.has_a_ridge, reach=FAR)
            return has_exits or any(map(shape.jumps, costs)) or any(map(has_a_ridge, ridges))
        pushes = (h.checked.vector("dynamics", s.x, s, own) for own in (a, 0.9 * a + 0.01))
        steered = np.not_equal(*pushes).any(axis=(1, 2))
        if has_exits or any(shape.jumps(cost, AMONG, steered) for cost in costs):
            raise InputError(
                f"{name} has {'exits' if has_exits else 'a cost or a payment that jumps in X'}, so "
                "the agents' own noise must move every component of X; add a small one to diffusion"
                + ", or smooth the jump with tf.sigmoid"
                * (not has_exits)
            )
        return False

    def wrong_equations(self, solution: Solution, paths: Paths) -> list[str]:
        from deepbsde_pa.control.terms import terms_at_fixed_controls
        from deepbsde_pa.verification.slopes import jumps

        if solution.by_value:
            return []
        return jumps(solution, paths, terms_at_fixed_controls)

    def failed_checks(self, solution: Solution, result: Equilibrium) -> list[str]:
        """H was examined on sample states before training. This does so where the paths went."""
        from deepbsde_pa.control.form import form_at, with_y
        from deepbsde_pa.verification.probe import Probe

        if found := super().failed_checks(solution, result):
            return found
        hamiltonian = self.game.hamiltonian(solution.settings.dtype)
        try:
            for s in Probe.of(solution, result.paths).states([0, 0.5, 1]):
                if hamiltonian.safeguard is not None:
                    held = hamiltonian.safeguarded(s)
                    if (shares := held.mean(axis=2) @ self.game.shares).max() > _STRAYS:
                        return [
                            f"at t = {s.t:.3g}, {shares.max():.1%} of the agents have a Y at which "
                            f"the Hamiltonian has no minimum in "
                            f"{hamiltonian.controls.names[shares.argmax()]!r}, or a very distant "
                            "one, so a safeguard chose that control; if so large a control is "
                            "right, give it wide bounds"
                        ]
                    plausible = hamiltonian.safeguard.adjoint[..., None]
                    s = with_y(hamiltonian, s, np.where(held.any(axis=0), plausible, s.y))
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

    def extended(self, solution: Solution, result: Equilibrium) -> Equilibrium:
        """Adds the price of anarchy: the game's average cost over the planner's."""
        if self.anarchy is None:
            return result
        solver: Any = solution
        if (clock := running_clock()).left() <= clock.longest_pause:
            return _without_anarchy(result, f"{clock.cause} left no time for it")
        try:
            game = solver.like(self.anarchy, solver.settings).solve(result.contracts)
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

    def _average_cost(self, result: Equilibrium) -> float:
        return float(np.dot(self.game.shares, [one.cost for one in result.populations]))


def _without_anarchy(result: Equilibrium, reason: str) -> Equilibrium:
    warning = f"there is no price of anarchy, since the game itself was not solved: {reason}"
    return replace(result, warnings=(*result.warnings, warning))
