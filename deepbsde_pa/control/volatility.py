"""Controlled volatility: the noise's terms in the Hamiltonian.

At the best control, ∂/∂a (dynamics · Y + cost) + Z : ∂σ/∂a = 0. But Z = ∇²V σ(a) moves with the
control, and at a fixed Z we would miss the curvature that makes a minimum of it. So we write

    Z = Γσ(a) + C,      H = dynamics · Y + cost + C : σ(a) + ½ Γ : σσᵀ(a),

where Γ is a positive guess at ∇²V, and the nets learn the rest, C. The minimum of this H meets the
condition above whatever Γ is, so a poor guess costs time and no accuracy. C also holds what a
common noise does to Y by way of the crowd. A risk-averse agent adds its premium, θ · Zⱽ/2.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.iterations import diagonal
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.networks.coefficients import Coefficients, whole_z
from deepbsde_pa.networks.preferences import risk_terms_of

_ZERO = tf.UnconnectedGradients.ZERO


class Volatility:
    """`s.z` holds C in all its methods. Controls are [C, K, N]."""

    def __init__(self, f: Coefficients) -> None:
        self.f = f
        self.least: np.ndarray | float = 0.0
        """Of Γ, [state_dim, K, 1]. A smaller one would magnify the nets' errors in the control."""
        self.x_size: np.ndarray | None = None
        """[state_dim, 1, 1]. If it is set, Γ is at least |Y| over it."""

    def terms(self, s: State, a: Tensor) -> Tensor:
        """What the noise adds to H, [K, N]."""
        sigma = self.f.volatility(replace(s, held=a))
        rest = whole_z(s)[: sigma.shape[0]]
        total = tf.reduce_sum(sigma * (rest + self._moved(s, sigma) / 2), axis=(0, 1))
        if self.f.preferences.is_averse:
            total += risk_terms_of(self.f, s, self._z_value(s, sigma))[1]
        return total

    def completed(self, s: State, a: Tensor) -> State:
        """The state in which these controls are held, with Z in the place of C."""
        sigma, own = self.f.volatility(replace(s, held=a)), self.f.problem.noise_dim
        z = whole_z(s)[: sigma.shape[0]] + self._moved(s, sigma)
        more: dict[str, Any] = {"z_common": z[:, own:]} if s.z_common is not None else {}
        if s.z_value is not None:
            more["z_value"] = self._z_value(s, sigma)
        return replace(s, z=z[:, :own], held=a, **more)

    def final_hessian(self, s: State) -> Tensor:
        """That of the final costs, with the laws held, [state_dim, state_dim, K, N]."""
        x = tf.identity(s.x)
        with tf.GradientTape(persistent=True) as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                moved = replace(s, x=x, memo={})
                cost = self.f.terminal_cost(moved) - self.f.payment(moved)
            rows = tf.unstack(inner.gradient(cost, x, unconnected_gradients=_ZERO))
        found = tf.stack([outer.gradient(row, x, unconnected_gradients=_ZERO) for row in rows])
        return tf.stop_gradient(tf.where(tf.math.is_finite(found), found, 0))

    def _z_value(self, s: State, sigma: Tensor) -> Tensor:
        """Zⱽ, [noises, K, N]. The nets give what a common noise adds by way of the crowd."""
        own = tf.reduce_sum(s.y[:, None] * sigma, axis=0)
        is_common = np.arange(own.shape[0])[:, None, None] >= self.f.problem.noise_dim
        return own if s.z_value is None else own + s.z_value * is_common

    def _moved(self, s: State, sigma: Tensor) -> Tensor:
        """Γσ. Γ is the diagonal of the final costs' Hessian, unless the state brings ∇²V itself."""
        if "hessian" in s.memo:
            return tf.einsum("ijkn,jwkn->iwkn", s.memo["hessian"], sigma)
        guess = tf.maximum(diagonal(self.final_hessian(s)), self.least)
        if self.x_size is not None:
            guess = tf.maximum(guess, tf.stop_gradient(tf.abs(s.y)) / self.x_size)
        return guess[:, None] * sigma
