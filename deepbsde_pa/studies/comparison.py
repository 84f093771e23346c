"""Runs several solvers and searches on one problem, and measures error against time."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa import api
from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.paths import Paths
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.result import Result
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.files.folder import claim
from deepbsde_pa.files.tables import markdown, write_latex, write_records
from deepbsde_pa.files.writer import Writer
from deepbsde_pa.principal.direct import DerivativeFreeSearch, LatticeSearch
from deepbsde_pa.rec.market import Market
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.verification.specialist import specialist_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEARCHES = ("surrogate", "cobyqa", "lattice")
_ERROR_BATCHES = 4
_FOR_DECOUPLED = ("dbdp", "splitting", "fbsnn")

Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Comparison:
    """Tables as lists of rows. Seconds include compilation, and exclude taking measurements."""

    reference: str
    """What errors are measured against."""
    solvers: list[Row] = field(default_factory=list)
    searches: list[Row] = field(default_factory=list)
    curves: list[Row] = field(default_factory=list)
    """Each solver's error as it trains."""

    def plot(self) -> Figure:
        from deepbsde_pa.plots.comparison import error_against_time

        return error_against_time(self.curves, self.searches, self.reference)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        with claim(Path(folder), may_exist=overwrite, hint="overwrite=True"):
            refuse_clashes(Path(folder), bool(self.solvers), bool(self.searches))
            self.write(Path(folder))

    def write(self, folder: Path) -> None:
        """Writes into a folder that the caller has claimed."""
        with (writer := Writer(folder, "compare")).replacing() as scratch:
            for name, rows in (("comparison", self.solvers), ("searches", self.searches)):
                if rows:
                    write_records(scratch / f"{name}.csv", rows)
                    caption = f"Errors against {self.reference}."
                    write_latex(scratch / f"{name}.tex", rows, caption, number_format=".5g")
            write_records(scratch / "curves.csv", self.curves)
        writer.add_figures(lambda scratch: self.plot().savefig(scratch / "comparison.png", dpi=150))

    def __repr__(self) -> str:
        tables = [markdown(rows, ".5g") for rows in (self.solvers, self.searches) if rows]
        return "\n\n".join([f"Errors are against {self.reference}.", *tables])


def refuse_clashes(folder: Path, solvers: bool, searches: bool) -> None:
    tables = ["comparison"] * solvers + ["searches"] * searches
    names = [f"{table}.{kind}" for table in tables for kind in ("csv", "tex")]
    Writer(folder, "compare").refuse_clashes([*names, "curves.csv", "comparison.png"])


