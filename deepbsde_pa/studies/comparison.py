"""Several solvers and searches on one problem: error against time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa import api
from deepbsde_pa.core.contract import Contracts, require_weights
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Convergence
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.principal.choices import with_a_principal
from deepbsde_pa.principal.direct import DerivativeFreeSearch, LatticeSearch
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.studies.harness import DIVERGED, FAILED, Problem, Run, built, measure_all
from deepbsde_pa.studies.study import Row, Study
from deepbsde_pa.verification.hooks import hooks_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEARCHES = ("surrogate", "cobyqa", "lattice")
_ERROR_BATCHES = 4
_FOR_DECOUPLED = ("dbdp", "splitting", "fbsnn")


@dataclass(frozen=True, repr=False)
class Comparison(Study):
    """Tables as lists of rows. Seconds include compilation, and exclude taking measurements."""

    reference: str
    """What errors are measured against."""
    solvers: list[Row] = field(default_factory=list)
    searches: list[Row] = field(default_factory=list)
    curves: list[Row] = field(default_factory=list)
    """Each solver's error as it trains."""

    command, figures, number_format = "compare", ("comparison.png",), ".5g"
    files = "comparison.csv", "comparison.tex", "searches.csv", "searches.tex", "curves.csv"

    def tables(self) -> dict[str, list[Row]]:
        printed = {"comparison": self.solvers, "searches": self.searches}
        return {name: rows for name, rows in printed.items() if rows} | {"curves": self.curves}

    def caption(self) -> str:
        return f"Errors are against {self.reference}."

    def plot(self) -> Figure:
        from deepbsde_pa.reports.plots.comparison import error_against_time

        return error_against_time(self.curves, self.searches, self.reference)


@dataclass(frozen=True)
class _ReferenceRun(Run):
    """A thorough solve, under the problem's contracts or under those that a search found."""

    contracts: Contracts | None = None

    def train(self, solver: Solver, progress: Progress) -> Result:
        contracts = solver.problem.contracts if self.contracts is None else self.contracts
        return solver.report(solver.fit(contracts, progress))

    def figures(self, solver: Solver, trained: Result) -> Row:
        return {
            "status": trained.status,
            "truth": _prices_or_y0([trained.means]),
            "spread": 0.0 if trained.prices else float(trained.paths.y[0].std(axis=-1).max()),
            "true_loss": trained.principal_loss,
        }


@dataclass(frozen=True)
class _SolverRun(Run):
    truth: np.ndarray
    spread: float

    def error(self, solver: Solver) -> float:
        rngs = (generator(self.seed, Stream.CHECKS, 2, batch) for batch in range(_ERROR_BATCHES))
        found = _prices_or_y0([solver.sample(rng, "sobol") for rng in rngs])
        size = max(np.abs(self.truth).max(), self.spread)
        return float(np.abs(found - self.truth).max() / (size or 1.0))

    def figures(self, solver: Solver, trained: Convergence) -> Row:
        return {"status": trained.status}


@dataclass(frozen=True)
class _SearchRun(Run):
    optimizer: OptimizerSettings
    name: str = "surrogate"
    budget: int = 0

    def train(self, solver: Solver, progress: Progress) -> Result:
        if self.name == "surrogate":
            return api.make_search(solver, self.optimizer).run(progress)
        kind = DerivativeFreeSearch if self.name == "cobyqa" else LatticeSearch
        return kind(solver, self.optimizer, self.budget).run(progress)

    def figures(self, solver: Solver, trained: Result) -> Row:
        assert trained.search is not None
        row = {"method": trained.search.method, "inner_solves": trained.search.inner_solves}
        return row | {"status": trained.status, "contracts": trained.contracts}


