"""All commands, under one program."""

import io
import os
import sys
from typing import Annotated

import typer

from deepbsde_pa import __version__
from deepbsde_pa.cli import baselines, policies, runs, studies
from deepbsde_pa.cli.terminal import exit_statuses
from deepbsde_pa.runtime import configure_tensorflow

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    runs.init,
    runs.solve,
    runs.optimize,
    runs.best_contract,
    policies.whatif,
    policies.calibrate,
    studies.compare,
    studies.sweep,
    baselines.baseline,
    studies.league,
    studies.finite,
    runs.report,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"deepbsde-pa {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Principal-agent mean field games by the deep BSDE method.

    Exit status: 0 done, 1 not converged, 2 bad input.
    """


def run(arguments: list[str] | None) -> None:
    os.environ["MPLBACKEND"] = "agg"  # A notebook's shell passes on one that may not exist here.
    configure_tensorflow()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A name may not fit the terminal's encoding.
    with exit_statuses():
        app(arguments, prog_name="deepbsde-pa")
