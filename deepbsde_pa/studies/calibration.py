"""Fits a market to observed prices, by one factor on each of some keys."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa import api
from deepbsde_pa.core.clock import OutOfTimeError, running_clock, timed
from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Cause, Status
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.inputs.prices import observed_prices
from deepbsde_pa.rec.changes import changed, moved_along
from deepbsde_pa.rec.market import Market
from deepbsde_pa.rec.records import Period
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.store.checkpoint import Checkpoint
from deepbsde_pa.store.folder import claim
from deepbsde_pa.store.job import solver_job
from deepbsde_pa.store.run_folder import refuse_clashes, write_run
from deepbsde_pa.studies import calibration_report as shown
from deepbsde_pa.studies.factors import MOST, Factors
from deepbsde_pa.verification.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEP, _EXACT_STEP = 0.2, 0.01  # Of the finite differences, in a factor's logarithm.
_POLISH = OptimizerSettings(inner_steps=300, inner_learning_rate=0.004)
_BATCHES = 16
_FITTING = 0.6  # The share of a time limit for the least squares. Full solves have the rest.
_WORTH_A_SOLVE = 0.02  # A correction of a factor.
_FAR = 0.1  # A price that is missed by this share is out of reach.


@dataclass(frozen=True, repr=False)
class Calibration:
    """A fitted `market` and its equilibrium, which converges only if the fit is sound too."""

    market: Market
    result: Result
    factors: Mapping[str, float]
    errors: Mapping[str, float | None]
    """Of each factor; None if the data do not determine it."""
    observed: np.ndarray
    """The prices and their standard deviations, [2, periods]; NaN where there is none."""
    solves: int

    @property
    def converged(self) -> bool:
        return self.result.converged

    @property
    def status(self) -> Status:
        return self.result.status

    def plot(self) -> Figure:
        """The model against the data."""
        from deepbsde_pa.reports.plots.policies import model_and_data

        return model_and_data(self.result, self.observed)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Writes a run folder whose `market.toml` is the fitted market."""
        with claim(Path(folder), may_exist=overwrite, hint="overwrite=True"):
            refuse_clashes(Path(folder), self.result.problem, shown.FILES)
            write_run(self.result, Path(folder), lambda draft: shown.write(self, draft))
        return Path(folder)

    def __repr__(self) -> str:
        return shown.as_text(self)


def calibrate(
    market: Market,
    to: Any,
    fit: Sequence[str] | str,
    *,
    solver: str = "deep",
    settings: SolverSettings | None = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
) -> Calibration:
    """Finds one positive factor for each key, so that the market's prices come near the data.

    Args:
        market: Where the fit starts.
        to: A CSV file or a workbook with the columns `period` (or `year`), `price` and optionally
            `price_std`; a pandas table or series, or a dictionary, read by its labels; or a list
            with an entry for every period.
        fit: Keys such as `"population.rental_cost"` or `"population[2].baseline_rate"`.
        checkpoint: A file that is saved after each solve. If it exists, the fit goes on from it.

    The other arguments are as for `solve`. A time limit is for the whole fit.
    """
    if not isinstance(market, Market):
        raise InputError(f"market: expected a Market, got {type(market).__name__}")
    require_weights(market.periods)
    market = market.replace(solver=api.unpack(market, settings)[0])
    keys, observed = _checked_keys(market, fit), observed_prices(to, market)
    if not market.game().common_noise_dim:
        if np.nan_to_num(observed[1]).any():
            unused = "price_std is not used: without a common_volatility, the price has no spread"
            warnings.warn(unused, stacklevel=2)
        observed[1] = np.nan
    job = solver_job(market.solver, "calibrate") | {"--to": repr(observed.tolist())}
    job["--fit"] = [*keys, *_moved_along(market, keys)]
    store = api.checkpoint_of(checkpoint, "calibrate", market.game(), solver, seed, job)
    with timed(market.solver.time_limit):
        return _Fit(market, keys, observed, solver, seed, store, progress).run()


