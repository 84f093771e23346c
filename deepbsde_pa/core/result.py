"""What solvers and searches find. `Result` adds the means to show and to save it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, Literal

import numpy as np

from deepbsde_pa.core.contract import Contracts, all_weights, instruments_of
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.principal import Score
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings

FORMAT_VERSION = 3
PERCENTILES = (10, 25, 50, 75, 90)

Status = Literal["converged", "not_converged"]
History = Mapping[str, list[float]]
"""Columns of equal length, by name; `pandas.DataFrame(history)` makes a table of them."""
Saved = tuple[Mapping[str, Any], Mapping[str, Sequence[np.ndarray]]]
"""The state of a long job, as JSON values and named lists of arrays."""


def _percentiles(values: np.ndarray) -> dict[str, float]:
    return {str(level): float(np.percentile(values, level)) for level in PERCENTILES}


def sensitivity_names(state_dim: int) -> list[str]:
    """Those under which the best of all contracts has its Z among the controls."""
    return ["sensitivity" + f"_{index}" * (state_dim > 1) for index in range(state_dim)]


class Cause(StrEnum):
    """Why a run has not converged."""

    OUT_OF_TIME = "out_of_time"
    """Its time limit, an interrupt or a callback stopped it. It can be resumed."""
    INACCURATE = "inaccurate"
    """Its estimated error is above the accuracy."""
    UNSETTLED = "unsettled"
    """Its training or its iteration was still moving."""
    SEVERAL_SOLUTIONS = "several_solutions"
    FAILED_CHECK = "failed_check"


@dataclass(frozen=True)
class Convergence:
    """How an iteration ended, and why: in words for people, and as `causes` for programs."""

    status: Status
    message: str
    history: History = field(default_factory=dict, repr=False)
    causes: tuple[Cause, ...] = ()

    @classmethod
    def of(
        cls, failures: Mapping[Cause, str | None], success: str = "", history: History | None = None
    ) -> Convergence:
        """Converged, with the message `success`, unless a cause has a message."""
        found = {cause: message for cause, message in failures.items() if message}
        status: Status = "not_converged" if found else "converged"
        return cls(status, "; ".join(found.values()) or success, history or {}, (*found,))

    def failing(self, cause: Cause, message: str) -> Convergence:
        """With one more failure, which is named first."""
        message += f"; {self.message}" * (self.status != "converged")
        causes = (*dict.fromkeys([cause, *self.causes]),)
        return Convergence("not_converged", message, self.history, causes)


@dataclass(frozen=True)
class PopulationSummary:
    """One population in equilibrium. `terminal_*` describe the first component of X_T."""

    name: str
    terminal_mean: float
    terminal_std: float
    terminal_percentiles: Mapping[str, float]
    running_cost: float
    """With any terminal cost and risk premium."""
    expected_penalty: float
    """E[ĝ], less any payments. It leaves out φ₀."""
    control_totals: Mapping[str, float]
    """E[∫ control dt], by name."""
    terminal_cost: float | None = None
    """That part of `running_cost`, or None if the solver or the folder has not kept it apart."""
    risk_premium: float = 0.0
    """The part of `running_cost` by which the certainty equivalent exceeds the expected cost."""
    expected_payment: float = 0.0
    """What has been taken off `expected_penalty`."""
    exited: float = 0.0
    """The share that has left by the horizon. `terminal_mean` and its like are of the others."""

    @property
    def cost(self) -> float:
        """All that an agent minimises: its expected cost, or that cost's certainty equivalent."""
        return self.running_cost + self.expected_penalty

    @property
    def net_trade(self) -> float | None:
        """The mean amount bought, in a game with a control named `trading`."""
        return self.control_totals.get("trading")


@dataclass(frozen=True)
class Search:
    """The course of a search for the best contract. Its history has a row for each round."""

    convergence: Convergence
    settings: OptimizerSettings
    inner_solves: int
    """Every solve of the agents' problem, besides the one that is reported."""
    samples: History = field(repr=False)
    """Every contract tried: its round, its weights and its estimated loss."""
    surrogate: Any = field(default=None, repr=False)
    """The Keras model of the loss, as the search last fitted it, or None."""
    method: str = ""
    """`"trust_region"`, `"algorithm1"` or `"slsqp"`; see `optimize`."""


