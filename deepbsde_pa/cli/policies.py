"""The commands for a real market: `whatif` and `calibrate`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from deepbsde_pa import api
from deepbsde_pa.cli.interrupts import stopping_gently
from deepbsde_pa.cli.options import (
    Accuracy,
    MarketFile,
    Out,
    Overwrite,
    Resume,
    Seed,
    SolverName,
    TimeLimit,
    read_market,
    with_options,
)
from deepbsde_pa.cli.runs import conclude
from deepbsde_pa.cli.terminal import NOT_CONVERGED, progress_display, say, showing_after
from deepbsde_pa.core.clock import timed
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.inputs.market_file import load_market
from deepbsde_pa.store.folder import resumable
from deepbsde_pa.store.run_folder import refuse_clashes, write_run
from deepbsde_pa.studies import calibration
from deepbsde_pa.studies import calibration_report as fitted
from deepbsde_pa.studies import whatif as study
from deepbsde_pa.studies import whatif_report as differences


def whatif(
    market_file: Annotated[
        Path, Argument(metavar="MARKET.toml", help="A market file, or the folder of its run.")
    ],
    out: Out,
    other_file: Annotated[
        Path | None, Argument(metavar="[OTHER.toml]", help="The market after the change.")
    ] = None,
    change: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="Such as 'period.weights=*0.8'; may be repeated."),
    ] = None,
    solver: SolverName = "deep",
    seed: Seed = 0,
    accuracy: Accuracy = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop each of the two solves after so long.")
    ] = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Solve a market before and after a change, and report the differences."""
    if not (other_file or change):
        raise InputError("name a --change, or a second market file")
    market, run = study.market_and_run(
        market_file if market_file.is_dir() else load_market(market_file)
    )
    settings = with_options(market.solver, accuracy, time_limit)
    changes = study.with_changes(load_market(other_file), change or []) if other_file else change
    study.checked_pair(market, changes)
    api.check_solver_name(solver)
    with (
        resumable(out, resume=resume, overwrite=overwrite) as checkpoint,
        differences.keeping_first(out, say) as keep,
    ):
        differences.refuse_clashes_in(out, market.game())
        with progress_display() as progress:
            found = study.whatif(
                run or market,
                changes or [],
                solver=solver,
                settings=settings,
                seed=seed,
                checkpoint=checkpoint,
                progress=progress,
                keep=keep,
            )
        with showing_after(found):
            differences.write(found, out)
    say(f"Wrote {out}")
    if not found.converged:
        say("A solve did not converge: do not rely on these figures.")
        sys.exit(NOT_CONVERGED)


def calibrate(
    market_file: MarketFile,
    to: Annotated[
        Path, Option(metavar="PRICES.csv", help="The columns period, price and any price_std.")
    ],
    fit: Annotated[
        list[str], Option(metavar="KEY", help="Such as population.rental_cost; may be repeated.")
    ],
    out: Out,
    solver: SolverName = "deep",
    seed: Seed = 0,
    accuracy: Accuracy = None,
    time_limit: TimeLimit = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a market to observed prices, by one factor on each key."""
    market = read_market(market_file, accuracy, time_limit)
    api.check_solver_name(solver)
    with (
        resumable(out, resume=resume, overwrite=overwrite) as checkpoint,
        timed(market.solver.time_limit) as clock,
    ):
        refuse_clashes(out, market.game(), fitted.FILES)
        with stopping_gently(clock):
            with progress_display() as progress:
                found = calibration.calibrate(
                    market,
                    to,
                    fit,
                    solver=solver,
                    seed=seed,
                    checkpoint=checkpoint,
                    progress=progress,
                )
            with showing_after(found):
                write_run(found.result, out, lambda draft: fitted.write(found, draft))
        conclude(out, found.result)
