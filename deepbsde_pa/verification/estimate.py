"""Monte Carlo estimates from independent batches of paths.

Paths in a batch are not independent: they share a mean field, and may be antithetic or
quasi-random. So every standard error comes from the spread between batches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from deepbsde_pa.core.contract import Contracts
from deepbsde_pa.core.errors import DivergenceError
from deepbsde_pa.core.paths import OPTIONAL_TOTALS, Paths
from deepbsde_pa.core.principal import Outcome, Score, standard_error
from deepbsde_pa.core.problem import FBSDE, Game, overrides, pays, preferences_of
from deepbsde_pa.core.result import PERCENTILES, PopulationSummary
from deepbsde_pa.verification.error_bars import BY_PERIOD, Figures
from deepbsde_pa.verification.hooks import hooks_of
from deepbsde_pa.verification.known import NEAR_ZERO

_COST_SLACK, _SPREAD_SLACK = 2.0, 4.0
"""Multiples of the accuracy: for a cost, and the share who leave; for the spread of X_T, and
Y along the paths."""
_VANISHING = 0.1  # Of its size along the paths: a component of Y₀ with no size of its own.


def transfers(paths: Paths, contracts: Contracts, problem: FBSDE) -> np.ndarray:
    """What each agent pays the principal, discounted: all periods' ĝ, less any payments. [K, N]"""
    discounts = preferences_of(problem).discount(paths.grid.ends)
    total = np.zeros(paths.agent_cost.shape) - (0 if paths.payment is None else paths.payment)
    for contract, x, due in zip(
        contracts, paths.assessed, discounts[:, None, None] * paths.liable, strict=False
    ):
        total += due * contract.payoff(x, problem.knot_factors)
    return total


def outcome_of(paths: Paths, contracts: Contracts, problem: FBSDE) -> Outcome:
    """The `Outcome` of one batch."""
    utility = income = np.zeros(paths.agent_cost.shape)
    if isinstance(problem, Game) and problem.principal:
        utility = problem.principal.utility_of(problem.output(paths)) * paths.liable[-1]
        income = income + problem.principal_income(paths)
    own = 0 * utility if paths.principal_cost is None else paths.principal_cost
    per_agent = paths.agent_cost, transfers(paths, contracts, problem), utility, own, income
    cost, penalty, utility, own, income = (v.mean(axis=-1, dtype=float)[None] for v in per_agent)
    variance = paths.deadline_prices().var(axis=-1).sum()[None]
    return Outcome(cost, penalty, utility, own, variance, income @ problem.shares)


def compliance(paths: Paths, contracts: Contracts, problem: FBSDE) -> np.ndarray:
    """The share of each contract's weight that obliged agents escape, [periods, scenarios].

    Under one knot, that is the share of the agents who pay no penalty.
    """
    obliged = problem.shares * (np.ravel(problem.knot_factors) != 0)  # [K]
    rows, shares = [], obliged / (obliged.sum() or 1.0)
    for contract, output in zip(contracts, paths.assessed, strict=True):
        paid = np.abs(contract.slope(output, problem.knot_factors))
        paid /= contract.weight_vector().sum() or 1.0
        rows.append(1 - (shares @ paid).reshape(paths.scenarios, -1).mean(axis=-1))
    return np.array(rows)


def score_of(outcome: Outcome, problem: FBSDE) -> Score | None:
    """The paper's loss, in which any costs of the principal's own stand in for −U.

    A game without a `Principal` has no flat fee, and counts money only if it has a payment.
    """
    shares, principal = np.array(problem.shares), problem.principal
    if not (isinstance(problem, Game) and problem.has_principal_costs):
        return principal.score(outcome, shares) if principal else None
    costs = np.asarray(outcome.principal_cost)
    if principal:
        return principal.score(replace(outcome, utility=-costs), shares)
    losses = (costs - pays(problem) * outcome.penalty) @ shares
    return Score(float(losses.mean()), float(standard_error(losses)))