@dataclass(frozen=True, repr=False)
class Equilibrium:
    """The figures and paths of a `Result`, with the search that led to its contract, if any."""

    problem: FBSDE | None
    """None if the result was read from a folder and is not of a market."""
    solver: str
    settings: SolverSettings
    seed: int
    training: Convergence
    contracts: Contracts
    score: Score | None
    """The principal's loss and φ₀, if the problem has a principal."""
    populations: tuple[PopulationSummary, ...]
    paths: Paths
    """One batch of sample paths."""
    means: Paths
    """Population means over all batches, as paths with N = 1."""
    state_names: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    model: Any = None
    """The Keras model, if the solver has one."""
    search: Search | None = None
    folder: Path | None = None
    """Where the result was read from, if it was. Its nets are still there."""
    errors: Mapping[str, Any] | None = None
    """How far off `prices`, `y0`, `principal_loss` and other figures may be, and in what `parts`.

    An error that was not estimated is None. So is the whole, for a folder of format 1.
    """
    format_version: int = FORMAT_VERSION
    """That of the folder from which the result was read."""
    shares: tuple[float, ...] = ()
    """Those of the populations. An older folder lacks them, unless it is of a market."""
    period_figures: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """Further figures for each period, by name: in a market, delivery, penalties and banking."""
    schedule_times: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The times of those `instruments` that are schedules."""

    def __post_init__(self) -> None:
        names = tuple(population.name for population in self.populations)
        for key in "paths", "means":
            named = replace(getattr(self, key), names=names, state_names=self.state_names)
            object.__setattr__(self, key, named)

    @property
    def failures(self) -> list[str]:
        """Why the agents' solver or the search did not converge; empty if both did."""
        stages = [self.training, *([self.search.convergence] if self.search else [])]
        return [stage.message for stage in stages if stage.status != "converged"]

    @property
    def causes(self) -> tuple[Cause, ...]:
        """The same, for a program to act on. An older folder names none."""
        return *self.training.causes, *(self.search.convergence.causes if self.search else ())

    @property
    def converged(self) -> bool:
        """Whether the agents' solver and the search, if any, both converged."""
        return not self.failures

    @property
    def status(self) -> Status:
        return "converged" if self.converged else "not_converged"

    @property
    def y0(self) -> np.ndarray:
        """E[Y₀], [adjoint_dim, K]."""
        return self.means.y[0, :, :, 0]

    @property
    def weights(self) -> np.ndarray:
        """The weights of all periods' contracts, as one vector."""
        return all_weights(self.contracts)

    @property
    def instruments(self) -> dict[str, Any]:
        """The values of the game's instruments, by name: each a float, or a list."""
        return copy.deepcopy(instruments_of(self.contracts))

    @property
    def prices(self) -> tuple[float, ...]:
        """The price's time average in each period; empty if the game has no price."""
        grid, price = self.means.grid, self.means.price
        if price is None:
            return ()
        return tuple(grid.averages(price).tolist())

    @property
    def price_stds(self) -> tuple[float, ...]:
        """The price's standard deviation at each deadline, which is 0 without a common noise."""
        return tuple(self.means.deadline_prices().std(axis=-1).tolist()) if self.prices else ()

    @property
    def principal_loss(self) -> float | None:
        return self.score.loss if self.score else None

    @property
    def phi0(self) -> float | None:
        return self.score.phi0 if self.score else None

    @property
    def agent_cost(self) -> float | None:
        """The average agent's `cost`, without φ₀."""
        costs = [population.cost for population in self.populations]
        return float(np.dot(self.shares, costs)) if self.shares else None

    @property
    def y_rms(self) -> np.ndarray:
        """The root mean square of Y over time and the sample paths, [adjoint_dim, K]."""
        weights = self.paths.grid.trapezoid()
        squares = self.paths.mean_of(np.square(self.paths.y, dtype=float))[..., 0]
        return np.sqrt(np.average(squares, axis=0, weights=weights))

    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        summary = {
            "format_version": self.format_version,
            "status": self.status,
            "message": self.training.message,
            "causes": [*map(str, self.training.causes)],
            "solver": self.solver,
            "seed": self.seed,
            "principal_loss": self.principal_loss,
            "principal_loss_se": self.score.loss_se if self.score else None,
            "phi0": self.phi0,
            "y0": self.y0.item() if self.y0.size == 1 else self.y0.tolist(),
            "y_rms": self.diagnostics.get("y_rms") or self.y_rms.tolist(),
            "agent_cost": self.agent_cost,
            "shares": list(self.shares),
            "errors": self.errors,
            "periods": [self._period_summary(period) for period in self.means.grid.periods],
            "populations": [asdict(p) | {"net_trade": p.net_trade} for p in self.populations],
            "diagnostics": dict(self.diagnostics),
            "warnings": list(self.warnings),
        }
        if self.state_names:
            summary["state_names"] = list(self.state_names)
        if labels := self.problem and self.problem.labels():
            summary["market"] = labels
        if self.instruments:
            summary["instruments"] = self.instruments
        if self.schedule_times:
            summary["schedule_times"] = {k: list(v) for k, v in self.schedule_times.items()}
        if self.search:
            ending = self.search.convergence
            summary["search"] = {
                "method": self.search.method,
                "status": ending.status,
                "message": ending.message,
                "causes": [*map(str, ending.causes)],
                "inner_solves": self.search.inner_solves,
            }
        return summary

    def _period_summary(self, period: int) -> dict[str, Any]:
        grid = self.means.grid
        entry: dict[str, Any] = {"end": grid.ends[period], "steps": grid.steps[period]}
        if self.contracts:
            entry |= self.contracts[period].model_dump(mode="json", exclude_none=True)
        if self.prices:
            entry["price"] = self.prices[period]
            entry["price_std"] = self.price_stds[period]
            final = self.means.deadline_prices()[period] if self.means.by_scenario else None
            entry["price_percentiles"] = _percentiles(entry["price"] if final is None else final)
        if (compliance := self.means.by_scenario.get("compliance")) is not None:
            entry["compliance_percentiles"] = _percentiles(compliance[period])
        entry |= {name: values[period] for name, values in self.period_figures.items()}
        at_deadline = self.means.x[grid.last_nodes()[period], :, :, 0]
        for name, values in zip(self.state_names, at_deadline, strict=False):
            entry[f"mean_{name}"] = values.tolist()
        return entry
