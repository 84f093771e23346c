"""Sannikov's reduction: the best of all contracts solves a planner's problem.

Any contract on the observed path amounts to a sensitivity Z. With a* the agent's answer to it,

    pay = −R₀ + ∫ (cost(a*) + γ|σᵀZ|²/2) dt + ∫ Z · (dX − dynamics(a*) dt − σ⁰ dW⁰) + terminal_cost

holds the agent at its reservation cost R₀. The last integral has mean zero. So the principal
steers X by Z, and pays for effort and risk. Y is the principal's adjoint here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.game import Cache
from deepbsde_pa.control.incentives import Best, Incentives
from deepbsde_pa.control.reduction_checks import ReductionHooks
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import Principal
from deepbsde_pa.core.problem import (
    FBSDE,
    Components,
    Game,
    State,
    Tensor,
    boundary_of,
    preferences_of,
)
from deepbsde_pa.core.result import sensitivity_names
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.verification.hooks import hooks_of


class Parts(NamedTuple):
    incentives: Incentives
    f: Coefficients
    """The planner's."""


class Reduction(Game):
    """The planner's problem of a `game`, whose principal sees the `observed` components of X."""

    cooperative = True

    def __init__(self, game: FBSDE, observed: Sequence[int | str] | None = None) -> None:
        self.game, principal = _suitable(game)
        self.observed, self._parts = _components(game, observed), Cache()
        self.reservation = _reservation_costs(principal, np.array(game.shares))
        """What each population is held at, [K]."""
        self.state_names = game.state_names
        mean = float(self.reservation @ game.shares)
        super().__init__(
            principal=principal.replace(constraint="average", reservation_cost=mean),
            discount_rate=preferences_of(game).discount_rate,
            **{name: getattr(game, name) for name in _LAYOUT},
        )

    def __repr__(self) -> str:
        return f"Reduction({self.game!r}, observed={[*self.observed]})"

    def parts(self, like: Any) -> Parts:
        """For a precision, or that of a tensor."""
        dtype = tf.as_dtype(getattr(like, "dtype", like)).name
        if dtype not in (built := self._parts.by_dtype):
            planners = Coefficients(self, self.time_grid(2), dtype)
            built[dtype] = Parts(Incentives(self.game, self.observed, dtype), planners)
        return built[dtype]

    def answer(self, s: State) -> tuple[Best, State]:
        """The best terms, and the agents' state under them."""
        if (key := (id(s.x), id(s.law_y.particles))) not in s.memo:
            incentives, dim = self.parts(s.x).incentives, self.state_dim
            best = incentives.best(s) if s.held is None else Best(s.held[dim:], s.held[:dim])
            s.memo[key] = best, incentives.offered(s, best.terms), s.x, s.law_y
        return s.memo[key][:2]

    def final_loss(self, s: State) -> Tensor:
        """The principal's, [K, N]."""
        own = self.principal_terminal_cost(s) - self._utility(s, s.x[0])
        return own + self.parts(s.x).incentives.trade_off * self.terminal_cost(s)

    # The rest is `Game`'s interface.

    def in_all_scenarios(self, s: State, each: Any) -> State:
        if "terms" not in s.memo:
            best = self.parts(s.x).incentives.best(s, each)
            s.memo["terms"] = tf.concat([best.slope, best.terms], axis=0)
        return replace(s, held=s.memo["terms"])

    def initial_state(self, normal: Tensor) -> Components:
        return self.parts(normal).incentives.f.initial_state(normal)

    def drift(self, s: State) -> Components:
        return self._agents(s).drift(self.answer(s)[1])

    def diffusion(self, s: State, dw: Tensor) -> Components:
        return self._noise(s, tf.pad(dw, [(0, self.common_noise_dim), (0, 0), (0, 0)]))

    def common_diffusion(self, s: State, dw: Tensor) -> Components:
        return self._noise(s, tf.pad(dw, [(self.noise_dim, 0), (0, 0), (0, 0)]))

    def driver(self, s: State) -> Components:
        return -self.answer(s)[0].slope

    def terminal(self, s: State) -> Components:
        return self.parts(s.x).f.slope(s, self.final_loss)

    def state_after_deadline(self, s: State) -> Components:
        return self._agents(s).x_after(self._unpaid(s))

    def adjoint_before_deadline(self, s: State, y_after: Tensor) -> Components:
        def worth(moved: State) -> Tensor:
            after = self.state_after_deadline(moved)
            return tf.reduce_sum(after * y_after, 0) - self._utility(s, moved.x[0] - after[0])

        return self.parts(s.x).f.slope(s, worth)

    def controls(self, s: State) -> dict[str, Tensor]:
        agents, names = self.answer(s)[1], sensitivity_names(self.state_dim)
        own = {names[index]: -agents.y[index] for index in self.observed}
        if "hessian" in agents.memo:
            for i, j in product(self.observed, repeat=2):
                own[f"pay_on_variation{f'_{i}_{j}' * (self.state_dim > 1)}"] = -agents.memo[
                    "hessian"
                ][i, j]
        return self._agents(s).controls(agents) | own

    def price(self, s: State) -> Tensor | None:
        return next(iter(self._agents(s).price(self.answer(s)[1])), None)

    def running_cost(self, s: State) -> Tensor:
        agents = self.answer(s)[1]
        return self._agents(s).running_cost(agents) + self.parts(s.x).incentives.premium(agents)

    def terminal_cost(self, s: State) -> Tensor:
        return self._agents(s).terminal_cost(self._unpaid(s))

    def payment(self, s: State) -> Tensor:
        """`terminal` has counted it already."""
        fee = self.reservation[:, None] / preferences_of(self).discount(self.horizon)
        return tf.stop_gradient(self.terminal_cost(s)) - fee

    def money_of_a_step(self, s: State, dw: Tensor) -> Mapping[str, Tensor]:
        """The pay on a quadratic variation nets to zero on every path of agents who comply."""
        agents, shock = self.answer(s)[1], self.diffusion(s, dw[: self.noise_dim])
        pay = self.running_cost(s) * s.span[1] - tf.reduce_sum(agents.y * shock, axis=0)
        return {"payment": pay, "risk_premium": self.parts(s.x).incentives.premium(agents) * s.dt}

    def principal_running_cost(self, s: State) -> Tensor:
        return self._agents(s).checked.per_agent("principal_running_cost", self.answer(s)[1])

    def principal_terminal_cost(self, s: State) -> Tensor:
        return self._agents(s).checked.per_agent("principal_terminal_cost", self._unpaid(s))

    @property
    def has_principal_costs(self) -> bool:
        return self.game.has_principal_costs

    def output(self, paths: Paths) -> np.ndarray:
        return self.game.output(paths)

    def steps_are_fixed(self) -> tuple[bool, ...]:
        return self.game.steps_are_fixed()

    def labels(self) -> dict[str, Any]:
        return self.game.labels()

    def hooks(self) -> Any:
        return ReductionHooks(self)

    def _agents(self, s: State) -> Coefficients:
        return self.parts(s.x).incentives.f

    def _noise(self, s: State, dw: Tensor) -> Tensor:
        steers = self.parts(s.x).incentives.steers
        return self._agents(s).diffusion(self.answer(s)[1] if steers else self._unpaid(s), dw)

    def _unpaid(self, s: State) -> State:
        incentives = self.parts(s.x).incentives
        none = tf.zeros((len(incentives.paid), *s.x.shape[1:]), s.x.dtype)
        return replace(incentives.offered(s, none), law_x=s.law_x)

    def _utility(self, s: State, output: Tensor) -> Tensor:
        """In the money of its time. The principal's own costs take its place."""
        assert self.principal
        if aversion := self.principal.risk_aversion:
            output = -tf.math.expm1(-aversion * output) / aversion
        growth = tf.exp(preferences_of(self).discount_rate * tf.cast(s.t, output.dtype))
        return output * growth * (not self.has_principal_costs)


