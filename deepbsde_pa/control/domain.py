"""Refuses a game that does not keep to its own exits and walls."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import tensorflow as tf

from deepbsde_pa.control.pointwise import Pointwise
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import State, Tensor, boundary_of
from deepbsde_pa.networks.boundary import boundary_costs

_STARTS = 8192
_STRAYS = 2e-4  # So many may start outside, as in a far tail of a normal law. They are reflected.


def refuse_faults_at_the_boundary(h: Pointwise, s: State, a: Tensor) -> None:
    """At a typical state, with the controls `a`, [C, K, N]."""
    boundary, name = boundary_of(h.game), type(h.game).__name__
    if not boundary:
        return
    normal = np.random.default_rng(0).standard_normal((*s.x.shape[:2], _STARTS))
    start = h.f.initial_state(tf.constant(normal, h.dtype)).numpy()
    for face in boundary.faces:
        beyond = face.inward * (start[face.component] - face.level) < 0
        if (share := beyond.mean(axis=-1).max()) > _STRAYS:
            raise InputError(
                f"{name}.initial_state: {share:.2%} of the agents start outside the "
                f"{'exit' if face.is_exit else 'wall'} at {face.level:g}; keep X inside, as "
                "tf.clip_by_value or a uniform start would"
            )
    for method, values in boundary_costs(h.f, s).items():
        if not np.isfinite(values).all():
            raise InputError(f"{name}.{method} is not finite where it is paid")
    if boundary.has_exits and (culprit := _counts_the_absent(h, s, a)):
        raise InputError(
            f"{name}.{culprit} reads the particles of agents who have left. Average them with "
            "s.law_x.expect(...), which leaves those out, and not with tf.reduce_mean"
        )


def _counts_the_absent(h: Pointwise, s: State, a: Tensor) -> str | None:
    """The method whose values change if those who have left are elsewhere."""
    present = tf.zeros_like(s.x[0]) + np.arange(s.x.shape[-1]) % 2

    def values(change: float) -> dict[str, Tensor]:
        fields = {"law_x": s.x, "law_y": s.y, "law_a": a}.items()
        moved = {n: v + change * (1 - present) * (tf.abs(v) + 1e-3) for n, v in fields}
        among = replace(s, memo={}, **{n: h.law(v, present) for n, v in moved.items()})
        found = {n: h.checked.per_agent(n, among) for n in ("terminal_cost", "payment")}
        found |= {"cost": h.checked.per_agent("cost", among, a), **boundary_costs(h.f, among)}
        found["running_payment"] = h.checked.per_agent("running_payment", among)
        found["diffusion"] = h.f.volatility(among)
        return found | {"dynamics": h.checked.vector("dynamics", s.x, among, a)}

    before, after = values(0.1), values(0.5)
    return next(
        (n for n in before if not np.allclose(before[n], after[n], 1e-4, 1e-12, True)), None
    )
