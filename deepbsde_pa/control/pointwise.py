"""The Hamiltonian as a function of the controls, with its derivatives."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.controls import Controls
from deepbsde_pa.control.volatility import Volatility
from deepbsde_pa.core.problem import FBSDE, State, Tensor, controls_volatility
from deepbsde_pa.networks.coefficients import Coefficients

_ZERO = tf.UnconnectedGradients.ZERO


class Safeguard(NamedTuple):
    """For an H that has a minimum only for some Y. Its controls also get bounds, far out."""

    adjoint: np.ndarray
    """A plausible Y at which there is a minimum, [d, K]."""
    least_curvature: np.ndarray
    """A quadratic H that is flatter counts as having none, [C, K, 1]."""


class Pointwise:
    """H = dynamics · Y + cost, for each agent. Controls are [C, K, N].

    An agent holds the laws fixed in every derivative. A planner differentiates through them too:
    its derivative is that of the average over all agents, by one particle, over its weight.
    """

    safeguard: Safeguard | None = None

    def __init__(self, game: FBSDE, controls: Controls, dtype: str) -> None:
        self.game, self.controls, self.dtype = game, controls, dtype
        self.f = Coefficients(game, game.time_grid(2), dtype)
        self.checked, self.law = self.f.checked, self.f.law
        self.low, self.high = controls.low.astype(dtype), controls.high.astype(dtype)
        self.volatility = Volatility(self.f) if controls_volatility(game) else None

    def value(self, s: State, a: Tensor) -> Tensor:
        """[K, N]"""
        value = self.without_noise(s, a)
        return value + self.volatility.terms(s, a) if self.volatility else value

    def without_noise(self, s: State, a: Tensor) -> Tensor:
        drift = self.checked.vector("dynamics", s.x, s, a)
        return tf.reduce_sum(drift * s.y, axis=0) + self.checked.per_agent("cost", s, a)

    def gradient(self, s: State, a: Tensor) -> Tensor:
        """∂H/∂a. It is NaN where H is, as for the logarithm of a negative control."""
        with tf.GradientTape() as tape:
            tape.watch(a)
            value = self.value(s, a)
        gradient = tape.gradient(value, a, unconnected_gradients=_ZERO)
        return tf.where(tf.math.is_nan(value), tf.constant(np.nan, a.dtype), gradient)

    def slopes(self, s: State, a: Tensor, separable: bool = False) -> tuple[Tensor, Tensor]:
        """∂H/∂a and ∂²H/∂a², [C, C, K, N]. If `separable`, the latter is its diagonal alone."""
        a = tf.identity(a)  # Not the controls that the law holds.
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(a)
            gradient = self.gradient(s, a)
            rows = [gradient] if separable else tf.unstack(gradient)
        hessian = tf.stack([tape.gradient(row, a, unconnected_gradients=_ZERO) for row in rows])
        hessian = tf.where(tf.math.is_finite(hessian), hessian, 0)  # As for |a|^1.5 at zero.
        return gradient, hessian[0] if separable else hessian

    def externality(self, s: State, a: Tensor) -> Tensor:
        """What an agent's controls cost all agents through their law. Only a planner minds it."""
        if not self.game.cooperative:
            return tf.zeros_like(a)
        return self.f.by_particle(
            lambda own: self.value(replace(s, law_a=s.law_x.of(own)), a), a, s.law_x
        )
