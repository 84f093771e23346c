"""The Hamiltonian's terms one by one, so that a check can name the method at fault."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.verification.slopes import Terms


def terms_at_fixed_controls(f: Coefficients, paths: Paths, node: int) -> Terms:
    """Functions of an agent's state, under the controls that the paths record at this node."""
    game: Any = f.problem
    a = tf.constant(np.array([paths.controls[n][node] for n in game.control_set.names]), f.dtype)
    law = f.law(a)

    def dynamics(s: State) -> Tensor:
        return tf.reduce_sum(f.checked.vector("dynamics", s.x, replace(s, law_a=law), a) * s.y, 0)

    def cost(s: State) -> Tensor:
        return f.checked.per_agent("cost", replace(s, law_a=law), a)

    return {"dynamics": dynamics, "cost": cost}
