"""Where a search begins."""

from __future__ import annotations

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE, Game


def starting_weights(problem: FBSDE) -> tuple[np.ndarray, float]:
    """The problem's own weights, with equal ones where it has none, [n]; and a typical weight."""
    if not isinstance(problem, Game) or problem.principal is None:
        raise InputError("principal: optimize needs a Game with a principal and a contract")
    scale = problem.weight_scale()
    parts = [c.weights or [scale / len(c.knots)] * len(c.knots) for c in problem.contracts]
    weights = np.concatenate(parts)
    return weights, float(weights.mean()) or scale * len(parts) / len(weights)


def least_weight(problem: FBSDE) -> float:
    """A weight that is small for this problem: steps stay this large when all weights near zero."""
    assert isinstance(problem, Game)
    weights, unit = starting_weights(problem)
    return 0.1 * min(unit, problem.weight_scale() * len(problem.contracts) / len(weights))