def combine(batches: Sequence[Paths], join: Callable[[list[np.ndarray]], np.ndarray]) -> Paths:
    """Applies `join` to each field across the batches; prices are averaged, and scenarios kept."""
    first = batches[0]
    arrays = ["x", "y", "z", "mismatch", "agent_cost"]
    arrays += [n for n in (*OPTIONAL_TOTALS, "present") if getattr(first, n) is not None]
    prices = [batch.price for batch in batches if batch.price is not None]
    joined: dict[str, Any] = {name: join([getattr(b, name) for b in batches]) for name in arrays}
    return Paths(
        grid=first.grid,
        controls={name: join([b.controls[name] for b in batches]) for name in first.controls},
        by_scenario={
            name: np.concatenate([batch.by_scenario[name] for batch in batches], axis=-1)
            for name in first.by_scenario
        },
        price=np.mean(prices, axis=0, dtype=float) if prices else None,
        **joined,
    )


def cost_spread(game: FBSDE, paths: Paths) -> float:
    """How much the cost to go differs between agents: the spreads of X times those of Y."""
    if paths.x.shape != paths.y.shape:
        return 0.0
    weights = paths.grid.trapezoid() * preferences_of(game).discount(paths.t)
    y = paths.y if paths.present is None else paths.y * paths.present[:, None]  # Large at an exit.
    products = paths.x.std(axis=-1, dtype=float) * y.std(axis=-1, dtype=float)
    return float(np.average(products.sum(axis=1), 0, weights) @ game.shares)


def _worth(paths: Paths) -> np.ndarray:
    """The size at which each component of Y would bear on the cost as the weightiest does, [d, 1].

    That is by how much X and Y vary, over time and between agents.
    """
    x, y = (v.std(axis=(0, 3), dtype=float).max(axis=1, keepdims=True) for v in (paths.x, paths.y))
    return np.max(x * y) / np.where(x > 0, x, np.inf)


def _over_paths(arrays: list[np.ndarray]) -> np.ndarray:
    return np.mean([array.mean(axis=-1, keepdims=True) for array in arrays], axis=0, dtype=float)


def _means_of(paths: Paths) -> Paths:
    """As paths with N = 1. Those at each node are of the agents who remain."""
    means = combine([paths], _over_paths)
    if paths.present is None:
        return means
    own: Any = {name: paths.mean_of(getattr(paths, name)) for name in ("x", "y", "z")}
    return replace(means, **own, controls={n: paths.mean_of(v) for n, v in paths.controls.items()})


