"""The prices of a market without noise, from the planner's convex programme."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, minimize
from scipy.stats import norm

import deepbsde_pa as dp

_STEPS = 200  # Of each period, for the integrals.


def prices_without_noise(market: dp.Market, firms: int = 15) -> np.ndarray:
    """For periods with one knot, at the quota, if no firm would sooner bank than comply.

    It solves the dual. Its unknowns are each firm's present values of a certificate in each period,
    and of one that is carried out of it. Each population is so many `firms`, at quantiles of its
    initial inventory.
    """
    firms = firms if market.column("initial_std").any() else 1
    names = "baseline_rate", "rental_cost", "trading_cost", "expansion_cost", "obligation"
    h, zeta, gamma, beta, obligation, mean, std, share = (
        np.repeat(market.column(name), firms, axis=0)
        for name in (*names, "initial_mean", "initial_std", "share")
    )
    periods, rate, share = market.periods, market.market.discount_rate, share / firms
    length, quota, penalty = np.array([(p.length, *p.knots, *p.weight_vector()) for p in periods]).T
    quantiles = norm.ppf((np.arange(len(h)) % firms + 0.5) / firms)[:, None]
    needed = obligation * quota - h * length - (mean + std * quantiles) * np.eye(len(length))[0]
    dt = np.repeat(length / _STEPS, _STEPS)
    growth, discounts = np.exp(rate * (np.cumsum(dt) - dt / 2)), np.exp(-rate * np.cumsum(length))
    limits = np.array([period.carry_range[1] for period in periods[:-1]])
    top, liquidity = penalty.max(), (share / gamma)[:, 0]
    dues, unit = discounts * penalty, top * np.sum(share * np.abs(needed))

    def rule(name: str, otherwise: float) -> np.ndarray:
        return np.repeat(
            [otherwise if (v := getattr(p, name)) is None else v for p in periods], _STEPS
        )

    offer, reserve = (
        rule("auction", 0.0) / np.repeat(length, _STEPS),
        rule("reserve_price", -10 * top),
    )

    def trade(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The price that leaves the traders and the auction least to gain, and that gain."""
        free = liquidity @ y / liquidity.sum()
        prices = np.array([free, free - offer / liquidity.sum(), reserve])
        prices = np.clip(prices, rule("price_floor", -np.inf), rule("price_cap", np.inf))
        gains = liquidity @ (y - prices[:, None]) ** 2 / 2 + offer * np.maximum(prices - reserve, 0)
        return np.choose(gains.argmin(axis=0), prices), gains.min(axis=0)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        v, carried = top * flat.reshape(len(h), 2, -1).swapaxes(0, 1)
        present = np.repeat(v, _STEPS, axis=1)
        y, ahead = (
            growth * present,
            np.cumsum((present * dt)[:, ::-1], 1)[:, ::-1] - present * dt / 2,
        )
        (price, gain), built = trade(y), growth * ahead / beta * dt
        supply = (y / zeta + (y - price) / gamma + np.cumsum(built, axis=1) - built / 2) * dt
        effort = np.sum(share * (present * y / zeta * dt + ahead * built)) / 2
        cut = np.where(np.isfinite(limits), limits, 0)  # What the banking limits forfeit.
        value = effort + gain @ (dt / growth) - np.sum(share * v * needed)
        value += np.sum(share * cut * (v[:, 1:] - carried[:, :-1]))
        by_v = supply.reshape(len(h), -1, _STEPS).sum(axis=-1) - needed + np.r_[0, cut]
        slopes = np.stack([share * by_v, -share * np.r_[cut, 0]], axis=1)
        return value / unit, top * slopes.ravel() / unit

    # A certificate saves no more than the penalty, and any debt; and no less than what it carries.
    own, none = np.eye(len(length)), np.zeros((len(length),) * 2)
    owes = np.diag([period.carry_shortfall for period in periods[:-1]] + [False]).astype(float)
    onward = np.c_[np.eye(len(length), k=1), -own][:-1]
    rows = [
        (np.c_[own, -owes], -np.inf, dues / top),
        (np.c_[own, -own], 0, np.inf),
        (onward[np.isfinite(limits)], 0, np.inf),
        (onward[np.isinf(limits)], 0, 0),
        (np.c_[none, own][-1:], *[discounts[-1] * periods[-1].leftover_value / top] * 2),
    ]
    found = minimize(
        loss,
        np.zeros(2 * needed.size),
        jac=True,
        method="SLSQP",
        bounds=Bounds(0, np.inf),
        constraints=[
            LinearConstraint(
                block_diag(*[a] * len(h)), *(np.resize(b, len(a) * len(h)) for b in ends)
            )
            for a, *ends in rows
            if len(a)
        ],
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    values, carried = top * found.x.reshape(len(h), 2, -1).swapaxes(0, 1)
    rises = (np.maximum.accumulate(dues[::-1])[::-1] > dues) & (np.diag(owes) == 0)
    if np.any(rises & (carried > (1 - 1e-6) * dues) & (np.r_[limits, 0] > 0)):
        raise ValueError("firms would pay a penalty to bank for a higher one, which is not convex")
    return trade(growth * np.repeat(values, _STEPS, axis=1))[0].reshape(-1, _STEPS).mean(axis=1)