def _checked_keys(market: Market, fit: Sequence[str] | str) -> list[str]:
    keys, seen = [fit] if isinstance(fit, str) else [*fit], list[Market]()
    if not keys:
        raise InputError("--fit: name at least one key, such as population.rental_cost")
    for key in keys:
        if not key.lower().lstrip().startswith(("population", "period", "market")):
            raise InputError(f"--fit {key}: must be a key of a population, a period or [market]")
        if key.lower().rstrip().endswith(("length", "steps", "share", "first_year")):
            raise InputError(f"--fit {key}: sets the market's frame, and cannot be fitted")
        seen.append(changed(market, {key: "*0.999"}, "--fit"))
        if seen[-1].model_dump() == market.model_dump():
            raise InputError(f"--fit {key}: is 0, which no factor changes; give it a first guess")
        if seen[-1] in seen[:-1]:
            raise InputError(f"--fit {key}: is given twice, or moves with another key already")
    return keys


def _moved_along(market: Market, keys: list[str]) -> list[str]:
    return moved_along(market, dict.fromkeys(keys, "*0.999"), "--fit")


class _Fit:
    """Least squares on rough solves, each from the one before. A full solve then corrects them."""

    def __init__(
        self,
        market: Market,
        keys: list[str],
        observed: np.ndarray,
        solver: str,
        seed: int,
        store: Checkpoint | None,
        progress: Progress,
    ) -> None:
        self.market, self.keys, self.observed, self.store = market, keys, observed, store
        self.solver, self.seed, self.progress = solver, seed, progress
        self.known = np.isfinite(observed)
        # Each price counts relative to itself, unless it is near zero, and so does its spread.
        self.sizes = np.fmax(np.abs(observed[0]), _FAR * np.nanmax(np.abs(observed[0])))
        values, arrays = (store.load() if store else None) or ({}, {})
        self.misfits: dict[str, list[float]] = values
        self.warm = arrays.get("solver", [])
        step = _EXACT_STEP if api.solver_class(solver).exact else _STEP
        self.factors = Factors(self._rough_misfit, len(keys), market.solver.accuracy, step)

    def run(self) -> Calibration:
        factors, at_rest = self.factors, False
        with suppress(OutOfTimeError):
            at_rest = factors.fit()
        x, result = factors.x, self._solver_at(factors.x).solve(progress=self.progress)
        with suppress(OutOfTimeError):
            if at_rest and result.converged:
                factors.offset = self._misfit(result.prices, result.price_stds) - factors.misfit(x)
                at_rest = False
                settled = factors.fit()
                if np.abs(factors.x - x).max() > _WORTH_A_SOLVE:
                    self._require_time()
                    x, result = factors.x, self._solver_at(factors.x).solve(progress=self.progress)
                at_rest = settled
        return self._judged(x, result, at_rest)

    def _market_at(self, x: np.ndarray) -> Market:
        changes = {
            key: f"*{factor!r}" for key, factor in zip(self.keys, np.exp(x).tolist(), strict=True)
        }
        return changed(self.market, changes, "--fit")

    def _solver_at(self, x: np.ndarray) -> Solver:
        solver = api.make_solver(self._market_at(x), self.solver, seed=self.seed)
        if self.warm:
            solver.restore(self.warm)
        return solver

    def _misfit(self, prices: Any, stds: Any) -> np.ndarray:
        return ((np.array([prices, stds]) - self.observed) / self.sizes)[self.known]

    def _rough_misfit(self, x: np.ndarray) -> np.ndarray:
        if (key := " ".join(f"{value:.9f}" for value in x)) not in self.misfits:
            self._require_time()
            factors = ", ".join(f"{factor:.3g}" for factor in np.exp(x))
            self.progress("calibration", len(self.misfits), 0, f"trying {factors}")
            try:
                self.misfits[key] = self._misfit(*self._rough_prices(x)).tolist()
            except (DivergenceError, InputError):
                if not self.misfits:
                    raise
                self.misfits[key] = [np.nan] * int(self.known.sum())
            if self.store:
                self.store.save(self.misfits, {"solver": self.warm})
        return np.array(self.misfits[key])

    def _rough_prices(self, x: np.ndarray) -> tuple[Any, Any]:
        solver = self._solver_at(x)
        if solver.exact:
            result = solver.report(solver.fit(solver.contracts))
            return result.prices, result.price_stds
        solver.rough_fit(solver.contracts)
        running_clock().require()  # Or that training was cut short.
        solver.refit(solver.contracts, _POLISH, (0, 0))
        self.warm = solver.snapshot()
        batches = islice(solver.fresh_batches(), _BATCHES)
        figures = Estimate(solver.problem, solver.contracts, batches).figures()[0]
        return figures["prices"], figures.get("price_stds", 0 * figures["prices"])

    def _require_time(self) -> None:
        if self.misfits and running_clock().left(_FITTING) <= 0:
            raise OutOfTimeError

    def _judged(self, x: np.ndarray, result: Result, at_rest: bool) -> Calibration:
        factors, misfit = self.factors, self._misfit(result.prices, result.price_stds)
        failures, notes, errors = [], _moved_along(self.market, self.keys), np.full(len(x), np.inf)
        cause = Cause.FAILED_CHECK
        if not at_rest:
            clock, more = running_clock(), "; give it more time"
            late = clock.left(_FITTING) <= 0
            cause = Cause.OUT_OF_TIME if late else Cause.UNSETTLED
            failures.append(
                f"{clock.cause} stopped the fit{more}" if late else "the factors were still moving"
            )
        if factors.slopes is not None:
            errors = factors.errors(np.sqrt(misfit @ misfit / max(len(misfit) - len(x), 1)))
        worst = int(np.argmax(np.abs(misfit)))
        figure, period = np.argwhere(self.known)[worst]
        year = self.market.market.first_year
        when = year + period if year else f"period {period + 1}"
        miss = (
            f"the model's {('price', 'price_std')[figure]} in {when} is "
            f"{(result.prices, result.price_stds)[figure][period]:.4g}, and the observed one "
            f"{self.observed[figure, period]:.4g}"
        )
        if figure == 0:
            miss += _beyond_bounds(self._market_at(x).periods[period], self.observed[0, period])
        if at_rest and abs(misfit[worst]) > _FAR:
            failures.append(f"the data cannot be reached by these keys: at best, {miss}")
        elif at_rest and np.abs(x).max() > 0.99 * np.log(MOST):
            key = self.keys[np.abs(x).argmax()]
            failures.append(
                f"the data cannot be reached: {key} is at its factor's limit, and {miss}"
            )
        elif at_rest and len(x) > len(misfit):
            counts = f"there are more keys ({len(x)}) than observations ({len(misfit)})"
            failures.append(f"{counts}, so {_undetermined(self.keys)}")
        elif at_rest:
            failures += map(_undetermined, factors.undetermined(self.keys))
            if abs(misfit[worst]) > 3 * self.market.solver.accuracy:
                notes.append(f"the data cannot be reached exactly by these keys: {miss}")
        if failures:
            result = replace(result, training=result.training.failing(cause, "; ".join(failures)))
        found = dict(zip(self.keys, np.exp(x).tolist(), strict=True))
        bars = {
            k: v * e if e < 1 else None
            for (k, v), e in zip(found.items(), errors.tolist(), strict=True)
        }
        fitted = {
            **result.diagnostics,
            "calibration": shown.record(result, self.observed, found, bars),
        }
        result = replace(result, diagnostics=fitted, warnings=(*result.warnings, *notes))
        return Calibration(
            self._market_at(x), result, found, bars, self.observed, len(self.misfits)
        )


def _beyond_bounds(period: Period, price: float) -> str:
    if period.price_cap is not None and price > period.price_cap:
        return f", which is above the price_cap of {period.price_cap:g}"
    if period.price_floor is not None and price < period.price_floor:
        return f", which is below the price_floor of {period.price_floor:g}"
    return ""


def _undetermined(keys: list[str]) -> str:
    if len(keys) == 1:
        return f"the prices hardly depend on {keys[0]}, so the data do not determine its factor"
    return f"the data cannot tell {' and '.join(keys)} apart; fit fewer keys"
