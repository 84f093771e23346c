"""Whether a game's equations are those of its costs. A slip in them still trains to a small loss.

Let an agent act as if its adjoint were y′, while the laws stay fixed, and write

    H(x, y′) = drift(x, y′) · y + running_cost(x, y′).

If the controls minimise the Hamiltonian, ∂H/∂y′ = 0 at y′ = y. Then the driver must be −∂H/∂x, and
Y_T the gradient of the final costs. All three hold at every state, to rounding.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import Game, State, Tensor, overrides, pays
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.verification.probe import Probe
from deepbsde_pa.verification.solution import Solution

_TOLERANCE = 2e-3  # Of the terms that should cancel.
_FAULTS = {
    "controls": "the controls in its drift and running_cost do not minimise the Hamiltonian",
    "driver": "its driver is not minus the Hamiltonian's derivative by X",
    "terminal": "its terminal is not the gradient of terminal_cost and the contract",
    "deadline": "its adjoint_before_deadline is not the chain rule through state_after_deadline",
}


def contradictions(solution: Solution, paths: Paths) -> list[str]:
    """Nothing, also if the game lacks the costs to tell, or they cannot be differentiated."""
    game, probe = solution.problem, Probe.of(solution, paths)
    sums: dict[str, list[np.ndarray]] = defaultdict(list)
    for count, s in enumerate(probe.states([0, 0.5, 1]), start=1):
        try:
            terms = _running_terms(probe.f, s)
            terms |= _final_terms(probe.f, s) if terms and count % 3 == 0 else {}
        except LookupError:  # An operation without a gradient.
            return []
        for name, parts in terms.items():
            sums[name].append(np.array([np.abs(np.sum(parts, 0)), np.abs(parts).sum(0)]))
    found = []
    for name, rows in sums.items():
        left, size = np.nan_to_num(rows, posinf=0).mean(axis=(0, 3, 4), dtype=float)  # [components]
        if name == "driver":  # Where it is near zero, what counts is how far it moves Y.
            size = np.maximum(size, np.abs(paths.y).mean(axis=(0, 2, 3)) / game.horizon / 10)
        if (share := np.max(left / np.maximum(size, 1e-4 * size.max() + 1e-100))) > _TOLERANCE:
            found.append(
                f"{type(game).__name__}: {_FAULTS[name]} (off by {share:.0%} of the terms)"
            )
    return found[:1]  # The later ones follow from the first.


def _running_terms(f: Coefficients, s: State) -> dict[str, np.ndarray]:
    """For each condition, the terms that must add up to zero, [terms, components, K, N]."""
    by_x, by_y = _gradients(s, f.running_cost)
    drift_by_x, drift_by_y = _gradients(s, lambda own: f.drift(own) * s.y)
    if by_y is None or drift_by_y is None:
        return {}
    noise = _gradients(s, f.noise_trace)[0]
    driver = [f.own_driver(s), *(term for term in (by_x, drift_by_x, noise) if term is not None)]
    return {"controls": np.array([by_y, drift_by_y]), "driver": np.array(driver)}


def _final_terms(f: Coefficients, s: State) -> dict[str, np.ndarray]:
    slope = tf.concat([s.contract.slope(s.x[:1]), 0 * s.x[1:]], axis=0)
    if not f.is_last(s.period):
        name, onward = "deadline", _gradients(s, lambda own: f.x_after(own) * s.y)[0]
    elif overrides(f.problem, Game, "terminal_cost") or pays(f.problem):
        name, onward = "terminal", _gradients(s, f.terminal_cost)[0]
    else:
        return {}
    return {name: np.array([-f.own_target(s, s.y), slope, 0 * slope if onward is None else onward])}


def _gradients(s: State, function: Callable[[State], Tensor]) -> list[Tensor | None]:
    """By the agent's own X and Y."""
    x, y = tf.identity(s.x), tf.identity(s.y)
    with tf.GradientTape() as tape:
        tape.watch([x, y])
        value = function(replace(s, x=x, y=y))
    return tape.gradient(value, [x, y])
