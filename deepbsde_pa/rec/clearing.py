"""The equilibrium of the reduced market: the price that clears it, and the law of the firms.

`reduced.py` has the notation. A firm's policy does not depend on the price, whose time average only
shifts where firms start. So the equilibrium is the root of one equation in that average.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from deepbsde_pa.core.contract import Contract
from deepbsde_pa.core.problem import preferences_of
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.mesh import Mesh
from deepbsde_pa.rec.reduced import DEVIATIONS, Policy, mesh_around
from deepbsde_pa.rec.rules import RegulatedGame

_SHARES = np.linspace(0, 1, 2049)  # Of the horizon: where prices are taken for an integral.


def initial_mean(game: RECGame, price: float) -> np.ndarray:
    """E[m₀], [K, 1], if this is the price's time average."""
    return game.v + game.h.total(game.horizon) - price / game.gamma * game.horizon


def _prices(game: RECGame, worth: np.ndarray | float, t: np.ndarray) -> np.ndarray:
    """F and S at the times t, [2, times], from the mean of y that `game.liquidity` weighs."""
    free = worth * preferences_of(game).discount(game.horizon - t)
    if not isinstance(game, RegulatedGame):
        return np.array([free, free])
    return np.array([free, game.regulated(game.constants(0).rules, free)])


