"""Algorithm 1 of the paper: sample a ball around u, fit a net to the losses, and descend the net.

The numbers in the comments, here and in `rounds.py`, are those of the paper's lines. Its N_O, N_S,
N_F, N_A, N_B, N_P and TOL are the settings `rounds`, `samples`, `inner_steps`, `surrogate_steps`,
`surrogate_batch`, `descent_steps` and `tolerance`.
"""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.settings import OptimizerSettings
from deepbsde_pa.networks.surrogate import Descent
from deepbsde_pa.principal.choices import Choices
from deepbsde_pa.principal.local_loss import Samples
from deepbsde_pa.principal.rounds import RoundSearch
from deepbsde_pa.solvers.base import Solver

_DESCENT_RATE = 0.1  # Of the radius.
_LEAST_WEIGHT = 0.01  # In units of ψ: where a start of zero begins if ψ cannot reach zero.
_MAPS: dict[str, Any] = {
    "relu": (tf.identity, np.positive),
    "exp": (tf.exp, np.log),
    "softplus": (tf.math.softplus, lambda w: w + np.log(-np.expm1(-w))),
}
"""ψ of a tensor, and its inverse of an array."""


class Algorithm1(RoundSearch):
    """`solver` holds the agents' nets θ."""

    method = "algorithm1"
    usual_radius = 1.0

    def __init__(self, solver: Solver, settings: OptimizerSettings | None = None) -> None:
        super().__init__(solver, settings)  # 1 to 4
        self.psi = Psi(self.settings.psi, self.choices)
        self.surrogate.set_frame(self.choice, np.diag(1 / self.psi.units))
        self._move = keras.Variable(0 * self.choice, dtype="float64")
        self._descent = Descent([self._move], self.settings.descent_steps, _DESCENT_RATE)
        self.descend = tf.function(self._descend, autograph=False)

    def one_round(self, progress: Progress) -> None:
        settings, state, u = self.settings, self.state, self.psi.inverse(self.choice)
        rng, count = self.inner.rng((state.round,)), settings.samples or 2 * len(u) + 8
        if not settings.as_printed:  # The samples' common warm start.
            self.inner.move_to(self.choice, (state.round, 0), progress)
        samples = u + state.radius * in_unit_ball(rng, count, len(u))  # 6
        self.memory.append(self.evaluate(self.psi(samples).numpy()))  # 7 to 18
        if not self.surrogate.is_fitted:
            self.surrogate.restart(*self.recall(), rng)
        self.fit_surrogate(*self.recall())  # 19 to 23
        loss = float(self.surrogate(self.choice[None])[0])
        new_u = self.descend(u, np.array(state.radius)).numpy()  # 24 to 28
        if not np.isfinite(choice := self.psi(new_u).numpy()).all():
            raise DivergenceError("the search reached weights that are not finite")
        self.end_round(choice, loss, step := float(np.linalg.norm(new_u - u)), progress)
        state.radius *= settings.radius_decay  # 29
        state.settled = step < settings.tolerance  # 30

    def evaluate(self, choices: np.ndarray) -> Samples:
        """N_F steps on θ and the loss (3.10), for each of the `choices`, [N_S, n]."""
        inner, number = self.inner, self.state.round
        if not self.settings.as_printed:
            return inner.compare(choices, (number, 1))
        pieces = [inner.pieces(w, (number, 1, i), sampling="plain") for i, w in enumerate(choices)]
        return Samples(choices, np.array(pieces))

    def _descend(self, start: Tensor, radius: Tensor) -> Tensor:
        """u after N_P steps down 𝓛_P^Υ(ψ(u)) from `start`, [n]."""
        model, move, length = self.surrogate, self._move, radius / len(self.choice) ** 0.5
        low, high = ((limit - start) / length for limit in self.psi.limits)
        move.assign(tf.zeros_like(start))
        self._descent.run(
            lambda _: model(self.psi(start + length * move)[None])[0] / model.unit,  # 25
            after_step=lambda: move.assign(tf.clip_by_value(move, low, high)),
        )
        return start + length * move


def in_unit_ball(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    """Uniform points, [count, n]."""
    directions = rng.standard_normal((count, n))
    lengths = rng.random((count, 1)) ** (1 / n)
    return directions * lengths / np.linalg.norm(directions, axis=1, keepdims=True)


class Psi:
    """w = unit · ψ(u), of Assumption 3.4. A bounded choice is low + (high − low) · u.

    For `"relu"`, u itself is kept non-negative. A weight at zero then still has a gradient, and
    can come back.
    """

    def __init__(self, name: str, choices: Choices) -> None:
        self.name, self.low = name, choices.low
        self.units = np.r_[np.full(choices.weights, choices.unit), choices.spans]
        self._is_weight = weight = np.arange(len(self.units)) < choices.weights
        self.limits = np.where(weight & (name != "relu"), -np.inf, 0), np.where(weight, np.inf, 1)
        """The least and the most of each entry of u."""

    def __call__(self, u: Tensor) -> Tensor:
        """[..., n] → [..., n]"""
        low, high = self.limits
        u = tf.where(u < low, low, tf.where(u > high, high, u))
        return self.low + self.units * tf.where(self._is_weight, _MAPS[self.name][0](u), u)

    def inverse(self, choice: np.ndarray) -> np.ndarray:
        u = (choice - self.low) / self.units
        reachable = np.where((u > 0) | (self.name == "relu"), u, _LEAST_WEIGHT)
        return np.where(self._is_weight, _MAPS[self.name][1](reachable), u)
