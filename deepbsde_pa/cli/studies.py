"""The commands that make many runs of a market, or follow one."""

import sys
from pathlib import Path
from typing import Annotated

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
from deepbsde_pa.files.folder import claim, resumable
from deepbsde_pa.files.run_folder import FINITE_FILES
from deepbsde_pa.files.run_reader import load_result
from deepbsde_pa.files.tables import markdown, write_records
from deepbsde_pa.files.values import parse_variation
from deepbsde_pa.files.writer import Writer
from deepbsde_pa.studies import comparison
from deepbsde_pa.studies.finite import FIRMS, finite_markets
from deepbsde_pa.sweep.cases import plan
from deepbsde_pa.sweep.run import run_sweep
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
    with claim(out, may_exist=overwrite):
        comparison.refuse_clashes(out, names(solvers) != [], names(searches) != [])
        with progress_display() as progress:
            found = comparison.compare(
                problem,
                settings=settings,
                optimizer=optimizer,
                solvers=names(solvers),
                searches=names(searches),
                seeds=range(seed, seed + seeds),
                progress=progress,
            )
        with showing_after(found):
            found.write(out)
    say(f"Wrote {out}")
    if any(row["status"] != "converged" for row in found.solvers + found.searches):
        say("Some runs did not converge; the tables say which.")
        sys.exit(NOT_CONVERGED)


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
        (writer := Writer(folder, "finite")).refuse_clashes(FINITE_FILES)
        found = finite_markets(result, firms or FIRMS, seed=seed)
        with showing_after(found), writer.replacing() as draft:
            write_records(draft / "finite.csv", found.rows)
        writer.add_figures(lambda draft: found.plot().savefig(draft / "finite.png", dpi=150))
    say(f"Wrote {folder / 'finite.csv'}")
