"""The first scheme of Huré, Pham and Warin, *Deep backward schemes for high-dimensional
nonlinear PDEs*.

At step n, two nets Uₙ and Zₙ minimise E|Uₙ + driver(Uₙ, Zₙ) Δt + Zₙ·ΔW − Uₙ₊₁(Xₙ₊₁)|².
"""

from __future__ import annotations

import tensorflow as tf

from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.solvers.backward import BackwardScheme
from deepbsde_pa.solvers.scheme import Scheme


class DBDP(BackwardScheme):
    name = "dbdp"
    remedy = Scheme.remedy

    def residual(self, s: State, dw: Tensor, after: State) -> Tensor:
        return s.y + self.f.driver(s) * s.dt + tf.reduce_sum(s.z * dw, axis=1) - after.y
