"""Every solver on every problem that it applies to, against known solutions."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepbsde_pa import __version__, api
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.noise import Stream, generator
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress, silent
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.rec.market import Market
from deepbsde_pa.reports.league import CAPTION, league_rows, write_league
from deepbsde_pa.reports.tables import markdown
from deepbsde_pa.result import Result
from deepbsde_pa.solvers.base import Solver
from deepbsde_pa.store import migrate
from deepbsde_pa.store.checkpoint import Checkpoint
from deepbsde_pa.store.fingerprint import fingerprint
from deepbsde_pa.store.job import describe
from deepbsde_pa.studies.harness import (
    DIVERGED,
    FAILED,
    NOT_APPLICABLE,
    Run,
    built,
    measure_all,
)
from deepbsde_pa.studies.study import Row, Study
from deepbsde_pa.verification.known import known_errors, knows_its_solution, worst_y0

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_WRONG = 2.0  # Times the accuracy.
_PARTS = "network", "training_optimizer"
_NO_ANSWER = FAILED, DIVERGED, NOT_APPLICABLE


def _catalogued(name: str, **constants: Any) -> FBSDE:
    from deepbsde_pa import catalogue

    return getattr(catalogue, name)(**constants)


SOLVERS = ("deep", "shooting", "dbdp", "splitting", "fbsnn", "picard", "lsmc")
"""`literal` would only repeat `shooting` slowly."""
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
    """`runs` has a row for each problem, solver and seed, and `curves` their errors over time."""

    runs: list[Row]
    curves: list[Row] = field(default_factory=list)

    command, figures = "league", ("league.png", "league.pdf")
    files = "league.csv", "league.tex", "league_runs.csv", "league_curves.csv"

    @property
    def table(self) -> list[Row]:
        """A row for each problem, and each solver that applies to it."""
        applied = (run for run in self.runs if run["status"] != NOT_APPLICABLE)
        groups = groupby(applied, lambda run: (run["problem"], run["solver"]))
        return [_summary([*runs]) for _, runs in groups]

    def to_frame(self) -> pd.DataFrame:
        """`table`, for pandas. docs/league.md explains its columns."""
        import pandas as pd

        table = pd.DataFrame(self.table)
        return table.astype({name: float for name in table if table[name].isna().all()})

    def tables(self) -> dict[str, list[Row]]:
        return {"league": self.table, "league_runs": self.runs, "league_curves": self.curves}

    def write_table(self, path: Path, rows: list[Row]) -> None:
        write_league(path, rows)

    def __repr__(self) -> str:
        return f"{markdown(league_rows(self.table))}\n\n{CAPTION}"

    def plot(self) -> Figure:
        """A panel for each problem: each solver's error against its training time."""
        from deepbsde_pa.reports.plots.comparison import league_errors

        return league_errors(self.runs, self.curves)


@dataclass(frozen=True)
class _LeagueRun(Run):
    reference: Any = None
    """Y₀, in place of what the problem knows."""

    def train(self, solver: Solver, progress: Progress) -> Result:
        return solver.report(super().train(solver, progress))

    def error(self, solver: Solver) -> float:
        paths = solver.sample(generator(self.seed, Stream.CHECKS, 2), "sobol")
        y0 = paths.y[0].mean(axis=-1, dtype=float)
        _, gap, scale = worst_y0(solver.problem, paths, y0, self.reference)
        return abs(gap) / scale

    def figures(self, solver: Solver, trained: Result) -> Row:
        errors, bars = known_errors(trained, self.reference), trained.errors or {}
        reference, gap, _ = worst_y0(solver.problem, trained.paths, trained.y0, self.reference)
        excused = (bars.get("fixed_steps") or {}).get("y0", 0.0) / (abs(reference) or np.inf)
        is_wrong = abs(errors["y0_error"]) > _WRONG * self.settings.accuracy + excused
        return {"y0": reference + gap, **errors} | {
            "estimate": bars.get("y0"),
            "status": trained.status,
            "falsely_converged": bool(is_wrong and trained.converged),
            "message": trained.training.message,
        }