_LAYOUT = (
    *("horizon", "state_dim", "noise_dim", "common_noise_dim"),
    *("shares", "deadlines", "time_steps", "names"),
)


def _suitable(game: Any) -> tuple[Game, Principal]:
    name, principal = type(game).__name__, game.principal
    if not (isinstance(game, Game) and principal):
        raise InputError(
            f"{name}: best_contract needs a Game with a principal=dp.Principal(...), which gives "
            "the worth of money and the agents' reservation cost"
        )
    curved = principal.utility != "linear"
    beyond = {
        "a planner's problem": game.cooperative,
        "a Y that is not the adjoint of X": game.adjoint_dim != game.state_dim,
        "exits or walls": boundary_of(game),
        "a principal's utility that is a function of your own": callable(principal.utility),
        "a principal's utility that is not linear, over several periods": curved and game.deadlines,
        "a cost on the variance of the price": principal.price_variance_cost
        and game.common_noise_dim,
        "a principal who trades, or an output that arrives late": not hooks_of(
            game
        ).has_plain_output(game),
    }
    for what in filter(beyond.get, beyond):
        raise InputError(f"{name}: best_contract does not cover {what}")
    return game, principal


def _components(game: FBSDE, observed: Any) -> tuple[int, ...]:
    names, count = [*game.state_names], game.state_dim
    given = range(count) if observed is None else observed if np.ndim(observed) == 1 else ()
    found = [names.index(one) if one in names else one for one in given]
    if not found or any(isinstance(i, bool) or i not in range(count) for i in found):
        choices = f"from 0 to {count - 1}" + f", or of {', '.join(names)}" * bool(names)
        raise InputError(f"observed: must list components of X, {choices} (got {observed!r:.60})")
    return tuple(sorted({*map(int, found)}))


def _reservation_costs(principal: Principal, shares: np.ndarray) -> np.ndarray:
    """Each population has its own flat fee, so its cost is as high as the constraint allows."""
    from scipy.optimize import linprog

    rows, limits = principal.constraint_rows(shares)
    if len(rows) == 1 and np.allclose(rows, shares):
        return np.repeat(limits, len(shares))
    if not (found := linprog(-shares, rows, limits, bounds=(None, None))).success:
        raise InputError(
            "principal.constraint: with a fee for each population, the principal could charge one "
            'of them without end; use "average" or "each"'
        )
    return found.x
