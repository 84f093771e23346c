"""Checks that use what is known about the REC market."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contract, Contracts
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.preferences import NEUTRAL
from deepbsde_pa.core.problem import preferences_of
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.core.settings import MOST_BIAS
from deepbsde_pa.rec import reduced
from deepbsde_pa.rec.compliance import compliance_figures
from deepbsde_pa.rec.convexity import is_convex, local_minima
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.grid_solver import GridSolver
from deepbsde_pa.rec.price_checks import martingale_gap, price_checks
from deepbsde_pa.rec.rules import RegulatedGame
from deepbsde_pa.verification.hooks import Hooks
from deepbsde_pa.verification.known import Distance
from deepbsde_pa.verification.solution import Solution

_EXPLOITABILITY_BATCHES = 4
_CHEAP = 0.02  # A price below this share of the steepest penalty is near zero.


class MarketHooks(Hooks):
    """Offers the checks below, and the grid solver where it applies."""

    def __init__(self, game: RECGame) -> None:
        self.game = game

    def exact_solver(self) -> type[GridSolver] | None:
        return None if reduced.unsupported(self.game) else GridSolver

    def has_one_solution(self, contracts: Contracts) -> bool:
        """If each firm's problem is convex, an equilibrium is a convex planner's one optimum.

        No planner stands for firms that are averse to risk.
        """
        return is_convex(self.game, contracts) and not preferences_of(self.game).is_averse

    def has_plain_output(self, game: Any) -> bool:
        trades = any(period.has_price_rules for period in game.market.periods)
        return not (trades or "pending" in game.state_names)

    def least_sizes(self, contracts: Contracts) -> dict[str, Any]:
        """A certificate is worth between nothing and the steepest penalty. That is Y's range."""
        steepest = max(contract.weight_vector().sum() for contract in contracts)
        per_price = np.array([[1.0], [self.game.horizon], [1.0]])[: self.game.adjoint_dim]
        return {"prices": _CHEAP * steepest, "y0": steepest * per_price}

    def period_figures(self, paths: Paths, contracts: Contracts) -> dict[str, np.ndarray]:
        shares, assessed = np.array(self.game.shares), paths.assessed
        return compliance_figures(
            self.game, contracts, lambda p, f: shares @ f(assessed[p]).mean(axis=-1), paths
        )

    def diagnostics(self, solution: Solution, result: Equilibrium) -> dict[str, Any]:
        found = price_checks(result, self.game)
        if (bound := first_best(self.game)) is not None and result.score:
            found |= {"first_best_loss": bound, "loss_above_first_best": result.score.loss - bound}
        if self.exact_solver() and not solution.exact:
            found |= distance_from_grid(result, self.game)
        return found

    def failed_checks(self, solution: Solution, result: Equilibrium) -> list[str]:
        found = super().failed_checks(solution, result)
        applies = result.means.by_scenario and not preferences_of(self.game).is_averse
        gap = max(martingale_gap(result)) if applies else 0.0
        if gap > MOST_BIAS:
            found.append(f"the price is no martingale: {gap:.1%} of it is a foreseeable change")
        if not is_convex(self.game, result.contracts):
            found += local_minima(result, self.game)
        return found

    def distances(self, result: Equilibrium) -> list[Distance]:
        if "grid_price" not in (found := result.diagnostics):
            return []
        assert result.errors
        bar = result.errors["prices"][0] + found["grid_price_error"]
        size = max(abs(found["grid_price"]), self.least_sizes(result.contracts)["prices"])
        gap = abs(found["price_minus_grid"])
        return [Distance("the price", "the grid solver's", gap, bar, size, is_vouched_for=True)]

    def warnings(self, result: Equilibrium) -> list[str]:
        return _floor_warnings(result, self.game)

    def exact_gains(self, solution: Solution, result: Equilibrium) -> np.ndarray | None:
        applies = self.exact_solver() and _as_in_the_paper(self.game)
        return exact_gains(solution, result, self.game) if applies else None

    def source(self, result: Equilibrium | None = None) -> Any:
        market: Any = self.game.market
        if result is None:
            return market
        periods = [
            period.with_penalty(**contract.model_dump(include=set(Contract.model_fields)))
            for period, contract in zip(market.periods, result.contracts, strict=True)
        ]
        optimizer = result.search.settings if result.search else market.optimizer
        return market.replace(periods=periods, solver=result.settings, optimizer=optimizer)


