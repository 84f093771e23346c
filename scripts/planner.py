"""The prices of a market without noise, from the planner's quadratic programme."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize
from scipy.stats import norm

import deepbsde_pa as dp


def prices_without_noise(market: dp.Market, firms: int = 15) -> np.ndarray:
    """For periods with banking, one knot at the quota, and penalties that do not rise.

    It solves the dual, whose unknowns are each firm's value of a certificate in each period. Values
    cannot rise while firms may bank, and cannot exceed the penalty. Each population is so many
    `firms`, at the quantiles of its initial inventory.
    """
    firms = firms if market.column("initial_std").any() else 1
    names = "baseline_rate", "rental_cost", "trading_cost", "expansion_cost"
    h, zeta, gamma, beta, mean, std, share = (
        np.repeat(market.column(name), firms, axis=0)
        for name in (*names, "initial_mean", "initial_std", "share")
    )
    length, quota, penalty = np.array(
        [(period.length, *period.knots, *period.weight_vector()) for period in market.periods]
    ).T
    quantiles = norm.ppf((np.arange(len(h)) % firms + 0.5) / firms)[:, None]
    needed = quota - h * length - (mean + std * quantiles) * np.eye(len(length))[0]
    # What a value in one period builds for another: capacity from before both, and from the first.
    start = np.cumsum(length) - length
    building = np.outer(length, length) * np.minimum.outer(start + length / 2, start + length / 2)
    building -= np.diag(length**3) / 6
    unit = penalty.max() * np.sum(share * np.abs(needed))

    def prices(values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=(share / gamma)[:, 0])

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        v = penalty.max() * flat.reshape(needed.shape)
        supply = length * (v / zeta + (v - prices(v)) / gamma) + v @ building / beta
        slope = penalty.max() * share * (supply - needed)
        return np.sum(share * v * (supply / 2 - needed)) / unit, slope.ravel() / unit

    falls = np.kron(np.eye(len(h)), -np.diff(np.eye(len(length)), axis=0))
    found = minimize(
        loss,
        np.zeros(needed.size),
        jac=True,
        method="SLSQP",
        bounds=Bounds(0, np.tile(penalty / penalty.max(), len(h))),
        constraints=LinearConstraint(falls, 0),
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    return prices(penalty.max() * found.x.reshape(needed.shape))
