"""The commands for one market: `init`, `solve`, `optimize`, `best-contract` and `report`."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from deepbsde_pa import api
from deepbsde_pa.cli.interrupts import stopping_gently
from deepbsde_pa.cli.options import (
    Accuracy,
    Out,
    Overwrite,
    ProblemFile,
    Resume,
    Seed,
    SolverName,
    TimeLimit,
    read_problem,
)
from deepbsde_pa.cli.terminal import (
    INTERRUPTED,
    NOT_CONVERGED,
    progress_display,
    say,
    show,
    showing_after,
)
from deepbsde_pa.core.atomic import write_text
from deepbsde_pa.core.clock import running_clock, timed
from deepbsde_pa.core.contract import require_weights
from deepbsde_pa.core.errors import DivergenceError, InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.result import Cause
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.inputs.run_folder import load_result
from deepbsde_pa.rec.examples import example_names, example_text
from deepbsde_pa.result import Result
from deepbsde_pa.store.checkpoint import has_work
from deepbsde_pa.store.folder import ReadOnlyError, claim, resumable
from deepbsde_pa.store.ownership import CHECKPOINT, checkpoint_command
from deepbsde_pa.store.run_folder import (
    SEARCH_FILES,
    refuse_clashes,
    write_divergence,
    write_report,
    write_run,
)
from deepbsde_pa.text import blaming

_REPLACED = "solve", "optimize", "calibrate", "damaged"
_EXAMPLE_HELP = f"One of: {', '.join(example_names())}. By default NAME if it is one, or ten-knots."


def init(
    name: Annotated[str, Argument(help="The file to write, with or without .toml.")] = "market",
    example: Annotated[str | None, Option(help=_EXAMPLE_HELP)] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented example market file."""
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    text = example_text(example or (path.stem if path.stem in example_names() else "ten-knots"))
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists; choose another name, or pass --overwrite")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, text)
    show(path)
    say(f"Next: deepbsde-pa solve {path} --out runs/{path.stem}")


def solve(
    market_file: ProblemFile,
    out: Out,
    solver: SolverName = "deep",
    seed: Seed = 0,
    accuracy: Accuracy = None,
    time_limit: TimeLimit = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Find the equilibrium under the file's weights."""
    problem, settings, _ = read_problem(market_file, accuracy, time_limit)
    api.check_solver_name(solver)
    with blaming(market_file):
        require_weights(problem.contracts)
    compute = partial(api.solve, problem, solver=solver, seed=seed)
    _solve_into(out, problem, settings, compute, solver, resume=resume, overwrite=overwrite)


def best_contract(
    market_file: ProblemFile,
    out: Out,
    observed: Annotated[
        list[str] | None,
        Option(help="A component of X that the principal sees, by index or name. By default all."),
    ] = None,
    seed: Seed = 0,
    accuracy: Accuracy = None,
    time_limit: TimeLimit = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Find the best of all contracts on the observed path."""
    problem, settings, _ = read_problem(market_file, accuracy, time_limit)
    names = [one.strip() for given in observed or () for one in given.split(",")]
    seen = [int(name) if name.isdecimal() else name for name in names]
    compute = partial(api.best_contract, problem, observed=seen or None, seed=seed)
    _solve_into(out, problem, settings, compute, "deep", resume=resume, overwrite=overwrite)


def _solve_into(
    out: Path,
    problem: FBSDE,
    settings: SolverSettings,
    compute: Callable[..., Result],
    solver: str,
    *,
    resume: bool,
    overwrite: bool,
) -> None:
    # A solve can do without a checkpoint, so it leaves another command's, or a user's file, alone.
    taken = (out / CHECKPOINT).exists() and checkpoint_command(out / CHECKPOINT) not in _REPLACED
    claimed = (
        claim(out, may_exist=overwrite)
        if taken and not resume
        else resumable(out, resume=resume, overwrite=overwrite)
    )
    with claimed as checkpoint, timed(settings.time_limit):
        refuse_clashes(out, problem)
        run(
            out,
            solver,
            lambda bars: compute(settings=settings, checkpoint=checkpoint, progress=bars),
        )


def optimize(
    market_file: ProblemFile,
    out: Out,
    solver: SolverName = "deep",
    seed: Seed = 0,
    equal_start: Annotated[
        bool, Option("--equal-start", help="Start from equal weights, not from the file's.")
    ] = False,
    best: Annotated[
        Path | None, Option(metavar="DIR", help="A run of best-contract, to compare the gain with.")
    ] = None,
    accuracy: Accuracy = None,
    time_limit: TimeLimit = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Find the principal's best weights and instruments, and their equilibrium."""
    problem, settings, optimizer = read_problem(market_file, accuracy, time_limit)
    api.check_solver_name(solver)
    if equal_start:
        problem = problem.without_weights()
    with (
        resumable(out, resume=resume, overwrite=overwrite) as checkpoint,
        timed(settings.time_limit),
    ):
        refuse_clashes(out, problem, SEARCH_FILES)
        search = partial(
            api.optimize, problem, solver=solver, seed=seed, checkpoint=checkpoint, best=best
        )
        run(out, solver, lambda bars: search(settings=settings, optimizer=optimizer, progress=bars))


def report(folder: Annotated[Path, Argument(metavar="DIR", help="A run folder.")]) -> None:
    """Redraw a run's figure and report.html, without training."""
    show(result := load_result(folder))
    try:
        with claim(folder, may_exist=True):
            drawn = write_report(result, folder)
    except ReadOnlyError as error:
        say(f"warning: {error}; so the report was not redrawn")
        return
    if drawn:
        say(f"Wrote {folder / 'report.html'}")


def run(
    out: Path,
    solver: str,
    compute: Callable[[Progress], Result],
    write_more: Callable[[Path], None] | None = None,
) -> None:
    """Computes a result, and prints it once it is in a folder that the caller has claimed."""
    with stopping_gently(running_clock()):
        try:
            with progress_display() as progress:
                result = compute(progress)
        except DivergenceError as error:
            write_divergence(out, solver, str(error))
            raise
        with showing_after(result):
            write_run(result, out, write_more)
    conclude(out, result)


def conclude(out: Path, result: Result) -> None:
    """The last words on a run that has been written, and its exit status."""
    clock = running_clock()
    say(f"Wrote {out}")
    if not result.converged:
        say("The run did not converge: do not rely on its figures.")
        if Cause.OUT_OF_TIME in result.causes and has_work(out / CHECKPOINT):
            say("To go on from here, run the same command with --resume.")
    if clock.interrupted or not result.converged:
        sys.exit(INTERRUPTED if clock.interrupted else NOT_CONVERGED)
