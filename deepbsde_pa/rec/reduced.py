"""The one-period market, reduced to one dimension.

Write τ = T − t, and y = −exp(rτ) Yˣ for a certificate's worth in the money of the deadline. Let
m = X + Cτ + ∫ₜᵀ (h − S/γ) be the inventory that a firm would end with if y were zero from now on.
Then

    dm = a(t) y dt + σ dW,     a = exp(−rτ)(1/γ + 1/ζ + τ²/β),     y_T = −ĝ′(m_T),

and y is a martingale. Under calls y ≤ 0, so nobody rents or expands, and 1/γ is left. So y(t, m)
solves Burgers' equation yₜ + a y yₘ + σ² yₘₘ/2 = 0, which has no price in it: the price's time
average only shifts m₀. A risk aversion ρ takes ρ exp(−rT) σ² off the a in that equation.

Each time step is split into half the diffusion, the transport along characteristics, and the other
half. Both moves are exact in time and stable for any σ ≥ 0.

Just before T, a kink leaves a layer thinner than any mesh, whose error would be of first order.
There a is nearly constant, so y is taken from the Cole–Hopf formula instead.

A leftover value can make the cost concave at the quota. Characteristics then cross, each a local
minimum of the firm's cost, and y has a shock where the cheapest of them changes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy  # Its parts load at their first use, which `--help` never reaches.

from deepbsde_pa.core.contract import Contract
from deepbsde_pa.core.problem import preferences_of
from deepbsde_pa.rec.game import RECGame
from deepbsde_pa.rec.mesh import Mesh
from deepbsde_pa.rec.rules import RegulatedGame

_STEADY = 4.0  # Over the steps, and squared: the share by which a may vary and count as constant.
_GAUSS = 6  # Nodes of a quadrature over one step.
DEVIATIONS = 6.5  # The mesh reaches this many standard deviations out.


def unsupported(problem: object) -> str | None:
    """Why the reduction does not hold for a problem, or None if it does."""
    if not isinstance(problem, RECGame) or type(problem) not in (RECGame, RegulatedGame):
        return "it covers only the REC market, not other games"
    if problem.common_noise_dim:
        return "it covers no common_volatility"
    if problem.deadlines:
        return "it covers only markets with one period, and so no carry_shortfall or banking_limit"
    if problem.sigma_c.any() or problem.delay.any():
        return "it covers neither capacity_volatility nor expansion_delay"
    (period,), left = problem.market.periods, problem.horizon * np.linspace(1, 0, 33)
    if np.any(gains(problem, period, left) <= _caution(problem) * problem.horizon / 32):
        return "it covers no risk_aversion so large that risk outweighs what a firm can do about it"
    return None


class FinalCost(NamedTuple):
    """ĝ, less what leftover certificates are worth. `factors` are the obligations."""

    contract: Contract
    factors: np.ndarray
    leftover: float
    quota: float

    @classmethod
    def of(cls, game: RECGame, contract: Contract) -> FinalCost:
        (period,) = game.market.periods
        return cls(contract, game.knot_factors, period.leftover_value, period.due)

    def payoff(self, m: np.ndarray) -> np.ndarray:
        spare = np.maximum(m - self.factors * self.quota, 0)
        return self.contract.payoff(m, self.factors) - self.leftover * spare

    def slope(self, m: np.ndarray) -> np.ndarray:
        has_spare = m >= self.factors * self.quota
        return self.contract.slope(m, self.factors) - self.leftover * has_spare

    @property
    def is_convex(self) -> bool:
        return drop(self.contract, self.quota) >= self.leftover


def beside(quota: float) -> np.ndarray:
    """Just below it, and just above."""
    return quota + np.array([-1e-9, 1e-9]) * (quota or 1.0)


def drop(contract: Contract, quota: float) -> float:
    """By how much the marginal penalty falls at the quota."""
    return float(np.diff(contract.slope(beside(quota)))[0])


def _caution(game: RECGame) -> np.ndarray:
    """ρ exp(−rT) σ², [K, 1]."""
    preferences = preferences_of(game)
    return preferences.gamma * preferences.discount(game.horizon) * game.sigma**2


def still_to_generate(game: RECGame, times: np.ndarray) -> np.ndarray:
    """∫ h dt from each time until T, [times, K, 1]."""
    return game.h.total(game.horizon) - game.h.total(times[:, None, None])


def gains(game: RECGame, contract: Contract, remaining: np.ndarray) -> np.ndarray:
    """∫ a dt between S + 1 falling values of the time left, [S, K, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS)
    halves = -np.diff(remaining)[:, None] / 2
    left = (remaining[1:, None] + halves * (1 + nodes))[:, None]  # [S, 1, nodes]
    a = 1 / game.gamma + (contract.kind == "put") * (1 / game.zeta + left**2 / game.beta)
    return (preferences_of(game).discount(left) * a @ weights * halves)[..., None]


