"""A rough solution of a game, found without its Hamiltonian: each agent keeps one control.

It tells where Y and the controls plausibly lie, which matters if H has a minimum only for some Y.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.form import DECADES, PATHS, sample_penalties
from deepbsde_pa.control.pointwise import Pointwise
from deepbsde_pa.core.problem import State, Tensor, dims_of, pays
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.preferences import discounted

_STEPS = 32  # In each period.
_HALVINGS = 14  # Y can be far more sensitive than the control, so that is found to four digits.


def best_constant_controls(h: Pointwise, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those controls, [C, K, N], and the mean slope of the cost that they lead to, [d, K]."""
    cost = tf.function(partial(_realised_cost, h), autograph=False)
    a = np.broadcast_to(start, (len(start), len(h.game.shares), PATHS)).astype(h.dtype)
    push = tf.zeros((h.game.state_dim, *a.shape[1:]), h.dtype)
    origin = np.clip(0, h.low, h.high)
    # A traded control has mean zero, so it stays where it is.
    axes = [unit for i, unit in enumerate(np.eye(len(a))) if i != h.controls.traded]

    def cheapest(trials: list[np.ndarray], crowd: np.ndarray | None = None) -> np.ndarray:
        within = np.clip(trials, h.low, h.high).astype(h.dtype)
        costs = np.array([cost(one, one if crowd is None else crowd, push) for one in within])
        choice = np.where(np.isfinite(costs), costs, np.inf).argmin(axis=0)
        return np.take_along_axis(within, choice[None, None], axis=0)[0]

    sizes = np.outer(10.0 ** np.arange(DECADES[0], DECADES[1] + 1), [1, -1]).ravel()
    for axis in axes:
        along = axis[:, None, None] > 0
        a = cheapest([a, *(np.where(along, origin + size, a) for size in sizes)])
    for share in 0.5 ** np.arange(-1, _HALVINGS):
        for axis in axes:
            move = share * (a - origin) * axis[:, None, None]
            a = cheapest([a, a + move, a - move], crowd=a)
    with tf.GradientTape() as tape:
        tape.watch(push)
        total = _realised_cost(h, tf.constant(a), tf.constant(a), push)
    slopes = tape.gradient(total, push, unconnected_gradients=tf.UnconnectedGradients.ZERO)
    known = np.isfinite(total) & np.isfinite(slopes).all(axis=0)
    mean = np.where(known, slopes, 0).sum(axis=-1) / np.maximum(known.sum(axis=-1), 1)
    return np.where(known, a, start).astype(h.dtype), mean.astype(h.dtype)


def _realised_cost(h: Pointwise, a: Tensor, crowd_a: Tensor, push: Tensor) -> Tensor:
    """Of agents with the controls `a`, among a crowd with `crowd_a`, [K, N].

    `push` is added to the agents' X evenly over time, so the derivative by it is Y's time average.
    """
    f, rng, (dx, _, dw), agents = h.f, np.random.default_rng(0), dims_of(h.game), a.shape[1:]
    x = crowd = first = f.initial_state(tf.constant(rng.standard_normal((dx, *agents)), h.dtype))
    total, z = tf.zeros(agents, h.dtype), tf.zeros((dx, dw, *agents), h.dtype)

    def states(period: int, penalty: Penalty, t: Tensor, x: Tensor, crowd: Tensor) -> list[State]:
        x, crowd = f.inside(x), f.inside(crowd)
        s = f.state(t, crowd, tf.zeros_like(crowd), z, period, penalty)
        return [replace(s, x=own, law_a=h.law(crowd_a)) for own in (x, crowd)]

    def within_domain(cost: Callable[[State], Tensor], s: State) -> Tensor:
        """A cost like 1/X looks cheap beyond its pole at zero, where no agent can go."""
        at_zero = cost(replace(s, x=tf.where(s.x * first < 0, tf.zeros_like(s.x), s.x)))
        return cost(s) + tf.stop_gradient(0 * at_zero)

    def step(period: int, penalty: Penalty, now: Any, row: Any) -> tuple[Tensor, ...]:
        (x, crowd, total), (t, normal), dt = now, row, f.grid.length(period) / _STEPS
        own, others = states(period, penalty, t, x, crowd)
        # Half the noise: these agents do not react to it, and X must stay in its domain.
        x, crowd = (
            s.x
            + h.checked.vector("dynamics", x, s, b) * dt
            + f.diffusion(replace(s, held=b), normal * dt**0.5 / 2)
            for s, b in ((own, a), (others, crowd_a))
        )
        cost = within_domain(lambda s: h.checked.per_agent("cost", s, a), own)
        if pays(h.game, "running_payment"):
            cost -= h.checked.per_agent("running_payment", own)
        cost = discounted(f, own, cost)
        return x + push * dt / h.game.horizon, crowd, total + cost * dt

    for period, penalty in enumerate(sample_penalties(h)):
        times = tf.constant(h.game.time_grid(_STEPS).period_times(period), h.dtype)
        rows = times[:-1], tf.constant(rng.standard_normal((_STEPS, dw, *agents)), h.dtype)
        x, crowd, total = tf.foldl(partial(step, period, penalty), rows, (x, crowd, total))
        own, others = states(period, penalty, times[-1], x, crowd)
        total += discounted(f, own, within_domain(f.net_final_cost, own))
        x, crowd = f.x_after(own), f.x_after(others)
    return total
