"""How far the firms meet each period's quota, what they pay and bank, and the regulator's trade."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.rules import RegulatedGame

Expect = Callable[[int, Callable[[np.ndarray], np.ndarray]], float]
"""The average firm's expectation of a function of its inventory at a deadline, [K, N]."""


def compliance_figures(
    game: RECGame, contracts: Contracts, expect: Expect, paths: Paths
) -> dict[str, np.ndarray]:
    """Each is [periods], for the average firm. docs/files.md defines them.

    `paths` need only have the right means.
    """

    factors = game.knot_factors
    obliged = factors > 0  # [K, 1]
    share_obliged = float(game.shares @ obliged[:, 0])

    def figures(index: int) -> dict[str, float]:
        period, contract = game.market.periods[index], contracts[index]
        quota = factors * period.quota_under(contract)
        most = period.carry_range[1] if index < len(contracts) - 1 else 0.0
        due = game.shares @ quota[:, 0]
        shortfall = expect(index, lambda x: obliged * np.maximum(quota - x, 0))
        complying = expect(index, lambda x: obliged * (x >= quota - 1e-6 * abs(quota)))
        return {
            "delivered": max(1 - shortfall / due, 0.0) if due > 0 else 1.0,
            "in_compliance": complying / share_obliged if share_obliged else 1.0,
            "due": due,
            "shortfall": shortfall,
            "penalty_paid": expect(index, lambda x: contract.payoff(x, factors)),
            "banked": expect(index, lambda x: np.clip(x - quota, 0, most)),
        }

    rows = [figures(index) for index in range(len(contracts))]
    found = {name: np.array([row[name] for row in rows], float) for name in rows[0]}
    grid, sold, sales = paths.grid, *np.zeros((2, len(rows)))
    if isinstance(game, RegulatedGame):
        (rates, prices), lengths = game.sales(paths), np.diff(grid.ends, prepend=0)
        sold, sales = (lengths * grid.averages(v.mean(axis=-1)) for v in (rates, rates * prices))
    capacity = paths.x[grid.last_nodes(), 1].mean(axis=-1, dtype=float) @ game.shares
    revenue = found["penalty_paid"] + sales
    return found | {"capacity": capacity, "sold": sold, "sales": sales, "revenue": revenue}
