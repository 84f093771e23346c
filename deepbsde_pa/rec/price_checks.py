"""Whether a market's prices behave as they must.

What a certificate is worth to the firms is F, the price that would clear among them alone. If they
do not mind risk, F is a martingale once it is discounted. The price itself is one only while it
follows F, which a floor, a cap or a reserve prevents. So these checks are of F.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import preferences_of
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.rec.game import RECGame


def price_checks(result: Equilibrium, game: RECGame) -> dict[str, Any]:
    """Entries of `diagnostics`. To firms that are averse to risk, a certificate is an insurance.

    Its worth then falls as the deadline nears, and none of these applies.
    """
    if preferences_of(game).is_averse:
        return {"price_drift": None}
    found = _clearing(result, game)
    if result.means.by_scenario:
        found["price_martingale_gap"] = martingale_gap(result)
    return found


def _worth(paths: Paths, game: RECGame) -> np.ndarray:
    """F, discounted, [nodes, scenarios]."""
    y = paths.y[:, 0].reshape(len(paths.y), len(game.shares), paths.scenarios, -1)
    free = -np.average(y.mean(axis=-1, dtype=float), axis=1, weights=game.liquidity)
    return free * preferences_of(game).discount(paths.t)[:, None]


def _clearing(result: Equilibrium, game: RECGame) -> dict[str, Any]:
    """How well one discounted price in each period clears the market.

    A batch clears at its own price path by construction, so that is no test. `clearing_residual`
    is the largest net trade at that one price, over the firms' typical rate S/γ. `price_gap`
    compares it with what a certificate turned out to be worth at the deadline, which differ unless
    Y met its terminal condition on average.
    """
    means, grid = result.means, result.means.grid
    values = _worth(means, game)[:, 0]
    levels, discounts = grid.averages(values), preferences_of(game).discount(grid.ends)
    scale = max(np.abs(levels).max(), np.abs(discounts * result.prices).max()) or 1.0
    missed = np.average(means.mismatch[:, 0, :, 0], axis=1, weights=game.liquidity)
    realised = values[grid.last_nodes()] + discounts * missed
    gaps = [values[grid.node_slice(period)] - levels[period] for period in grid.periods]
    found = {
        "clearing_residual": float(np.abs(np.concatenate(gaps)).max() / scale),
        "price_gap": ((levels - realised) / scale).tolist(),
    }
    if any(period.has_price_rules for period in game.market.periods):
        found["price_drift"] = [float(np.ptp(gap) / scale) for gap in gaps]
    return found


def martingale_gap(result: Equilibrium) -> list[float]:
    """For each period, the change of the discounted F until the deadline that its level foretells.

    That is the root mean square of the regression of F_T − F_t on F_t, at the worst of four times,
    less two standard errors, and relative to the largest price or to its spread. Where the price is
    F, all batches have recorded it. Elsewhere the sample paths have to do.
    """
    game: Any = result.problem
    grid, gaps, sampled = result.means.grid, [], _worth(result.paths, game)
    recorded = (
        result.means.by_scenario["price"] * preferences_of(game).discount(grid.times())[:, None]
    )
    scale = (
        np.abs([*result.prices, *result.price_stds, *grid.averages(sampled.mean(-1))]).max() or 1.0
    )
    for period, rules in enumerate(game.market.periods):
        prices = (sampled if rules.has_price_rules else recorded)[grid.node_slice(period)]
        now = prices[np.arange(4) * grid.steps[period] // 4]
        change, level = prices[-1] - now, now - now.mean(axis=-1, keepdims=True)
        level /= np.maximum(level.std(axis=-1, keepdims=True), 1e-6 * scale)
        foretold = np.hypot(change.mean(axis=-1), (change * level).mean(axis=-1))
        # In so few scenarios, the worst of several figures is beyond two standard errors by chance.
        errors = 4 if rules.has_price_rules else 2
        by_chance = errors * change.std(axis=-1) / np.sqrt(change.shape[-1])
        gaps.append(float(np.maximum(foretold - by_chance, 0).max() / scale))
    return gaps