def league(
    *,
    solvers: Mapping[str, Any] | Sequence[Any] | None = None,
    problems: Mapping[str, Any] | Sequence[Any] | None = None,
    seeds: Sequence[int] = (0, 1, 2),
    settings: SolverSettings | None = None,
    time_limit: float | None = None,
    checkpoint: str | Path | None = None,
    workers: int = 0,
    progress: Progress = silent,
) -> League:
    """Runs each solver from a cold start on each problem that it does not refuse.

    Args:
        solvers: By their labels, or in a list. Each is a name, or a subclass of `BackwardScheme`,
            `HanE` or `Solver`. A pair of that and a dictionary gives it its own settings, and
            its own `network` or `training_optimizer`.
        problems: By their labels, or in a list. Each is a problem, or a built-in one's name. A
            problem has `exact(t, x)`, which returns Y and Z, or `exact_y0()`; or else it comes in
            a pair with a reference value of Y₀.
        seeds: One run each.
        settings: For all solvers, where they have none of their own.
        time_limit: The seconds that each run may take, apart from compiling.
        checkpoint: A file that keeps every finished run, so that a league can be resumed, or
            given another solver or problem. A run is repeated only if its problem, its solver, its
            settings or the package's version has changed.
        workers: With 0 the runs share this process, and its memory grows with each. Otherwise
            they go to so many others, which must be able to import your classes.
        progress: As for `solve`.
    """
    settings = SolverSettings.of(settings)
    settings = settings if time_limit is None else settings.replace(time_limit=time_limit)
    entrants = _labelled(SOLVERS if solvers is None else solvers, partial(_entrant, settings))
    named = _labelled([*PROBLEMS] if problems is None else problems, _problem)
    if not (entrants and named and len(seeds)):
        raise InputError("a league needs a solver, a problem and a seed")
    store = Checkpoint(Path(checkpoint), {"command": "league"}) if checkpoint else None
    saved, _ = (store.load() if store else None) or ({}, {})
    done = {key: migrate.league_row(row) for key, row in saved.items() if row["status"] != FAILED}
    runs, labels = {}, []
    for name, (source, reference) in named.items():
        if not knows_its_solution(problem := built(source)) and reference is None:
            raise InputError(
                f"problems: {name} needs a method exact(t, x) or exact_y0(), or a reference value "
                "of Y0, as in (problem, 1.5)"
            )
        description = describe(problem)
        for (label, (solver, own, parts)), seed in product(entrants.items(), map(int, seeds)):
            key = fingerprint(__version__, description, reference, solver, dict(own), parts, seed)
            labels.append((key, {"problem": name, "solver": label, "seed": seed}))
            is_plain = done and not parts and reference is None and own.time_limit is None
            if is_plain and (old := migrate.league_key(problem, solver, own, seed)) in done:
                done[key] = done.pop(old)
            if key not in done:
                runs[key] = _LeagueRun(source, solver, own, seed, reference, parts=parts)
    if store and done:
        store.save(done, {})  # Rows of an earlier version now have today's keys.
    for key, row in measure_all("league", runs, workers, progress):
        done[key] = row
        if store:
            store.save(done, {})
    rows = [(label, dict(done[key])) for key, label in labels]
    curves = [label | point for label, row in rows for point in row.pop("curve", ())]
    found = League([label | row for label, row in rows], curves)
    if not found.table:
        raise InputError(f"no solver applies to any problem: {found.runs[0]['message']}")
    faults = {(r["solver"], r["message"]) for r in found.runs if r["status"] in _NO_ANSWER}
    for solver, message in sorted(faults):
        warnings.warn(f"league: {solver} gave no answer: {message}", stacklevel=2)
    return found


def _labelled(given: Any, read: Callable[[Any], tuple[str, Any]]) -> dict[str, Any]:
    """`read` gives an entry's usual label, and what the league keeps of it."""
    if isinstance(given, Mapping):
        return {str(label): read(entry)[1] for label, entry in given.items()}
    pairs = [*map(read, [given] if isinstance(given, str) else given)]
    labels = [label for label, _ in pairs]
    if len(set(labels)) < len(labels):
        raise InputError(f"{max(labels, key=labels.count)} is in the league twice; give it labels")
    return dict(pairs)


def _entrant(settings: SolverSettings, entry: Any) -> tuple[str, Any]:
    """With its solver, its settings and its Keras parts."""
    solver, own = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, {})
    own = own.model_dump(exclude_unset=True) if isinstance(own, SolverSettings) else own
    if not isinstance(own, Mapping):
        raise InputError(f"solvers: expected a solver and a dictionary of settings, got {entry!r}")
    parts = {name: own[name] for name in _PARTS if name in own}
    api.solver_for(solver, **parts)
    label = solver if isinstance(solver, str) else vars(solver).get("name", solver.__name__)
    return label, (solver, settings.replace(**{k: own[k] for k in own.keys() - parts}), parts)


def _problem(entry: Any) -> tuple[str, Any]:
    """With the problem and any reference. In a list, a pair may also be a label and a problem."""
    first, second = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None)
    if isinstance(first, str) and (isinstance(second, FBSDE | Market | tuple) or callable(second)):
        return first, _problem(second)[1]
    try:
        reference = None if second is None else np.asarray_chkfinite(second, float).tolist()
    except (TypeError, ValueError):
        raise InputError(f"problems: a reference must be a number, got {second!r:.60}") from None
    if not isinstance(first, str):
        return type(first).__name__, (first, reference)
    if first not in PROBLEMS:
        raise InputError(f"problems: {first!r} is not one of {', '.join(PROBLEMS)}")
    return first, (PROBLEMS[first], reference)


def _summary(runs: list[Row]) -> Row:
    """Over the runs that gave an answer."""
    answers = [run for run in runs if "y0_error" in run]

    def over_seeds(name: str, how: Callable[[list[float]], Any] = np.mean, least: int = 1) -> Any:
        values = [run[name] for run in answers if run.get(name) is not None]
        return float(how(values)) if len(values) >= least else None

    deviation, row = partial(np.std, ddof=1), {key: runs[0][key] for key in ("problem", "solver")}
    row |= {"y0": over_seeds("y0"), "y0_std": over_seeds("y0", deviation, 2)}
    row["reference"] = reference = over_seeds("exact_y0")
    for name in "y0_error", "y_path_error", "z_error":
        row[name] = over_seeds(name, lambda errors: np.abs(errors).mean())
    row |= {name: over_seeds(name) for name in ("seconds", "cpu_seconds")}
    row["compile_seconds"] = over_seeds("compile_seconds", max)  # Later seeds may reuse the code.
    row["spread"], bar = over_seeds("y0_error", deviation, 2), over_seeds("estimate")
    row["y0_error_bar"] = bar / abs(reference) if bar and reference else None
    row["converged"] = f"{sum(run['status'] == 'converged' for run in runs)} of {len(runs)}"
    return row | {"falsely_converged": sum(run["falsely_converged"] for run in answers)}
