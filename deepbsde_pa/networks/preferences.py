"""What payments, discounting and risk aversion add to a game's own equations.

Y is in the money of its own time, so the best controls are the same functions of Y as without
them. With the payments P and p dt, the discount rate r and the risk aversion γ,

    dY = (driver + ∂ₓp + rY − Z θ − ∂ₓ(Y · σθ)) dt + Z dW,        Y_T = terminal − ∂ₓP,
    dV = (rV − running_cost + p − θ · Zⱽ/2) dt + Zⱽ · dW,         θ = γ exp(−rt) Zⱽ.

V is the certainty equivalent of the cost to go. A risk-averse agent acts as if W had the drift θ,
which makes the paths that cost it most more likely, and θ · Zⱽ/2 is its risk premium.

An agent's own noise moves V through X alone, so there Zⱽ = σᵀY. A common noise moves the crowd as
well. So under one, the nets learn V as a further component of Y, for the sake of its Zⱽ.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import tensorflow as tf

from deepbsde_pa.core.problem import State, Tensor, pays

Coefficients = Any
"""That of `coefficients.py`, which calls the functions below."""


def discounted(f: Coefficients, s: State, money: Tensor) -> Tensor:
    """What money at `s.t` is worth at the start."""
    rate = _constant(s, "discount_rate")
    return money * tf.exp(-rate * tf.cast(s.t, f.dtype)) if f.preferences.discount_rate else money


def risk_terms(f: Coefficients, s: State) -> tuple[Tensor, Tensor]:
    """θ, [noises, K, N], and the risk premium for each unit of time, [K, N]."""
    own, common = f.problem.noise_dim, f.problem.common_noise_dim
    with tf.GradientTape() as tape:
        tape.watch(dw := tf.zeros((own + common, *s.x.shape[1:]), f.dtype))
        shock = s.y * f.diffusion(s, dw)
    z_value = tape.gradient(shock, dw, unconnected_gradients=tf.UnconnectedGradients.ZERO)  # σᵀY
    if s.z_value is not None:
        z_value = tf.concat([z_value[:own], s.z_value[own:]], axis=0)
    return risk_terms_of(f, s, z_value)


def risk_terms_of(f: Coefficients, s: State, z_value: Tensor) -> tuple[Tensor, Tensor]:
    """The same, given Zⱽ."""
    theta = discounted(f, s, _constant(s, "risk_aversion") * z_value)
    return theta, tf.reduce_sum(theta * z_value, axis=0) / 2


def full_driver(f: Coefficients, s: State, driver: Tensor) -> Tensor:
    """The drift of Y, and of V if the state has it, from the game's own `driver`."""
    rate = _constant(s, "discount_rate")
    if f.preferences.discount_rate:
        driver += rate * s.y
    if pays(f.problem, "running_payment"):
        driver += f.slope(f.with_controls(s), partial(f.checked.per_agent, "running_payment"))
    premium = 0.0
    if f.preferences.is_averse:
        theta, premium = risk_terms(f, s)
        z = s.z if s.z_common is None else tf.concat([s.z, s.z_common], axis=1)
        driver -= tf.reduce_sum(z * theta, axis=1)
        driver -= f.slope(s, lambda moved: tf.reduce_sum(s.y * f.diffusion(moved, theta), axis=0))
    if s.value is None:
        return driver
    cost = f.net_running_cost(s) + premium
    if f.problem.cooperative:
        cost += f.problem.planners_externality(s)
    return tf.concat([driver, [rate * s.value - cost]], axis=0)


def full_target(f: Coefficients, s: State, target: Tensor, y_after: Tensor) -> Tensor:
    """What Y, and V if the state has it, must equal at the end of a period."""
    is_last = f.is_last(s.period)
    if is_last and pays(f.problem, "payment"):
        target -= f.slope(replace(s, memo={}), f.payment)
    if s.value is None:
        return target
    cost = f.net_final_cost(s) + (0 if is_last else y_after[-1])
    if f.problem.cooperative:
        cost += f.externality(s, f.net_final_cost)
    return tf.concat([target, [cost]], axis=0)


def _constant(s: State, name: str) -> Tensor:
    contract: Any = s.contract
    return contract.constants[name]
