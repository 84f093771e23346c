"""The claims of the paper's results section, each as a measurement and a test of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import deepbsde_pa as dp
from deepbsde_pa.reports.plots.panels import NEGLIGIBLE
from paper import published
from paper.figure_7 import totals
from paper.runs import GRID, OURS, PAPERS, Runs, history_of

HOLDS = "holds"


@dataclass(frozen=True)
class Claim:
    """`value` is what one way measured, and `passed` whether that meets the `test`."""

    claim: str
    test: str
    value: Any
    passed: Any
    judges: tuple[str, ...] = (PAPERS, GRID)
    """The ways that decide it."""


_SEARCH, _OPTIMUM = (PAPERS,), (OURS, GRID)
"""What a search does is for Algorithm 1 to show. What is best, it cannot tell."""


def _near(claim: str, value: float, target: float, tolerance: float, *judges: Any) -> Claim:
    return Claim(claim, f"within {tolerance:g}", value, abs(value - target) <= tolerance, *judges)


def _second_is_larger(claim: str, quantity: str, pair: Any) -> Claim:
    return Claim(claim, f"{quantity}, populations 1 and 2", pair, pair[1] > pair[0])


def _loss(result: dp.Result) -> float:
    assert result.score
    return result.score.loss


def _history(result: dp.Result) -> tuple[np.ndarray, np.ndarray]:
    """The losses, [rounds], and weights, [rounds, n], of a search."""
    history = history_of(result)
    weights = [values for name, values in history.items() if name.startswith("w")]
    return np.array(history["loss"]), np.array(weights).T


def _settles(inside: np.ndarray) -> int:
    """The round from which a condition holds for good."""
    return int(np.flatnonzero(~inside).max(initial=-1)) + 1


def single_knot(runs: Runs, way: str) -> Iterator[Claim]:
    best, target = runs.single_knot(way), published.SINGLE_WEIGHT
    low, high = published.SINGLE_WEIGHT_BAND
    yield _near(f"The weight settles near {target}", best.weights[0], target, 0.005, _SEARCH)
    path = _history(best)[1][:, 0]
    entered = _settles((low <= path) & (path <= high))
    yield Claim(
        f"It soon enters the band {low} to {high}",
        "stays there from round 10 or earlier",
        entered,
        entered < min(11, len(path)),
        _SEARCH,
    )


def loss_curve(runs: Runs, way: str) -> Iterator[Claim]:
    losses = np.array([_loss(result) for result in runs.loss_curve(way)])
    excess = _loss(runs.at_weight(way=way)) - losses.min()
    yield Claim(
        "The loss is flat around its minimum",
        "excess at the published weight under 0.001",
        excess,
        excess < 1e-3,
    )
    bend = np.diff(losses, 2).min() / np.ptp(losses)
    yield Claim(
        "The loss looks convex in w",
        "least second difference above −1% of the range",
        bend,
        bend > -0.01,
    )


def ten_knot_search(runs: Runs, way: str) -> Iterator[Claim]:
    best, target = runs.optimized(way), published.TEN_KNOT_LOSS
    yield _near("The loss converges to about −0.81", _loss(best), target, 0.005, _SEARCH)
    knots = np.array(best.contracts[0].knots)
    main = knots[best.weights > NEGLIGIBLE * best.weights.sum()]
    yield Claim(
        "Many weights end near zero",
        "five or more have under 4% of the total",
        len(knots) - len(main),
        len(knots) - len(main) >= 5,
        _SEARCH,
    )
    yield Claim(
        "The weight is on 0.8, 0.84, 1.04 and 1.08",
        "the knots with over 4% of it",
        main,
        tuple(main) == published.MAIN_KNOTS,
        _SEARCH,
    )
    losses, weights = _history(best)
    left = losses - losses[-1], np.abs(weights - weights[-1]).sum(axis=1)
    rounds = [int(np.argmax(gap / (gap[0] or 1) <= 0.1)) for gap in left]
    yield Claim(
        "The loss settles before the weights",
        "rounds to come 90% of the way: loss, weights",
        rounds,
        rounds[0] < rounds[1],
        _SEARCH,
    )
    excess = runs.true_loss(runs.published(GRID)) - runs.true_loss(best)
    yield Claim(
        "Table 3's weights are optimal",
        "no search beats their loss by 0.001",
        excess,
        excess < 1e-3,
        _OPTIMUM,
    )


def equilibrium(runs: Runs, way: str) -> Iterator[Claim]:
    result = runs.published(way)
    first, last = result.paths.x[0, 0], result.paths.x[-1, 0]
    rates = {name: values[..., 0] for name, values in result.means.controls.items()}
    firms, total = result.populations, totals(result)
    slopes = -result.contracts[0].slope([1.02, 1.06])
    yield Claim(
        "The penalty is much steeper below 1.04",
        "slopes either side, three times apart",
        slopes,
        slopes[0] > 3 * slopes[1],
    )
    yield _second_is_larger(
        "Population 2 pays more in penalties", "mean penalty", [p.expected_penalty for p in firms]
    )
    short = (last < 0.8).mean(axis=1)
    yield Claim(
        "Many firms of both kinds end below 0.8", "both shares over 5%", short, short.min() > 0.05
    )
    gaps = [abs(np.diff(x.mean(axis=1))[0]) for x in (first, last)]
    yield Claim(
        "The populations' inventories draw together",
        "gap between the means at least halves",
        gaps,
        gaps[1] < gaps[0] / 2,
    )
    yield _second_is_larger(
        "Population 2's inventory rises faster", "mean rise", (last - first).mean(axis=1)
    )
    widening = last.std(axis=1) / first.std(axis=1)
    yield Claim(
        "Population 1's spread stays about the same",
        "final over initial, within 10% of 1",
        widening[0],
        abs(widening[0] - 1) < 0.1,
    )
    yield Claim(
        "Population 2's spread grows",
        "final over initial, above 1.1",
        widening[1],
        widening[1] > 1.1,
    )
    taper = rates["expansion"][-1] / rates["expansion"][0]
    yield Claim(
        "Expansion tapers off to zero",
        "final over initial rate, under 2%",
        taper,
        taper.max() < 0.02,
    )
    yield _second_is_larger(
        "Population 2 expands more",
        "mean capacity built",
        [p.control_totals["expansion"] for p in firms],
    )
    lead = np.diff(rates["rental"], axis=1).min()
    yield Claim(
        "Population 2 rents more throughout",
        "its least lead in the mean rate is positive",
        lead,
        lead > 0,
    )
    yield _second_is_larger(
        "Population 2's net purchases are larger", "mean", [p.net_trade for p in firms]
    )
    buyers = (total["Net trading volume"] > 0).mean(axis=1)
    # That sentence of the paper counts its populations from zero.
    yield _second_is_larger("Population 2 is the likelier net buyer", "share of net buyers", buyers)
    yield _second_is_larger(
        "Generation varies more in population 2",
        "standard deviation",
        total["Total generation"].std(axis=1),
    )
    drift = result.diagnostics["price_drift"][0]
    yield Claim("The price is constant", "its range is under 1% of it", drift, drift < 0.01)


def table_4(runs: Runs, way: str) -> Iterator[Claim]:
    for population, row in zip(runs.published(way).populations, published.PERCENTILES, strict=True):
        for (level, value), target in zip(
            population.terminal_percentiles.items(), row, strict=True
        ):
            yield _near(
                f"{population.name}, {level}th percentile: {target:.2f}", value, target, 0.015
            )


ALL, BOTH = (PAPERS, OURS, GRID), (PAPERS, GRID)
GROUPS: dict[str, tuple[Callable[[Runs, str], Iterator[Claim]], tuple[str, ...]]] = {
    "The search for one weight": (single_knot, ALL),
    "The loss over that weight": (loss_curve, BOTH),
    "The search over ten knots": (ten_knot_search, ALL),
    "The equilibrium under the published weights": (equilibrium, BOTH),
    "Table 4, under the published weights": (table_4, BOTH),
}
"""With the ways that measure them."""
NAMES = {PAPERS: "the paper's method", OURS: "our search", GRID: "the grid solver"}


def verdict(passed: dict[str, bool]) -> str:
    """From whether each of a claim's judges finds it true."""
    if len({*passed.values()}) > 1:
        return f"unclear: only {NAMES[max(passed, key=passed.__getitem__)]} agrees"
    return HOLDS if all(passed.values()) else "we find otherwise"


def judge(runs: Runs) -> dict[str, list[dict[str, str]]]:
    """Each group's claims, as table rows."""

    def shown(value: Any) -> str:
        return ", ".join(f"{number:.3g}".replace("-", "−") for number in np.ravel(value))

    def row(found: dict[str, Claim]) -> dict[str, str]:
        first = found[PAPERS]
        values = {NAMES[way]: shown(claim.value) for way, claim in found.items()}
        passed = {way: bool(found[way].passed) for way in first.judges}
        return {"claim": first.claim, "test": first.test, **values, "verdict": verdict(passed)}

    return {
        heading: [
            row(dict(zip(ways, same, strict=True)))
            for same in zip(*(claims(runs, way) for way in ways), strict=True)
        ]
        for heading, (claims, ways) in GROUPS.items()
    }
