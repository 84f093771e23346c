"""Every solver on every problem that it applies to, against known solutions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa import api
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.files.checkpoint import Checkpoint
from deepbsde_pa.files.folder import claim
from deepbsde_pa.files.tables import markdown, write_latex, write_records
from deepbsde_pa.files.writer import Writer
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.studies.league_runs import NOT_APPLICABLE, PROBLEMS, SOLVERS, Match, Row
from deepbsde_pa.verification.known import knows_its_solution
from deepbsde_pa.workers import DIED, run_jobs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Problem = FBSDE | Callable[[], FBSDE]
_CAPTION = (
    "Relative errors, as means over the seeds, and the spread of Y0 between them. A run is honest "
    "unless it says converged while Y0 is off by over twice the accuracy."
)


@dataclass(frozen=True, repr=False)
class League:
    """`runs` has a row for each problem, solver and seed."""

    runs: list[Row]

    @property
    def table(self) -> list[Row]:
        """A row for each problem, and each solver that applies to it."""
        played = (run for run in self.runs if run["status"] != NOT_APPLICABLE)
        groups = groupby(played, lambda run: (run["problem"], run["solver"]))
        return [_summary([*runs]) for _, runs in groups]

    def plot(self) -> Figure:
        from deepbsde_pa.plots.comparison import league_errors

        return league_errors([run for run in self.runs if "y0_error" in run])

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        with claim(Path(folder), may_exist=overwrite, hint="overwrite=True"):
            refuse_clashes(Path(folder))
            self.write(Path(folder))

    def write(self, folder: Path) -> None:
        """Writes into a folder that the caller has claimed."""
        with (writer := Writer(folder, "league")).replacing() as scratch:
            write_records(scratch / "league.csv", self.table)
            write_latex(scratch / "league.tex", self.table, _CAPTION, number_format=".3g")
            write_records(scratch / "league_runs.csv", self.runs)
        writer.add_figures(lambda scratch: self.plot().savefig(scratch / "league.png", dpi=130))

    def __repr__(self) -> str:
        return f"{markdown(self.table, '.3g')}\n\n{_CAPTION}"


def refuse_clashes(folder: Path) -> None:
    names = "league.csv", "league.tex", "league_runs.csv", "league.png"
    Writer(folder, "league").refuse_clashes(names)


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
        checkpoint: A file that keeps every finished run. Those in it are not run again, so a
            league can be resumed, or given another solver or problem.
        workers: With 0 the runs share this process, and its memory grows with each. Otherwise
            they go to so many others, which must be able to import your classes.
        progress: As for `solve`.
    """
    settings = SolverSettings.of(settings)
    entrants = _by_name([_entrant(s, settings) for s in (SOLVERS if solvers is None else solvers)])
    listed = problems.items() if isinstance(problems, Mapping) else problems
    fields = _by_name([_field(one) for one in (PROBLEMS if listed is None else listed)])
    if not (entrants and fields and len(seeds)):
        raise InputError("a league needs a solver, a problem and a seed")
    matches, places = {}, []
    for name, problem in fields.items():
        built = Match(problem, "deep", settings, 0).build()
        if not knows_its_solution(built):
            raise InputError(f"problems: {name} needs a method exact(t, x) or exact_y0()")
        for (label, (solver, own)), seed in product(entrants.items(), seeds):
            match = Match(problem, solver, own, int(seed))
            matches[key := match.key(built)] = match
            places.append((key, {"problem": name, "solver": label, "seed": int(seed)}))
    store = Checkpoint(Path(checkpoint), {"command": "league"}) if checkpoint else None
    done = _played(matches, store, workers, progress)
    found = League([place | done[key] for key, place in places])
    if not found.table:
        raise InputError(f"no solver applies to any problem: {found.runs[0]['message']}")
    return found


def _entrant(solver: Any, settings: SolverSettings) -> tuple[str, tuple[Any, SolverSettings]]:
    if solver == "shooting":
        return solver, ("deep", settings.replace(scheme="shooting"))
    if isinstance(solver, type) and issubclass(solver, Solver):
        return vars(solver).get("name", solver.__name__), (solver, settings)
    api.check_solver_name(solver)
    return solver, (solver, settings)


def _field(problem: Any) -> tuple[str, Problem]:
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


def _played(
    matches: Mapping[str, Match], store: Checkpoint | None, workers: int, progress: Progress
) -> dict[str, Row]:
    """The rows of a checkpoint, and of the matches that it lacks or that failed."""
    saved = store.load() if store else None
    done = {
        key: row for key, row in (saved[0] if saved else {}).items() if row["status"] != "failed"
    }
    waiting = {key: match for key, match in matches.items() if key not in done}
    rows: Iterable[tuple[str, Row | None]] = ((key, m.play()) for key, m in waiting.items())
    if workers:
        jobs = {key: match.in_a_worker for key, match in waiting.items()}
        rows = run_jobs(jobs, workers)
    progress("league", len(matches) - len(waiting), len(matches), "starting")
    for key, row in rows:
        done[key] = row or {"status": "failed", "honest": True, "message": DIED}
        if store:
            store.save(done, {})
        progress("league", len(done.keys() & matches.keys()), len(matches), done[key]["status"])
    return done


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
    return row | {"honest": count(run["honest"] for run in runs)}
