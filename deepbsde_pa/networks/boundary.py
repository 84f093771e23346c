"""What exits and walls do to a time step.

Between its two ends, X is a Brownian bridge. Drawing that bridge's extreme tells whether X has met
a face on the way, and how far a wall has pushed. For constant coefficients that is exact.

V stops at an exit, where it is the exit cost, and pays for each push. A component of Y stops at its
own walls, where Y · inward = −wall_cost. Whatever stops has its drift and its noise until then.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.boundary import Face
from deepbsde_pa.core.problem import State, Tensor, boundary_of
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.preferences import discounted

_DIGITS = 1000.0  # Beyond these, the digits of a standard normal are uniform, whatever its value.
_FAR = 10.0  # In standard deviations. Mills's ratio is then 1/u.
_SHORT = 1e-6  # Of its last step, by which an agent stops short of an exit. A pole may lie there.


class Meeting(NamedTuple):
    """Of one step. The last four have a first axis for the components of `whole_y`."""

    x: Tensor
    """At its end, had every face been a wall, [state_dim, K, N]."""
    left: Tensor
    """1 if the agent has met an exit, and else 0, [K, N]."""
    exit: Tensor
    """Where, [state_dim, K, N]."""
    paid: Tensor
    """At exits and walls, discounted, [K, N]."""
    goes_on: Tensor
    """0 for a component that has stopped, and else 1."""
    gained: Tensor
    """Its value where it has stopped, and what the walls have added to it."""
    share: Tensor
    """Of the step, until it has stopped."""
    dw: Tensor
    """ΔW until then, [..., noises, K, N]."""

    def after(self, x: Tensor, present: list[Tensor], training: bool) -> tuple[Tensor, Any]:
        """X and who is `present` after the step. Training follows a path that has left, too."""
        reached = self.x
        if present and not training:
            reached = tf.where(present[0] > 0, tf.where(self.left > 0, self.exit, reached), x)
        return reached, [own * (1 - self.left) for own in present]


class _Touch(NamedTuple):
    push: Tensor
    """How far X would have gone beyond a face, [K, N]."""
    share: Tensor
    dw: Tensor
    x: Tensor
    """These are expected when X first meets it, if it does."""


def meet(f: Coefficients, s: State, dw: Tensor, move: Tensor) -> Meeting:
    """For agents who would `move` so far without a boundary, [state_dim, K, N]."""
    faces, dim, zero = boundary_of(f.problem).faces, s.x.shape[0], tf.zeros_like(s.x[0])
    rows = np.eye(dim + (s.value is not None), dtype=f.dtype.name)[..., None, None]
    x, exit_, left, paid, gained = s.x + move, s.x, zero, zero, 0 * rows[0] + zero
    stopped, share, stopped_dw = gained, 1 + gained, gained[:, None] + dw
    middle, sigma = replace(s, t=s.t + s.dt / 2, memo={}), f.volatility(s)
    for number, face in enumerate(faces):
        digits = _DIGITS * np.exp(number / len(faces)).item() * dw[0] / s.dt**0.5
        touch = _touch(face, s, dw, move, sigma[face.component], tf.stop_gradient(digits % 1))
        hit = tf.cast(touch.push > 0, f.dtype)
        way = tf.where(f.inside(touch.x) == touch.x, touch.x - s.x, 0)  # Not onto another face.
        x += face.inward * touch.push * rows[face.component, :dim]
        cost = partial(_on_the_face, f, face, way)
        if face.is_exit:
            hit *= 1 - left
            left, exit_ = left + hit, exit_ + hit * (1 - _SHORT) * way
        amount = hit if face.is_exit else touch.push
        due = partial(cost, amount=amount)
        money = due(middle)
        paid += discounted(f, middle, money)
        if s.value is not None:
            more = f.externality(middle, due) if f.problem.cooperative else 0.0
            gained += rows[-1] * (money + more)
        own = rows[-1] * (s.value is not None) if face.is_exit else rows[face.component]
        stops = own * hit * (1 - stopped)
        if not face.is_exit:
            sideways = tf.pad(f.slope(middle, due), [(0, len(rows) - dim), (0, 0), (0, 0)])
            gained += (1 - own) * sideways - face.inward * stops * cost(middle)
        stopped, share = stopped + stops, share + stops * (touch.share - 1)
        stopped_dw += stops[:, None] * (touch.dw - dw)
    return Meeting(f.inside(x), left, exit_, paid, 1 - stopped, gained, share, stopped_dw)


def boundary_costs(f: Coefficients, s: State) -> dict[str, list[Tensor]]:
    """By the methods' names, their values on each face."""
    found: dict[str, list[Tensor]] = {}
    for face in boundary_of(f.problem).faces:
        found.setdefault(_method(face), []).append(_on_the_face(f, face, 0.0, s))
    return found


def _method(face: Face) -> str:
    return "exit_cost" if face.is_exit else "wall_cost"


def _on_the_face(
    f: Coefficients, face: Face, shift: Tensor, s: State, amount: Tensor = 1.0
) -> Tensor:
    """Its cost, for so large an `amount`, to agents who have made a `shift` along it."""
    return amount * f.checked.per_agent(_method(face), replace(s, x=_onto(face, s.x + shift)))


def _onto(face: Face, x: Tensor) -> Tensor:
    across = np.arange(x.shape[0])[:, None, None] == face.component
    return tf.where(across, tf.constant(face.level, x.dtype), x)


def _touch(
    face: Face, s: State, dw: Tensor, move: Tensor, sigma: Tensor, uniform: Tensor
) -> _Touch:
    """`sigma` is the row of σ for the face's component."""
    before = face.inward * (s.x[face.component] - face.level)
    step, rate = face.inward * move[face.component], tf.reduce_sum(sigma**2, axis=0)
    variance, tiny = rate * s.dt, 1e-30
    swing = tf.sqrt(step**2 - 2 * variance * tf.math.log(1 - uniform + 1e-7 * uniform) + tiny)
    push = tf.nn.relu((swing - step) / 2 - before)
    # A bridge that meets the face does so after this share of the step, on average.
    way = before + tf.abs(before + step) + tiny
    u = tf.minimum(way * tf.math.rsqrt(variance + tiny), _FAR)
    share = before / way * u * (np.pi / 2) ** 0.5 * tf.math.erfc(u / 2**0.5) * tf.exp(u**2 / 2)
    missing = -face.inward * (before + share * step)  # What the noise must add to get there.
    x = _onto(face, s.x + share * move)
    until = share * dw + sigma * tf.math.divide_no_nan(missing, rate)
    return _Touch(push, tf.stop_gradient(share), tf.stop_gradient(until), x)
