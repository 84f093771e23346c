"""The terms of a contract at one instant: how agents answer them, and which are best.

The principal pays Z for each unit of an observed component of X. If agents control their noise, it
also pays on X's quadratic variation, and on its covariation with a common noise. Call those three
the *signals* φ, and what the agent is charged for them the *terms* u. So u begins with −Z, which
is the agent's own Y, and the agent minimises cost + u · φ.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.control import iterations
from deepbsde_pa.control.form import form_at, sample_states
from deepbsde_pa.control.game import Cache, ControlGame
from deepbsde_pa.control.hamiltonian import Hamiltonian, Optimum
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.preferences import NEUTRAL
from deepbsde_pa.core.problem import Game, State, Tensor, controls_volatility, preferences_of
from deepbsde_pa.networks.coefficients import Coefficients, whole_z
from deepbsde_pa.networks.penalty import Penalty

_ZERO = tf.UnconnectedGradients.ZERO
_TOLERANCE, _DAMPING = 1e-3, 1e-4  # Of the terms' size, and of the curvature.


class Best(NamedTuple):
    terms: Tensor
    """[terms, K, N]"""
    slope: Tensor
    """∂ₓ of the principal's Hamiltonian there, [state_dim, K, N]."""


class Incentives:
    """For the principal of a `game`, who sees some components of X. `s` is that one's state."""

    def __init__(self, game: Game, observed: Sequence[int], dtype: str) -> None:
        self.game, self.preferences = _without_preferences(game, dtype), preferences_of(game)
        self.f = Coefficients(self.game, game.time_grid(2), dtype)
        assert game.principal
        self.trade_off = game.principal.trade_off
        seen, self.steers = np.isin(range(game.state_dim), observed), controls_volatility(game)
        more = np.r_[np.outer(seen, seen).ravel(), np.repeat(seen, game.common_noise_dim)]
        self.paid = np.flatnonzero(np.r_[seen, more * self.steers])
        """Which of all signals are paid on."""
        self._places = np.full(len(seen) + len(more), len(self.paid))
        self._places[self.paid] = range(len(self.paid))
        self._function = tf.function(partial(self._from_tensors), autograph=False)

    def offered(self, s: State, terms: Tensor, own: Tensor = None) -> State:
        """The agents' state under these `terms`. Each may act on its `own` in their place."""
        dim, x = self.game.state_dim, s.x
        y = self._placed(terms)[:dim]
        full = self._placed(terms if own is None else own)
        common = tf.reshape(full[dim + dim**2 :], (dim, self.game.common_noise_dim, *x.shape[1:]))
        fields = y if own is None else full[:dim], tf.concat([0 * s.z, common], axis=1)
        no_penalty = Penalty.of(None, self.f.dtype.name)
        found = self.f.state(s.t, x, *fields, s.period, no_penalty, [*map(s.law_x.of, (x, y))])
        memo = {"hessian": tf.reshape(full[dim : dim + dim**2], (dim, *x.shape))}
        return replace(found, dt=s.dt, cell=s.cell, memo=memo if self.steers else {})

    def signals(self, agents: State) -> Tensor:
        """The mean rates of those that are paid on, [terms, K, N]."""
        rows, shape = [self.f.drift(agents)], (-1, *agents.x.shape[1:])
        if self.steers:
            sigma = self.f.volatility(agents)
            rows.append(tf.reshape(tf.reduce_sum(sigma[:, None] * sigma, axis=2) / 2, shape))
            rows += tf.unstack(sigma[:, self.game.noise_dim :])
        return tf.gather(tf.concat(rows, axis=0), self.paid)

    def premium(self, agents: State) -> Tensor:
        """For the risk of an agent's own noise, [K, N]. The principal bears a common one."""
        exposure = tf.reduce_sum(agents.y[:, None] * self._own_volatility(agents), axis=0)
        return self._aversion(agents) * tf.reduce_sum(exposure**2, axis=0) / 2

    def hamiltonian(self, s: State, agents: State) -> Tensor:
        """The principal's, who pays for the agents' effort and risk, [K, N]."""
        f = self.f
        moves = tf.reduce_sum(s.law_y.particles * f.drift(agents), axis=0)
        moves += tf.reduce_sum(whole_z(s) * f.volatility(agents), axis=(0, 1))
        pay = f.running_cost(agents) + self.premium(agents)
        return moves + f.checked.per_agent("principal_running_cost", agents) + self.trade_off * pay

    def best(self, s: State, each: Any = None) -> Best:
        """The terms that minimise its mean, by the method of Gauss and Newton from the first best.

        A bound on a control makes a kink. So a step that overshoots halves the `reach` of the next,
        and the slope in X is that mixture of the two sides' at which the one in the terms is zero.
        If `s` spans several scenarios, `each` calls a function in one at a time.
        """

        def step(count: Tensor, terms: Tensor, move: Tensor, reach: Tensor, *kept: Tensor) -> Any:
            gradient, slope, curvature = (
                each(self._traced, s, terms) if each else self._traced(s, terms)
            )
            diagonal = iterations.diagonal(curvature)
            shift = _DAMPING * (diagonal + tf.reduce_mean(diagonal, (1, 2), keepdims=True))
            turned = gradient * move > 0
            reach = tf.where(turned, tf.abs(move) / 2, 1.2 * reach)
            newton = iterations.solve(curvature, gradient, shift, shift > 0)
            move = -tf.minimum(tf.maximum(newton, -reach), reach)
            size = iterations.size_of(tf.abs(terms) + tf.abs(move))
            pairs = zip(kept[:2], kept[2:], strict=True)
            beyond = [tf.where(tf.reduce_any(turned, 0), last, old) for last, old in pairs]
            beyond = [
                tf.where(count > 0, *two) for two in zip(beyond, (gradient, slope), strict=True)
            ]
            settled = tf.reduce_all(tf.abs(move) <= _TOLERANCE * size)
            return settled, terms + move, move, reach, gradient, slope, *beyond

        start = self._of_the_observed(s.law_y.particles)
        zero, none = tf.zeros_like(start), tf.zeros_like(s.x)
        _, terms, _, _, gradient, slope, other_gradient, other_slope = iterations.loop(
            step, start / self.trade_off, zero, zero + 1e30, zero, none, zero, none
        )
        change = gradient - other_gradient
        share = tf.math.divide_no_nan(*(tf.reduce_sum(v * change, 0) for v in (gradient, change)))
        return Best(terms, slope + tf.clip_by_value(share, 0, 1) * (other_slope - slope))

    def _traced(self, s: State, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`_derivatives`, traced once for each size of a batch."""
        clock = [tf.cast(time, self.f.dtype) for time in (s.t, s.dt, *s.span)]
        return self._function(s.period, clock, s.law_x, s.law_y, s.z, s.z_common, terms)

    def _from_tensors(self, period: int, clock: list[Tensor], *fields: Any) -> Any:
        (t, dt, *cell), (law_x, law_y, z, z_common, terms) = clock, fields
        own = t, dt, law_x.particles, law_y.particles, z, law_x, law_y, period
        no_penalty = Penalty.of(None, self.f.dtype.name)
        return self._derivatives(
            State(*own, no_penalty, (cell[0], cell[1]), z_common=z_common), terms
        )

    def _derivatives(self, s: State, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the mean Hamiltonian by each agent's terms and X; and a curvature in the terms."""
        weights = np.array(self.game.shares, self.f.dtype.name)[:, None]
        weights = weights if s.law_x.present is None else weights * s.law_x.present
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([terms, x := tf.identity(s.x)])
            agents = self.offered(replace(s, x=x), terms, own := tf.identity(terms))
            total, rows = weights * self.hamiltonian(s, agents), tf.unstack(self.signals(agents))
        by_terms, by_x = tape.gradient(total, [terms, x], unconnected_gradients=_ZERO)
        response = tf.stack([tape.gradient(row, own, unconnected_gradients=_ZERO) for row in rows])
        sigma = self._of_the_observed(self._own_volatility(agents))
        risk = self._aversion(agents) * tf.reduce_sum(sigma[:, None] * sigma, axis=2)
        return by_terms / weights, by_x / weights, self.trade_off * (risk - response)

    def _placed(self, terms: Tensor) -> Tensor:
        """Among zeros, for the signals that are not paid on."""
        return tf.gather(tf.concat([terms, 0 * terms[:1]], axis=0), self._places)

    def _of_the_observed(self, values: Tensor) -> Tensor:
        """[state_dim, ...] → [terms, ...], with zeros for the other signals."""
        rows = np.minimum(self.paid, values.shape[0])
        return tf.gather(tf.concat([values, 0 * values[:1]], axis=0), rows)

    def _own_volatility(self, agents: State) -> Tensor:
        return self.f.volatility(agents)[:, : self.game.noise_dim]

    def _aversion(self, agents: State) -> Tensor:
        rate = self.preferences.discount_rate
        return tf.exp(-rate * tf.cast(agents.t, self.f.dtype)) * self.preferences.gamma


def _without_preferences(game: Game, dtype: str) -> Game:
    """The contract makes up for an agent's risk, so that has no part in the choice of controls."""
    other = copy.copy(game)
    vars(other).update(_agent_preferences=NEUTRAL)
    if isinstance(other, ControlGame):
        vars(other).update(_hamiltonians=(cache := Cache()))
        cache.by_dtype[dtype] = _Responsive(other, other.control_set, dtype)
    return other


class _Responsive(Hamiltonian):
    """Its best controls have a derivative by way of their own mean too."""

    _is_examined = False

    def __init__(self, game: Any, controls: Any, dtype: str) -> None:
        super().__init__(game, controls, dtype)
        traded, name = controls.traded, type(game).__name__
        if self.form.intricate or (
            traded is not None and (self.form.curved or controls.bounded[traded])
        ):
            raise InputError(
                f"{name}: best_contract needs controls that depend on s.law_a by a term that is "
                "linear in its mean, and a traded one without bounds, under quadratic costs"
            )
        self._is_examined = True

    def _examine(self) -> None:
        super()._examine()
        if self.volatility:  # Again, with a pay on the quadratic variation.
            *_, s = sample_states(self)
            full = (np.eye(len(s.x)) + 0.5)[..., None, None] + tf.zeros_like(s.x)
            self.form |= form_at(self, replace(s, memo={"hessian": full}), self.start)

    def _equilibrium(self, s: State) -> Optimum:
        found = super()._equilibrium(s)
        if not (self.form.coupled and self._is_examined):
            return found

        def best_among(shift: Tensor) -> tuple[Tensor, Tensor]:
            law = s.law_x.of(tf.stop_gradient(found.a) + shift)
            return self._cleared(replace(s, law_a=law), tf.zeros_like(found.a))

        zero = tf.zeros_like(found.a[:, :1, :1])
        shift = iterations.implicit_shift(lambda own: s.law_x.average(best_among(own)[0]), zero)
        a, price = best_among(shift)
        return Optimum(a, replace(s, law_a=s.law_x.of(a)), price, found.settled)