def compare(
    problem: Market | FBSDE,
    *,
    solvers: Sequence[str] | None = None,
    searches: Sequence[str] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    settings: SolverSettings | None = None,
    optimizer: OptimizerSettings | None = None,
    exact: float | Sequence[float] | None = None,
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
        progress: As for `solve`.
    """
    settings, optimizer, problem = api.unpack(problem, settings, optimizer)
    exact_solver = specialist_of(problem).exact_solver()
    if solvers is None:
        solvers = _covering(problem, settings)
    if searches is None:
        searches = SEARCHES if problem.has_principal else ()
    for name in solvers:
        api.check_solver_name(name)
    for name in {"grid", *_FOR_DECOUPLED} & {*solvers}:
        api.make_solver(problem, name, settings)  # Refuses now, not after the others have run.
    if set(searches) - set(SEARCHES) or not (seeds and (solvers or searches)):
        raise InputError(
            f"compare needs a seed, and solvers or searches from {', '.join(SEARCHES)}"
        )
    if solvers:
        require_weights(problem.contracts)

    thorough = settings.replace(
        paths=4 * settings.paths,
        anneal_steps=4 * settings.anneal_steps,
        grid_tolerance=settings.grid_tolerance / 10,
    )
    judge = api.make_solver(problem, exact_solver or "deep", thorough, max(seeds) + 1)
    source = "a finer grid solution" if exact_solver else "a long run of the deep solver"
    spread = 0.0
    if exact is not None:
        source, truth = "the exact value", np.atleast_1d(np.asarray(exact, float))
    elif solvers:
        reference = judge.report(judge.fit(problem.contracts, progress))
        source += "" if reference.converged else " that did not converge"
        truth = _figures([reference.means])
        spread = 0.0 if reference.prices else float(reference.paths.y[0].std(axis=-1).max())
    comparison = Comparison(source)
    for name, seed in product(solvers, seeds):
        build = partial(api.make_solver, problem, name, settings, seed)
        _race(comparison, name, build, seed, partial(_error, truth, spread), progress)
    for seed in seeds if searches else ():
        for row, result in _searches(problem, searches, settings, optimizer, seed, progress):
            row |= {"true_loss": None, "status": "diverged"}
            if result is not None:
                scored = judge.report(judge.fit(result.contracts, progress))
                status = result.status if scored.converged else "not_converged"
                row |= {"true_loss": scored.principal_loss, "status": status}
            comparison.searches.append(row)
    return comparison


def _covering(problem: FBSDE, settings: SolverSettings) -> list[str]:
    """The solvers that accept the problem. The classical schemes count only where at home."""
    found = ["deep"]
    for name in [*api.SOLVERS][1:]:
        with suppress(InputError):
            solver: Any = api.make_solver(problem, name, settings)
            found += [name] * (name not in _FOR_DECOUPLED or solver.decoupled)
    return found


def _figures(batches: Sequence[Paths]) -> np.ndarray:
    """The periods' prices, or E[Y₀] without a price."""
    grid, prices = batches[0].grid, [b.price for b in batches if b.price is not None]
    if prices:
        return grid.averages(np.mean(prices, axis=0))
    return np.mean([batch.y[0].mean(axis=-1).ravel() for batch in batches], axis=0)


def _error(truth: np.ndarray, spread: float, batches: Sequence[Paths]) -> float:
    size = max(np.abs(truth).max(), spread)
    return float(np.abs(_figures(batches) - truth).max() / (size or 1.0))


def _race(
    comparison: Comparison,
    name: str,
    build: Callable[[], Solver],
    seed: int,
    error_of: Callable[[Sequence[Paths]], float],
    progress: Progress,
) -> None:
    """Times one fit. The clock stops while its error is measured, at growing intervals."""
    api.solver_class(name)  # Imports are not part of the race.
    origin, last_measured = time.perf_counter(), 0
    solver, key = build(), {"solver": name, "seed": seed}

    def measure() -> Row:
        nonlocal origin
        stopped = time.perf_counter()
        rngs = (generator(seed, Stream.CHECKS, 2, batch) for batch in range(_ERROR_BATCHES))
        error = error_of([solver.sample(rng, "sobol") for rng in rngs])
        comparison.curves.append(key | {"seconds": stopped - origin, "error": error})
        origin += time.perf_counter() - stopped
        return comparison.curves[-1]

    def watch(stage: str, done: int, total: int, note: str) -> None:
        nonlocal last_measured
        progress(f"{name} {seed}", done, total, note)
        if done > 1.1 * last_measured:
            last_measured = done
            measure()

    try:
        status: str = solver.fit(solver.problem.contracts, watch).status
        comparison.solvers.append(measure() | {"status": status})
    except DivergenceError:
        seconds = time.perf_counter() - origin
        comparison.solvers.append(key | {"seconds": seconds, "error": None, "status": "diverged"})


def _searches(
    problem: FBSDE,
    names: Sequence[str],
    settings: SolverSettings,
    optimizer: OptimizerSettings,
    seed: int,
    progress: Progress,
) -> Iterator[tuple[Row, Result | None]]:
    neutral = problem.without_weights()
    settings, budget = settings.replace(best_response_steps=0), 0
    for name in dict.fromkeys(["surrogate", *names]):  # The surrogate search sets the budget.
        started, solver = time.perf_counter(), api.make_solver(neutral, "deep", settings, seed)
        kind = DerivativeFreeSearch if name == "cobyqa" else LatticeSearch
        ours = name == "surrogate"
        search = api.make_search(solver, optimizer) if ours else kind(solver, optimizer, budget)
        try:
            result = search.run(progress)
        except DivergenceError:
            result = None
        solves = result.search.inner_solves if result and result.search else 0
        row = {"search": name, "method": search.method, "seed": seed}
        yield row | {"seconds": time.perf_counter() - started, "inner_solves": solves}, result
        if ours:
            budget = solves
        if not budget:
            return
