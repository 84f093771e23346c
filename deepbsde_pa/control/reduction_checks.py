"""Whether Sannikov's reduction holds for a game, and what the agents make of its contract."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import standard_error
from deepbsde_pa.core.problem import State, Tensor, dims_of, pays, preferences_of
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.verification.coverage import MAX_TILT
from deepbsde_pa.verification.hooks import Hooks, hooks_of
from deepbsde_pa.verification.probe import Probe
from deepbsde_pa.verification.shape import FAR, Shape
from deepbsde_pa.verification.solution import Solution

_PATHS, _BATCHES = 256, 32
_SHARES = 0.1, 0.5, 0.9  # Of each period, at which the terms are examined.
_FACTORS, _SHIFTS = (-1.0, 0.0, 0.5, 0.9, 1.1, 2.0), (-3.0, -1.0, 1.0, 3.0)


class ReductionHooks(Hooks):
    """Of a `Reduction`."""

    gains_method = "verification"

    def __init__(self, problem: Any) -> None:
        self.problem, self.game = problem, problem.game

    def refuse_before_training(self, dtype: str) -> None:
        """What the reduction does not cover."""
        problem, name, s = self.problem, type(self.game).__name__, self._typical_state(dtype)
        incentives, f = problem.parts(dtype)
        best, agents = problem.answer(s)
        hidden = ~np.isin(range(problem.state_dim), problem.observed)[:, None, None]
        other = replace(s, x=tf.where(hidden, tf.roll(s.x, 1, -1), s.x), memo={})

        def of_agents(own: State) -> list[Tensor]:
            offered = incentives.offered(own, best.terms)
            noise = tf.gather(incentives.f.volatility(offered), problem.observed)
            costs = incentives.f.running_cost(offered), problem.terminal_cost(own)
            return [incentives.signals(offered), noise, *costs]

        def of_the_principal(own: State) -> list[Tensor]:
            return [problem.answer(own)[0].terms, problem.driver(own), problem.terminal(own)]

        def at_fixed_terms(own: State) -> Tensor:
            """With the same Y and terms for all, so that only X differs along a line."""
            y, terms = (0 * v + v[..., :1] for v in (s.y, best.terms))
            offered = replace(incentives.offered(s, terms), x=own.x)
            return incentives.hamiltonian(replace(s, law_y=s.law_y.of(y)), offered)

        shape, unpaid = Shape(f, s, s.x.numpy()), replace(agents, y=0 * agents.y, memo={})
        beyond = {
            "a hidden component that an agent's costs or the observed components depend on": (
                hidden.any() and _differ(of_agents(s), of_agents(other))
            ),
            "a hidden component that the principal's costs are not linear in": (
                hidden.any() and _differ(of_the_principal(s), of_the_principal(other))
            ),
            "a diffusion that reads Y; state the game as a ControlGame": not incentives.steers
            and _differ(*([incentives.f.volatility(own)] for own in (agents, unpaid))),
            "a cost with a jump or a ridge": any(
                map(shape.jumps, (problem.final_loss, at_fixed_terms))
            )
            or shape.has_a_ridge(problem.final_loss, FAR),
        }
        for what in filter(beyond.get, beyond):
            raise InputError(f"{name}: best_contract does not cover {what}")

    def wrong_equations(self, solution: Solution, paths: Paths) -> list[str]:
        return []

    def failed_checks(self, solution: Solution, result: Equilibrium) -> list[str]:
        """The terms were found by a local search. Here others are tried in their place."""
        saving, incentives = 0.0, self.problem.parts(result.settings.dtype).incentives
        for s, time in self._states(solution, result):
            best, agents = self.problem.answer(s)
            own, savings = incentives.hamiltonian(s, agents), [0.0]
            for terms in _trials(best.terms, s.y / incentives.trade_off):
                lower = incentives.hamiltonian(s, incentives.offered(s, terms)) < own
                if np.any(lower):  # Only the mean over all tells, since agents act on each other.
                    mixed = incentives.offered(s, tf.where(lower, terms, best.terms))
                    savings.append(
                        s.law_x.average(own - incentives.hamiltonian(s, mixed)).numpy().item()
                    )
            saving += time * np.nanmax(savings)
        size = max(abs(result.principal_loss or 0), np.abs(result.paths.agent_cost).mean())
        if saving <= result.settings.accuracy * size:
            return []
        return [
            f"other sensitivities would lower the principal's loss by {saving:.3g}, so the search "
            "for them has stopped at a local minimum, or they have no best value"
        ]

    def exact_gains(self, solution: Solution, result: Equilibrium) -> np.ndarray:
        """The contract makes up for the state, so only what each instant saves counts."""
        incentives = self.problem.parts(result.settings.dtype).incentives
        total = np.zeros(len(self.game.shares))
        for s, time in self._states(solution, result):
            best, agents = self.problem.answer(s)

            def cost(own: State, terms: Tensor = best.terms) -> Tensor:
                paid = tf.reduce_sum(terms * incentives.signals(own), axis=0)
                return incentives.f.running_cost(own) + paid

            least = complying = cost(agents)
            for terms in _trials(best.terms, agents.y):
                own = incentives.offered(s, best.terms, terms)
                own = replace(own, law_y=agents.law_y, memo=agents.memo | own.memo)
                least = np.fmin(least, cost(own))
            total += time * np.mean(complying - least, axis=-1)
        return total[None]

    def diagnostics(self, solution: Solution, result: Equilibrium) -> dict[str, Any]:
        """With how far the worst population's certainty equivalent is from its reservation cost."""
        found: dict[str, Any] = {"observed": [*self.problem.observed]}
        gamma = np.maximum(preferences_of(self.game).gamma, 1e-12)
        costs = np.array(
            [
                paths.agent_cost - paths.risk_premium - paths.payment
                for paths in islice(solution.fresh_batches(), _BATCHES)
            ],
            float,
        )
        exponents = gamma * (costs - self.problem.reservation[:, None])  # [B, K, N]
        if exponents.var(axis=(0, 2)).max() > MAX_TILT:  # A few paths would decide it.
            return found | {"reservation_gap": None, "reservation_gap_se": None}
        gaps = np.log1p(np.expm1(exponents).mean(axis=(0, 2))) / gamma[:, 0]
        errors, k = (
            standard_error(np.expm1(exponents).mean(axis=2) / gamma.T),
            np.abs(gaps).argmax(),
        )
        return found | {"reservation_gap": float(gaps[k]), "reservation_gap_se": float(errors[k])}

    def warnings(self, result: Equilibrium) -> list[str]:
        kinds = {"contract": self.game.contracts, "payment": pays(self.game)}
        if not (own := " and ".join(filter(kinds.get, kinds))):
            return []
        return [f"the best of all contracts takes the place of the game's own {own}"]

    def source(self, result: Equilibrium | None = None) -> Any:
        return hooks_of(self.game).source()

    def _states(self, solution: Solution, result: Equilibrium) -> Iterator[tuple[State, float]]:
        """With the discounted time that each stands for."""
        probe, discount = Probe.of(solution, result.paths), preferences_of(self.game).discount
        for s in probe.states(_SHARES):
            yield s, float(discount(s.t)) * probe.grid.length(s.period) / len(_SHARES)

    def _typical_state(self, dtype: str) -> State:
        """A late one, in which every component of X and Y varies."""
        problem, rng = self.problem, np.random.default_rng(0)
        (dx, _, dw), f = dims_of(problem), problem.parts(dtype).f

        def normal(*shape: int) -> Tensor:
            return tf.constant(rng.standard_normal((*shape, len(problem.shares), _PATHS)), dtype)

        def at(x: Tensor, y: Tensor) -> State:
            t, period = tf.constant(0.9 * problem.horizon, dtype), len(problem.deadlines)
            return f.state(t, x, y, 0 * normal(dx, dw), period, Penalty.of(None, dtype))

        x = f.initial_state(normal(dx))
        y = problem.terminal(at(x, 0 * x))
        y += 0.1 * (np.abs(y).mean() or 1) * normal(dx)
        x += f.diffusion(at(x, y), problem.horizon**0.5 / 2 * tf.tanh(normal(dw)))
        return at(x + 0.1 * (np.abs(x).mean() or 1) * tf.abs(tf.tanh(normal(dx))), y)


def _trials(terms: Tensor, like: Tensor) -> Iterator[Tensor]:
    """With each term in turn scaled, or shifted by its size or that of values `like` it."""
    for row in np.eye(len(terms), dtype=terms.numpy().dtype)[..., None, None]:
        size = np.abs(row * terms).max() or np.abs(like).max() or 1.0
        changes = [*product(_FACTORS, [0.0]), *product([1.0], _SHIFTS)]
        yield from (
            terms + row * ((factor - 1) * terms + shift * size) for factor, shift in changes
        )


def _differ(these: list[Tensor], those: list[Tensor]) -> bool:
    pairs = zip(these, those, strict=True)
    return any(np.abs(a - b).mean() > 3e-3 * np.abs(a).mean() + 1e-12 for a, b in pairs)