def _as_in_the_paper(game: RECGame) -> bool:
    """Whether it has no further rules, no discounting, no risk aversion and equal obligations."""
    plain = not isinstance(game, RegulatedGame) and preferences_of(game) == NEUTRAL
    return plain and bool(np.all(game.knot_factors == 1))


def first_best(game: RECGame) -> float | None:
    """The least loss that any contract can reach, if U is linear and R₀ binds on the average.

    Penalties are transfers and trades net to zero, so the loss is E[λ · cost − output] − λR₀.
    That is least when every firm values a certificate at 1/λ throughout.
    """
    principal, shares, horizon = game.market.principal, np.array(game.shares), game.horizon
    if not (principal and _as_in_the_paper(game)):
        return None
    rows, limits = principal.constraint_rows(shares)
    # The bound also holds for tighter constraints, as long as they imply one on the average.
    mix = np.linalg.lstsq(rows.T, shares, rcond=None)[0]
    if principal.utility != "linear" or mix.min() < -1e-9 or not np.allclose(mix @ rows, shares):
        return None
    effort = horizon / game.zeta + np.maximum(horizon - game.delay, 0) ** 3 / (3 * game.beta)
    surplus = game.v + game.h.total(horizon) + effort / (2 * principal.trade_off)
    return float(-shares @ surplus[:, 0] - principal.trade_off * mix @ limits)


def _floor_warnings(result: Equilibrium, game: RECGame) -> list[str]:
    pairs = zip(game.market.periods, result.contracts, strict=True)
    return [
        f"period {number}: price_floor is above the penalty, so firms gain by selling to the "
        "regulator what they owe"
        for number, (period, contract) in enumerate(pairs, start=1)
        if (period.price_floor or 0) > contract.weight_vector().sum() and not period.carry_shortfall
    ]


def distance_from_grid(result: Equilibrium, game: RECGame) -> dict[str, Any]:
    """This result less the grid solver's, under the same contract."""
    solver = GridSolver(game, result.settings.replace(evaluation_paths=2))
    grid = solver.report(solver.fit(result.contracts))
    percentiles = [
        [list(p.terminal_percentiles.values()) for p in r.populations] for r in (result, grid)
    ]
    found = {
        "grid_price": grid.prices[0],
        "grid_price_error": grid.errors["prices"][0] if grid.errors else 0.0,
        "price_minus_grid": result.prices[0] - grid.prices[0],
        "percentiles_from_grid": float(np.abs(np.diff(percentiles, axis=0)).max()),
    }
    if result.score and grid.score:
        found["grid_principal_loss"] = grid.score.loss
        found["loss_minus_grid"] = result.score.loss - grid.score.loss
    return found


def exact_gains(solver: Solution, result: Equilibrium, game: RECGame) -> np.ndarray:
    """What a firm of each population saves by its best response to the price path, [B, K].

    By the verification theorem, a strategy's excess cost is the integral of its excess
    Hamiltonian, with the optimal y taken at the states that the strategy itself visits. That is
    never negative, and has far less variance than a difference of two costs.
    """
    grid, price, contract = result.means.grid, result.means.price, result.contracts[0]
    assert price is not None
    dt, times = grid.widths(0)[:, None, None], grid.times()[:-1]
    remaining, price = (game.horizon - times)[:, None, None], price[:-1, None, None]
    still_to_pay = np.cumsum((price * dt)[::-1], axis=0)[::-1]
    gains, optimal = [], list[np.ndarray]()
    for _, paths in zip(range(_EXPLOITABILITY_BATCHES), solver.fresh_batches(), strict=False):
        inventory, capacity = paths.x[:-1].swapaxes(0, 1)
        m = inventory + capacity * remaining - still_to_pay / game.gamma
        m += reduced.still_to_generate(game, times)
        if not optimal:
            reach = m.min(axis=(0, 2))[:, None], m.max(axis=(0, 2))[:, None]
            mesh = reduced.mesh_around(game, contract, *reach, size=4096)
            policy = reduced.Policy(game, contract, mesh, steps=64)
            optimal = [policy.at(t) for t in times]
        y = np.array([*map(mesh.read, optimal, m)])
        best, taken = (
            game.cost(game.constants(0), r, price)
            - y * (r["rental"] + r["trading"] + remaining * r["expansion"])
            for adjoint in (np.stack([-y, -y * remaining]), paths.y[:-1].swapaxes(0, 1))
            for r in [game.rates(game.constants(0), adjoint, price)]
        )
        gains.append(((taken - best) * dt).sum(axis=0).mean(axis=-1))
    return np.array(gains)
