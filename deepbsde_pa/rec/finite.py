"""A market of N firms who follow the mean-field policy, with the price clearing among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import NoiseSource, Stream, generator
from deepbsde_pa.core.principal import standard_error
from deepbsde_pa.core.problem import State, Tensor
from deepbsde_pa.core.result import Equilibrium
from deepbsde_pa.rec.game import Description, RECGame
from deepbsde_pa.rec.rules import RegulatedGame

MAX_FIRMS = 20_000
_PATHS_AT_ONCE = 2048


def head_counts(shares: Sequence[float], firms: int) -> np.ndarray:
    """Whole numbers of firms in proportion to the shares, by largest remainder, [K]."""
    counts, remainders = np.divmod(np.array(shares) / sum(shares) * firms, 1)
    counts[np.argsort(-remainders)[: firms - int(counts.sum())]] += 1
    return counts.astype(int)


class FiniteGame(RECGame):
    """Independent markets side by side along the paths' axis, each of `counts.max()` places.

    In each, only the first `counts[k]` places of population k hold firms that trade.
    """

    def __init__(self, market: Description, counts: np.ndarray) -> None:
        super().__init__(market)
        liquidity = (np.arange(counts.max()) < counts[:, None]) / self.gamma
        self._weights = (liquidity / liquidity.sum())[:, None]  # [K, 1, places]

    def controls(self, s: State) -> dict[str, Tensor]:
        import tensorflow as tf

        populations, _, places = self._weights.shape
        values = tf.reshape(-s.y[0], (populations, -1, places))
        prices = tf.repeat(tf.reduce_sum(values * self._weights, axis=(0, 2)), places)[None]
        return self.rates(s.constants, s.y, prices) | {"price": prices}


def price_errors(
    result: Equilibrium, model: Any, firms: Sequence[int], markets: int, seed: int
) -> list[dict[str, float]]:
    """A row for each number of firms. `finite_markets` explains the arguments."""
    game, limit = result.problem, result.means.price
    if not isinstance(game, RECGame) or model is None or limit is None:
        raise InputError("a finite market needs the result of a REC market, with its nets")
    if game.common_noise_dim:
        raise InputError("finite markets are not simulated under a common_volatility")
    if isinstance(game, RegulatedGame):
        raise InputError(
            "finite markets are not simulated under an auction, a price_floor or price_cap, "
            "carry_shortfall, a banking_limit or a leftover_value"
        )
    if len(firms) == 0 or not all(1 <= n <= MAX_FIRMS for n in firms) or markets < 2:
        raise InputError(f"firms: each must be from 1 to {MAX_FIRMS}, and markets at least 2")
    from deepbsde_pa.networks.feedback import FeedbackModel
    from deepbsde_pa.networks.feedback_nets import FeedbackNets
    from deepbsde_pa.networks.rollout import Simulation
    from deepbsde_pa.networks.shooting import ShootingModel
    from deepbsde_pa.networks.value import ValueBSDE, ValueModel

    kinds: dict[type, Any] = {FeedbackNets: FeedbackModel, ValueBSDE: ValueModel}
    kind = kinds.get(type(model), ShootingModel)
    grid, dtype, rows = result.means.grid, result.settings.dtype, []
    scale = np.abs(result.prices).max() or 1.0
    for n in map(int, firms):
        counts = head_counts(game.shares, n)
        places, rng = int(counts.max()), generator(seed, Stream.CHECKS, 3, n)
        rollout = kind(FiniteGame(game.market, counts), grid, model)
        simulation, squares = Simulation(rollout, use_xla=False), np.zeros(0)
        contracts = rollout.f.by_period(result.contracts)
        while len(squares) < markets:
            noise = NoiseSource(game, grid, dtype).draw(
                rng, places * max(1, _PATHS_AT_ONCE // places), "plain"
            )
            prices = simulation.paths(noise, contracts)[0].controls["price"][:, 0, ::places]
            gaps = np.square((prices - limit[:, None]) / scale)
            squares = np.r_[squares, np.average(gaps, axis=0, weights=grid.trapezoid())]
        error = float(np.sqrt(squares.mean()))
        spread = float(standard_error(squares)) / (2 * error) if error else 0.0
        rows.append(
            {"firms": n, "markets": len(squares), "price_error": error, "standard_error": spread}
        )
    return rows
