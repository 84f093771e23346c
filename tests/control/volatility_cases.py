"""Games with a controlled volatility, a prize or several targets. Each has `exact_cost()`."""

import tensorflow as tf

from deepbsde_pa.catalogue import ExponentialMerton, Investors, Merton, NoisyEffort, Prize, Targets


class Prizes(Prize):
    """Independent copies."""

    def __init__(self, count):
        super().__init__(state_dim=count, noise_dim=count, control_dim=count)

    def cost(self, s, a):
        return tf.reduce_sum(a**2, axis=0) / 2

    def terminal_cost(self, s):
        won = tf.cast(s.x >= 0.5, s.x.dtype)
        return -0.6 * tf.reduce_sum((1 - s.law_x.expect(won) / 2) * won, axis=0)

    def exact_cost(self):
        return self.state_dim * super().exact_cost()


CASES = {
    "merton": Merton,
    "long merton": lambda: Merton(
        rate=0.04, premium=0.06, sigma=0.2, aversion=2.0, wealth=5e4, horizon=10.0
    ),
    "exponential": lambda: ExponentialMerton(aversion=2.0),
    "long exponential": lambda: ExponentialMerton(
        premium=0.1, sigma=0.25, aversion=0.05, wealth=30.0, horizon=3.0
    ),
    "effort": NoisyEffort,
    "long effort": lambda: NoisyEffort(sigma=0.5, eta=-0.4, c=1.0, horizon=2.0),
    "investors": Investors,
    "prize": Prize,
    "planned prize": lambda: Prize().planner(),
    "long prize": lambda: Prize(prize=0.25, mark=-0.1, sigma=0.35, horizon=2.0),
    "targets": lambda: Targets(horizon=2.0),
    "three targets": lambda: Targets(
        [-1.1, 0.1, 0.9], width=0.15, sigma=0.6, start=-0.4, horizon=1.5
    ),
    "uneven targets": lambda: Targets([-0.8, 1.4], width=0.14, sigma=0.45, start=0.15, horizon=2.5),
}