def _mean(mass: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (mass * values).sum(axis=1, keepdims=True)


def _average_price(game: RECGame, worth: np.ndarray | float) -> float:
    return float(
        scipy.integrate.trapezoid(_prices(game, worth, game.horizon * _SHARES)[1], _SHARES)
    )


@dataclass(frozen=True)
class Crowd:
    """The firms, when they start as if the price's time average were `price`."""

    policy: Policy
    price: float
    means: np.ndarray
    """E[y] at the start, in the middle of each step and at the end, [S + 2, K, 1]."""
    squares: np.ndarray
    """E[y²] in the middle of each step, [S, K, 1]."""
    terminal_mass: np.ndarray
    """The law of X_T on the policy's mesh, [K, size]."""

    @classmethod
    def at(cls, policy: Policy, price: float) -> Crowd:
        """Carries the law of m forward, along the splitting by which the policy came backward."""
        game, mesh = policy.game, policy.mesh
        mass = mesh.diffuse(mesh.deposit(initial_mean(game, price), 1 + 0 * game.v), game.eta**2)
        means, squares = [_mean(mass, policy.initial)], []
        mass = mesh.diffuse(mass, policy.variances[0])
        for step, y in enumerate(policy.stages):
            if policy.cautions.any():  # Firms then leave the characteristics: take y half way.
                y = mesh.read(y, mesh.nodes + policy.cautions[step] * y / 2)
            means.append(_mean(mass, y))
            squares.append(_mean(mass, y**2))
            moved = mesh.deposit(mesh.nodes + policy.gains[step] * y, mass)
            mass = mesh.diffuse(moved, policy.variances[step + 1])
        if not policy.final.is_convex and not policy.cautions.any():
            # Firms that start on a shock go either way, and only their paths tell how many.
            means[0] = np.average(means[1:], axis=0, weights=policy.gains)
        means = [*means, means[-1]] if policy.cautions.any() else means[:1] * (len(means) + 1)
        return cls(
            policy, price, np.array(means), np.array(squares), np.where(mass > 1e-13, mass, 0)
        )

    def mean_y(self, t: np.ndarray) -> np.ndarray:
        """[times, K, 1]"""
        nodes = self.policy.game.horizon - self.policy.remaining
        known = np.r_[0, (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]
        return np.apply_along_axis(lambda own: np.interp(t, known, own), 0, self.means)

    def worth(self, t: np.ndarray) -> np.ndarray:
        return np.average(self.mean_y(t)[..., 0], axis=1, weights=self.policy.game.liquidity)

    def prices(self, t: np.ndarray) -> np.ndarray:
        """The prices that would clear among these firms."""
        return _prices(self.policy.game, self.worth(t), t)[1]

    def still_to_pay(self, times: np.ndarray) -> np.ndarray:
        """∫ S dt from each time until T, [times, 1, 1]."""
        t = self.policy.game.horizon * _SHARES
        paid = scipy.integrate.cumulative_trapezoid(self.prices(t), t, initial=0)
        return np.interp(times, t, paid[-1] - paid)[:, None, None]

    def sales(self) -> tuple[float, float]:
        """What the regulator sells to the average firm, and what it earns by that, discounted."""
        game, t = self.policy.game, self.policy.game.horizon * _SHARES
        free, price = _prices(game, self.worth(t), t)
        rate = game.liquidity.sum() * (free - price)
        sold, earned = scipy.integrate.trapezoid(
            [rate, rate * price * preferences_of(game).discount(t)], t
        )
        return float(sold), float(earned)

    @property
    def running_cost(self) -> np.ndarray:
        """[K]. With Γ = (y − S)/γ, its rate is a y²/2 − S²/(2γ), each in its own money."""
        game, t = self.policy.game, self.policy.game.horizon * _SHARES
        discounts = preferences_of(game).discount(t)
        effort = discounts[-1] * np.sum(self.policy.gains * self.squares, axis=0)
        trade = scipy.integrate.trapezoid(discounts * self.prices(t) ** 2, t) / game.gamma
        return (effort - trade)[:, 0] / 2

    @property
    def risk_premium(self) -> np.ndarray:
        """[K]"""
        discount = preferences_of(self.policy.game).discount(self.policy.game.horizon)
        return discount * np.sum(self.policy.cautions * self.squares, axis=0)[:, 0] / 2


def _price_range(game: RECGame, contract: Contract) -> tuple[float, float]:
    """Of its time average: a certificate is worth between nothing and the steepest cost."""
    steepest = (
        game.market.periods[0].leftover_value - contract.sign * contract.weight_vector().sum()
    )
    low, high = sorted(_average_price(game, worth) for worth in (0.0, steepest))
    return low, high


def clearing_price(policy: Policy) -> float:
    """The time average that comes back when firms start from it. The gap falls as it rises."""
    game, mesh, t = policy.game, policy.mesh, policy.game.horizon * _SHARES
    expected_y = mesh.diffuse(policy.initial, game.eta**2)

    def gap(price: float) -> float:
        if policy.cautions.any() or not policy.final.is_convex:  # Else y's start tells all.
            return _average_price(game, Crowd.at(policy, price).worth(t)) - price
        y = mesh.read(expected_y, initial_mean(game, price))[:, 0]
        return _average_price(game, np.average(y, weights=game.liquidity)) - price

    low, high = _price_range(game, policy.contract)
    if low == high:
        return low
    margin = 0.01 * max(abs(low), abs(high))
    return scipy.optimize.brentq(gap, low - margin, high + margin, xtol=1e-9 * margin)


def equilibrium(policy: Policy) -> Crowd:
    return Crowd.at(policy, clearing_price(policy))


def fitted_mesh(game: RECGame, contract: Contract, size: int) -> Mesh:
    """A mesh around the equilibrium, found by narrowing the range of prices on rough ones."""
    (cheap, dear), width = _price_range(game, contract), np.full_like(game.v, np.inf)
    while True:
        low = initial_mean(game, dear) - DEVIATIONS * game.eta
        high = initial_mean(game, cheap) + DEVIATIONS * game.eta
        mesh = mesh_around(game, contract, low, high, 512)
        if np.all(mesh.high - mesh.low > 0.7 * width):
            return Mesh(mesh.low, mesh.high, size)
        width, price = mesh.high - mesh.low, clearing_price(Policy(game, contract, mesh, 8))
        doubt = 0.05 * (dear - cheap + abs(price))
        cheap, dear = price - doubt, price + doubt
