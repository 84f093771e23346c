"""How far the firms meet each period's quota, and what they pay and bank."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deepbsde_pa.core.contract import Contract, Contracts
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.records import Period

Expect = Callable[[int, Callable[[np.ndarray], np.ndarray]], float]
"""The average firm's expectation of a function of its inventory at the end of a period."""


def compliance_figures(
    game: RECGame, contracts: Contracts, expect: Expect
) -> dict[str, np.ndarray]:
    """Each is [periods], for the average firm. docs/files.md defines them."""

    def figures(index: int) -> dict[str, float]:
        period, contract = game.market.periods[index], contracts[index]
        quota, banks = quota_of(period, contract), period.banking and index < len(contracts) - 1
        shortfall = expect(index, lambda x: np.maximum(quota - x, 0))
        return {
            "delivered": 1 - shortfall / quota if quota > 0 else 1.0,
            "in_compliance": expect(index, lambda x: x >= quota - 1e-6 * abs(quota)),
            "shortfall": shortfall,
            "penalty_paid": expect(index, contract.payoff),
            "banked": banks * expect(index, lambda x: np.maximum(x - quota, 0)),
        }

    rows = [figures(index) for index in range(len(contracts))]
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


def quota_of(period: Period, contract: Contract) -> float:
    """A last period may have none. Its highest knot with any weight then stands in."""
    charged = np.array(contract.knots)[contract.weight_vector() > 0].tolist()
    return max(charged or contract.knots) if period.quota is None else period.quota