def compare(
    problem: Problem,
    *,
    solvers: Sequence[str] | None = None,
    searches: Sequence[str] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    settings: SolverSettings | None = None,
    optimizer: OptimizerSettings | None = None,
    exact: float | Sequence[float] | None = None,
    workers: int = 0,
    progress: Progress = silent,
) -> Comparison:
    """Runs each solver and each of the principal's searches from a cold start, once per seed.

    The error is that of each period's price if the game has one, and else of E[Y₀]. It is
    relative to the true value, or to the spread of Y₀ if that is known and larger, and is absolute
    if both are zero.

    Args:
        problem: A market, a `Game` or any `FBSDE`.
        solvers: By default every one that covers the problem; `dbdp`, `splitting` and `fbsnn`
            only if it is decoupled.
        searches: Of `"surrogate"`, `"cobyqa"` and `"lattice"`; by default all, if there is a
            principal. They start from equal weights and use the deep solver. The first is the one
            that `optimize` would run, and a row's `method` names it. The others get as many inner
            solves as it took.
        seeds: One run each.
        settings: As for `solve`.
        optimizer: As for `optimize`.
        exact: The true prices or E[Y₀]. By default they come from the grid solver, or else from a
            deep run with four times the paths and annealing, whose time grid's bias they share.
        workers: As for `league`.
        progress: As for `solve`.
    """
    given = problem() if callable(problem) else problem
    settings, optimizer, game = api.unpack(given, settings, optimizer)
    if searches is None:
        searches = SEARCHES if game.has_principal else ()
    solvers = _checked(game, settings, solvers, searches, seeds)
    measure = partial(_measure, workers=workers, progress=progress)

    exact_solver = hooks_of(game).exact_solver()
    thorough = settings.replace(
        paths=4 * settings.paths,
        anneal_steps=4 * settings.anneal_steps,
        grid_tolerance=settings.grid_tolerance / 10,
    )
    reference = _ReferenceRun(problem, exact_solver or "deep", thorough, max(seeds) + 1)
    source = "a finer grid solution" if exact_solver else "a long run of the deep solver"
    known: Row
    if exact is not None:
        source, known = "the exact value", {"truth": np.asarray(exact, float), "spread": 0.0}
    elif solvers:
        known = reference.measure(progress)
        if "message" in known:
            fault = DivergenceError if known["status"] == DIVERGED else InputError
            raise fault(known["message"])
        source += "" if known["status"] == "converged" else " that did not converge"

    found = Comparison(source)
    runs = {
        (name, seed): _SolverRun(problem, name, settings, seed, known["truth"], known["spread"])
        for name, seed in product(solvers, seeds)
    }
    for (name, seed), row in measure("solvers", runs).items():
        label = {"solver": name, "seed": seed}
        curve = [{key: p[key] for key in ("seconds", "error")} for p in row.get("curve", [])]
        found.curves.extend(label | point for point in curve)
        last = {"seconds": row.get("seconds"), "error": None} if "message" in row else curve[-1]
        found.solvers.append(label | last | {"status": row["status"]})
    if searches:
        inner = settings.replace(best_response_steps=0)
        search = _SearchRun(partial(_without_weights, problem), "deep", inner, 0, optimizer)
        found.searches.extend(_search_rows(search, searches, seeds, reference, measure))
    return found


def _checked(
    problem: FBSDE,
    settings: SolverSettings,
    solvers: Sequence[str] | None,
    searches: Sequence[str],
    seeds: Sequence[int],
) -> Sequence[str]:
    """The solvers to run. Refuses what cannot run now, and not after the others have."""
    for name in solvers or ():
        api.make_solver(problem, name, settings)
    solvers = _covering(problem, settings) if solvers is None else solvers
    if set(searches) - set(SEARCHES) or not (seeds and (solvers or searches)):
        raise InputError(
            f"compare needs a seed, and solvers or searches from {', '.join(SEARCHES)}"
        )
    if solvers:
        require_weights(problem.contracts)
    if searches:
        with_a_principal(problem)
    return solvers


def _covering(problem: FBSDE, settings: SolverSettings) -> list[str]:
    """The solvers that accept the problem. The classical schemes count only where at home."""
    found = ["deep"]
    for name in [*api.SOLVERS][1:]:
        with suppress(InputError):
            solver: Any = api.make_solver(problem, name, settings)
            found += [name] * (name not in _FOR_DECOUPLED or solver.decoupled)
    return found


def _measure(
    stage: str, runs: Mapping[Any, Run], workers: int, progress: Progress
) -> dict[Any, Row]:
    """The rows, in the order of the runs. One that fails does not cost the others."""
    rows = dict(measure_all(stage, runs, workers, progress))
    for message in {row["message"] for row in rows.values() if row["status"] == FAILED}:
        warnings.warn(f"{stage}: a run failed: {message}", stacklevel=2)
    return {key: rows[key] for key in runs}


def _search_rows(
    search: _SearchRun,
    names: Sequence[str],
    seeds: Sequence[int],
    reference: _ReferenceRun,
    measure: Callable[..., dict[Any, Row]],
) -> Iterator[Row]:
    """The surrogate search sets the others' budget, and the reference scores what each found."""
    rows = measure("searches", {("surrogate", seed): replace(search, seed=seed) for seed in seeds})
    others = {
        (name, seed): replace(search, seed=seed, name=name, budget=budget)
        for name, seed in product(names, seeds)
        if name != "surrogate" and (budget := rows["surrogate", seed].get("inner_solves"))
    }
    rows |= measure("searches", others)
    ended = {key: row["contracts"] for key, row in rows.items() if "contracts" in row}
    scores = measure("true losses", {k: replace(reference, contracts=c) for k, c in ended.items()})
    for (name, seed), row in sorted(rows.items(), key=lambda item: item[0][1]):
        score = scores.get((name, seed), row)
        yield {
            "search": name,
            "method": row.get("method", name),
            "seed": seed,
            "seconds": row.get("seconds"),
            "inner_solves": row.get("inner_solves", 0),
            "true_loss": score.get("true_loss"),
            "status": (row if score["status"] == "converged" else score)["status"],
        }


def _without_weights(problem: Problem) -> FBSDE:
    return built(problem).without_weights()


def _prices_or_y0(batches: Sequence[Paths]) -> np.ndarray:
    grid, prices = batches[0].grid, [b.price for b in batches if b.price is not None]
    if prices:
        return grid.averages(np.mean(prices, axis=0))
    return np.mean([batch.y[0].mean(axis=-1).ravel() for batch in batches], axis=0)