def mesh_around(
    game: RECGame, contract: Contract, low: np.ndarray, high: np.ndarray, size: int
) -> Mesh:
    """A mesh that holds every optimal path which starts between `low` and `high`, each [K, 1]."""
    # The contract pushes one way, no harder than Σw, and not beyond its last knot.
    (gain,), blur = gains(game, contract, np.array([game.horizon, 0])), 20 * contract.smoothing
    push = gain * contract.weight_vector().sum()
    if contract.kind == "put":
        high = np.clip(game.knot_factors * max(contract.knots) + blur, high, high + push)
        high = high + gain * game.market.periods[0].leftover_value
    else:
        low = np.clip(game.knot_factors * min(contract.knots) - blur, low - push, low)
    margin = DEVIATIONS * game.sigma * game.horizon**0.5 + 0.02 * (high - low)
    margin = np.maximum(margin, 1e-3 * (max(np.abs(low).max(), np.abs(high).max()) or 1.0))
    return Mesh(low - margin, high + margin, size)


def cole_hopf(final: FinalCost, m: np.ndarray, gain: np.ndarray, std: np.ndarray) -> np.ndarray:
    """y(m) if a is constant: the mean of −ĝ′ under the density of N(m, std²) times exp(−κĝ).

    Here κ = gain/std². Between two knots ĝ is linear, so that density is normal there.
    """
    knots = np.unique(final.factors * np.r_[final.contract.knots, final.quota])
    edges, pad = np.r_[-np.inf, knots, np.inf][:, None], np.abs(knots).max() + 1
    inside = np.convolve(np.r_[knots[0] - pad, knots, knots[-1] + pad], [0.5, 0.5], "valid")
    anchor, slope = np.r_[knots[0], knots][:, None], final.slope(inside)[:, None]
    mean = m - gain * slope  # [pieces, size]
    low, high = (edges[:-1] - mean) / std, (edges[1:] - mean) / std
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)  # The accurate tail.
    upper = scipy.special.log_ndtr(high)
    with np.errstate(divide="ignore"):
        log_mass = upper + np.log1p(-np.exp(scipy.special.log_ndtr(low) - upper))
    cost = final.payoff(anchor) + slope * (m - anchor) - gain * slope**2 / 2
    return -(scipy.special.softmax(log_mass - gain / std**2 * cost, axis=0) * slope).sum(axis=0)


