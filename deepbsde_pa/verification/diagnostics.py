"""Adds to a result the evidence of how good it is, and lets a failed check change its status.

docs/checks.md explains each check.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from deepbsde_pa.core.clock import running_clock
from deepbsde_pa.core.principal import standard_error
from deepbsde_pa.core.problem import Game, preferences_of
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Cause, Equilibrium
from deepbsde_pa.core.settings import USUAL_ACCURACY
from deepbsde_pa.verification.hooks import hooks_of
from deepbsde_pa.verification.known import NEAR_ZERO
from deepbsde_pa.verification.solution import Solution

EXPLOITABLE = 0.005
"""A deviation that saves more than this share of an agent's cost earns a warning."""
_CLEARLY = 3
"""A check fails beyond so many times the accuracy, plus so many times its own error."""
Found = TypeVar("Found", bound=Equilibrium)


def diagnose(solution: Solution, result: Found, progress: Progress) -> Found:
    """The result of a solver's latest fit, with its diagnostics, warnings and final status."""
    game, hooks = solution.problem, hooks_of(solution.problem)
    found, warnings = dict(result.diagnostics), [*result.warnings, *hooks.warnings(result)]
    if result.prices:
        found["price_drift"] = _price_drift(result)
    found |= hooks.diagnostics(solution, result)
    if found.get("reservation_gap", 0) is None:
        warnings.append("the reservation cost was not checked: extreme paths would decide it")
    failed: dict[str, str] = {}
    clock = running_clock()
    if isinstance(game, Game) and not solution.exact:
        if Cause.OUT_OF_TIME in result.causes:
            warnings.append(f"{clock.cause} left no time to check the equations")
        elif failed_checks := hooks.failed_checks(solution, result):
            failed["equations"] = "; ".join(failed_checks)
        if (gains := hooks.exact_gains(solution, result)) is not None:
            found |= _exploitability(game, result, gains, hooks.gains_method)
        elif solution.settings.best_response_steps and clock.left() <= clock.longest_pause:
            warnings.append(f"{clock.cause} left no time to measure exploitability")
        elif solution.settings.best_response_steps:
            from deepbsde_pa.verification.best_response import learned_gains

            gains = learned_gains(solution, progress)
            found |= _exploitability(game, result, gains, "best_response")
            if found["exploitability"] is None:
                warnings.append("exploitability was not measured: extreme paths would decide it")
    result = replace(result, diagnostics=found)
    share = found.get("exploitability_share") or 0.0
    if share > EXPLOITABLE and found["exploitability"] > 2 * found["exploitability_se"]:
        who = "the planner" if _of_a_planner(game, found["exploitability_method"]) else "an agent"
        saving = f"{who} could save {share:.1%} of its cost by deviating"
        warnings.append(saving if failed or result.failures else f"{saving}; {_advice(result)}")
        if not failed and _clearly_exploitable(game.shares, result):
            failed["exploitability"] = f"this is no equilibrium, since {warnings[-1]}"
    if _clearly_not_held(result):
        gap = found["reservation_gap"]
        failed["reservation"] = f"the contract misses an agent's reservation cost by {gap:.3g}"
    # Last, so that `failed_checks` tells whether a wrong run would have passed without a reference.
    if result.converged and not failed and (miss := _far_from_reference(result)):
        failed["reference"] = f"{miss}; {_advice(result)}"
    if failed:
        training = result.training.failing(Cause.FAILED_CHECK, "; ".join(failed.values()))
        result = replace(
            result, training=training, diagnostics=found | {"failed_checks": [*failed]}
        )
    return cast(Found, hooks.extended(solution, replace(result, warnings=tuple(warnings))))


def _of_a_planner(game: Any, method: str) -> bool:
    return bool(game.cooperative and method == "best_response")


