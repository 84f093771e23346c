"""Beck, Becker, Cheridito, Jentzen and Neufeld, *Deep splitting method for parabolic PDEs*.

The driver is taken at the step's end, where it is known. What is left is a regression:
Uₙ minimises E|Uₙ + driver(Uₙ₊₁, σᵀ∇Uₙ₊₁) Δt − Uₙ₊₁(Xₙ₊₁)|².
"""

from __future__ import annotations

from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.solvers.scheme import BackwardScheme
from deepbsde_pa.solvers.scheme_solver import SchemeSolver


class Splitting(BackwardScheme):
    architecture, rate = "per_step", 0.3

    def residual(self, s: State, dw: Tensor, after: State) -> Tensor:
        return s.y + self.f.driver(after) * s.dt - after.y


class SplittingSolver(SchemeSolver):
    name, scheme = "splitting", Splitting
