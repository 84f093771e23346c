"""Beck, Becker, Cheridito, Jentzen and Neufeld, *Deep splitting method for parabolic PDEs*.

The driver is taken at the step's end, where it is known. What is left is a regression:
Uₙ minimises E|Uₙ + driver(Uₙ₊₁, σᵀ∇Uₙ₊₁) Δt − Uₙ₊₁(Xₙ₊₁)|².
"""

from __future__ import annotations

from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.solvers.backward import BackwardScheme
from deepbsde_pa.solvers.scheme import Scheme


class Splitting(BackwardScheme):
    name, z_from_gradient = "splitting", True
    remedy = Scheme.remedy

    def residual(self, s: State, dw: Tensor, after: State) -> Tensor:
        return s.y + self.f.driver(after) * s.dt - after.y
