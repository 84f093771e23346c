"""The rules of real markets, on top of the paper's equations in `game.py`.

The regulator may be a trader. Let F be the price (4.12) that would clear among the firms alone,
and D = Σₖ πₖ/γₖ. At a price S, the firms buy at the rate D(F − S) from outside. An auction offers A
for each firm, evenly over a period of length T, unless the price is below its reserve. The
regulator also sells without limit at the cap, and buys at the floor. So

    S = clip(max(F − A/(TD), min(reserve, F)), floor, cap).

At a deadline, a firm's surplus X − quota goes on to the next period, clipped to what it may owe
and to what it may bank.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import Components, State, Tensor, preferences_of
from deepbsde_pa.rec.game import Constants, RECGame, positive

_ABOVE = 1.001  # A search keeps the penalty so many times above a leftover value.


class Rules(NamedTuple):
    """Those of one period. One that it lacks is zero, or infinite."""

    supply: Tensor
    """By how much the auction lowers the price: A/(TD)."""
    reserve: Tensor
    floor: Tensor
    cap: Tensor
    least_carried: Tensor
    most_carried: Tensor
    leftover_value: Tensor


class RegulatedGame(RECGame):
    """A market with an auction, a floor or a cap, other rules of banking, or a leftover value."""

    def constants(self, period: int) -> Constants:
        own = self.market.periods[period]
        limits = (own.reserve_price, -np.inf), (own.price_floor, -np.inf), (own.price_cap, np.inf)
        rules = Rules._make(
            [
                (own.auction or 0.0) / own.length / self.liquidity.sum(),
                *(none if limit is None else limit for limit, none in limits),
                *own.carry_range,
                own.leftover_value,
            ]
        )
        return super().constants(period)._replace(rules=rules)

    def price(self, s: State) -> Tensor:
        import tensorflow as tf

        return self.regulated(s.constants.rules, super().price(s), tf)

    def regulated(self, rules: Rules, price: Tensor, library: Any = np) -> Tensor:
        """S from F, by NumPy or by TensorFlow."""
        price = library.maximum(price - rules.supply, library.minimum(price, rules.reserve))
        return library.minimum(library.maximum(price, rules.floor), rules.cap)

    def carried(self, s: State) -> Tensor:
        import tensorflow as tf

        rules = s.constants.rules
        return tf.minimum(tf.maximum(self.surplus(s), rules.least_carried), rules.most_carried)

    def carries_one_more(self, s: State) -> Tensor:
        rules, surplus = s.constants.rules, self.surplus(s)
        return (rules.least_carried < surplus) & (surplus <= rules.most_carried)

    def terminal_cost(self, s: State) -> Tensor:
        """Certificates above the last quota are worth something after the horizon."""
        return -s.constants.rules.leftover_value * positive(self.surplus(s))

    def terminal(self, s: State) -> Components:
        import tensorflow as tf

        slope, *rest = super().terminal(s)
        has_spare = tf.cast(self.surplus(s) >= 0, slope.dtype)
        return [slope - s.constants.rules.leftover_value * has_spare, *rest]

    def least_weights(self) -> np.ndarray:
        """The knot nearest to the last quota must outweigh a leftover value."""
        *earlier, last = self.market.periods
        least = np.zeros(len(last.knots))
        least[np.argmin(np.abs(np.subtract(last.knots, last.due)))] = _ABOVE * last.leftover_value
        return np.r_[np.zeros(sum(len(period.knots) for period in earlier)), least]

    def sales(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """The regulator's rate of selling to the average firm, and the price. [nodes, scenarios]"""
        rates = np.tensordot(self.shares, paths.controls["trading"], (0, 1))
        rates = rates.reshape(len(rates), paths.scenarios, -1).mean(axis=-1)
        for period, rules in enumerate(self.market.periods):  # Else it is zero but for rounding.
            rates[paths.grid.node_slice(period)] *= rules.has_price_rules
        assert paths.price is not None
        return rates, paths.by_scenario.get("price", paths.price[:, None])

    def principal_income(self, paths: Paths) -> np.ndarray:
        rates, prices = self.sales(paths)
        return _for_each_firm(
            paths, rates * prices * preferences_of(self).discount(paths.t)[:, None]
        )

    def output(self, paths: Paths) -> np.ndarray:
        """What the regulator has sold was not generated. Each firm bears an equal part of it."""
        return super().output(paths) - _for_each_firm(paths, self.sales(paths)[0])


def _for_each_firm(paths: Paths, rates: np.ndarray) -> np.ndarray:
    """Rates, [nodes, scenarios] → their totals over time, [1, N]."""
    return np.repeat(paths.grid.trapezoid() @ rates, paths.x.shape[-1] // paths.scenarios)[None]
