"""Every solver on every problem that it applies to, against known solutions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa import __version__, api
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.store import migrate
from deepbsde_pa.store.checkpoint import Checkpoint
from deepbsde_pa.store.fingerprint import fingerprint
from deepbsde_pa.store.job import describe
from deepbsde_pa.studies.harness import FAILED, NOT_APPLICABLE, Problem, Run, built, measure_all
from deepbsde_pa.studies.study import Row, Study
from deepbsde_pa.verification.known import known_errors, knows_its_solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WRONG = 2.0  # Times the accuracy.
_NO_FALSE_CONVERGENCE = "honest"  # The column's name in the files.


def _catalogued(name: str, **constants: Any) -> FBSDE:
    from deepbsde_pa import catalogue

    return getattr(catalogue, name)(**constants)


SOLVERS = ("deep", "shooting", "dbdp", "splitting", "fbsnn", "picard", "lsmc")
"""`shooting` is the deep solver with that scheme, and `literal` would only repeat it slowly."""
PROBLEMS: dict[str, Callable[[], FBSDE]] = {
    "quadratic-10": partial(_catalogued, "RotatedQuadratic", dim=10),
    "basket-10": partial(_catalogued, "Basket", dim=10),
    "oscillating": partial(_catalogued, "Oscillating", horizon=1.5),
    "price-impact": partial(_catalogued, "PriceImpact"),
    "quadratic-100": partial(_catalogued, "RotatedQuadratic", dim=100),
    "barenblatt-100": partial(_catalogued, "Barenblatt"),
}


@dataclass(frozen=True, repr=False)
class League(Study):
    """`runs` has a row for each problem, solver and seed."""

    runs: list[Row]

    command, figure, number_format = "league", "league.png", ".3g"
    files = "league.csv", "league.tex", "league_runs.csv"

    @property
    def table(self) -> list[Row]:
        """A row for each problem, and each solver that applies to it."""
        applied = (run for run in self.runs if run["status"] != NOT_APPLICABLE)
        groups = groupby(applied, lambda run: (run["problem"], run["solver"]))
        return [_summary([*runs]) for _, runs in groups]

    def tables(self) -> dict[str, list[Row]]:
        return {"league": self.table, "league_runs": self.runs}

    def caption(self) -> str:
        return (
            "Relative errors, as means over the seeds, and the spread of Y0 between them. The last "
            "column leaves out runs that say converged while Y0 is off by over twice the accuracy."
        )

    def plot(self) -> Figure:
        from deepbsde_pa.reports.plots.comparison import league_errors

        return league_errors([run for run in self.runs if "y0_error" in run])


class _LeagueRun(Run):
    """Is judged against the solution that its problem knows."""

    def train(self, solver: Solver, progress: Progress) -> Result:
        return solver.report(super().train(solver, progress))

    def figures(self, solver: Solver, trained: Result) -> Row:
        errors, bars = known_errors(trained), trained.errors or {}
        of_fixed_steps = (bars.get("fixed_steps") or {}).get("y0", 0.0)
        excused = of_fixed_steps / (abs(errors["exact_y0"]) or np.inf)
        is_right = abs(errors["y0_error"]) <= _WRONG * self.settings.accuracy + excused
        return errors | {
            "estimate": bars.get("y0"),
            "status": trained.status,
            _NO_FALSE_CONVERGENCE: bool(is_right or not trained.converged),
            "message": trained.training.message,
        }


def league(
    *,
    solvers: Sequence[str | type[Solver]] | None = None,
    problems: Mapping[str, Problem] | Sequence[str | FBSDE | tuple[str, Problem]] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    settings: SolverSettings | None = None,
    checkpoint: str | Path | None = None,
    workers: int = 0,
    progress: Progress = silent,
) -> League:
    """Runs each solver from a cold start on each problem that it does not refuse.

    Args:
        solvers: Names, or subclasses of `Solver`.
        problems: Names of the built-in ones, problems, or pairs of a name and a problem. A problem
            has `exact(t, x)`, which returns Y and Z, or `exact_y0()`.
        seeds: One run each.
        settings: The same for all solvers.
        checkpoint: A file that keeps every finished run, so that a league can be resumed, or
            given another solver or problem. A run is repeated only if its problem, its solver, its
            settings or the package's version has changed.
        workers: With 0 the runs share this process, and its memory grows with each. Otherwise
            they go to so many others, which must be able to import your classes.
        progress: As for `solve`.
    """
    settings = SolverSettings.of(settings)
    entrants = _by_name([_entrant(s, settings) for s in (SOLVERS if solvers is None else solvers)])
    listed = problems.items() if isinstance(problems, Mapping) else problems
    named = _by_name([_named(one) for one in (PROBLEMS if listed is None else listed)])
    if not (entrants and named and len(seeds)):
        raise InputError("a league needs a solver, a problem and a seed")
    store = Checkpoint(Path(checkpoint), {"command": "league"}) if checkpoint else None
    saved, _ = (store.load() if store else None) or ({}, {})
    done = {key: row for key, row in saved.items() if row["status"] != FAILED}
    runs, labels = {}, []
    for name, source in named.items():
        if not knows_its_solution(problem := built(source)):
            raise InputError(f"problems: {name} needs a method exact(t, x) or exact_y0()")
        description = describe(problem)
        for (label, (solver, own)), seed in product(entrants.items(), map(int, seeds)):
            key = fingerprint(__version__, description, solver, dict(own), seed)
            labels.append((key, {"problem": name, "solver": label, "seed": seed}))
            if key in done:
                continue
            if done and (old := migrate.league_key(problem, solver, own, seed)) in done:
                done[key] = done.pop(old)
            else:
                runs[key] = _LeagueRun(source, solver, own, seed)
    if store and done:
        store.save(done, {})  # Rows of an earlier version now have today's keys.
    for key, row in measure_all("league", runs, workers, progress):
        done[key] = row | {_NO_FALSE_CONVERGENCE: row.get(_NO_FALSE_CONVERGENCE, True)}
        if store:
            store.save(done, {})
    found = League([label | done[key] for key, label in labels])
    if not found.table:
        raise InputError(f"no solver applies to any problem: {found.runs[0]['message']}")
    return found


def _entrant(solver: Any, settings: SolverSettings) -> tuple[str, tuple[Any, SolverSettings]]:
    """Its label, with its solver and its own settings."""
    if solver == "shooting":
        return solver, ("deep", settings.replace(scheme="shooting"))
    if isinstance(solver, type) and issubclass(solver, Solver):
        return vars(solver).get("name", solver.__name__), (solver, settings)
    api.check_solver_name(solver)
    return solver, (solver, settings)


def _named(problem: Any) -> tuple[str, Problem]:
    if isinstance(problem, str):
        if problem not in PROBLEMS:
            raise InputError(f"problems: {problem!r} is not one of {', '.join(PROBLEMS)}")
        return problem, PROBLEMS[problem]
    return problem if isinstance(problem, tuple) else (type(problem).__name__, problem)


def _by_name(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if len(set(names)) < len(names):
        raise InputError(f"{max(names, key=names.count)} is in the league twice")
    return dict(pairs)


def _summary(runs: list[Row]) -> Row:
    """Means are over the runs that gave an answer."""

    def column(name: str) -> list[float]:
        return [run[name] for run in runs if name in run]

    def count(values: Iterable[bool]) -> str:
        return f"{sum(values)} of {len(runs)}"

    row = {key: runs[0][key] for key in ("problem", "solver")}
    for name in ("y0_error", "y_path_error", "z_error", "seconds"):
        row[name] = float(np.abs(column(name)).mean()) if column(name) else None
    row["spread"] = float(np.std(column("y0_error"), ddof=1)) if column("y0_error")[1:] else None
    estimates = [
        run["estimate"] / abs(run["exact_y0"])
        for run in runs
        if run.get("estimate") and run["exact_y0"]
    ]
    row["y0_error_bar"] = float(np.mean(estimates)) if estimates else None
    row["converged"] = count(run["status"] == "converged" for run in runs)
    row[_NO_FALSE_CONVERGENCE] = count(run[_NO_FALSE_CONVERGENCE] for run in runs)
    return row
