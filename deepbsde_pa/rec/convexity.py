"""Whether a firm's problem is convex, and if it is not, whether firms have found its minimum.

At a deadline a firm's cost is φ(x) = ĝ(x) − w · clip(x − quota), where w is what a certificate is
worth afterwards. That is concave at the quota if the marginal penalty drops there by less than w.
The FBSDE then also holds at a minimum that is only local.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.problem import preferences_of
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.reduced import beside, drop

_GROUPS = 8  # Firms that begin a period with similar inventories deviate together.
_SHIFTS = np.geomspace(1e-2, 1, 24)  # Of the largest that could pay.


def is_convex(game: RECGame, contracts: Contracts) -> bool:
    """At any prices that the penalties allow."""
    periods = game.market.periods
    worth = periods[-1].leftover_value  # The most that a certificate is worth afterwards.
    for period, contract in reversed([*zip(periods, contracts, strict=True)]):
        least, most = (0.0, np.inf) if period is periods[-1] else period.carry_range
        short, spare = worth * (least < 0), worth * (most > 0)
        below, above = -contract.slope(beside(period.due))
        if below + short < above + spare * (1 - 1e-9):
            return False
        worth = max(contract.weight_vector().sum() + short, above + spare)
        worth *= max(1.0, float(preferences_of(game).discount(period.length)))
    return True


def local_minima(result: Equilibrium, game: RECGame) -> Iterator[str]:
    """Each deadline at which some firms may gain by aiming for a distant inventory.

    To end with δ more costs a firm at least yδ + δ²/(2G), where y is a certificate's worth to it,
    and G its response since the start. It saves at most φ(X) − φ(X + δ).
    """
    paths, periods = result.paths, game.market.periods
    for index, (period, contract) in enumerate(zip(periods, result.contracts, strict=True)):
        nodes, is_last = paths.grid.node_slice(index), index == len(periods) - 1
        order = np.argsort(paths.x[nodes.start, 0], axis=-1)
        later = period.leftover_value if is_last else -paths.y[nodes.stop, 0]
        least, most = (0.0, np.inf) if is_last else period.carry_range
        if not least == 0 < most or np.max(later) <= drop(contract, period.due):
            continue
        x, y, w = (  # Each [K, N]. y is that of a step earlier, since on a knot it has a range.
            np.take_along_axis(np.broadcast_to(v, order.shape).astype(float), order, -1)
            for v in (paths.assessed[index], -paths.y[nodes.stop - 2, 0], later)
        )
        response = game.response(paths.grid.ends[index])
        shifts = np.r_[0, _SHIFTS, -_SHIFTS][:, None, None] * 2 * response * np.abs(w).max()
        surplus = x + shifts - game.knot_factors * period.due  # [shifts, K, N]
        costs = np.array([contract.payoff(x + shift, game.knot_factors) for shift in shifts])
        costs -= w * np.clip(surplus, least, most)
        gains = costs[0] - costs - y * shifts - shifts**2 / (2 * response)
        groups = np.array_split(gains, min(_GROUPS, x.shape[-1]), axis=-1)
        best = np.max([group.mean(axis=-1) for group in groups], axis=(0, 1))  # [K]
        at_stake = response[:, 0] * np.mean(np.maximum(y**2, w**2), axis=-1) / 2
        for k in np.flatnonzero(best > result.settings.accuracy * at_stake)[:1]:
            yield (
                f"the firm's problem is not convex in period {index + 1}, and this may be only a "
                f"local minimum: {game.names[k]} could save up to {best[k]:.3g} by aiming for the "
                "other side of the quota"
            )
