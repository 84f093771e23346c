"""The commands that make many runs, or follow one."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from deepbsde_pa.cli.options import (
    Accuracy,
    MarketFile,
    Out,
    Overwrite,
    ProblemFile,
    Resume,
    Seed,
    Seeds,
    SolverName,
    names,
    read_market,
    read_problem,
)
from deepbsde_pa.cli.terminal import NOT_CONVERGED, progress_display, say, show, showing_after
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.inputs.python_file import names_python
from deepbsde_pa.inputs.run_folder import load_result
from deepbsde_pa.inputs.values import parse_variation
from deepbsde_pa.reports.tables import markdown
from deepbsde_pa.store.folder import claim, resumable
from deepbsde_pa.store.job import describe
from deepbsde_pa.studies import comparison
from deepbsde_pa.studies.finite import FIRMS, FiniteMarkets, finite_markets
from deepbsde_pa.studies.harness import Problem
from deepbsde_pa.studies.league import PROBLEMS, SOLVERS, League
from deepbsde_pa.studies.league import league as run_league
from deepbsde_pa.studies.study import Study
from deepbsde_pa.studies.sweep.cases import plan
from deepbsde_pa.studies.sweep.run import run_sweep
from deepbsde_pa.workers import cores

_WORKERS = min(cores(), 4)


def compare(
    market_file: ProblemFile,
    out: Out,
    solvers: Annotated[str | None, Option(help="Comma-separated, or none. By default all.")] = None,
    searches: Annotated[
        str | None, Option(help=f"Of {','.join(comparison.SEARCHES)}, or none. By default all.")
    ] = None,
    seed: Seed = 0,
    seeds: Seeds = 3,
    accuracy: Accuracy = None,
    overwrite: Overwrite = False,
) -> None:
    """Run every solver and search on one problem: error against time."""
    problem, settings, optimizer = read_problem(market_file, accuracy)
    chosen = {"comparison": names(solvers), "searches": names(searches)}
    with claim(out, may_exist=overwrite):
        comparison.Comparison.refuse_clashes(
            out, [table for table in chosen if chosen[table] == []]
        )
        with progress_display() as progress:
            found = comparison.compare(
                _for_workers(market_file, problem),
                settings=settings,
                optimizer=optimizer,
                solvers=names(solvers),
                searches=names(searches),
                seeds=range(seed, seed + seeds),
                workers=1,
                progress=progress,
            )
        _write(found, out)
    if any(row["status"] != "converged" for row in found.solvers + found.searches):
        say("Some runs did not converge; the tables say which.")
        sys.exit(NOT_CONVERGED)


def league(
    out: Out,
    solvers: Annotated[
        str | None, Option(help=f"Comma-separated. By default {','.join(SOLVERS)}.")
    ] = None,
    problems: Annotated[
        str | None, Option(help=f"Names or FILE.py:NAME. By default {','.join(PROBLEMS)}.")
    ] = None,
    seed: Seed = 0,
    seeds: Seeds = 3,
    workers: Annotated[int, Option(min=1, help="Processes. More than one blurs the times.")] = 1,
    accuracy: Accuracy = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For each run, apart from compiling.")
    ] = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Run every solver on every problem with a known solution: errors and times."""
    chosen = [
        (name, _for_workers(Path(name), read_problem(Path(name), None)[0]))
        if names_python(name)
        else name
        for name in names(problems) or PROBLEMS
    ]
    with resumable(out, resume=resume, overwrite=overwrite) as checkpoint:
        League.refuse_clashes(out)
        with progress_display() as progress:
            found = run_league(
                solvers=names(solvers),
                problems=chosen,
                seeds=range(seed, seed + seeds),
                settings=SolverSettings(**({} if accuracy is None else {"accuracy": accuracy})),
                time_limit=time_limit,
                checkpoint=checkpoint,
                workers=workers,
                progress=progress,
            )
        _write(found, out)


def sweep(
    market_file: MarketFile,
    out: Out,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUES",
            help="Such as period.auction=0,2,4 or period.weights=*0.5:1.5:5.",
        ),
    ] = None,
    optimize: Annotated[bool, Option("--optimize", help="Optimise each case.")] = False,
    solver: SolverName = "deep",
    seed: Seed = 0,
    seeds: Seeds = 1,
    workers: Annotated[
        int, Option(min=1, help="Local processes; each takes about 1 GB.")
    ] = _WORKERS,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on a Dask cluster.")
    ] = None,
    accuracy: Accuracy = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop each case after so long.")
    ] = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Solve or optimise a market for every combination of some keys' values."""
    variations = [parse_variation(text) for text in vary or []]
    market = read_market(market_file, accuracy, time_limit)
    cases = plan(market, variations, range(seed, seed + seeds), solver, optimize)
    with (
        resumable(out, resume=resume, overwrite=overwrite) as checkpoint,
        progress_display() as progress,
    ):
        rows = run_sweep(cases, checkpoint, workers, scheduler, progress)
    shown = [
        *cases[0].changes,
        "seed",
        "status",
        "principal_loss",
        "principal_loss_error",
        "price_1",
        "price_1_error",
        "total_weight",
        "reason",
    ]
    show(markdown([{key: row.get(key) for key in shown} for row in rows], ".6g"))
    for note in sorted({note for case in cases for note in case.moved_along()}):
        show(f"Note: {note}.")
    say(f"Wrote {out}")
    if any(row["status"] != "converged" for row in rows):
        sys.exit(NOT_CONVERGED)


def finite(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run folder of the deep solver.")],
    firms: Annotated[list[int] | None, Option(help="A number of firms; may be repeated.")] = None,
    seed: Seed = 0,
) -> None:
    """Simulate markets of N firms under a run's policy: the price's error against N."""
    result = load_result(folder)
    with claim(folder, may_exist=True):
        FiniteMarkets.refuse_clashes(folder)
        _write(finite_markets(result, firms or FIRMS, seed=seed), folder)


def _write(study: Study, folder: Path) -> None:
    with showing_after(study):
        study.write(folder)
    say(f"Wrote {folder}")


def _for_workers(source: Path, problem: FBSDE) -> Problem:
    """Another process cannot import the classes of a user's file, so it runs the file again."""
    return partial(_unchanged, source, describe(problem)) if names_python(source) else problem


def _unchanged(source: Path, description: dict[str, Any]) -> FBSDE:
    if describe(problem := read_problem(source, None)[0]) != description:
        raise InputError(
            f"{source}: is no longer the problem that the command began with; was it edited, or "
            "does it draw random numbers without a seed?"
        )
    return problem