def _clearly_not_held(result: Equilibrium) -> bool:
    """Whether the best of all contracts misses the agents' reservation cost."""
    if (gap := result.diagnostics.get("reservation_gap")) is None:
        return False
    size = np.abs(result.paths.agent_cost).mean() + np.std(np.array(result.paths.payment))
    allowed = max(result.settings.accuracy, USUAL_ACCURACY) * size
    return bool(abs(gap) > _CLEARLY * (allowed + result.diagnostics["reservation_gap_se"]))


def _has_error_bars(result: Equilibrium) -> bool:
    return bool(result.errors and result.errors["y0"] is not None)


def _advice(result: Equilibrium) -> str:
    refines = _has_error_bars(result) and not (result.errors or {})["fixed_steps"]
    return "ask for a finer accuracy" if refines else "use more time steps or training"


def _clearly_exploitable(shares: tuple[float, ...], result: Equilibrium) -> bool:
    """A cost may be near zero by chance. What Y makes the agents' spread in X worth is not."""
    found, x, y = result.diagnostics, result.paths.x, result.paths.y
    worth = (x.std(axis=(0, 3)) * np.sqrt(np.mean(y**2, axis=(0, 3)))).sum(axis=0) @ shares
    cost = max(found["exploitability"] / found["exploitability_share"], NEAR_ZERO * worth)
    # Like the error bars, this excuses the error of time steps that the user fixed.
    excused = ((result.errors or {}).get("fixed_steps") or {}).get("agent_cost") or 0.0
    allowed = max(result.settings.accuracy, USUAL_ACCURACY) * cost + found["exploitability_se"]
    return bool(found["exploitability"] > _CLEARLY * allowed + excused)


def _far_from_reference(result: Equilibrium) -> str | None:
    """Only a result with error bars claims to be near the truth."""
    if _has_error_bars(result):
        for figure, source, gap, bar, size, vouched in hooks_of(result.problem).distances(result):
            wanted = result.settings.accuracy * size
            if gap > (max(bar, wanted) if vouched else _CLEARLY * (bar + wanted)):
                return f"{figure} is {gap:.3g} from {source}, though its error bar is {bar:.2g}"
    return None


def _price_drift(result: Equilibrium) -> list[float]:
    """The discounted price's range inside each period, over the largest of the periods' prices."""
    grid = result.means.grid
    price = result.means.price * preferences_of(result.problem).discount(grid.times())
    scale = np.abs(result.prices).max() or 1.0
    return [float(np.ptp(price[grid.node_slice(period)]) / scale) for period in grid.periods]


def _exploitability(
    game: Game, result: Equilibrium, gains: np.ndarray, method: str
) -> dict[str, Any]:
    """The population that gains most, from gains [B, K]. An agent can always keep its strategy."""
    if not np.isfinite(gains).all():
        return {"exploitability": None, "exploitability_method": method}
    if _of_a_planner(game, method):  # A planner may spare one population at another's expense.
        gains = gains @ np.array(game.shares)[:, None]
    worst = int(np.argmax(gains.mean(axis=0)))
    gain = max(float(gains[:, worst].mean()), 0.0)
    cost = _cost_at_stake(game, result)
    return {
        "exploitability": gain,
        "exploitability_se": float(standard_error(gains[:, worst])),
        "exploitability_share": gain / cost if cost else None,
        "exploitability_method": method,
    }


def _cost_at_stake(game: Game, result: Equilibrium) -> float:
    """The average agent's cost: one population's own may be near zero, if it lives by selling.

    A far knot adds a constant to the penalty and changes nothing else, so the penalty counts for
    no more than its spread.
    """
    outputs = zip(result.contracts, result.paths.assessed, strict=False)
    spread = sum((c.payoff(x, game.knot_factors).std(axis=-1) for c, x in outputs), 0.0)
    spread += 0 if result.paths.payment is None else result.paths.payment.std(axis=-1)
    penalty = np.minimum(np.abs([p.expected_penalty for p in result.populations]), spread)
    return float(
        np.dot(game.shares, np.abs([p.running_cost for p in result.populations]) + penalty)
    )