class Estimate:
    """Reads the batches one at a time, and keeps only what the figures need."""

    def __init__(self, problem: FBSDE, contracts: Contracts, batches: Iterable[Paths]) -> None:
        self.problem, self.contracts = problem, contracts
        self._means: list[Paths] = []
        self._y_rms: list[np.ndarray] = []
        self._by_period: list[dict[str, np.ndarray]] = []
        outcomes, terminal, losses, luck = [], [], [], []
        for paths in batches:
            means = _means_of(paths)
            if not all(np.isfinite(v).all() for v in (means.x, means.mismatch, means.agent_cost)):
                raise DivergenceError("fresh paths of the solution hold NaN or infinity")
            if paths.scenarios > 1 and contracts:
                escaped = compliance(paths, contracts, problem)
                means = replace(means, by_scenario={**means.by_scenario, "compliance": escaped})
            if not self._means:
                self.first = paths
            self._means.append(means)
            outcomes.append(astuple(outcome_of(paths, contracts, problem)))
            luck.append(np.mean(0 * paths.agent_cost if paths.luck is None else paths.luck, -1))
            squares = paths.mean_of(np.square(paths.y))[..., 0].astype(float)
            self._y_rms.append(np.sqrt(np.average(squares, 0, paths.grid.trapezoid())))
            self._by_period.append(hooks_of(problem).period_figures(paths, contracts))
            terminal.append(np.array([paths.assessed[-1], paths.liable[-1]]))
            losses.append(np.square(paths.mismatch, dtype=float).sum(axis=(0, 1)).mean())
        self._outcome = Outcome(*(np.concatenate(part) for part in zip(*outcomes, strict=True)))
        self._terminal = np.concatenate(terminal, axis=-1)  # X_T and who is there, [2, K, all]
        self._costs = self._outcome.agent_cost - np.array(luck)  # [batches, K]
        self._terminal_loss = float(np.mean(losses))

    def means(self) -> Paths:
        return combine(self._means, _over_paths)

    def score(self) -> Score | None:
        return score_of(self._outcome, self.problem)

    def period_figures(self) -> dict[str, list[float]]:
        values = self.figures()[0]
        return {name: values[BY_PERIOD + name].tolist() for name in self._by_period[0]}

    def populations(self) -> tuple[PopulationSummary, ...]:
        means = self.means()
        final = means.terminal_cost
        if isinstance(self.problem, Game) and not overrides(self.problem, Game, "terminal_cost"):
            final = 0 * means.agent_cost
        present = np.ones(means.x[:, 0].shape) if means.present is None else means.present
        totals = {
            n: means.grid.trapezoid() @ (present * v)[..., 0] for n, v in means.controls.items()
        }
        ends = (x[there > 0] if there.any() else x for x, there in self._terminal.swapaxes(0, 1))
        return tuple(
            PopulationSummary(
                name=name,
                terminal_mean=float(x.mean()),
                terminal_std=float(x.std()),
                terminal_percentiles={str(q): float(np.percentile(x, q)) for q in PERCENTILES},
                running_cost=float(self._costs[:, k].mean()),
                expected_penalty=float(self._outcome.penalty[:, k].mean()),
                control_totals={control: float(total[k]) for control, total in totals.items()},
                terminal_cost=None if final is None else float(final[k, 0]),
                risk_premium=0.0 if means.risk_premium is None else float(means.risk_premium[k, 0]),
                expected_payment=0.0 if means.payment is None else float(means.payment[k, 0]),
                exited=float(1 - present[-1, k, 0]),
            )
            for k, (name, x) in enumerate(zip(self.problem.names, ends, strict=True))
        )

    def by_batch(self) -> Figures:
        """All `figures` but the principal's, with a first axis for the batches."""
        grid, count = self.first.grid, len(self._means)
        by_batch = {
            "y0": np.array([batch.y[0, :, :, 0] for batch in self._means]),
            "y_rms": np.array(self._y_rms),
            "spread": np.array([x.std(axis=-1) for x in np.split(self._terminal[0], count, -1)]),
        }
        if self.first.present is not None:
            by_batch["exited"] = np.array([1 - batch.liable[-1, :, 0] for batch in self._means])
        if isinstance(self.problem, Game):
            costs = self._costs + self._outcome.penalty
            by_batch |= {"agent_cost": costs @ self.problem.shares, "costs": costs}
        for name in self._by_period[0]:
            by_batch[BY_PERIOD + name] = np.array([batch[name] for batch in self._by_period])
        if self.first.price is not None:
            by_batch["prices"] = np.array([grid.averages(np.array(b.price)) for b in self._means])
        if "price" in self.first.by_scenario:
            by_batch["price_stds"] = np.array([b.deadline_prices().std(-1) for b in self._means])
        return by_batch

    def figures(self) -> tuple[Figures, Figures]:
        """The figures by which a run is judged, and their standard errors."""
        by_batch = self.by_batch()
        values = {name: batches.mean(axis=0) for name, batches in by_batch.items()}
        errors = {name: standard_error(batches) for name, batches in by_batch.items()}
        if score := self.score():
            values["principal_loss"], errors["principal_loss"] = np.array(
                [score.loss, score.loss_se]
            )
            if score.phi0 is not None:
                values["phi0"], errors["phi0"] = np.array([score.phi0, score.phi0_se])
        return values, errors

    def scales(self) -> Figures:
        """What each figure's error is relative to: its size, or near zero, a natural one."""
        values, paths, hooks = self.figures()[0], self.first, hooks_of(self.problem)
        least = hooks.least_sizes(self.contracts)
        targets = paths.y[paths.grid.last_nodes()] - paths.mismatch
        squares = np.square(np.concatenate([paths.y, targets]), dtype=float)
        y_size = np.sqrt(squares.mean(axis=(2, 3)).max(axis=0))[:, None]
        y0 = np.maximum(np.abs(values["y0"]), paths.y[0].std(axis=-1)).max(axis=1, keepdims=True)
        if isinstance(self.problem, Game) and paths.x.shape == paths.y.shape:
            # In the value form, all components are learned from one residual, and share its noise.
            by_worth = (y0 < _VANISHING * y_size) | (paths.surprise is not None)
            y_size = np.where(by_worth, _worth(paths).clip(y_size), y_size)
        x = paths.x[:, 0].astype(float)
        x_size = np.maximum(x.std(axis=-1).max(), NEAR_ZERO * np.ptp(x.mean(axis=-1), axis=0).max())
        found = {
            # Beside a price, Y₀ is a detail: one population's share in it.
            "y0": np.maximum(y0, y_size if "prices" in values else NEAR_ZERO * y_size),
            "spread": _SPREAD_SLACK
            * np.maximum(values["spread"], max(x_size, 1e-3 * np.abs(x).max())),
            "y_rms": _SPREAD_SLACK * np.maximum(values["y_rms"], NEAR_ZERO * y_size),
        }
        if "exited" in values:
            found["exited"] = np.full(values["exited"].shape, _COST_SLACK)
        if "agent_cost" in values:
            terms = np.abs(paths.agent_cost) + np.abs(
                transfers(paths, self.contracts, self.problem)
            )
            natural = NEAR_ZERO * max(
                terms.mean(axis=-1) @ self.problem.shares, cost_spread(self.problem, paths)
            )
            found["agent_cost"] = _COST_SLACK * np.maximum(np.abs(values["agent_cost"]), natural)
        if paths.price is not None:
            # A problem that knows when its price is near zero has the other periods' besides.
            natural = (
                NEAR_ZERO * np.abs(values["prices"] if "prices" in least else paths.price).max()
            )
            found["prices"] = np.maximum(np.abs(values["prices"]), natural)
        if paths.principal_cost is not None:
            natural = NEAR_ZERO * np.abs(paths.principal_cost).mean(axis=-1) @ self.problem.shares
            found["principal_loss"] = np.maximum(np.abs(values["principal_loss"]), natural)
        elif principal := self.problem.principal:
            terms = np.abs(self._outcome.utility) + principal.trade_off * np.abs(
                self._outcome.agent_cost
            )
            natural = NEAR_ZERO * terms.mean(axis=0) @ self.problem.shares
            found["principal_loss"] = np.maximum(np.abs(values["principal_loss"]), natural)
        return {name: np.maximum(size, least.get(name, 0.0)) for name, size in found.items()}

    def diagnostics(self) -> dict[str, Any]:
        """The terminal loss (3.9) on these paths, and standard errors."""
        means, score = self.means(), self.score()
        y0 = np.array([batch.y[0, :, :, 0] for batch in self._means])
        size = float(np.square(means.y).max(axis=0).sum(axis=0).mean())
        found: dict[str, Any] = {
            "terminal_loss": self._terminal_loss,
            "terminal_mismatch": (self._terminal_loss / size) ** 0.5 if size else None,
            "y0_se": standard_error(y0).tolist(),
            "y_rms": np.mean(self._y_rms, axis=0).tolist(),
        }
        if score and score.phi0 is not None:
            found["phi0_se"] = score.phi0_se
        if means.price is not None:
            found["price_se"] = self.figures()[1]["prices"].tolist()
        return found