def cheapest_characteristics(mesh: Mesh, y: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """y before a transport in which characteristics may cross, as means over the cells, [K, size].

    By the Hopf–Lax formula, the feet of the cheapest ones are the isotonic regression of all feet.
    Point values would let a shock stick to a node, but means keep ∫ y dm, and so its speed.
    """
    feet = mesh.nodes - gain * y
    kept = np.array([scipy.optimize.isotonic_regression(row).x for row in feet])
    areas = scipy.integrate.cumulative_trapezoid(y + (feet - kept) / gain, kept, initial=0)
    edges = np.c_[mesh.nodes - mesh.spacing / 2, mesh.high + mesh.spacing / 2]
    inside = np.array([np.interp(*row) for row in zip(edges, kept, areas, strict=True)])
    beyond = edges - edges.clip(kept[:, :1], kept[:, -1:])  # There y is flat.
    return np.diff(inside + beyond * np.where(beyond < 0, y[:, :1], y[:, -1:])) / mesh.spacing


class Policy:
    """y(t, m), a firm's best response to any price."""

    def __init__(self, game: RECGame, contract: Contract, mesh: Mesh, steps: int) -> None:
        self.game, self.contract, self.mesh = game, contract, mesh
        # Steps shorten towards T, where the kinks are still sharp.
        self.remaining = game.horizon * np.linspace(1, 0, steps + 1) ** 3
        self.gains, self.final = gains(game, contract, self.remaining), FinalCost.of(game, contract)
        halves = -np.diff(self.remaining) / 2
        self.cautions = 2 * halves[:, None, None] * _caution(game)
        self._backward = self.gains - self.cautions
        times = np.r_[halves, 0] + np.r_[0, halves]  # Between one transport and the next.
        self.variances = times[:, None, None] * game.sigma**2  # [S + 1, K, 1]

        m, half = mesh.nodes, mesh.spacing / 2
        y = self.terminal = (self.final.payoff(m - half) - self.final.payoff(m + half)) / (2 * half)
        self.stages = np.empty((steps, *m.shape))
        """y just before each transport, [S, K, size]."""
        varying = self.remaining[:-1] ** 2 / game.beta * (contract.kind == "put")  # [K, S]
        varying /= 1 / game.gamma + 1 / game.zeta
        varying += abs(preferences_of(game).discount_rate) * self.remaining[:-1]
        steady = varying <= (_STEADY / steps) ** 2
        closed = np.where(steady.any(axis=1), steady.argmax(axis=1).clip(1), -1)
        for step in reversed(range(steps)):
            y = mesh.diffuse(y, self.variances[step + 1])
            now = (closed == step + 1) & (game.sigma[:, 0] > 0) & (not contract.smoothing)
            if now.any():
                y[now] = self._closed_form(step + 1, halves[step], now)
            y = self.stages[step] = self._transported(y, self._backward[step])
        self.initial = mesh.diffuse(self.stages[0], self.variances[0])

    def _transported(self, y: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """y is constant along each characteristic, whose foot is at m − gain · y. [K, size]"""
        if not self.final.is_convex:
            return cheapest_characteristics(self.mesh, y, gain)
        m = self.mesh.nodes
        return np.array([np.interp(*row) for row in zip(m, m - gain * y, y, strict=True)])

    def _closed_form(self, step: int, earlier: float, rows: np.ndarray) -> np.ndarray:
        """y at the start of a step, diffused for the time `earlier`, for some populations."""
        game, y = self.game, np.zeros(self.mesh.nodes.shape)
        gain, std = self._backward[step:].sum(axis=0), game.sigma * self.remaining[step] ** 0.5
        for k in np.flatnonzero(rows):
            own = self.final._replace(factors=game.knot_factors[k])
            y[k] = cole_hopf(own, self.mesh.nodes[k], gain[k], std[k])
        return self.mesh.diffuse(y, earlier * game.sigma**2)[rows]

    def at(self, t: float) -> np.ndarray:
        """y(t, ·) on the mesh, [K, size]."""
        last = len(self.stages)
        position = np.interp(t, self.game.horizon - self.remaining, np.arange(last + 1))
        step = min(int(position), last - 1)
        return (step + 1 - position) * self._node(step) + (position - step) * self._node(step + 1)

    def _node(self, step: int) -> np.ndarray:
        if step == len(self.stages):
            return self.terminal
        half = (self.remaining[step] - self.remaining[step + 1]) / 2
        return self.mesh.diffuse(self.stages[step], half * self.game.sigma**2)
