"""The paper's method as settings, and what we chose where the paper is silent."""

from typing import Any

import deepbsde_pa as dp

SOLVER: dict[str, Any] = {
    "scheme": "shooting",
    "architecture": "per_step",
    "full_gradient": True,
    "variance_reduction": False,
    "estimate_errors": False,
    "paths": 128,
    "evaluation_paths": 8192,
    "evaluation_batches": 16,
}
"""`HanE` with a net for each step, the full gradient and independent paths, trained once."""
ALGORITHM_1: dict[str, Any] = {"as_printed": True, "inner_steps": 20, "radius_decay": 0.88}
FIRST_WEIGHT = 0.05
"""Of the search for one weight: the low end of Figure 1's range."""

QUICK_SOLVER = {
    "time_steps": 13,
    "paths": 256,
    "anneal_steps": 100,
    "estimate_errors": False,
    "evaluation_paths": 512,
    "evaluation_batches": 4,
}
QUICK_SEARCH = {"rounds": 4, "inner_steps": 10, "surrogate_steps": 100, "tolerance": 0.1}


def choices(market: dp.Market) -> list[list[str]]:
    """Rows of what the paper leaves open, and our choice, from the settings that were run."""
    own, search = market.solver, market.optimizer
    layers = " and ".join(map(str, own.hidden))
    return [
        ["The nets for Y₀ and Z", f"{layers} {own.activation} units, on standardised inputs"],
        ["The first θ", "trained under the first weights, until the loss levels off"],
        ["The update of θ", f"Adam, from a rate of {search.inner_learning_rate:g} down to 0"],
        ["The loss (3.9)", "each component of the mismatch is divided by its size"],
        ["𝒩ₖ", f"{own.paths} paths in a training step; {own.evaluation_paths} for the loss (3.10)"],
        ["N_O", f"{search.rounds}"],
        ["N_S", "twice the number of weights, plus 8, evenly in the ball"],
        ["N_F; TOL_F", f"{search.inner_steps}; {own.tolerance:g}, which a kink never allows"],
        ["N_A; N_B", f"{search.surrogate_steps}; {search.surrogate_batch}"],
        ["N_P; TOL", f"{search.descent_steps}; {search.tolerance:g}"],
        ["The surrogate", f"{' and '.join(map(str, search.surrogate_hidden))} tanh units"],
        ["The updates of Υ and u", "Adam, at a rate that falls along a cosine; for u, times ε"],
        ["ψ", f"{search.psi}, times the mean of the first weights"],
        ["ε", f"1 at first, and {search.radius_decay:g} times as much after each round"],
        ["The first weights", f"{FIRST_WEIGHT} for one knot, and equal weights for ten"],
        ["The loss in Figure 2", "the surrogate's, at each round's weights"],
    ]
