"""Random markets, over ranges wide enough to show where a solver fails."""

from __future__ import annotations

import numpy as np

from deepbsde_pa import Market

_LEAST_SHARE = 0.05


def random_market(number: int) -> Market:
    """The market with this number. docs/accuracy.md gives the ranges."""
    rng = np.random.default_rng(number)

    def between(low: float, high: float) -> float:
        """Log-uniform."""
        return float(low * (high / low) ** rng.random())

    length, count, knots = between(0.25, 5), rng.integers(1, 5), rng.integers(1, 4)
    amount, price = between(1, 1e5), between(1, 500)  # The units.
    shares = _LEAST_SHARE + (1 - count * _LEAST_SHARE) * rng.dirichlet(np.ones(count))
    firms = [
        {
            "share": share,
            "baseline_rate": rng.uniform(0.1, 0.8) * amount,
            "volatility": between(0.01, 0.3) * amount,
            "rental_cost": between(0.1, 5) * price / amount,
            "expansion_cost": between(0.1, 5) * price / amount,
            "trading_cost": between(0.02, 5) * price / amount,
            "initial_mean": rng.uniform(0, 0.5) * amount,
            "initial_std": between(0.01, 0.2) * amount,
        }
        for share in shares
    ]
    idle = sum(f["share"] * (f["initial_mean"] + f["baseline_rate"] * length) for f in firms)
    period = {
        "length": length,
        "knots": np.sort(rng.uniform(0.95, 1.5, knots)) * idle,
        "weights": between(0.05, 2) * price * rng.dirichlet(np.ones(knots)),
    }
    return Market.of(
        {"principal": {"trade_off": 6 / price}, "period": [period], "population": firms}
    )


def random_regulator(number: int) -> Market:
    """`random_market`, with a regulator of any kind, for a search to be tried on."""
    rng, market = np.random.default_rng([number, 2]), random_market(number)
    assert market.principal
    output = max(market.periods[0].knots)
    principal: dict[str, object] = {
        "trade_off": market.principal.trade_off * 4 ** rng.uniform(-0.5, 1)
    }
    principal |= {"constraint": str(rng.choice(["average", "each"]))}
    if rng.random() < 0.5:
        principal |= {"utility": "exponential", "risk_aversion": rng.uniform(0.3, 1.5) / output}
    return market.replace(principal=principal)


def random_long_market(number: int) -> Market:
    """A market of 2 to 8 periods with banking. docs/accuracy.md gives the ranges."""
    rng, one = np.random.default_rng([number, 1]), random_market(number)
    count, noise = (
        int(rng.integers(2, 9)),
        rng.choice(["none", "own", "weather"], p=[0.2, 0.4, 0.4]),
    )
    length, firms = one.periods[0].length, []
    for firm in one.populations:
        common = rng.uniform(0.2, 0.6) * (noise == "weather")  # Its share of the variance.
        volatility = firm.volatility * (noise != "none")
        changes = {"volatility": volatility * (1 - common) ** 0.5}
        changes |= {"common_volatility": volatility * common**0.5}
        # Capacity serves all later periods. At a one-period cost it would flood them.
        changes |= {"expansion_cost": firm.expansion_cost * (count * length) ** 2}
        firms.append(firm.replace(**changes, initial_mean=firm.initial_mean / count))
    generated = length * sum(firm.share * float(np.mean(firm.baseline_rate)) for firm in firms)
    quotas = generated * rng.uniform(1.2, 1.8) * np.cumprod(rng.uniform(1, 1.1, count))
    weights = one.periods[0].weight_vector().sum() * np.cumprod(rng.uniform(0.9, 1, count))
    periods = [
        {"length": length, "quota": quota, "knots": [quota], "weights": [weight]}
        for quota, weight in zip(quotas.tolist(), weights.tolist(), strict=True)
    ]
    return one.replace(periods=periods, populations=firms)
